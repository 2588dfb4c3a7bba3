"""Diffusion gradient tables, brought to s/mm² and to unit directions in world coordinates."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from connectofilter.io import qsiprep
from connectofilter.io.files import PathLike, is_path, name_of, without_extension
from connectofilter.io.images import Image, read_image
from connectofilter.io.text import read_numbers
from connectofilter.io.weights import write_matrix
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import info, listing, warn

SHELL_GAP = 80  # s/mm² between neighbouring b-values of different shells
PLAUSIBLE_LARGEST_B = 100, 200_000  # s/mm²
LENGTH_TOLERANCE = 0.02  # enough for directions rounded to two decimals
SAME_DIRECTION_DEGREES = 1.5  # likewise


@dataclass(frozen=True, eq=False)
class Gradients:
    """One entry a volume."""

    bvals: np.ndarray  # s/mm², not rounded
    world_directions: np.ndarray  # unit rows, or zero where there is none
    is_b0: np.ndarray
    usable: np.ndarray  # False for a weighted volume without a direction
    shells: np.ndarray  # 0 for b0, then 1, 2, ... by rising b; -1 where not usable
    files: dict[str, Path]  # by role: bval and bvec, or grad
    table_axes: np.ndarray  # its columns are the world directions of the table's x, y and z


def read_gradients(
    image: Any, bval: Any = None, bvec: Any = None, grad: Any = None, b0_threshold: float = 50
) -> Gradients:
    """The table that is given, or else embedded in the image, or else beside it.

    `bvec`, and a dipy GradientTable given as `grad`, follow FSL. Any other `grad` follows MRtrix.
    """
    image = read_image(image)
    if grad is not None and (bval is not None or bvec is not None):
        cure = "Give either --grad, or --bval and --bvec."
        raise InputError("--grad", "there are two gradient tables", cure)
    if hasattr(grad, "bvecs"):
        bval, bvec, grad = grad.bvals, grad.bvecs, None
    named = bvec is not None
    if grad is None:
        bval, bvec, grad = _find(image, bval, bvec)
    axes = _bvec_axes(bvec, image, named) if grad is None else np.eye(3)
    if grad is not None:
        b_name = direction_name = image.name if grad is image.gradients else name_of(grad, "table")
        bvals, directions = _mrtrix_table(grad, b_name, image)
    else:
        b_name, direction_name = name_of(bval, "b-values"), name_of(bvec, "b-vectors")
        bvals = _rows(read_numbers(bval, "b-values", vector=True)[:, None], 1, b_name, image)[:, 0]
        directions = _bvec_rows(bvec, image) @ axes.T

    bvals = _in_s_per_mm2(bvals, b_name)
    is_b0 = _b0_volumes(bvals, b0_threshold, b_name)
    lengths = np.nan_to_num(np.linalg.norm(directions, axis=1), posinf=0)
    pointing = lengths > 1e-6
    weighted = _weighted_volumes(is_b0, pointing, direction_name)
    bvals[weighted] = _scale_by_length(bvals[weighted], lengths[weighted], direction_name)
    unit = np.zeros((len(bvals), 3))
    unit[pointing] = directions[pointing] / lengths[pointing, None]
    shells = np.where(is_b0, 0, -1)
    shells[weighted] = _cluster(bvals[weighted])
    sources = {"bval": bval, "bvec": bvec, "grad": grad}
    files = {role: Path(source) for role, source in sources.items() if is_path(source)}
    return Gradients(bvals, unit, is_b0, is_b0 | weighted, shells, files, axes)


def fsl_to_world(affine: np.ndarray) -> np.ndarray:
    """The orthogonal matrix whose columns are the world directions of a bvec's three axes."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    left, _, right = np.linalg.svd(axes)  # drops any shear
    return left @ right * [-1 if np.linalg.det(axes) > 0 else 1, 1, 1]


