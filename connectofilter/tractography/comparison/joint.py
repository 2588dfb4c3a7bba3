"""The joint fit: each column's change in each scan, with few columns changing between scans.

    minimise  Σ_scans misfit(θ_s)  +  Σ_columns price × ‖θ_g − mean θ_g‖  +  ½ pull ‖θ‖²

The mean over the scans pays no price. It takes up the error that they share, of the model and of
the tractogram, which is far larger than any change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from connectofilter.runtime.cluster import TaskMap
from connectofilter.solvers import Penalty, SolverResult, Stopping
from connectofilter.solvers.algorithms.splitting.consensus import Agreement
from connectofilter.solvers.arrays import Array, Step
from connectofilter.tractography.comparison import scan as tasks
from connectofilter.tractography.comparison.scan import Scan

# All were chosen on hcp-0 to 2, tracked-0 and tracked-1 of workflows/benchmarks/sets.py.
SPREAD = 0.35  # of the relative difference between two scans, in a bundle that no data speak for
_THRESHOLD = 1.0  # in deviations of the noise
_CLEAR = 0.025  # a relative change that halves its price, so that large ones do not shrink
_ROUNDS = 3
_STIFFNESS = 0.1  # of the consensus, as a share of each column's curvature; it sets only the speed
_QUIETEST = 1e-4  # noise, as a share of a typical column's signal; identical scans have none


@dataclass(frozen=True, eq=False)
class Spanning(Penalty):
    """The penalty above. Unknowns go scan by scan, and a column has one step in all scans."""

    price: Array
    pull: float

    def deviations(self, x: Array) -> Array:
        table = x.reshape(-1, len(self.price))
        return table - table.mean(axis=0)

    def value(self, x: Array) -> float:
        return float(
            self.price @ np.linalg.norm(self.deviations(x), axis=0) + self.pull * x @ x / 2
        )

    def admissible(self, metric: Array) -> Array:
        table = metric.reshape(-1, len(self.price))
        return np.tile(table.max(axis=0), len(table))

    def prox(self, v: Array, step: Step = 1.0) -> Array:
        steps, deviations = np.broadcast_to(step, v.shape), self.deviations(v)
        cut, sizes = steps[: len(self.price)] * self.price, np.linalg.norm(deviations, axis=0)
        lost = cut / np.where(sizes > 0, np.maximum(sizes, cut), np.inf)
        return (v - (lost * deviations).ravel()) / (1 + steps * self.pull)


@dataclass(frozen=True, eq=False)
class Joint:
    theta: np.ndarray  # (scans, columns), with each scan's overall change
    overall: np.ndarray
    changing: np.ndarray  # the columns that differ between the scans by more than that
    gram: np.ndarray  # the mean of the scans'
    pull: float
    solves: list[SolverResult]


def fit_jointly(scans: Sequence[Scan], each: TaskMap, tol: float, max_iter: int) -> Joint:
    count = len(scans)
    gram = sum(scan.load("gram").astype(float) for scan in scans) / count
    assert isinstance(gram, np.ndarray)
    curvature, size = gram.diagonal(), len(gram)
    theta = np.zeros((count, size))
    theta += np.array(each(tasks.overall, scans, theta))[:, None]
    variance = _noise(each(tasks.block_scores, scans, theta), curvature)
    pull = 2 * variance / SPREAD**2
    price = (_THRESHOLD - 1 + (count - 1) ** 0.5) * np.sqrt(variance * curvature)
    weights = _STIFFNESS * curvature + pull
    each(tasks.factorise, scans, [weights] * count)

    def proxes(chosen: Sequence[int], points: Sequence[Array]) -> list[Array]:
        return each(tasks.prox, [scans[k] for k in chosen], points)

    indices = list(np.arange(count * size).reshape(count, size))
    penalty, solves = Spanning(price, pull), []
    x, slopes = np.zeros(count * size), list(np.zeros((count, size)))
    force = float(np.sqrt(variance * count * size))  # the noise, in the consensus' metric
    stopping: Stopping = {"tol": tol, "max_iter": max_iter, "check_every": 1, "warn": False}
    for _ in range(_ROUNDS):
        agreement = Agreement(penalty, indices, [weights] * count, proxes)
        solves.append(result := agreement.solve(x, slopes, force, **stopping))
        x, slopes = result.x, list(result.dual or ())
        spread = np.ptp(x.reshape(count, size), axis=0) / 2
        penalty = replace(penalty, price=price / (1 + spread / _CLEAR))
    theta = x.reshape(count, size)
    overall = np.array(each(tasks.overall, scans, theta))
    return Joint(theta + overall[:, None], overall, spread > 1e-9, gram, pull, solves)


def _noise(scores: Sequence[sparse.csr_array], curvature: np.ndarray) -> float:
    """The variance of one scan's score for a unit of curvature, from how the scans disagree block
    by block. Changes raise it, as they should: the columns fit those only roughly."""
    mean = sum(scores[1:], scores[0]) / len(scores)
    squares = sum((score - mean).power(2).sum(axis=0) for score in scores) / (len(scores) - 1)
    seen = curvature > 0
    variance = np.median((squares / np.where(seen, curvature, 1))[seen])
    return float(max(variance, _QUIETEST**2 * np.median(curvature[seen])))
