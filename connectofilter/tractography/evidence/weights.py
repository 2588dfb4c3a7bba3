"""The default fit: weigh the evidence for each bundle, then fit those that may well be true."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from connectofilter.runtime.compiled import beside
from connectofilter.runtime.messages import progress
from connectofilter.solvers import L1, Anchored, DataTerm
from connectofilter.tractography.bundles.levels import Bundles
from connectofilter.tractography.evidence.borders import Borders, find_borders
from connectofilter.tractography.evidence.calibration import calibration, probabilities
from connectofilter.tractography.evidence.contest import Contest, hold_contest
from connectofilter.tractography.evidence.signs import Signs, read_signs
from connectofilter.tractography.fitting.rivals import Evidence, widest_sets
from connectofilter.tractography.fitting.stage import Solved
from connectofilter.tractography.fitting.task import Fit, Task
from connectofilter.tractography.fitting.weights import fit_plainly
from connectofilter.tractography.model.misfit import VoxelModel
from connectofilter.tractography.model.mixing import Mix
from connectofilter.tractography.model.pooled import Misfit, pooling

# All were chosen on the development phantoms of workflows/benchmarks/sets.py.
SPACING_MM = 4.0  # brain phantoms score alike from 3 to 8; real scans repeat better when fine
_ROUGH = 5  # times the tolerance: the first fit only ranks the bundles
_UNLIKELY = 1 / 3  # the cut of best F1 is half the F1 that can be reached
_MOST_LOST = 0.015  # of Σ probability × weight; phantoms then lose about 6% of their true weight
_LIKELY = 0.8  # below this a bundle is in doubt, if others could take its place
# Prices are fractions of the one at which a typical streamline explains too little to be used.
_BASE_PRICE = 0.01  # a whole fibre must cost less than its fragments
_THIN_PRICE = 0.0003  # for a bundle of typical size; it rises as 1 ÷ the number of streamlines
_DOUBT_PRICE = 0.015  # times −log probability
_PROHIBITIVE = 1e6  # for the streamlines of a bundle that was removed
_UNASSIGNED = 0.3  # the probability by which a streamline that joins no two regions is priced
_PULL = 0.001, 0.05  # towards the expected weights, without and with a decisive contest
_FLOOR = 0.05  # of its expected weight: the fit may not remove a bundle that is kept
_BY_COUNT = 0.2  # the share of the expected weight that is the same for each streamline
_SHARING = 1.0  # from 0.5 to 1.1, more makes two real scans agree better, and phantoms worse
_WORTH_A_COPY = 0.8  # the share of streamlines kept, below which the final fit takes only those
_STOPPING = {"stop": "residual", "check_every": 2}  # often, since a long step makes it spike


@dataclass(frozen=True, eq=False)
class Survey:
    """All that is known of the bundles, before any is judged."""

    mix: Mix
    first: Solved
    borders: Borders
    signs: Signs
    contest: Contest


def fit_by_evidence(task: Task) -> Fit:
    bundles = task.bundles
    assert bundles is not None
    if bundles.regions is None:
        # Clusters are no connections: a true one spans several, and one holds true and false.
        return replace(fit_plainly(task), rule="no atlas")
    found = survey(task)
    return weigh(task, found, probabilities(found.signs, found.contest, calibration()))


def survey(task: Task) -> Survey:
    sticks, bundles = task.sticks, task.bundles
    assert bundles is not None
    mix = pooling(sticks, task.voxels, SPACING_MM * task.scale)
    with beside(lambda: find_borders(bundles, task.voxels, task.scale)) as found:
        first, borders = _first_fit(task, mix, bundles), found()
    with progress("Weighing the evidence for each bundle"):
        signs = read_signs(sticks, task.voxels, task.scale, bundles, borders, first.x)
        contest = hold_contest(sticks, task.voxels, task.scale, bundles, first.x)
    return Survey(mix, first, borders, signs, contest)


def weigh(task: Task, found: Survey, probability: np.ndarray) -> Fit:
    bundles, solver, decisiveness = task.bundles, task.solver, found.contest.decisiveness
    assert bundles is not None
    records = [found.first.record]
    records += [solver.record("The pooled bundles", solve) for solve in found.contest.solves[:1]]
    # Where the bundles alone explain the signal, other streamlines are only fragments of them.
    keep_unassigned = solver.settings.keep_unassigned
    unassigned = 1.0 if keep_unassigned else _UNASSIGNED * (1 - decisiveness)
    least = _least_probability(probability, bundles.sums(found.first.x), decisiveness)
    chance = bundles.spread(probability * (probability >= least), unassigned)
    x, kept = np.zeros_like(found.first.x), chance > 0
    if kept.any():
        # A copy without a few streamlines saves less than it costs. Their prior holds them at 0.
        kept |= kept.mean() > _WORTH_A_COPY
        model = task.model.select(kept)
        # Balls and zeppelins belong to single voxels, so they cannot be pooled.
        misfit = Misfit(model, found.mix) if model.cone is None else model
        expected = chance * _weights_if_true(bundles, found)
        expected = _best_multiple(model, misfit.term, expected[kept])
        prior, floor = _prior(misfit.term, expected, chance[kept], decisiveness), _FLOOR * expected
        options: dict[str, Any] = {"x0": prior.centre, "depends": (expected, chance), **_STOPPING}
        final = solver.solve("The final fit", misfit.less(floor), prior, **options)
        x[kept] = (floor + final.x) * (chance[kept] > 0)
        x = _shared(x, bundles, found.borders, _SHARING * (1 - decisiveness))
        records.append(final.record)
    unknown = np.full(len(bundles), np.nan)
    evidence = Evidence(
        unknown, unknown, _ambiguous(found.contest, probability, least), probability
    )
    fit = Fit(
        x,
        records,
        "probability",
        evidence=evidence,
        decisiveness=decisiveness,
        least_probability=least,
    )
    return fit if keep_unassigned else replace(fit, withheld=~bundles.members)


def _first_fit(task: Task, mix: Mix, bundles: Bundles) -> Solved:
    """Of all the streamlines. A bundle pays for its mean weight per streamline, so that a few
    strays cannot take what a well-tracked bundle beside them explains."""
    misfit, counts = Misfit(task.sticks, mix), bundles.sums()
    typical = np.exp(np.average(np.log(counts), weights=counts))
    prices = _BASE_PRICE + bundles.spread(np.minimum(_THIN_PRICE * typical / counts, 1), 0)
    even = _best_multiple(task.sticks, misfit.term, np.ones(task.sticks.size))
    penalty = L1((prices * _typical_gain(misfit.term, even)).astype(np.float32), nonnegative=True)
    options: dict[str, Any] = {"tol": _ROUGH * task.solver.settings.tol, **_STOPPING}
    return task.solver.solve(
        "The first fit", misfit, penalty, depends=(prices,), x0=even, **options
    )


def _least_probability(probability: np.ndarray, weights: np.ndarray, decisiveness: float) -> float:
    """The unlikely bundles go, the least likely first, until too much true weight may be lost. With
    a fine atlas most bundles are unlikely, and yet they hold much of it between them."""
    order = np.argsort(probability, kind="stable")
    expected = np.cumsum((probability * weights)[order])
    too_much = (1 - decisiveness) * expected > _MOST_LOST * expected[-1]
    return float(probability[order][too_much].min(initial=_UNLIKELY))


def _weights_if_true(bundles: Bundles, found: Survey) -> np.ndarray:
    """Of each streamline. Within a bundle they follow the first fit, but leave none out."""
    x, contest = found.first.x, found.contest
    shape = (1 - _BY_COUNT) * x + _BY_COUNT * x.mean()
    sums = np.maximum(bundles.sums(shape), 1e-30)
    contested = np.maximum(contest.weights, _FLOOR * sums)
    return shape * bundles.spread(1 + contest.decisiveness * (contested / sums - 1), 1)


def _prior(
    term: DataTerm, expected: np.ndarray, chance: np.ndarray, decisiveness: float
) -> Anchored:
    """Of the weight above the floor, which is mostly zero, and so quick to multiply. A price gives
    all the weight to the likelier of two rivals, and a pull shares it."""
    gain = _typical_gain(term, expected)
    price = -gain * (1 - decisiveness) * _DOUBT_PRICE * np.log(np.where(chance > 0, chance, 1))
    price[chance == 0] = _PROHIBITIVE * gain
    pull = gain * np.interp(decisiveness, [0, 1], _PULL) / np.maximum(expected, 1e-20)
    parts = price, pull, (1 - _FLOOR) * expected, 0 * expected
    return Anchored(*(part.astype(np.float32) for part in parts))


def _shared(x: np.ndarray, bundles: Bundles, borders: Borders, share: float) -> np.ndarray:
    """The signal hardly tells on which side of a border fibres end, so kept bundles take in some
    of the weight beside them. The volume of fibres stays as it was fitted."""
    weights, volumes = bundles.sums(x), bundles.sums(x * bundles.shapes.length_mm)
    factors = 1 + share * borders.spill(weights) / np.where(weights > 0, weights, np.inf)
    if volumes.any():
        factors /= np.average(factors, weights=volumes)
    return x * bundles.spread(factors.astype(np.float32), 1)


def _typical_gain(term: DataTerm, x: np.ndarray) -> float:
    """The fall of the misfit for a unit of weight that is spread like x, starting from none."""
    return max(float(-term.at_zero[1] @ x) / max(float(x.sum()), 1e-30), 0.0)


def _best_multiple(model: VoxelModel, term: DataTerm, x: np.ndarray) -> np.ndarray:
    """Of x, without the streamlines that cross no voxel that counts."""
    x = (x * (model.operator.segments.along_streamlines(model.root_confidence > 0) > 0)).astype(
        "f4"
    )
    z = term.operator.matvec(x)
    unit = np.sqrt(2 * term.at_zero[0] / max(np.square(z).sum(dtype=float), 1e-30))
    if model.cone is None:
        return x * np.float32(max(-term.at_zero[1] @ x, 0) * unit**2 / (2 * term.at_zero[0]))
    from scipy.optimize import minimize_scalar  # slow to import, and the default has no cone

    best = minimize_scalar(lambda t: term.loss.value(np.float32(t * unit) * z), bounds=(0, 10))
    return x * np.float32(best.x * unit)


def _ambiguous(contest: Contest, probability: np.ndarray, least: float) -> list[np.ndarray]:
    in_doubt = (probability >= least) & (probability < _LIKELY)
    sets = [members for g, members in contest.exchanged.items() if in_doubt[g]]
    return widest_sets(members for members in sets if len(members) > 1)
