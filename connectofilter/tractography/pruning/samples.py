"""Streamlines at even steps, in a frame that moves, turns and grows with the brain."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from connectofilter.io.grids import Grid
from connectofilter.io.tractograms.opening import Chunk
from connectofilter.runtime.compiled import kernel
from connectofilter.tractography.dictionary.directions import (
    bin_directions,
    bin_frame,
    bin_lookup,
    bin_of,
    spiral,
)
from connectofilter.tractography.dictionary.segments import offsets
from connectofilter.tractography.dictionary.tracing import Shapes

STEP_MM = 2.0  # about a voxel, so that each sample brings new evidence
N_AXES = 64  # 18° apart: a scan resolves no finer
_MARGIN_MM = 12.0  # around the ends and waypoints, for what lies between them
_MOST_REACH_MM = 160.0  # from the centre, which bounds the tables
_MOST_STEPS = 2000  # of one streamline, however far a damaged point lies


class Sampled(NamedTuple):
    points_mm: np.ndarray  # (samples, 3), in the frame
    axes: np.ndarray  # which of N_AXES the streamline follows at each
    starts: np.ndarray  # of each streamline, and the end of the last


@dataclass(frozen=True, eq=False)
class Frame:
    """Centred on the streamlines, along the scan's axes, in the millimetres of an adult."""

    from_world: np.ndarray  # an affine
    reach_mm: np.ndarray  # along each axis
    scale: float

    @classmethod
    def around(cls, shapes: Shapes, grid: Grid, scale: float) -> "Frame":
        drawn = np.flatnonzero(shapes.length_mm)
        drawn = drawn[:: len(drawn) // 20_000 + 1]
        points = np.concatenate([shapes.ends_mm[drawn], shapes.waypoints_mm[drawn]], axis=1)
        affine = np.eye(4)
        affine[:3, :3] = bin_frame(grid).T / scale
        points = points.reshape(-1, 3) @ affine[:3, :3].T
        affine[:3, 3] = -np.median(points[np.arange(len(points)) % 5 < 2], axis=0)  # of the ends
        reach = np.quantile(np.abs(points + affine[:3, 3]), 0.999, axis=0) + _MARGIN_MM
        return cls(affine, np.minimum(reach, _MOST_REACH_MM), scale)

    def cells(self, edge_mm: float, shift: float = 0.0) -> "Cells":
        """`shift` is a share of the edge."""
        half = np.ceil(self.reach_mm / edge_mm).astype(np.int64)
        return Cells(np.float32(1 / edge_mm), (half + shift).astype(np.float32), 2 * half + 1)

    def sample(self, chunk: Chunk, rows: np.ndarray, length_mm: np.ndarray) -> Sampled:
        """Of these rows of a chunk, with these lengths. Both ends are samples."""
        steps = np.clip(np.rint(length_mm / (STEP_MM * self.scale)), 1, _MOST_STEPS)
        starts = offsets(np.where(length_mm > 0, steps + 1, 0).astype(np.int64))
        samples = Sampled(np.empty((starts[-1], 3), "f4"), np.empty(starts[-1], np.uint8), starts)
        lines = chunk.points, chunk.starts[rows], chunk.stops[rows], length_mm
        _resample(*lines, self.from_world.astype(np.float32), samples)
        _orient(_axis_lookup(), samples)
        return samples


class Cells(NamedTuple):
    """Cubes that fill the frame. Those at its border also hold all that lies beyond."""

    per_mm: np.float32
    origin: np.ndarray
    shape: np.ndarray


@kernel
def cell_of(cells: Cells, points_mm: np.ndarray, p: int) -> tuple[int, int, int]:
    def along(axis: int) -> int:
        place = points_mm[p, axis] * cells.per_mm + cells.origin[axis]
        return max(0, min(int(place), cells.shape[axis] - 1))

    return along(0), along(1), along(2)


@cache
def axis_bins() -> np.ndarray:
    """The dictionary's bin of each axis."""
    return np.abs(spiral(N_AXES) @ bin_directions().T).argmax(axis=1)


@cache
def _axis_lookup() -> np.ndarray:
    nearest = np.abs(bin_directions() @ spiral(N_AXES).T).argmax(axis=1)
    return nearest.astype(np.uint8)[bin_lookup()]


@kernel
def _resample(
    points: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    length_mm: np.ndarray,
    m: np.ndarray,
    samples: Sampled,
) -> None:
    def put(k: int, x: float, y: float, z: float) -> None:
        for a in range(3):
            samples.points_mm[k, a] = m[a, 0] * x + m[a, 1] * y + m[a, 2] * z + m[a, 3]

    for s in range(len(starts)):
        k, last = samples.starts[s], samples.starts[s + 1] - 1
        if last < k:
            continue
        spacing, beyond = np.float32(length_mm[s] / (last - k)), np.float32(0)
        x, y, z = points[starts[s], 0], points[starts[s], 1], points[starts[s], 2]
        for p in range(np.uint64(starts[s] + 1), np.uint64(stops[s])):
            dx, dy, dz = points[p, 0] - x, points[p, 1] - y, points[p, 2] - z
            x, y, z = points[p, 0], points[p, 1], points[p, 2]
            step = np.float32(math.sqrt(dx * dx + dy * dy + dz * dz))
            beyond += step  # how far this point lies past the next sample
            while beyond > 0 and k < last:
                back = beyond / step
                put(k, x - back * dx, y - back * dy, z - back * dz)
                k, beyond = k + 1, beyond - spacing
        for rest in range(k, last + 1):
            put(rest, x, y, z)


@kernel
def _orient(lookup: np.ndarray, samples: Sampled) -> None:
    points, axes, starts = samples
    for s in range(len(starts) - 1):
        for p in range(starts[s], starts[s + 1]):
            a, b = np.uint64(max(p - 1, starts[s])), np.uint64(min(p + 1, starts[s + 1] - 1))
            x, y = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1]
            z = points[b, 2] - points[a, 2]
            size = np.float64(abs(x) + abs(y) + abs(z))
            axes[p] = bin_of(lookup, np.float64(x), y, z) if 0 < size < math.inf else 0
