"""Images from NIfTI, MGH and MRtrix files or from memory, read one volume at a time."""

import logging
import math
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy

from connectofilter.io import files
from connectofilter.io.files import PathLike
from connectofilter.io.grids import Grid, resample
from connectofilter.io.labels.on_surface import refuse_surface
from connectofilter.io.mrtrix import read_mif
from connectofilter.runtime import limits
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import warn

__all__ = [
    "Atlas",
    "Grid",
    "Image",
    "read_atlas",
    "read_image",
    "read_mask",
    "read_scalar",
    "write_image",
]

_FORMATS = "Give a NIfTI, .mgz, .mif or .mih image."
_MORE_MEMORY = "Use a tighter mask or a coarser grid, or allow more memory."
_LABEL_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Image:
    name: str
    grid: Grid
    n_volumes: int
    values: Callable[[int], np.ndarray] = field(repr=False)  # a volume in its own precision
    path: Path | None = None
    time_step: float = 0.0  # as the header has it, in `time_unit`
    time_unit: str = "unknown"  # or sec, msec, usec
    gradients: np.ndarray | None = None  # embedded rows of x y z b, in world coordinates

    def volume(self, index: int = 0) -> np.ndarray:
        """One float32 volume. Compressed files are fastest in rising order."""
        return np.array(self.values(range(self.n_volumes)[index]), np.float32)

    def masked(self, mask: np.ndarray) -> np.ndarray:
        """float32 (voxels in C order of the mask, volumes)."""
        voxels = np.ravel_multi_index(np.nonzero(mask), self.grid.shape, order="F")
        size = 4 * len(voxels) * self.n_volumes
        limits.require_memory(size, self.name, "reading the voxels in the mask", _MORE_MEMORY)
        result = np.empty((len(voxels), self.n_volumes), np.float32)
        for start in range(0, self.n_volumes, 16):  # whole cache lines of the result at a time
            block = range(start, min(start + 16, self.n_volumes))
            columns = [self.values(index).ravel(order="F")[voxels] for index in block]
            result[:, block.start : block.stop] = np.array(columns).T
        return result


@dataclass(frozen=True, eq=False)
class Atlas:
    labels: np.ndarray  # C-contiguous int32, 0 outside every region
    grid: Grid
    name: str


def read_image(source: Any) -> Image:
    """Check an image's header against its file. The voxels are read when they are asked for."""
    return _read_image(source, atlas=False)


def _read_image(source: Any, atlas: bool) -> Image:
    if isinstance(source, Image):
        return source
    name = files.name_of(source, "image")
    if not files.is_path(source):
        refuse_surface(source, name, atlas=atlas)
        if not isinstance(source, nib.spatialimages.SpatialImage):
            cause = f"a {type(source).__name__} is not an image"
            raise InputError(name, cause, "Give a path or a nibabel image.")
        return _from_nibabel(source, name, None)
    path = files.existing_file(source)
    if path.name.lower().endswith((".mif", ".mif.gz", ".mih")):
        mif = read_mif(path)
        grid, n_volumes = _checked_grid(name, mif.values.shape, mif.affine, mif.values.dtype)
        volumes = mif.values.reshape((*grid.shape, n_volumes))
        return Image(
            name,
            grid,
            n_volumes,
            lambda index: _scaled(volumes[..., index], mif.slope, mif.intercept),
            path,
            mif.time_step,
            gradients=mif.gradients,
        )
    refuse_surface(path, name, atlas=atlas)
    loaded = _load(path)
    refuse_surface(loaded, name, atlas=atlas)
    if not isinstance(loaded, nib.spatialimages.SpatialImage):
        raise InputError(path, "this file holds no voxel grid", _FORMATS)
    image = _from_nibabel(loaded, name, path)
    _check_orientation(loaded.header, name)
    return image


def _load(path: Path) -> Any:
    files.is_gzip(path)  # nibabel takes an unreadable file for one of an unknown type
    log = logging.getLogger("nibabel.global")  # it prints each fault before it raises it
    was_disabled, log.disabled = log.disabled, True
    try:
        image = nib.load(path, mmap=False)
    except Exception as error:  # a damaged header fails in many ways
        cause = f"this is not a readable image ({' '.join(str(error).split())})"
        raise InputError(path, cause, _FORMATS) from error
    finally:
        log.disabled = was_disabled
    return image


