"""How likely each bundle is to be true: a logistic function of a few numbers.

workflows/benchmarks/calibrate.py fits the coefficients in calibration.json.
"""

import json
from functools import cache
from importlib import resources

import numpy as np
from scipy.special import expit

from connectofilter.tractography.bundles.levels import Bundles
from connectofilter.tractography.fitting.task import Task

FEWEST_REGIONS = 30  # of the atlases that the whole brain's coefficients were tried on
_SUREST = 0.99  # phantoms cannot vouch for more

Features = dict[str, np.ndarray]


@cache
def calibration() -> dict[str, dict[str, float]]:
    return json.loads(resources.files(__package__).joinpath("calibration.json").read_text())


def bundle_features(task: Task, bundles: Bundles, x: np.ndarray) -> Features:
    weights = bundles.sums(x)
    return {"weight": np.log(weights / max(weights.sum(), 1e-30) + 1e-9)}


def of_features(features: Features) -> np.ndarray:
    return logistic(features, calibration()["whole brain"])


def of_margins(margins: np.ndarray) -> np.ndarray:
    return logistic({"margin": margins}, calibration()["few bundles"])


def logistic(features: Features, coefficients: dict[str, float]) -> np.ndarray:
    terms = [coefficients[name] * values for name, values in features.items()]
    return np.minimum(expit(coefficients.get("intercept", 0) + np.sum(terms, axis=0)), _SUREST)
