"""Placing streamlines whose file does not say where they lie, by a reference image."""

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine

from connectofilter.io.grids import Grid
from connectofilter.io.images import Image
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import info, warn

LPS_TO_RAS = np.array([-1, -1, 1], np.float32)
NEEDS_REFERENCE = "Name the image that it was tracked on with --reference."
_SAMPLE = 100_000  # points
_CLEARLY_MORE = 0.05  # of the points inside the reference


def lacks_origin(stored: Grid) -> bool:
    """Whether a matrix holds only voxel sizes: with no origin, or with DSI Studio's stand-in."""
    axes, origin = stored.affine[:3, :3], stored.affine[:3, 3]
    corner = np.maximum(-axes.diagonal(), 0) * (np.array(stored.shape) - 1)
    upright = np.allclose(axes, np.diag(axes.diagonal()))
    return upright and (not origin.any() or np.allclose(origin, corner, atol=1e-3))


def same_voxels(shape: np.ndarray, sizes_mm: np.ndarray, grid: Grid) -> bool:
    """In any order of the axes. A shape of zeros is unknown, and fits."""
    same_shape = not shape.any() or sorted(shape) == sorted(grid.shape)
    return same_shape and np.allclose(sorted(sizes_mm), sorted(grid.voxel_size_mm), 0.01)


def not_tracked_on(image: Image, name: str, shape: np.ndarray, sizes_mm: np.ndarray) -> InputError:
    cause = f"it has {image.grid}, and {name} has {shape} voxels of {sizes_mm} mm"
    return InputError(image.name, cause, "Give the image that it was tracked on as --reference.")


def reference_wins(stored: Grid, sizes_mm: np.ndarray, image: Image | None, name: str) -> bool:
    """Whether the reference replaces the file's own matrix. Where they differ, it says which."""
    if image is None or np.allclose(_middle(stored), _middle(image.grid), atol=0.01):
        return False
    if lacks_origin(stored) and same_voxels(np.array(stored.shape), sizes_mm, image.grid):
        warn(
            f"{name}: its voxel-to-world matrix lacks the scan's origin, so {image.name} places it."
        )
        return True
    warn_unused(image, name)
    return False


def _middle(grid: Grid) -> np.ndarray:
    return apply_affine(grid.affine, (np.array(grid.shape) - 1) / 2)


def dsi_studio_affine(
    matrix: np.ndarray, shape: np.ndarray, sizes_mm: np.ndarray, image: Image | None, name: str
) -> np.ndarray:
    """From DSI Studio's voxels to the world: the file's `matrix`, or else the reference's."""
    if matrix.size == 16 and np.isfinite(matrix).all():
        stored = Grid(tuple(shape), matrix.reshape(4, 4))
        # Old releases leave zeros or the identity there.
        if np.linalg.det(stored.affine[:3, :3]) and not np.allclose(stored.affine, np.eye(4)):
            if image is None and lacks_origin(stored):
                found = "its voxel-to-world matrix seems to lack the scan's origin"
                warn(f"{name}: {found}. {NEEDS_REFERENCE}")
            if not reference_wins(stored, sizes_mm, image, name):
                return stored.affine
    if image is None:
        raise InputError(name, "it has no voxel-to-world matrix", NEEDS_REFERENCE)
    grid = _as_lps(image.grid)
    if grid.shape != tuple(shape) or not same_voxels(shape, sizes_mm, grid):
        raise not_tracked_on(image, name, shape, sizes_mm)
    return grid.affine


def _as_lps(grid: Grid) -> Grid:
    """The same voxels in the order in which DSI Studio holds every image."""
    turn = nib.orientations.ornt_transform(
        nib.io_orientation(grid.affine), nib.orientations.axcodes2ornt("LPS")
    )
    shape = tuple(grid.shape[axis] for axis in np.argsort(turn[:, 0]))
    return Grid(shape, grid.affine @ nib.orientations.inv_ornt_aff(turn, grid.shape))


def warn_unused(image: Image | None, name: str) -> None:
    if image is not None:
        warn(f"{name} says where its streamlines lie, so --reference {image.name} is not used.")


def is_lps(points: np.ndarray, image: Image | None, name: str) -> bool:
    """Of points that are not marked RAS or LPS: whichever fits the reference, or else RAS."""
    unmarked = f"{name} does not say whether its coordinates are RAS or LPS"
    if image is not None and len(points):
        sample = points[:: len(points) // _SAMPLE + 1]
        ras, lps = _shares_inside(image, sample, sample * LPS_TO_RAS)
        found = f"{ras:.0%} of its points lie in {image.name} as RAS, and {lps:.0%} as LPS"
        if abs(lps - ras) > _CLEARLY_MORE:
            (warn if lps > ras else info)(f"{unmarked}. {found}; the better is used.")
            return lps > ras
        unmarked += f", and {found}"
    warn(
        f"{unmarked}. They are read as RAS, as UKF and MRtrix write them. If they are LPS, give "
        "a brain mask as --reference, or save the file from 3D Slicer, which marks it."
    )
    return False


def _shares_inside(image: Image, *candidates: np.ndarray) -> list[float]:
    values = np.nan_to_num(image.volume(0), posinf=0, neginf=0)
    # Masks and atlases have an exact background; the air of a scan is darker than its mean.
    inside = values > (0 if (values == 0).mean() > 0.25 or not np.ptp(values) else values.mean())
    # Streamlines avoid the cortex, so an atlas must be filled before it can stand for the brain.
    inside = np.logical_and.reduce([_between(inside, axis) for axis in range(3)])
    shares = []
    for points in candidates:
        voxels = np.rint(apply_affine(image.grid.world_to_voxel, points))
        voxels = voxels[((voxels >= 0) & (voxels < image.grid.shape)).all(axis=1)]
        shares.append(float(inside[tuple(voxels.astype(np.intp).T)].sum()) / len(points))
    return shares


def _between(marked: np.ndarray, axis: int) -> np.ndarray:
    """The voxels from the first marked one to the last, along an axis."""
    from_last = np.logical_or.accumulate(np.flip(marked, axis), axis)
    return np.logical_or.accumulate(marked, axis) & np.flip(from_last, axis)