def _check_orientation(header: Any, name: str) -> None:
    if not hasattr(header, "sizeof_hdr"):  # only NIfTI and Analyze may leave it in doubt
        return
    sform, qform = (header.get(f"{form}_code", 0) for form in ("sform", "qform"))
    if not sform and not qform:
        warn(f"{name}: the header has no orientation, so left and right may be swapped.")
    elif sform and qform and np.linalg.det(header.get_sform()) * header["pixdim"][0] < 0:
        warn(f"{name}: the sform and the qform disagree on left and right; the sform is used.")


def _from_nibabel(image: Any, name: str, path: Path | None) -> Image:
    data, header = image.dataobj, image.header
    grid, n_volumes = _checked_grid(name, image.shape, image.affine, data.dtype)
    step, unit = (float(header.get_zooms()[3]) if len(image.shape) > 3 else 0.0), "unknown"
    if isinstance(header, nib.Nifti1Header):
        unit = {8: "sec", 16: "msec", 24: "usec"}.get(int(header["xyzt_units"]) & 56, unit)
    elif isinstance(image, nib.MGHImage):
        unit = "msec"
    stored = type(data) is ArrayProxy and files.is_path(data.file_like) and not image.in_memory
    if stored and not str(data.file_like).endswith((".bz2", ".zst")):
        return Image(name, grid, n_volumes, _Volumes(data, grid.shape, n_volumes), path, step, unit)
    with files.reading(name):
        array = image.get_fdata() if nib.is_proxy(data) and image.in_memory else np.asarray(data)
    volumes = array.reshape((*grid.shape, n_volumes))
    return Image(name, grid, n_volumes, lambda index: volumes[..., index], path, step, unit)


def _checked_grid(name: str, shape: Any, affine: Any, dtype: np.dtype) -> tuple[Grid, int]:
    shape = (*map(int, shape), 1, 1)[: max(3, len(shape))]
    if min(shape) < 1 or sum(size > 1 for size in shape[3:]) > 1:
        raise InputError(name, f"its shape is {shape}", "Give a 3-D or 4-D image.")
    if dtype.kind not in "biuf":
        raise InputError(name, f"its voxels are of type {dtype}", "Give real numbers.")
    if affine is None or not np.isfinite(affine).all() or np.linalg.cond(affine[:3, :3]) > 1e6:
        cause = "its voxel-to-world matrix is missing or cannot be inverted"
        raise InputError(name, cause, "Mend the header, or convert the scan again.")
    n_voxels, n_volumes = math.prod(shape[:3]), math.prod(shape[3:])
    limits.require_within(n_voxels, limits.MAX_VOXELS, name, "voxels")
    limits.require_within(n_volumes, limits.MAX_VOLUMES, name, "volumes")
    return Grid(shape[:3], affine), n_volumes


def _scaled(values: np.ndarray, slope: float, intercept: float) -> np.ndarray:
    return values if (slope, intercept) == (1, 0) else values * np.float64(slope) + intercept


class _Volumes:
    """Volumes through one open stream. Unlike nibabel's slices, it reaches gzip's checksum."""

    def __init__(self, proxy: Any, shape: tuple[int, ...], count: int) -> None:
        self._proxy, self._shape, self._count = proxy, shape, count
        self._path = Path(proxy.file_like)
        self._size = math.prod(shape) * proxy.dtype.itemsize
        self._stream: IO[bytes] | None = None
        self._lock = threading.Lock()
        files.require_content(files.existing_file(self._path), proxy.offset + count * self._size)
        working = self._size + 12 * math.prod(shape)
        limits.require_memory(working, self._path, "reading one volume", _MORE_MEMORY)

    def __call__(self, index: int) -> np.ndarray:
        proxy = self._proxy
        with self._lock, files.reading(self._path):
            if self._stream is None or self._stream.closed:
                self._stream = files.open_bytes(self._path)
                weakref.finalize(self, self._stream.close)
            self._stream.seek(proxy.offset + index * self._size)
            raw = files.read_array(self._stream, math.prod(self._shape), proxy.dtype, self._path)
            if index == self._count - 1:
                with self._stream:
                    files.drain(self._stream)
        return _scaled(raw.reshape(self._shape, order="F"), proxy.slope, proxy.inter)