def write_fsl_gradients(
    stem: PathLike, bvals: np.ndarray, world_directions: np.ndarray, affine: np.ndarray
) -> None:
    """Write STEM.bval and STEM.bvec for an image with this affine."""
    write_matrix(f"{stem}.bval", np.asarray(bvals)[None], " ")
    write_matrix(f"{stem}.bvec", (world_directions @ fsl_to_world(affine)).T, " ")


def _find(image: Image, bval: Any, bvec: Any) -> tuple[Any, Any, Any]:
    def beside(*extensions: str) -> Path | None:
        if image.path is None:
            return None
        paths = (Path(f"{without_extension(image.path)}.{end}") for end in extensions)
        return next((path for path in paths if path.exists() or path.is_symlink()), None)

    unasked = bval is None and bvec is None
    if unasked and image.gradients is not None:
        return None, None, image.gradients
    bval = beside("bval", "bvals") if bval is None else bval
    bvec = beside("bvec", "bvecs") if bvec is None else bvec
    if bval is not None and bvec is not None:
        if (rival := _disagreeing_table(bvec, image)) is None:
            return bval, bvec, None
        found = f"{bvec}, read as FSL defines it, disagrees with {rival}, as QSIPrep's does"
        if unasked:
            warn(f"{found}. {rival.name} is used; --bvec chooses the other.")
            return None, None, rival
        warn(f"{found}. It is used as asked; for a QSIPrep scan, give --grad {rival}.")
        return bval, bvec, None
    if unasked and (grad := beside("b")):
        info(f"Using the gradient table {grad}")
        return None, None, grad
    absent = " or ".join(end for end, found in ((".bval", bval), (".bvec", bvec)) if found is None)
    cause = f"no {absent} file was given or found beside it"
    raise InputError(image.name, cause, "Give the gradients with --bval and --bvec, or --grad.")


def _mrtrix_table(grad: Any, name: str, image: Image) -> tuple[np.ndarray, np.ndarray]:
    table = _rows(read_numbers(grad, "gradient table"), 4, name, image)
    return table[:, 3], table[:, :3]


def _bvec_axes(bvec: Any, image: Image, named: bool) -> np.ndarray:
    axes = fsl_to_world(image.grid.affine)
    if not (is_path(bvec) and qsiprep.is_lone_bvec(Path(bvec), image)):
        return axes
    found = f"{bvec} seems to be QSIPrep's, which FSL's rule mirrors"
    if named:
        warn(f"{found}. It is read by FSL's rule, as asked; for QSIPrep's, leave out --bvec.")
        return axes
    warn(f"{found}. It is read by QSIPrep's rule; --bvec chooses FSL's.")
    return axes * [-1, 1, 1]


def _bvec_rows(bvec: Any, image: Image) -> np.ndarray:
    directions = _rows(read_numbers(bvec, "b-vectors"), 3, name_of(bvec, "b-vectors"), image)
    return np.where(np.isfinite(directions).all(1, keepdims=True), directions, 0)


def _disagreeing_table(bvec: Any, image: Image) -> Path | None:
    """The .b beside a bvec, if it points elsewhere. Only a .b has one meaning in every tool."""
    if not is_path(bvec) or not (rival := Path(f"{without_extension(bvec)}.b")).is_file():
        return None
    ours = _bvec_rows(bvec, image) @ fsl_to_world(image.grid.affine).T
    try:
        bvals, theirs = _mrtrix_table(rival, str(rival), image)
    except InputError as error:
        warn(f"{rival} is ignored: {error.cause}.")
        return None
    with np.errstate(all="ignore"):  # a volume without a direction gives NaN, which agrees
        lengths = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
        cosines = np.abs((ours * theirs).sum(axis=1)) / lengths
        apart = (cosines < np.cos(np.radians(SAME_DIRECTION_DEGREES))) & (bvals > SHELL_GAP)
    return rival if apart.any() else None


