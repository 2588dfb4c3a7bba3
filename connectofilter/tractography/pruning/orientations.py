"""Do other streamlines run the same way?

The evidence against a sample is the log of an even density over that of the other streamlines'
directions in its cell. It needs no signal, so it also serves maps, and what lies outside the mask.
"""

from dataclasses import dataclass

import numpy as np

from connectofilter.runtime.compiled import kernel
from connectofilter.tractography.dictionary.directions import spiral
from connectofilter.tractography.pruning.samples import N_AXES, Cells, Frame, Sampled, cell_of

_CELL_MM = 4.0
_CONCENTRATION = 20.0  # of the Watson kernel that spreads each direction: about 13°
_PRIOR = np.float32(2)  # samples in every direction, so that a few neighbours say little
_ALONE = 0.1  # about how often a false streamline is alone in its cell
_MOST_FOR_ALONE = 1.5  # nats a sample: the last few millimetres of a true one may be alone too


class Orientations:
    """The samples in each cell, along each axis."""

    def __init__(self, frame: Frame) -> None:
        self._cells = frame.cells(_CELL_MM)
        self._counts = np.zeros((self._cells.shape.prod(), N_AXES), np.float32)

    def count(self, samples: Sampled) -> None:
        _count(_rows(self._cells, samples.points_mm), samples.axes, self._counts)

    def density(self) -> "Density":
        """Of all that were counted. It takes over their memory."""
        spread = np.exp(_CONCENTRATION * (np.square(spiral(N_AXES) @ spiral(N_AXES).T) - 1))
        spread = (spread / spread.mean(axis=1, keepdims=True)).astype(np.float32)
        counts, totals = self._counts, self._counts.sum(axis=1)
        counts[totals > 0] = counts[totals > 0] @ spread
        # One streamline leaves up to three samples in a cell.
        alone = (totals[totals <= 3].sum() + 1) / (totals.sum() + 1)
        for_alone = np.float32(np.clip(np.log(_ALONE / alone), 0, _MOST_FOR_ALONE))
        return Density(self._cells, counts, totals, spread, for_alone)


@dataclass(frozen=True, eq=False)
class Density:
    cells: Cells
    along: np.ndarray  # (cells, N_AXES); its mean over the axes is about the cell's total
    totals: np.ndarray
    spread: np.ndarray
    for_alone: np.float32  # the evidence against a sample in an otherwise empty cell

    def against(self, samples: Sampled, counted: np.ndarray) -> np.ndarray:
        """For each sample. A streamline that was `counted` is no support for itself."""
        rows = _rows(self.cells, samples.points_mm)
        along, totals = _others(rows, samples, counted, self.along, self.totals, self.spread)
        evidence = np.log((totals + _PRIOR) / (along + _PRIOR))
        evidence[totals == 0] = self.for_alone
        return evidence


@kernel
def _rows(cells: Cells, points_mm: np.ndarray) -> np.ndarray:
    rows = np.empty(len(points_mm), np.uint32)
    for p in range(len(rows)):
        i, j, k = cell_of(cells, points_mm, p)
        rows[p] = (i * cells.shape[1] + j) * cells.shape[2] + k
    return rows


@kernel
def _count(rows: np.ndarray, axes: np.ndarray, counts: np.ndarray) -> None:
    for p in range(len(rows)):
        counts[rows[p], axes[p]] += 1


@kernel
def _others(
    rows: np.ndarray,
    samples: Sampled,
    counted: np.ndarray,
    density: np.ndarray,
    all_axes: np.ndarray,
    spread: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    _, axes, starts = samples
    along, totals = np.empty(len(rows), np.float32), np.empty(len(rows), np.float32)
    for p in range(len(rows)):
        along[p], totals[p] = density[rows[p], axes[p]], all_axes[rows[p]]
    for s in np.flatnonzero(counted):
        for p in range(starts[s], starts[s + 1]):
            for q in range(max(p - 3, starts[s]), min(p + 4, starts[s + 1])):
                if rows[q] == rows[p]:
                    along[p] = max(along[p] - spread[axes[q], axes[p]], 0)
                    totals[p] -= 1
    return along, totals
