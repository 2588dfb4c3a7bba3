"""A non-negative fit whose solution is mostly zero: FISTA on the entries in use.

Every few iterations one step on the whole problem lets other entries in. Only that step measures
the residual and the dual bound, so the tolerance holds for the whole problem.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, islice, repeat
from typing import Unpack, cast

import numpy as np
import scipy
from numpy.typing import ArrayLike

from connectofilter.solvers import needs
from connectofilter.solvers.algorithms.gradient.fista import iterate
from connectofilter.solvers.arrays import Array
from connectofilter.solvers.driver import Iterates, Point, SolverResult, Stopping, run
from connectofilter.solvers.losses.smooth import DataTerm
from connectofilter.solvers.operators import MatrixOperator, Product, Sparse
from connectofilter.solvers.penalties.norms import Norm
from connectofilter.solvers.problem import StandardForm
from connectofilter.solvers.registry import algorithm, require
from connectofilter.solvers.terms import Term

_ROUND = 30  # iterations; a multiple of the driver's interval between checks
_WORTHWHILE = 0.5  # the share of entries in use below which a smaller operator pays


def _nonnegative_norm(p: StandardForm) -> str | None:
    fine = isinstance(p.g, Norm) and p.g.nonnegative and not p.split
    return needs.unless(fine, "it takes one norm with x ≥ 0, not {}", p.penalties or p.smooth)


@algorithm("screened-fista", needs.smooth, _nonnegative_norm)
def screened_fista(
    *terms: Term | None,
    x0: ArrayLike | None = None,
    metric: ArrayLike | None = None,
    restrict: Callable[[Array], tuple[DataTerm, Array]] | None = None,
    step: float | None = None,
    **stopping: Unpack[Stopping],
) -> SolverResult:
    """Minimise smooth terms and a norm over x ≥ 0, by FISTA on the entries that are in use.

    It pays where over half of the solution is zero. Every 30th step is on the whole problem: it
    lets other entries in, and measures the residual and the gap. The penalty is ``NonNegative``,
    or an ℓ1, group or tree norm with ``nonnegative=True``.

    Parameters
    ----------
    *terms : Term or None
        The terms of the sum. ``None`` is skipped.
    x0 : array_like, optional
        The starting point, by default zero.
    metric : array_like, optional
        The curvature along each unknown, up to a common factor, such as the squared norms of the
        columns. It preconditions the steps.
    restrict : callable, optional
        ``restrict(keep)`` returns the smooth term and the metric of the columns where ``keep`` is
        true. A matrix needs none. Without it, any other operator gains no speed.
    step : float, optional
        The ``step`` of an earlier result, to start warm.
    **stopping
        ``tol``, ``max_iter``, ``stop``, ``check_every``, ``callback`` and ``warn``: see
        :class:`Stopping`.

    Returns
    -------
    SolverResult
        The solution ``x``, and how near the optimum it is.
    """
    whole = require("screened-fista", terms)
    start, curvature = whole.start(x0), whole.metric(metric)
    restrict = restrict or partial(_restricted, whole.f, curvature)

    def rounds() -> Iterates:
        steps, part_step = iterate(whole, start, curvature, step), None
        yield (measure := next(steps))
        for length in chain([_ROUND - 1], repeat(_ROUND)):
            last = measure()
            if (keep := last.x > 0).mean() > _WORTHWHILE or not keep.any():
                for measure in islice(steps, length):
                    yield measure
                continue
            f, part_metric = restrict(keep)
            part = StandardForm.of([f, cast(Norm, whole.g).restricted(keep)])
            part = replace(part, certify=False)
            steps = iterate(part, last.x[keep], part.metric(part_metric), part_step)
            for measure in islice(steps, length - 1):
                yield partial(_widened, measure, keep, last)
            point = measure()
            steps = iterate(whole, _widened(point.known, keep, last).x, curvature, last.step)
            part_step = point.step
            del f, part
            yield (measure := next(steps))

    return run("screened-fista", "proximal gradient", rounds(), **stopping)


def _restricted(f: DataTerm, metric: Array, keep: Array) -> tuple[DataTerm, Array]:
    if isinstance(f.operator, MatrixOperator):
        return DataTerm(f.loss, type(f.operator)(f.operator.entries[:, keep])), metric[keep]
    expand = scipy.sparse.eye_array(keep.size, dtype=metric.dtype, format="csr")[:, keep]
    return DataTerm(f.loss, Product(f.operator, Sparse(expand))), metric[keep]


def _widened(measure: Callable[[], Point], keep: Array, whole: Point) -> Point:
    point = measure()
    x = np.zeros(len(keep), point.x.dtype)
    x[keep] = point.x
    return replace(whole, x=x, objective=point.objective)
