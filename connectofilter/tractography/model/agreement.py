"""Do the streamlines lie on this image's fibres, and would they lie better somewhere else?

The agreement is the mean, along the streamlines, of the product of their direction with that of the
fibres: 0 by chance, and 1 if every step follows the only fibre of its voxel.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from nibabel.affines import apply_affine
from nibabel.eulerangles import euler2mat

from connectofilter.io.grids import Grid
from connectofilter.runtime.compiled import kernel
from connectofilter.tractography.model.fibres import tensors_of

_MOST_STEPS = 6000
_SEARCH_MM = 8.0, 4.0, 2.0, 1.0  # of an adult
_SEARCH_RADIANS = 0.16, 0.08, 0.04
_MOST_TURNS = 4  # steps of each size


@dataclass(frozen=True, eq=False)
class Move:
    """x → signs × x + shift_mm, in the world; or a turn and a change of size about their centre."""

    signs: np.ndarray
    shift_mm: np.ndarray
    agreement: float
    degrees: float = 0.0
    size: float = 1.0


@dataclass(frozen=True, eq=False)
class Steps:
    """A sample of the streamlines' steps, over the fibres of an image."""

    points_mm: np.ndarray
    directions: np.ndarray
    shares: np.ndarray  # of the length
    fibres: np.ndarray  # tensors, for the voxels in Fortran order
    grid: Grid

    @classmethod
    def of(cls, courses_mm: np.ndarray, fibres: np.ndarray, grid: Grid) -> "Steps":
        legs = np.diff(courses_mm.astype(float), axis=1).reshape(-1, 3)
        middles = courses_mm[:, :-1].reshape(-1, 3) + legs / 2
        lengths = np.linalg.norm(legs, axis=1)
        rows = np.flatnonzero(np.isfinite(lengths) & (lengths > 0))
        rows = rows[:: len(rows) // _MOST_STEPS + 1]
        shares = np.minimum(lengths[rows], 10 * np.median(lengths[rows]) if rows.size else 0)
        directions = legs[rows] / lengths[rows, None]
        return cls(middles[rows], directions, shares / shares.sum(), fibres, grid)

    def agreement(self) -> float:
        return float(self._shifted(np.ones(3), np.zeros((1, 3)))[0])

    def ceiling(self) -> float:
        """About the most that noise allows: the root of how well neighbouring voxels agree."""
        shape = np.array(self.grid.shape)
        cells = np.rint(apply_affine(self.grid.world_to_voxel, self.points_mm))
        voxels = np.ravel_multi_index(cells.clip(0, shape - 1).astype(int).T, shape, order="F")
        strides = np.cumprod([1, *shape[:2]])
        beside = self.fibres.take(voxels[:, None] + strides, axis=0, mode="clip").mean(axis=1)
        return float(
            max(self.shares @ np.einsum("ij,ij->i", self.fibres[voxels], beside), 0) ** 0.5
        )

    def moves(self, scale: float) -> list[Move]:
        """The best shift of each mirror image, the unmirrored first."""
        middle = apply_affine(self.grid.affine, np.subtract(self.grid.shape, 1) / 2)
        own, around = self.shares @ self.points_mm, np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])

        def search(signs: np.ndarray) -> Move:
            # Mirrored in the world's origin, in the image's middle or in their own; or far away.
            starts = np.array([0 * own, middle, own, middle]) - signs * [0 * own, middle, own, own]
            shift = starts[self._shifted(signs, starts).argmax()]
            for step_mm in _SEARCH_MM:
                shifts = shift + scale * step_mm * around
                while best := (found := self._shifted(signs, shifts)).argmax():
                    shifts = shifts[best] + scale * step_mm * around
                shift = shifts[0]
            return Move(signs, shift, float(found[0]))

        return [search(np.array(signs)) for signs in product((1.0, -1.0), repeat=3)]

    def turn(self) -> Move:
        """The best rotation and change of size, as after a failed registration."""
        own, around = self.shares @ self.points_mm, np.vstack([np.eye(4), -np.eye(4)])

        def agreement(turn: np.ndarray) -> float:  # three angles, and the log of the size
            matrix = euler2mat(*turn[:3])
            points = np.exp(turn[3]) * (self.points_mm - own) @ matrix + own
            return replace(self, points_mm=points, directions=self.directions @ matrix).agreement()

        turn, best = np.zeros(4), self.agreement()
        for step in _SEARCH_RADIANS:
            for _ in range(_MOST_TURNS):
                found = [agreement(one) for one in turn + step * around]
                if max(found) <= best:
                    break
                turn, best = turn + step * around[np.argmax(found)], max(found)
        degrees = float(np.degrees(np.linalg.norm(turn[:3])))
        return Move(np.ones(3), np.zeros(3), best, degrees, float(np.exp(turn[3])))

    def _shifted(self, signs: np.ndarray, shifts_mm: np.ndarray) -> np.ndarray:
        to_voxel = self.grid.world_to_voxel
        cells = apply_affine(to_voxel, signs * self.points_mm) + 0.5
        along = tensors_of(signs * self.directions) * self.shares[:, None]
        shifts = shifts_mm @ to_voxel[:3, :3].T
        return _agree(cells, along, shifts, self.fibres, np.array(self.grid.shape))


@kernel
def _agree(
    cells: np.ndarray, along: np.ndarray, shifts: np.ndarray, fibres: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    found, (ni, nj, nk) = np.zeros(len(shifts)), shape
    for s in range(len(shifts)):
        for p in range(len(cells)):
            i, j = cells[p, 0] + shifts[s, 0], cells[p, 1] + shifts[s, 1]
            k = cells[p, 2] + shifts[s, 2]
            if 0 <= i < ni and 0 <= j < nj and 0 <= k < nk:
                voxel = int(i) + ni * (int(j) + nj * int(k))
                for part in range(5):
                    found[s] += along[p, part] * fibres[voxel, part]
    return found
