"""What the signal says: the fewest bundles that explain it, and by what margin each is in or out.

That is strong evidence where a few bundles do explain the signal, as with a phantom or a
sample of few tracts. In a whole brain they never do, and the search ends early.
"""

from dataclasses import dataclass

import numpy as np

from connectofilter.solvers import Margins, Result
from connectofilter.tractography.bundles.levels import Bundles
from connectofilter.tractography.fitting.path import ELBOW_SLOPE
from connectofilter.tractography.fitting.pooled_problem import Selection, build_selection
from connectofilter.tractography.fitting.task import Task

_SPACINGS_MM = 7.0, 8.5, 10.0  # one lattice alone can favour a false set by chance
_MAP_SPACING = 0.7  # a map has one value a node, and needs more nodes
_CANDIDATES = 256
_LEFT_OUT = 0.06  # the share of the bulk outside them at which they stand for nothing
_TIE = 0.15  # of a price: sets of as many bundles whose misfits differ by less are tied
_ROUNDS = 8
# How much more misfit a few bundles may leave than all the streamlines do: a multiple of theirs,
# and a share of the signal. Tubes use under half of the lesser one, and brains over twice it.
_MULTIPLE, _SHARE = 1.5, 0.02
_EXACT = 1e-3  # of the signal: no model is truer than this, so a smaller misfit is overfitted


@dataclass(frozen=True, eq=False)
class Choice:
    margins: np.ndarray  # how much better the best set with a bundle is than without, in its price
    weights: np.ndarray  # of each bundle in the best set with it
    exchanged: dict[int, np.ndarray]  # with each, in its best rival
    solve: Result  # of the first lattice, without a penalty


def choose_bundles(task: Task, bundles: Bundles, x: np.ndarray) -> Choice | None:
    """None unless a few bundles explain the signal. `x` is a fit of all the streamlines."""
    model, voxels, scale = task.sticks, task.voxels, task.scale
    bulk = bundles.sizes(x) * bundles.means(bundles.shapes.length_mm)
    entered = np.sort(np.argsort(-bulk, kind="stable")[:_CANDIDATES])
    if bulk[entered].sum() < (1 - _LEFT_OUT) * bulk.sum():
        return None
    taking_part, entrants = bundles.only(entered)
    part, fitted = model.select(taking_part), model.operator.matvec(x).reshape(model.target.shape)
    found, solves, u = [], [], None
    for spacing_mm in _SPACINGS_MM:
        spacing_mm *= scale * (_MAP_SPACING if model.n_volumes == 1 else 1)
        selection = build_selection(part, voxels, spacing_mm, entrants, x[taking_part])
        signal = selection.term.at_zero[0]
        least = max(selection.misfit_of(fitted - model.target), _EXACT * signal)
        allowance = min(_MULTIPLE * least, _SHARE * signal)
        u, price = _fewest(selection, u, least + allowance)
        if selection.term.value(u) >= least + allowance or not price:
            return None
        found.append(selection.margins(u, price))
        solves.append(selection.solve)

    margins = np.full(len(bundles), -1.0)  # that of a bundle which adds nothing
    margins[entered] = np.mean([_vote(one) for one in found], axis=0)
    weights = bundles.sums(x)
    weights[entered] = np.mean([one.weights for one in found], axis=0)
    closest = np.argmin([np.abs(_vote(one)) for one in found], axis=0)
    exchanged = {int(entered[g]): entered[found[k].exchanged[g]] for g, k in enumerate(closest)}
    return Choice(margins, weights, exchanged, solves[0])


def _vote(found: Margins) -> np.ndarray:
    """Being shorter or straighter may tip a close choice, but never settles a tie. No huge margin
    outvotes the other lattices; −1, 0 and 1 stay as they are."""
    margins = found.margins * np.minimum(np.abs(found.even) / _TIE, 1)
    return np.arcsinh(2 * margins) / np.arcsinh(2)


def _fewest(
    selection: Selection, u: np.ndarray | None, hopeless: float
) -> tuple[np.ndarray, float]:
    """Descend on log misfit + slope × log cost: the price of a bundle follows the misfit, so it
    needs neither units nor a noise level."""
    u, price = selection.start if u is None else u, 0.0
    for _ in range(_ROUNDS):
        used, misfit = selection.used(u), selection.term.value(u)
        if not used.any() or (misfit >= hopeless and u is selection.start):
            break
        misfit = max(misfit, _EXACT * selection.term.at_zero[0])
        price = ELBOW_SLOPE * misfit / selection.costs[used].sum()
        u = selection.improve(u, price)
        if np.array_equal(selection.used(u), used) or selection.term.value(u) >= hopeless:
            break
    return u, price
