"""Smooth terms: a loss of a linear image, f(x) = loss(Ax)."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from connectofilter.solvers.arrays import Array, Step, difference, dot, finite, floats, ratio
from connectofilter.solvers.operators import (
    Identity,
    Operator,
    OperatorLike,
    Stack,
    as_operator,
    dtype_of,
    largest_eigenvalue,
)
from connectofilter.solvers.terms import Penalty, Term


class Loss(Protocol):
    """A convex function of z = Ax. Its gradient is a new array, and is `lipschitz`-continuous.

    A loss that also has `conjugate(u)` lets algorithms stop on a duality gap. They call it on
    gradients times a factor in [0, 1]. One with `prox(z, step)` suits algorithms that take no
    gradient.
    """

    @property
    def lipschitz(self) -> float: ...
    def value(self, z: Array, /) -> float: ...
    def value_and_gradient(self, z: Array, /) -> tuple[float, Array]: ...


@dataclass(frozen=True, eq=False)
class SquaredLoss:
    """½ w ‖z − y‖²"""

    y: Array
    weight: float = 1.0

    @property
    def lipschitz(self) -> float:
        return self.weight

    def value(self, z: Array) -> float:
        return self.value_and_gradient(z)[0]

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        residual = difference(z, self.y)
        value = self.weight * dot(residual, residual) / 2
        return value, residual if self.weight == 1 else self.weight * residual

    def conjugate(self, u: Array) -> float:
        return ratio(dot(u, u) / 2, self.weight) + dot(u, self.y)

    def prox(self, z: Array, step: Step) -> Array:
        return (z + self.weight * step * self.y) / (1 + self.weight * step)


@dataclass(frozen=True, eq=False)
class LossSum:
    """Σ strengthₖ lossₖ(z[rowsₖ])"""

    parts: Sequence[tuple[float, Any, slice]]

    @property
    def lipschitz(self) -> float:
        return max(strength * loss.lipschitz for strength, loss, _ in self.parts)

    def value(self, z: Array) -> float:
        return sum(strength * loss.value(z[rows]) for strength, loss, rows in self.parts)

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        total, gradient = 0.0, np.empty_like(z)
        for strength, loss, rows in self.parts:
            value, u = loss.value_and_gradient(z[rows])
            total += strength * value
            np.multiply(u, strength, out=gradient[rows])
        return total, gradient

    def conjugate(self, u: Array) -> float:
        return sum(s * loss.conjugate(u[rows] / s) for s, loss, rows in self.parts if s)

    def prox(self, z: Array, step: Step) -> Array:
        steps = np.broadcast_to(np.asarray(step, z.dtype), z.shape)
        return np.concatenate([loss.prox(z[r], s * steps[r]) for s, loss, r in self.parts])


@dataclass(frozen=True, eq=False)
class LossPenalty(Penalty):
    """A loss that an algorithm reaches through its prox."""

    loss: Any

    def prox(self, v: Array, step: Step = 1.0) -> Array:
        return self.loss.prox(v, step)

    def admissible(self, metric: Array) -> Array:
        return metric if isinstance(self.loss, SquaredLoss) else super().admissible(metric)


def offers(loss: Any, method: str) -> bool:
    if isinstance(loss, LossSum):
        return all(offers(part, method) for _, part, _ in loss.parts)
    return hasattr(loss, method)


class DataTerm(Term):
    """The smooth term f(x) = loss(Ax).

    Keep one for a whole path of strengths: it remembers what it measured.

    Parameters
    ----------
    loss : object
        A convex function of z = Ax, with ``value(z)``, ``value_and_gradient(z)``, which returns a
        new array, and the gradient's constant ``lipschitz``. With ``conjugate(u)`` it gives a
        duality gap, and with ``prox(z, step)`` it suits algorithms that take no gradient.
    operator : array_like, sparse matrix or operator
        A. An operator has ``shape``, and ``matvec`` and ``rmatvec`` that return new arrays. In
        float32, it keeps the whole solve in float32.
    """

    def __init__(self, loss: Loss, operator: OperatorLike) -> None:
        self.loss: Any = loss
        self.operator: Operator = as_operator(operator)

    @property
    def size(self) -> int:
        return self.operator.shape[1]

    @cached_property
    def dtype(self) -> np.dtype:
        return dtype_of(self.operator)

    def value(self, x: Array) -> float:
        return self.loss.value(self.operator.matvec(np.asarray(x, self.dtype)))

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, u = self.loss.value_and_gradient(self.operator.matvec(np.asarray(x, self.dtype)))
        return value, self.operator.rmatvec(u)

    @cached_property
    def at_zero(self) -> tuple[float, Array]:
        """f(0) and ∇f(0): the scales of tolerances, whatever the starting point."""
        value, u = self.loss.value_and_gradient(np.zeros(self.operator.shape[0], self.dtype))
        return value, self.operator.rmatvec(u)

    def lipschitz(self, metric: Step = 1.0) -> float:
        """The Lipschitz constant of ∇f in a diagonal metric."""
        root, a = metric**-0.5, self.operator

        def product(v: Array) -> Array:
            return root * a.rmatvec(_curvature_bound(self.loss, a.matvec(root * v)))

        return largest_eigenvalue(product, self.size, self.dtype)

    def safe_step(self, gradient: Array, metric: Step = 1.0) -> float:
        """The inverse of the largest curvature along a gradient, or 1 if there is none."""
        direction = gradient / metric if gradient.any() else np.ones_like(gradient)
        direction /= np.abs(direction).max()
        image = self.operator.matvec(direction)
        curvature = dot(image, _curvature_bound(self.loss, image))
        return dot(direction, direction * metric) / curvature if curvature > 0 else 1.0

    def scaled(self, strength: float) -> "DataTerm":
        if isinstance(self.loss, SquaredLoss):
            loss: Loss = SquaredLoss(self.loss.y, strength * self.loss.weight)
        else:
            loss = LossSum([(strength, self.loss, slice(None))])
        scaled = copy.copy(self)
        scaled.loss = loss
        vars(scaled).pop("at_zero", None)
        return scaled


def _curvature_bound(loss: Any, z: Array) -> Array:
    """Bz, for a matrix B above every Hessian of the loss."""
    if isinstance(loss, LossSum):
        return np.concatenate([s * _curvature_bound(part, z[r]) for s, part, r in loss.parts])
    return loss.curvature_bound(z) if hasattr(loss, "curvature_bound") else loss.lipschitz * z


class LeastSquares(DataTerm):
    """The smooth term ½‖Ax − y‖².

    Parameters
    ----------
    operator : array_like, sparse matrix, operator or None
        A, as in :class:`DataTerm`. ``None`` is the identity.
    y : array_like
        One value for each row.
    """

    def __init__(self, operator: OperatorLike | None, y: ArrayLike) -> None:
        y = finite(y, "y")
        operator = Identity(y.size, y.dtype) if operator is None else as_operator(operator)
        if y.shape != operator.shape[:1]:
            raise ValueError(
                f"y has shape {y.shape}, but the operator has {operator.shape[0]} rows"
            )
        super().__init__(SquaredLoss(floats(y.astype(dtype_of(operator), copy=False))), operator)


def add_smooth(terms: Sequence[DataTerm]) -> DataTerm:
    """One data term for the sum of several."""
    if len(terms) == 1:
        return terms[0]
    stack = Stack([term.operator for term in terms])
    parts = [(1.0, term.loss, rows) for term, rows in zip(terms, stack.rows, strict=True)]
    return DataTerm(LossSum(parts), stack)
