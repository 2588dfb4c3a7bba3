"""Checks that the gradient table and the peaks point the same way as the streamlines."""

from dataclasses import replace

import numpy as np

from connectofilter.io.gradients import Gradients
from connectofilter.io.grids import Grid
from connectofilter.runtime.compiled import parallel
from connectofilter.runtime.messages import warn
from connectofilter.tractography.dictionary.directions import N_BINS, bin_directions
from connectofilter.tractography.dictionary.segments import Segments
from connectofilter.tractography.model.responses import Responses, Scheme, diffusion_responses
from connectofilter.tractography.settings import Diffusivities

Triple = tuple[int, ...]

# The given one first, then the simplest. Flipping two axes is flipping the third, since a
# direction and its opposite give one signal.
_ARRANGEMENTS: list[tuple[Triple, Triple]] = [
    (order, signs)
    for order in ((0, 1, 2), (1, 0, 2), (2, 1, 0), (0, 2, 1), (1, 2, 0), (2, 0, 1))
    for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
]
_SAMPLE = 3000  # voxels
_LEAST_SAMPLE = 10
_BETTER = 0.05  # in correlation
_WELL = 0.3  # likewise; sound scans reach about 0.6
_STANDARD_ERRORS = 4  # so that noise in a few voxels favours none of the 23 others
_TIE = 1e-3  # in correlation: streamlines in one plane cannot tell some arrangements apart
_LEAST_PEAK_COSINE = 0.8


def sample_directions(segments: Segments) -> tuple[np.ndarray, np.ndarray]:
    """Some voxels that streamlines cross, and the share of each direction bin in them."""
    crossed = np.flatnonzero(np.diff(segments.voxel_start))
    voxels = crossed[:: len(crossed) // _SAMPLE + 1]
    ones = np.ones(segments.n_streamlines, np.float32)
    lengths = np.concatenate(segments.scatter(ones, lambda _, fixels: fixels))
    shares = np.zeros((len(voxels), N_BINS), np.float32)
    for row, voxel in zip(shares, voxels, strict=True):
        fixels = slice(*segments.voxel_start[voxel : voxel + 2])
        row[segments.fixel_bin[fixels]] = lengths[fixels]
    return voxels, shares / shares.sum(axis=1, keepdims=True)


def check_gradients(
    shares: np.ndarray, signal: np.ndarray, gradients: Gradients, grid: Grid, name: str
) -> bool:
    """Warn if the signal follows the streamlines better with the table's axes rearranged. True if
    it then follows them well."""
    scores = _agreements(shares, signal, gradients, grid)
    if scores.shape[1] < _LEAST_SAMPLE:
        return False
    means = scores.mean(axis=1)
    best = int(np.argmax(means >= means.max() - _TIE))
    gains = scores[best] - scores[0]
    if gains.mean() <= max(_BETTER, _STANDARD_ERRORS * gains.std() / np.sqrt(len(gains))):
        return False
    order, signs = _ARRANGEMENTS[best]
    source = gradients.files.get("bvec", gradients.files.get("grad", name))
    entries = ", ".join("-" * (s < 0) + "xyz"[a] for a, s in zip(order, signs, strict=True))
    hint = ""
    unflipped = (order, signs) == ((0, 1, 2), (-1, 1, 1)) and np.linalg.det(grid.affine) > 0
    if unflipped and "bvec" in gradients.files:
        hint = " QSIPrep and dipy leave out FSL's flip of x; give QSIPrep's .b as --grad."
    warn(
        f"{source}: the signal agrees better with the streamlines if {_in_words(order, signs)}, "
        f"so that each direction (x, y, z) becomes ({entries}): correlation {means[best]:.2f}, "
        f"against {means[0]:.2f}. The table is used as it is; check it.{hint}"
    )
    return bool(means[best] >= _WELL)


def _agreements(
    shares: np.ndarray, signal: np.ndarray, gradients: Gradients, grid: Grid
) -> np.ndarray:
    """(arrangements, voxels with a signal): its correlation with that of the streamlines."""
    axes, in_table = gradients.table_axes, gradients.world_directions @ gradients.table_axes

    def responses(order: Triple, signs: Triple) -> Responses:
        arranged = replace(gradients, world_directions=in_table[:, order] * signs @ axes.T)
        return diffusion_responses("stick", Scheme.of(arranged, grid), Diffusivities())

    usable = signal.any(axis=1)
    measured = _unit_rows(responses(*_ARRANGEMENTS[0]).without_free(signal[usable]))
    shares = shares[usable]

    def score(index: int) -> np.ndarray:
        arranged = responses(*_ARRANGEMENTS[index])
        predicted = shares @ arranged.without_free(arranged.sticks).astype(np.float32)
        return np.einsum("ij,ij->i", _unit_rows(predicted), measured)

    return np.array(parallel(score, len(_ARRANGEMENTS)))


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


def _in_words(order: Triple, signs: Triple) -> str:
    moved = ["xyz"[axis] for axis in range(3) if order[axis] != axis]
    flipped = "xyz"[order[signs.index(-1)]] if -1 in signs else ""
    if not moved:
        return f"the {flipped} axis of the gradients is flipped"
    exchange = f"the {', '.join(moved[:-1])} and {moved[-1]} axes of the gradients are exchanged"
    return exchange + (f" and {flipped} is flipped" if flipped else "")


def check_peaks(shares: np.ndarray, peak_bins: np.ndarray, name: str) -> None:
    has_peaks = (peak_bins >= 0).any(axis=1)
    cosines = np.abs(bin_directions() @ bin_directions().T).astype(np.float32)
    nearest = (cosines[peak_bins] * (peak_bins >= 0)[..., None]).max(axis=1)
    agreement = (nearest * shares).sum() / max(has_peaks.sum(), 1)
    if agreement < _LEAST_PEAK_COSINE:
        warn(
            f"{name}: the peaks do not follow the streamlines (mean cosine {agreement:.2f}). "
            "They must be in world coordinates, as MRtrix writes them."
        )