def _rows(table: np.ndarray, width: int, name: str, image: Image) -> np.ndarray:
    """One row a volume. A square table is as its format has it: FSL's in columns."""
    if width not in table.shape:
        cure = "A bvec has x, y and z for each volume; an MRtrix table (--grad) has x, y, z and b."
        raise InputError(name, f"it holds {table.shape[0]} by {table.shape[1]} numbers", cure)
    if table.shape[1] != width or table.shape == (3, 3):
        table = table.T
    if len(table) != image.n_volumes:
        cause = f"it has {len(table)} entries, and {image.name} has {image.n_volumes} volumes"
        raise InputError(name, cause, "Give the gradient table of this very scan.")
    return table


def _in_s_per_mm2(bvals: np.ndarray, name: str) -> np.ndarray:
    if (bad := np.flatnonzero(~(np.isfinite(bvals) & (bvals >= 0)))).size:
        cause = f"b-value {bad[0] + 1} is {bvals[bad[0]]:g}"
        raise InputError(name, cause, "b-values must be finite and not negative.")
    (low, high), largest = PLAUSIBLE_LARGEST_B, bvals.max()
    if low <= largest / 1e6 <= high:
        warn(f"{name}: the largest b-value is {largest:g}, so they are read as s/m².")
        return bvals / 1e6
    if not low <= largest <= high:
        cure = "Give a diffusion-weighted scan with b in s/mm²; from ms/µm², multiply by 1000."
        raise InputError(name, f"the largest b-value is {largest:g}", cure)
    return bvals.copy()


def _b0_volumes(bvals: np.ndarray, threshold: float, name: str) -> np.ndarray:
    is_b0 = bvals <= threshold
    if not is_b0.any():
        cause = f"no volume has b at or below {threshold:g}; the lowest b is {bvals.min():g}"
        cure = f"If those volumes serve as b0, add --b0-threshold {np.ceil(bvals.min()):g}."
        raise InputError(name, cause, cure)
    if is_b0.all():
        cause = f"no volume has b above {threshold:g}; the largest b is {bvals.max():g}"
        raise InputError(name, cause, "Lower --b0-threshold.")
    return is_b0


def _weighted_volumes(is_b0: np.ndarray, pointing: np.ndarray, name: str) -> np.ndarray:
    if not (pointing & ~is_b0).any():
        cause = "no diffusion-weighted volume has a direction"
        raise InputError(name, cause, "Give the table of the raw scan, not of a trace image.")
    if (traces := np.flatnonzero(~pointing & ~is_b0)).size:
        warn(
            f"{name}: diffusion-weighted volumes without a direction, such as trace images, "
            f"are left out: {listing(traces)} (counted from 0)."
        )
    return pointing & ~is_b0


def _scale_by_length(bvals: np.ndarray, lengths: np.ndarray, name: str) -> np.ndarray:
    """Scanners reach several shells from one nominal b-value by shortening the directions."""
    if np.abs(lengths - 1).max() <= LENGTH_TOLERANCE:
        return bvals
    found = f"the directions have lengths from {lengths.min():.3g} to {lengths.max():.3g}"
    if abs(lengths.max() - 1) > LENGTH_TOLERANCE or np.ptp(bvals) > SHELL_GAP:
        cure = "Scale them to unit length, and give each volume its true b-value."
        raise InputError(name, found, cure)
    warn(f"{name}: {found}, so each b-value is multiplied by its squared length, as in MRtrix.")
    return bvals * lengths**2


def _cluster(bvals: np.ndarray) -> np.ndarray:
    """Shell numbers from 1. A shell ends at a gap, or where a ramp of b-values makes it wide."""
    shells = np.empty(len(bvals), int)
    shell, first, previous = 0, -np.inf, -np.inf
    for index in np.argsort(bvals):
        b = bvals[index]
        if b - previous > SHELL_GAP or b - first > max(100, 0.1 * first):
            shell, first = shell + 1, b
        shells[index], previous = shell, b
    return shells
