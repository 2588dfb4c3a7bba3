"""A prior on each entry: a price, a pull towards an expected value, and a lower bound."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from connectofilter.runtime.compiled import kernel
from connectofilter.solvers.arrays import Array, Step, blockwise, finite, floats
from connectofilter.solvers.terms import Penalty


@dataclass(frozen=True, eq=False, init=False)
class Anchored(Penalty):
    """The prior Σ priceᵢ xᵢ + ½ pullᵢ (xᵢ − centreᵢ)², with x ≥ least.

    Each parameter has a finite value for each unknown.

    Parameters
    ----------
    price : array_like
        The cost of a unit.
    pull : array_like
        The stiffness of the pull, not negative.
    centre : array_like
        The expected value.
    least : array_like
        The lower bound.
    """

    price: Array
    pull: Array
    centre: Array
    least: Array
    constrains = True

    def __init__(
        self, price: ArrayLike, pull: ArrayLike, centre: ArrayLike, least: ArrayLike
    ) -> None:
        given = {"price": price, "pull": pull, "centre": centre, "least": least}
        vars(self).update({name: finite(values, name) for name, values in given.items()})
        if {np.shape(values) for values in given.values()} != {(self.size,)}:
            raise ValueError("price, pull, centre and least must be vectors of one length")
        if (self.pull < 0).any():
            raise ValueError("pull must not be negative")

    @property
    def size(self) -> int:
        return self.price.size

    def value(self, x: Array) -> float:
        least = self.least.astype(floats(x).dtype, copy=False)
        return sum(blockwise(_value, floats(x), self.price, self.pull, self.centre, least))

    def restricted(self, keep: Array) -> "Anchored":
        """The prior of the entries where `keep` is true."""
        index = np.flatnonzero(keep)
        return Anchored(self.price[index], self.pull[index], self.centre[index], self.least[index])

    def admissible(self, metric: Array) -> Array:
        return metric

    def prox(self, v: Array, step: Step = 1.0) -> Array:
        v = floats(v)
        x, steps = np.empty_like(v), np.asarray(step) if np.ndim(step) else np.full_like(v, step)
        blockwise(_prox, v, steps, self.price, self.pull, self.centre, self.least, x)
        return x


@kernel
def _value(x: Array, price: Array, pull: Array, centre: Array, least: Array) -> float:
    total, below = 0.0, False
    for i in range(x.size):
        offset = np.float64(x[i]) - centre[i]
        total += np.float64(x[i]) * price[i] + pull[i] * offset * offset / 2
        below |= x[i] < least[i]
    return np.inf if below else total


@kernel
def _prox(
    v: Array, steps: Array, price: Array, pull: Array, centre: Array, least: Array, x: Array
) -> None:
    for i in range(v.size):
        moved = v[i] + steps[i] * (pull[i] * centre[i] - price[i])
        x[i] = max(moved / (1 + steps[i] * pull[i]), least[i])
