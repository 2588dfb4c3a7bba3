"""Does the scan show fibres along a streamline?

The evidence against a sample is a log-likelihood ratio: how much more often a direction drawn at
random has so low an amplitude than the directions of this tractogram do. So it follows the quality
of the scan and the tracker, and is none where the two have nothing to do with each other.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from connectofilter.runtime.compiled import kernel, parallel_ranges
from connectofilter.tractography.dictionary.voxels import Voxels
from connectofilter.tractography.model.responses import Responses
from connectofilter.tractography.model.signal import Signal
from connectofilter.tractography.pruning.samples import N_AXES, Frame, Sampled, axis_bins

_LEVELS = 32  # of amplitude, from −1 to 1 times the voxel's highest
_RIDGE = 0.01  # of the largest eigenvalue; 0.003 to 0.03 prune alike


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """The fibre orientation density of each voxel, by linear deconvolution."""

    levels: np.ndarray  # (voxels, N_AXES)
    row_of: np.ndarray  # an image; -1 where the signal is not used
    to_cells: np.ndarray  # from the frame
    visits: np.ndarray  # the samples counted in each voxel along each axis

    @classmethod
    def of(cls, signal: Signal, sticks: Responses, voxels: Voxels, frame: Frame) -> "Amplitudes":
        basis = sticks.basis()
        table = sticks.sticks @ basis
        gram = table.T @ table
        gram += (_RIDGE * np.linalg.eigvalsh(gram)[-1] + 1e-30) * np.eye(len(gram))
        deconvolve = (basis @ np.linalg.solve(gram, table[axis_bins()].T)).astype(np.float32)

        def of_range(first: int, last: int) -> np.ndarray:
            density = signal.values[first:last] @ deconvolve
            density /= np.maximum(density.max(axis=1, keepdims=True), 1e-30)
            return ((density.clip(-1, 1) + 1) * (_LEVELS - 1e-3) / 2).astype(np.uint8)

        levels = np.concatenate(parallel_ranges(of_range, len(voxels), 8192))
        rows = np.where(signal.confidence > 0, np.arange(len(voxels)), -1).astype(np.int32)
        to_cells = (voxels.grid.world_to_voxel @ np.linalg.inv(frame.from_world))[:3]
        to_cells[:, 3] += 0.5
        visits = np.zeros(levels.shape, np.int32)
        return cls(levels, voxels.image(rows, outside=-1), to_cells.astype(np.float32), visits)

    def count(self, samples: Sampled) -> None:
        _count(self._rows(samples), samples.axes, self.visits)

    def against(self, samples: Sampled) -> np.ndarray:
        """For each sample, once all are counted."""
        return _look_up(self._rows(samples), samples.axes, self.levels, self._ratios)

    @cached_property
    def _ratios(self) -> np.ndarray:
        followed, anyhow = _histograms(self.levels, self.visits) + 1
        return np.log(anyhow / followed).astype(np.float32)

    def _rows(self, samples: Sampled) -> np.ndarray:
        return _voxel_rows(samples.points_mm, self.to_cells, self.row_of)


@kernel
def _voxel_rows(points: np.ndarray, m: np.ndarray, row_of: np.ndarray) -> np.ndarray:
    rows, (ni, nj, nk) = np.full(len(points), -1, np.int32), row_of.shape
    for p in range(len(points)):
        x, y, z = points[p, 0], points[p, 1], points[p, 2]
        i = m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]
        j = m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]
        k = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3]
        if 0 <= i < ni and 0 <= j < nj and 0 <= k < nk:
            rows[p] = row_of[np.uint32(i), np.uint32(j), np.uint32(k)]
    return rows


@kernel
def _count(rows: np.ndarray, axes: np.ndarray, visits: np.ndarray) -> None:
    for p in range(len(rows)):
        if rows[p] >= 0:
            visits[rows[p], axes[p]] += 1


@kernel
def _histograms(levels: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Of the levels that the samples met, and would meet in the same voxels along any axis."""
    found = np.zeros((2, _LEVELS))
    for voxel in range(len(levels)):
        each = visits[voxel].sum() / N_AXES
        for axis in range(N_AXES):
            found[0, levels[voxel, axis]] += visits[voxel, axis]
            found[1, levels[voxel, axis]] += each
    return found


@kernel
def _look_up(
    rows: np.ndarray, axes: np.ndarray, levels: np.ndarray, ratios: np.ndarray
) -> np.ndarray:
    evidence = np.zeros(len(rows), np.float32)
    for p in range(len(rows)):
        if rows[p] >= 0:
            evidence[p] = ratios[levels[np.uint32(rows[p]), axes[p]]]
    return evidence
