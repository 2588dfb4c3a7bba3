"""The default: fit evenly, choose a method once, and judge each bundle by it."""

from dataclasses import replace

import numpy as np

from connectofilter.runtime.messages import progress, warn
from connectofilter.tractography.bundles.levels import Bundles
from connectofilter.tractography.evidence.even import expected_weights, fit_evenly
from connectofilter.tractography.evidence.few_bundles import Choice, choose_bundles
from connectofilter.tractography.evidence.probability import (
    FEWEST_REGIONS,
    log_sizes,
    probabilities,
)
from connectofilter.tractography.fitting.rivals import Evidence, widest_sets
from connectofilter.tractography.fitting.task import FEW_BUNDLES, WHOLE_BRAIN, Fit, Task

_UNLIKELY = 1 / 3  # the cut of best F1 is half the F1 that can be reached
_VERY_UNLIKELY = 1 / 4  # in a whole brain; above this, real scans begin to lose thin tracts
_MOST_LOST = 0.003  # of Σ probability × weight; an atlas of 100 regions loses less at that cut
_LIKELY = 0.8  # below this a bundle is in doubt, if others could take its place


def fit_by_evidence(task: Task) -> Fit:
    bundles = task.bundles
    assert bundles is not None
    length_mm = bundles.shapes.length_mm
    expected = expected_weights(bundles) * task.eligible
    even = fit_evenly("The fit", task.model, length_mm, expected, task.solver)
    fit = Fit(even.x, [even.record], "no atlas", method=WHOLE_BRAIN)
    if bundles.regions is None:
        # Clusters are no connections: a true one spans several, and one holds true and false.
        return fit
    if not task.complete:
        return _unjudged(task, bundles, fit)
    with progress("Weighing the evidence for each bundle"):
        choice = choose_bundles(task, bundles, even.x)
    if choice:
        return _few_bundles(task, bundles, fit, choice)
    if (count := len(np.unique(bundles.regions))) < FEWEST_REGIONS:
        warn(
            f"Only {count} regions are connected, and probabilities need an atlas of the whole "
            f"brain with {FEWEST_REGIONS} or more. They are withheld, and no bundle is cut."
        )
        return _unjudged(task, bundles, fit)
    return _whole_brain(task, bundles, fit)


def _whole_brain(task: Task, bundles: Bundles, fit: Fit) -> Fit:
    """The cut takes too little weight to change the fit of the rest."""
    probability = probabilities(log_sizes(bundles, fit.x), WHOLE_BRAIN)
    if (least := task.solver.settings.min_probability) is None:
        least = _cautious_cut(probability, bundles.sums(fit.x))
    return _judged(task, bundles, fit, probability, least, [])


def _cautious_cut(probability: np.ndarray, weights: np.ndarray) -> float:
    """The unlikely bundles go, the least likely first, until too much true weight may be lost. With
    a fine atlas most bundles are unlikely, and yet they hold much of it between them."""
    order = np.argsort(probability, kind="stable")
    lost = np.cumsum((probability * weights)[order])
    return float(probability[order][lost > _MOST_LOST * lost[-1]].min(initial=_VERY_UNLIKELY))


def _few_bundles(task: Task, bundles: Bundles, fit: Fit, choice: Choice) -> Fit:
    """The likely bundles are fitted again. Other streamlines are only fragments of them."""
    solver, probability = task.solver, probabilities(choice.margins, FEW_BUNDLES)
    least = _UNLIKELY if (given := solver.settings.min_probability) is None else given
    each = probability * (probability >= least) * choice.weights / bundles.sums()
    expected = np.where(
        bundles.members, bundles.spread(each, 0), fit.x * solver.settings.keep_unassigned
    )
    x, kept = np.zeros_like(fit.x), expected > 0
    records = [*fit.records, solver.record("The pooled bundles", choice.solve)]
    if kept.any():
        lines = task.model.select(kept), bundles.shapes.length_mm[kept], expected[kept]
        refit = fit_evenly("The refit", *lines, solver)
        x[kept] = refit.x
        records.append(refit.record)
    in_doubt = (probability >= least) & (probability < _LIKELY)
    sets = (some for g, some in choice.exchanged.items() if in_doubt[g] and len(some) > 1)
    fit = Fit(x, records, method=FEW_BUNDLES)
    return _judged(task, bundles, fit, probability, least, widest_sets(sets))


def _unjudged(task: Task, bundles: Bundles, fit: Fit) -> Fit:
    judged = _judged(task, bundles, fit, np.full(len(bundles), np.nan), 0, [])
    return replace(judged, rule="withheld", least_probability=None)


def _judged(
    task: Task,
    bundles: Bundles,
    fit: Fit,
    probability: np.ndarray,
    least: float,
    ambiguous: list[np.ndarray],
) -> Fit:
    unknown = np.full(len(bundles), np.nan)
    return replace(
        fit,
        rule="probability",
        evidence=Evidence(unknown, unknown, ambiguous, probability),
        withheld=bundles.spread(probability < least, not task.solver.settings.keep_unassigned),
        least_probability=least,
    )
