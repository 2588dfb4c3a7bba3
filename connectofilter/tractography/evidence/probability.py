"""How likely each bundle is to be true: a logistic function of one number.

workflows/benchmarks/calibrate.py fits the coefficients in calibration.json.
"""

import json
from functools import cache
from importlib import resources

import numpy as np
from scipy.special import expit

from connectofilter.tractography.bundles.levels import Bundles

FEWEST_REGIONS = 40  # in a coarser atlas nearly all pairs are true, and the calibration fails
_SUREST = 0.99  # phantoms cannot vouch for more


@cache
def calibration() -> dict[str, dict[str, float]]:
    """By method."""
    return json.loads(resources.files(__package__).joinpath("calibration.json").read_text())


def log_sizes(bundles: Bundles, x: np.ndarray) -> np.ndarray:
    """Either weight or streamlines can speak for a bundle: a long tract is often light, and a
    short one thinly tracked."""
    return np.log(bundles.sizes(x))


def probabilities(scores: np.ndarray, method: str) -> np.ndarray:
    """From the `log_sizes` of a whole brain, or the margins of a few bundles."""
    line = calibration()[method]
    return np.minimum(expit(line["intercept"] + line["slope"] * scores), _SUREST)
