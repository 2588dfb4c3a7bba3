"""A sum of terms in the form f(x) + g(x) + Σ hₖ(Lₖx).

f is the sum of the smooth terms. g is one penalty: a constraint if there is any, because reported
points come out of its prox. The hₖ are all the other terms.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from connectofilter.solvers.arrays import Array, finite
from connectofilter.solvers.losses.smooth import (
    DataTerm,
    LeastSquares,
    LossPenalty,
    SquaredLoss,
    add_smooth,
    offers,
)
from connectofilter.solvers.operators import Identity
from connectofilter.solvers.penalties.closed_form import Ridge, WithRidge
from connectofilter.solvers.penalties.composed import Composed
from connectofilter.solvers.penalties.fused import Fused
from connectofilter.solvers.penalties.graph import GraphTV
from connectofilter.solvers.penalties.nonconvex import L0, LogPenalty
from connectofilter.solvers.penalties.norms import L1, Norm
from connectofilter.solvers.terms import MismatchError, Penalty, Term, flatten

ZERO = L1(0.0)


@dataclass(frozen=True, eq=False)
class StandardForm:
    size: int
    dtype: np.dtype
    smooth: tuple[DataTerm, ...]
    g: Penalty
    split: tuple[Composed, ...] = ()
    certify: bool = True  # false where nobody reads the gap

    @classmethod
    def of(cls, terms: Sequence[Term | None], x0: ArrayLike | None = None) -> "StandardForm":
        found = flatten(terms)
        sizes = {term.size: term.name for term in found if term.size is not None}
        if len(sizes) > 1:
            listed = ", ".join(f"{name} has {size}" for size, name in sizes.items())
            raise ValueError(f"the terms disagree on the number of unknowns: {listed}")
        if not found or not (sizes or x0 is not None):
            raise ValueError("no term tells the number of unknowns: give at least one term, and x0")
        size = next(iter(sizes)) if sizes else np.asarray(x0).size
        smooth = [term for term in found if isinstance(term, DataTerm)]
        dtype = smooth[0].dtype if smooth else np.dtype(float)
        penalties = [term for term in found if isinstance(term, Penalty)]
        if nonconvex := [term.name for term in penalties if not term.convex]:
            if len(nonconvex) > 1:
                raise MismatchError(f"No solver fits {' and '.join(nonconvex)} at once.")
            zero = LeastSquares(None, np.zeros(size, dtype))  # so a ridge counts as smooth
            smooth += [term.strength * zero for term in penalties if isinstance(term, Ridge)]
            penalties = [term for term in penalties if not isinstance(term, Ridge)]
        g, *others = _combine(penalties)
        split = [Composed(other, Identity(size)) for other in others]
        split += [term for term in found if isinstance(term, Composed)]
        return cls(size, dtype, tuple(smooth), g, tuple(split))

    @property
    def penalties(self) -> list[Term]:
        return [term for term in (self.g, *self.split) if term is not ZERO]

    @cached_property
    def f(self) -> DataTerm:
        if self.smooth:
            return add_smooth(self.smooth)
        return LeastSquares(np.zeros((1, self.size), self.dtype), [0])

    @property  # if cached, it could hold itself, and so its operator until a garbage collection
    def merged(self) -> "StandardForm":
        """The same problem with graph TV moved into g, where their sum has an exact prox."""
        if len(self.split) != 1 or not isinstance(tv := self.split[0], GraphTV):
            return self
        l1 = self.g.penalty if isinstance(self.g, WithRidge) else self.g
        if not isinstance(l1, L1) or np.isinf(l1.weights).any():
            return self
        g: Penalty = Fused(tv.graph, np.full(self.size, l1.weights, float), l1.nonnegative)
        if isinstance(self.g, WithRidge):
            g = WithRidge(g, self.g.strength, self.g.centre)
        return replace(self, g=g, split=())

    @cached_property
    def denoiser(self) -> WithRidge | None:
        """f + g as one strongly convex penalty, if f is ½ μ ‖x − b‖²."""
        loss = self.f.loss
        if isinstance(self.f.operator, Identity) and isinstance(loss, SquaredLoss) and loss.weight:
            return WithRidge(self.g, loss.weight, loss.y)
        return None

    def start(self, x0: Any) -> Array:
        if x0 is None:
            return np.zeros(self.size, self.dtype)
        if np.shape(x0) != (self.size,):
            raise ValueError(f"x0 has shape {np.shape(x0)}, not ({self.size},)")
        return finite(x0, "x0").astype(self.dtype)

    def start_duals(self, dual: Sequence[Array] | None) -> list[Array]:
        shapes = [h.operator.shape[:1] for h in self.split]
        if dual is None:
            return [np.zeros(shape, self.dtype) for shape in shapes]
        if [np.shape(p) for p in dual] != shapes:
            raise ValueError(f"dual must be a list of vectors of shapes {shapes}")
        return [finite(p, "dual").astype(self.dtype) for p in dual]

    def metric(self, curvature: Any) -> Array:
        """A positive diagonal metric in which the prox of g is exact."""
        if curvature is None:
            return np.ones(self.size, self.dtype)
        metric = finite(curvature, "the metric").astype(self.dtype)
        if metric.shape != (self.size,) or metric.min() < 0:
            raise ValueError(f"the metric must be {self.size} numbers, none negative")
        metric[metric == 0] = metric.min(where=metric > 0, initial=metric.max() or 1)
        return self.g.admissible(metric)

    def pull_back(self, duals: Sequence[Array]) -> Array:
        """Σ Lₖᵀpₖ, over the terms that have a dual variable."""
        total = np.zeros(self.size, self.dtype)
        for h, p in zip(self.split, duals, strict=False):
            total += h.operator.rmatvec(p)
        return total

    def subgradient(self, x: Array, duals: Sequence[Array]) -> Array:
        """The subgradient that g would have at x if that were optimal; for warm starts."""
        if not x.any():
            return np.zeros_like(x)
        return -self.f.value_and_gradient(x)[1] - self.pull_back(duals)

    def split_losses(
        self, terms: Sequence[DataTerm], x: Array, duals: list[Array]
    ) -> tuple["StandardForm", list[Array]]:
        """No f, but the smooth `terms` as further hₖ; and the dual variables, with theirs at x."""
        losses = [Composed(LossPenalty(f.loss), f.operator) for f in terms]
        slopes = [f.loss.value_and_gradient(f.operator.matvec(x))[1] for f in terms]
        return replace(self, smooth=(), split=(*self.split, *losses)), [*duals, *slopes]

    @cached_property
    def has_gap(self) -> bool:
        """A gap needs every conjugate, and a point that meets every constraint."""
        if not (self.certify and self.g.convex):
            return False
        if any(h.penalty.constrains or not h.penalty.has_gap for h in self.split):
            return False
        return self.denoiser is not None or (self.g.has_gap and offers(self.f.loss, "conjugate"))

    @cached_property
    def safe_step(self) -> float:
        """The natural size of a step, from which algorithms make their first guesses."""
        return self.f.safe_step(self.f.at_zero[1])


def _combine(penalties: list[Penalty]) -> list[Penalty]:
    """Add up the penalties whose sum has a simple prox, and put the best choice of g first."""
    ridge = sum(p.strength for p in penalties if isinstance(p, Ridge))
    l1s = [p for p in penalties if isinstance(p, L1)]
    rest = [p for p in penalties if not isinstance(p, L1 | Ridge)]
    if l1s:
        weights, nonnegative = sum(p.weights for p in l1s), any(p.nonnegative for p in l1s)
        l1 = l1s[0] if len(l1s) == 1 else L1(weights, nonnegative)
        if rest and not l1.weights.any() and isinstance(rest[0], Norm | L0 | LogPenalty):
            rest[0] = _with_sign(rest[0]) if nonnegative else rest[0]
        else:
            rest.insert(0, l1)
    rest.sort(key=lambda p: (p.convex, not p.constrains, not p.has_gap))
    g, *others = rest or [ZERO]
    return [(WithRidge(g, ridge) if rest else Ridge(ridge)) if ridge else g, *others]


def _with_sign(penalty: Any) -> Penalty:
    """The same penalty with x ≥ 0."""
    other = copy.copy(penalty)
    if isinstance(penalty, Norm):
        vars(other)["nonnegative"] = True
    else:
        vars(other)["norm"] = _with_sign(penalty.norm)
    return other