def _single_volume(source: Any, what: str, grid: Grid | None) -> tuple[Image, np.ndarray]:
    image = read_image(source)
    if image.n_volumes != 1:
        cause = f"it has {image.n_volumes} volumes, and {what} has one"
        raise InputError(image.name, cause, "Give a 3-D image.")
    if grid is not None and not grid.matches(image.grid):
        warn(
            f"{image.name} is on another grid or orientation than the data ({image.grid}, "
            f"against {grid}); it is used through its affine."
        )
    return image, image.values(0)


def _require_overlap(present: np.ndarray, image: Image) -> None:
    if not present.any():
        cause = "it does not overlap the data, so the two are in different spaces"
        raise InputError(image.name, cause, "Register it to the data first.")


def read_mask(source: Any, grid: Grid) -> np.ndarray:
    """The voxels of `grid` where the image is positive."""
    image, values = _single_volume(source, "a mask", grid)
    mask = values > 0
    if not mask.any():
        raise InputError(image.name, "the mask is empty", "Give a mask with voxels above zero.")
    if values.dtype.kind == "f" and np.ptp(values[mask]) > 0 and values[mask].min() < 0.5:
        warn(f"{image.name}: the mask is not binary; every voxel above zero is used.")
    mask = np.ascontiguousarray(resample(mask, image.grid, grid))
    _require_overlap(mask, image)
    return mask


def read_scalar(source: Any, grid: Grid) -> np.ndarray:
    """A float32 map on `grid`: interpolated linearly from another grid, and NaN beyond it."""
    image, values = _single_volume(source, "a map", grid)
    values = np.array(values, np.float32, order="C")
    if not np.isfinite(values).any():
        raise InputError(image.name, "no voxel holds a finite number", "Check how it was made.")
    values = resample(values, image.grid, grid, linear=True, outside=np.nan)
    _require_overlap(np.isfinite(values), image)
    return values


def read_atlas(source: Any, grid: Grid | None = None) -> Atlas:
    """Whole labels, on their own grid or else on `grid`. NaN is background."""
    if isinstance(source, Atlas):
        labels = source.labels
        source = Image(source.name, source.grid, 1, lambda _: labels)
    image, values = _single_volume(_read_image(source, atlas=True), "an atlas", grid)
    found = np.unique(values[values != 0]).astype(np.float64)
    found = found[~np.isnan(found)]
    bad = found[(found < -_LABEL_TOLERANCE) | (found > limits.MAX_LABEL)]
    bad = bad if bad.size else found[np.abs(found - np.rint(found)) > _LABEL_TOLERANCE]
    if bad.size:
        cause = f"labels are whole numbers from 0 to {limits.MAX_LABEL:,}, and it holds {bad[0]:g}"
        raise InputError(image.name, cause, "Resample the atlas with nearest neighbour.")
    if not np.rint(found).any():
        raise InputError(image.name, "the atlas has no regions", "Give an image of labels.")
    if values.dtype.kind == "f":
        values = np.rint(np.nan_to_num(values))
    grid = grid or image.grid
    labels = np.ascontiguousarray(resample(values, image.grid, grid), np.int32)
    _require_overlap(labels, image)
    return Atlas(labels, grid, image.name)


def to_nifti(array: np.ndarray, grid: Grid) -> nib.Nifti1Image:
    """Booleans become uint8, integers int32 and floats float32."""
    dtype = {"b": np.uint8, "f": np.float32}.get(array.dtype.kind, np.int32)
    kind = nib.Nifti1Image if max(array.shape) < 2**15 else nib.Nifti2Image
    image = kind(np.asarray(array, dtype), grid.affine)
    image.header.set_xyzt_units("mm")
    return image


def write_image(path: PathLike, array: np.ndarray, grid: Grid) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with files.writer(path) as write:
        write(to_nifti(array, grid).to_bytes())
