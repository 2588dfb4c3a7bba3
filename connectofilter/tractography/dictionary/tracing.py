"""Cut streamlines at voxel faces into segments: a voxel, a direction bin and a length."""

import math
from dataclasses import dataclass

import numpy as np

from connectofilter.io.tractograms.opening import Chunk
from connectofilter.runtime.compiled import kernel, parallel_ranges
from connectofilter.tractography.dictionary.directions import (
    BIN_BITS,
    bin_frame,
    bin_lookup,
    bin_of,
)
from connectofilter.tractography.dictionary.segments import Allocate
from connectofilter.tractography.dictionary.voxels import Voxels

MAX_VOXELS = 1 << 32 - BIN_BITS
N_WAYPOINTS = 3
_LONGEST = 65535
_FARTHEST_MM = 6e4  # that float16 holds
# Successive steps in a voxel make one segment, unless they turn by more than 45 degrees.
_MERGE_COSINE = math.cos(math.radians(45))


@dataclass(frozen=True, eq=False)
class Traced:
    """The segments of consecutive streamlines, in order."""

    keys: np.ndarray  # uint32: voxel << BIN_BITS | bin
    lengths: np.ndarray  # uint16, in units of `length_unit_mm`
    counts: np.ndarray  # segments of each streamline


@dataclass(frozen=True, eq=False)
class Shapes:
    """As much of each streamline's geometry as assignment and clustering need."""

    length_mm: np.ndarray
    ends_mm: np.ndarray  # (n, 2, 3); NaN for an empty streamline
    waypoints_mm: np.ndarray  # (n, N_WAYPOINTS, 3), float16, evenly spaced between the ends

    def select(self, keep: np.ndarray) -> "Shapes":
        if keep.all():
            return self
        return Shapes(self.length_mm[keep], self.ends_mm[keep], self.waypoints_mm[keep])

    def as_adult(self, scale: float) -> "Shapes":
        """Those of a brain of this length scale, grown to the size that the constants are for."""
        if scale == 1:
            return self
        waypoints = (self.waypoints_mm / np.float32(scale)).clip(-_FARTHEST_MM, _FARTHEST_MM)
        return Shapes(self.length_mm / scale, self.ends_mm / scale, waypoints.astype(np.float16))

    def bending(self) -> np.ndarray:
        """The mean squared turn at the waypoints, in radians²."""

        def of_range(first: int, last: int) -> np.ndarray:
            legs = self._legs(first, last)
            legs /= np.linalg.norm(legs, axis=2, keepdims=True) + 1e-9
            cosines = (legs[:, 1:] * legs[:, :-1]).sum(axis=2).clip(-1, 1)
            return np.square(np.arccos(cosines)).mean(axis=1)

        return np.concatenate(parallel_ranges(of_range, len(self.length_mm)))

    def _legs(self, first: int, last: int) -> np.ndarray:
        ends, waypoints = self.ends_mm[first:last], self.waypoints_mm[first:last]
        return np.diff(np.concatenate([ends[:, :1], waypoints, ends[:, 1:]], axis=1), axis=1)


def length_unit_mm(voxels: Voxels) -> float:
    """The unit of stored lengths: 16 bits span more than any straight path through a voxel."""
    return float(voxels.grid.voxel_size_mm.sum()) / _LONGEST


class Tracer:
    """Traces chunks of streamlines through the voxels of a mask."""

    def __init__(self, voxels: Voxels) -> None:
        self._row_of = voxels.image(np.arange(len(voxels), dtype=np.int32), outside=-1)
        self._to_cells = voxels.grid.world_to_voxel[:3].copy()
        self._to_cells[:, 3] += 0.5  # voxel i then spans [i, i + 1)
        self._unit_mm = length_unit_mm(voxels)
        self._lookup, self._frame = bin_lookup(), bin_frame(voxels.grid)

    def trace(self, chunk: Chunk, allocate: Allocate) -> tuple[list[Traced], Shapes]:
        n = len(chunk.starts)
        shapes = Shapes(
            np.zeros(n, np.float32),
            np.full((n, 2, 3), np.nan, np.float32),
            np.zeros((n, N_WAYPOINTS, 3), np.float16),
        )

        def trace_range(first: int, last: int) -> Traced:
            lines = chunk.points, chunk.starts[first:last], chunk.stops[first:last]
            waypoints = np.zeros((last - first, N_WAYPOINTS, 3), np.float32)
            _measure(*lines, shapes.length_mm[first:last], shapes.ends_mm[first:last], waypoints)
            shapes.waypoints_mm[first:last] = np.nan_to_num(waypoints).clip(
                -_FARTHEST_MM, _FARTHEST_MM
            )
            return self._segments(*lines, allocate)

        return parallel_ranges(trace_range, n, grain=512), shapes

    def _segments(
        self, points: np.ndarray, starts: np.ndarray, stops: np.ndarray, allocate: Allocate
    ) -> Traced:
        counts = np.zeros(len(starts), np.int32)
        grid = self._to_cells, self._row_of, self._lookup, self._frame, self._unit_mm
        room = 2 * int((stops - starts).sum())
        while True:
            keys, lengths = np.empty(room, np.uint32), np.empty(room, np.uint16)
            needed = _trace(points, starts, stops, *grid, keys, lengths, counts)
            if needed <= room:
                traced = Traced(allocate(needed, np.uint32), allocate(needed, np.uint16), counts)
                traced.keys[:], traced.lengths[:] = keys[:needed], lengths[:needed]
                return traced
            room = needed


