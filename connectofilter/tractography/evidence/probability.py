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
    """Of the mean of a bundle's shares of the weight and of the streamlines. Either can speak for
    it: a long tract is often light, and a short one thinly tracked."""
    weights, counts = bundles.sums(x), bundles.sums()
    return np.log((weights / max(weights.sum(), 1e-30) + counts / counts.sum()) / 2)


def probabilities(scores: np.ndarray, method: str) -> np.ndarray:
    """From the `log_sizes` of a whole brain, or the margins of a few bundles."""
    line = calibration()[method]
    return np.minimum(expit(line["intercept"] + line["slope"] * scores), _SUREST)
