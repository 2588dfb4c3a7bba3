"""Signs of a true bundle. Each is relative to the rest of the same tractogram, so none depends on
the number of streamlines, the signal's units or the brain's size."""

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, special

from connectofilter.runtime.compiled import parallel_ranges
from connectofilter.tractography.bundles.levels import Bundles
from connectofilter.tractography.dictionary.voxels import Voxels
from connectofilter.tractography.evidence.borders import Borders
from connectofilter.tractography.model.misfit import VoxelModel

Signs = dict[str, np.ndarray]

_SMOOTHING_MM = 2.0  # of the fibre density at an end
_LEAST = 0.002  # of a typical bundle, or of a region's ends: less says no more than none
_HEAVY = 0.14  # of a typical bundle: from here on, weight counts for more
_DEGREE = 4  # a typical bundle has the share of one in a connectome with this many to a region
_LEAST_DENSITY = 0.02


def read_signs(
    model: VoxelModel,
    voxels: Voxels,
    scale: float,
    bundles: Bundles,
    borders: Borders,
    x: np.ndarray,
) -> Signs:
    """`x` is a fit of all the streamlines of `model`, which has no compartments."""
    counts = bundles.sums() / bundles.sums().sum()
    course = _course(model, voxels, scale, bundles, x)
    signs = {name: values - counts @ values for name, values in course.items()}
    return signs | _size(borders, counts, bundles.sums(x))


def _course(
    model: VoxelModel, voxels: Voxels, scale: float, bundles: Bundles, x: np.ndarray
) -> Signs:
    """A true bundle runs smoothly through dense fibres, along them, and ends where they do."""
    segments, used = model.operator.segments, model.root_confidence > 0
    reach = np.maximum(segments.along_streamlines(used), 1e-30)
    density = segments.in_voxels(x)
    density /= max(np.average(density, weights=density + 1e-30), 1e-30)
    along = segments.along_streamlines(np.log(density + _LEAST_DENSITY) * used) / reach
    at_ends = _at_points(density, voxels, bundles.shapes.ends_mm * scale, scale)
    at_ends = np.log(np.where(bundles.flipped[:, None], at_ends[:, ::-1], at_ends) + _LEAST_DENSITY)
    agreement = bundles.means(-model.term.at_zero[1] / reach)
    return {
        "winding": bundles.means(bundles.shapes.winding()),
        "density_along": bundles.means(along),
        "density_at_end": np.maximum(*map(bundles.means, at_ends.T)),
        "agreement": np.log(np.maximum(agreement, 0.05 * np.abs(agreement).mean() + 1e-30)),
    }


def _size(borders: Borders, counts: np.ndarray, weights: np.ndarray) -> Signs:
    """False bundles are small. Weight beside a bundle speaks for it, since ends spill over borders
    both ways; but the more they spill in general, the more pairs are joined by chance."""
    ends = np.bincount(borders.pairs.ravel(), np.repeat(counts / 2, 2))
    typical = 1 / (_DEGREE * np.exp(special.entr(ends).sum()))  # regions, if all were equal
    weights = weights / max(weights.sum(), 1e-30)
    own, beside = weights / typical + _LEAST, borders.spill(weights) / typical + _LEAST
    return {
        "count": np.log(counts / typical + _LEAST),
        "weight": np.log(own),
        "heaviness": np.log(np.maximum(own / _HEAVY, 1)),
        "spill": np.log1p(beside / own),
        "mean_spill": np.full(len(own), weights @ np.log1p(beside / own)),
        "adjacency": np.log(borders.adjacency + _LEAST),
    }


def _at_points(
    values: np.ndarray, voxels: Voxels, points_mm: np.ndarray, scale: float
) -> np.ndarray:
    grid = voxels.grid
    smooth = ndimage.gaussian_filter(
        voxels.image(values), _SMOOTHING_MM * scale / grid.voxel_size_mm, mode="constant"
    )

    def of_range(first: int, last: int) -> np.ndarray:
        indices = apply_affine(grid.world_to_voxel.astype(np.float32), points_mm[first:last])
        return ndimage.map_coordinates(smooth, indices.T, order=1, mode="grid-constant").T

    return np.concatenate(parallel_ranges(of_range, len(points_mm)))