@kernel
def _step_mm(points: np.ndarray, p: int) -> tuple[float, float, float, float]:
    x = float(points[p, 0]) - points[p - 1, 0]
    y = float(points[p, 1]) - points[p - 1, 1]
    z = float(points[p, 2]) - points[p - 1, 2]
    return x, y, z, math.sqrt(x * x + y * y + z * z)


@kernel
def _measure(
    points: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    length_mm: np.ndarray,
    ends: np.ndarray,
    waypoints: np.ndarray,
) -> None:
    for s in range(len(starts)):
        if stops[s] == starts[s]:
            continue
        length = 0.0
        for p in range(starts[s] + 1, stops[s]):
            length += _step_mm(points, p)[3]
        length_mm[s] = length if math.isfinite(length) else 0.0
        for axis in range(3):
            ends[s, 0, axis] = points[starts[s], axis]
            ends[s, 1, axis] = points[stops[s] - 1, axis]
        walked, found, spacing = 0.0, 0, length / (N_WAYPOINTS + 1)
        for p in range(starts[s] + 1, stops[s]):
            step = _step_mm(points, p)[3]
            walked += step
            while found < N_WAYPOINTS and walked > (found + 1) * spacing:
                back = (walked - (found + 1) * spacing) / step
                for axis in range(3):
                    here = points[p, axis]
                    waypoints[s, found, axis] = here + back * (points[p - 1, axis] - here)
                found += 1


@kernel
def _cell(to_cells: np.ndarray, points: np.ndarray, p: int) -> tuple[float, float, float]:
    x, y, z, m = points[p, 0], points[p, 1], points[p, 2], to_cells
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3],
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3],
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3],
    )


@kernel
def _clip(start: float, move: float, size: int, t0: float, t1: float) -> tuple[float, float]:
    """Narrow [t0, t1] to where start + t * move lies in [0, size]."""
    if move == 0:
        return (t0, t1) if 0 <= start < size else (1.0, 0.0)
    low, high = -start / move, (size - start) / move
    return max(t0, min(low, high)), min(t1, max(low, high))


@kernel
def _faces(start: float, move: float, t: float, size: int) -> tuple[int, int, float, float]:
    """Along one axis: the cell at t, the way we go, when we leave it, and the time per cell."""
    cell = min(max(int(start + t * move), 0), size - 1)
    if move == 0:
        return cell, 0, math.inf, math.inf
    pace = 1 / move
    return cell, 1 if move > 0 else -1, (cell + (move > 0) - start) * pace, abs(pace)


@kernel
def _trace(
    points: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    to_cells: np.ndarray,
    row_of: np.ndarray,
    lookup: np.ndarray,
    frame: np.ndarray,
    unit_mm: float,
    keys: np.ndarray,
    lengths: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Walk each step from face to face. Returns the number of segments, stored if they fit."""
    ni, nj, nk = row_of.shape
    n = 0

    def close(n: int, row: int, x: float, y: float, z: float, length: float) -> int:
        units = int(length / unit_mm + 0.5)
        if row < 0 or units == 0:
            return n
        if n < len(keys):
            a = x * frame[0, 0] + y * frame[1, 0] + z * frame[2, 0]
            b = x * frame[0, 1] + y * frame[1, 1] + z * frame[2, 1]
            c = x * frame[0, 2] + y * frame[1, 2] + z * frame[2, 2]
            keys[n] = row << BIN_BITS | bin_of(lookup, a, b, c)
            lengths[n] = units
        return n + 1

    for s in range(len(starts)):
        first = n
        # The open segment: its voxel, its chord and its length.
        row, cx, cy, cz, length = -1, 0.0, 0.0, 0.0, 0.0
        for p in range(starts[s] + 1, stops[s]):
            x, y, z, step = _step_mm(points, p)
            if not 0 < step < math.inf:
                continue
            u, v, w = _cell(to_cells, points, p - 1)
            u1, v1, w1 = _cell(to_cells, points, p)
            t, end = 0.0, 1.0
            if min(u, v, w, u1, v1, w1, ni - max(u, u1), nj - max(v, v1), nk - max(w, w1)) <= 0:
                t, end = _clip(u, u1 - u, ni, t, end)
                t, end = _clip(v, v1 - v, nj, t, end)
                t, end = _clip(w, w1 - w, nk, t, end)
                if not t < end:
                    continue
            i, di, ti, pace_i = _faces(u, u1 - u, t, ni)
            j, dj, tj, pace_j = _faces(v, v1 - v, t, nj)
            k, dk, tk, pace_k = _faces(w, w1 - w, t, nk)
            turns = cx * x + cy * y + cz * z < _MERGE_COSINE * length * step
            while 0 <= i < ni and 0 <= j < nj and 0 <= k < nk:
                leave = min(ti, tj, tk, end)
                share = max(leave - t, 0.0)
                if row_of[i, j, k] != row or turns or length + share * step > _LONGEST * unit_mm:
                    n = close(n, row, cx, cy, cz, length)
                    row, cx, cy, cz, length = row_of[i, j, k], 0.0, 0.0, 0.0, 0.0
                cx, cy, cz = cx + share * x, cy + share * y, cz + share * z
                length += share * step
                if leave >= end:
                    break
                t = leave
                if ti == leave:
                    i, ti = i + di, ti + pace_i
                elif tj == leave:
                    j, tj = j + dj, tj + pace_j
                else:
                    k, tk = k + dk, tk + pace_k
        n = close(n, row, cx, cy, cz, length)
        counts[s] = n - first
    return n
