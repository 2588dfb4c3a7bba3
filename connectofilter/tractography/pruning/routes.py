"""Do other streamlines go the same way on?

Take two places along a streamline. If it is a fibre, a fair share of those that pass one also pass
the other. One that turns off at a crossing follows fibres all the way, and only this shows it.
"""

import numpy as np

from connectofilter.runtime.compiled import kernel
from connectofilter.tractography.pruning.samples import Cells, Frame, Sampled, cell_of

_APART = 12  # samples, or 24 mm: far enough to be clear of a crossing on both sides
_CELL_MM = 7.0  # about a bundle's width
_SHIFTS = 0.0, 0.5  # two sets of cells, so that no bundle is cut by chance
_SPAN = 9  # cells that one place can be from the other, along an axis: −4 to 4
_OFFSETS = _SPAN**3 // 2 + 1  # without their opposites
_BENEFIT = 1.0  # companions that every streamline is granted, so that a few neighbours say little


class Routes:
    """How many streamlines pass each cell, and each pair of cells."""

    def __init__(self, frame: Frame) -> None:
        self._cells = [frame.cells(_CELL_MM, shift) for shift in _SHIFTS]
        shape = len(_SHIFTS), self._cells[0].shape.prod()
        self._passing = np.zeros(shape, np.int32)
        self._pairs = np.zeros((len(_SHIFTS), shape[1] * _OFFSETS), np.uint16)

    def count(self, samples: Sampled) -> None:
        for cells, passing, pairs in zip(self._cells, self._passing, self._pairs, strict=True):
            _count(*_keys(cells, samples), samples.starts, passing, pairs)

    def rarity(self, samples: Sampled, counted: np.ndarray) -> np.ndarray:
        """For each streamline, at its worst: one in how many of its neighbours goes its way."""
        sums = np.zeros((2, len(samples.axes)), np.int32)
        for cells, passing, pairs in zip(self._cells, self._passing, self._pairs, strict=True):
            _add_company(*_keys(cells, samples), passing, pairs, sums)
        return _worst(sums, samples.starts, counted)


@kernel
def _keys(cells: Cells, samples: Sampled) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's cell, and its pair with the sample `_APART` before, in either order. A pair
    that spans two streamlines means nothing."""
    rows, places = np.empty(len(samples.axes), np.int32), np.empty(len(samples.axes), np.int32)
    for p in range(len(rows)):
        i, j, k = cell_of(cells, samples.points_mm, p)
        rows[p] = (i * cells.shape[1] + j) * cells.shape[2] + k
        places[p] = (i * _SPAN + j) * _SPAN + k
    keys = np.zeros(len(rows), np.uint32)
    for p in range(len(rows) - _APART):
        offset = abs(places[p + _APART] - places[p])
        keys[p + _APART] = min(rows[p], rows[p + _APART]) * _OFFSETS + min(offset, _OFFSETS - 1)
    return rows.view(np.uint32), keys


@kernel
def _count(
    rows: np.ndarray, keys: np.ndarray, starts: np.ndarray, passing: np.ndarray, pairs: np.ndarray
) -> None:
    for s in range(len(starts) - 1):
        first = starts[s]
        for p in range(first, starts[s + 1]):
            passing[rows[p]] += p == first or rows[p] != rows[p - 1]
        for p in range(first + _APART, starts[s + 1]):
            new = p == first + _APART or keys[p] != keys[p - 1]
            pairs[keys[p]] += new and pairs[keys[p]] < 65535


@kernel
def _add_company(
    rows: np.ndarray, keys: np.ndarray, passing: np.ndarray, pairs: np.ndarray, sums: np.ndarray
) -> None:
    """Those that pass the emptier of the two places, and those that pass both."""
    for p in range(len(rows) - _APART):
        sums[0, p + _APART] += min(passing[rows[p]], passing[rows[p + _APART]])
        sums[1, p + _APART] += pairs[keys[p + _APART]]


@kernel
def _worst(sums: np.ndarray, starts: np.ndarray, counted: np.ndarray) -> np.ndarray:
    rarity, n = np.zeros(len(counted), np.float32), len(_SHIFTS)
    for s in range(len(counted)):
        own = n * counted[s]
        for p in range(starts[s] + _APART, starts[s + 1]):
            rarity[s] = max(rarity[s], (sums[0, p] - own) / (sums[1, p] - own + n * _BENEFIT))
    return rarity
