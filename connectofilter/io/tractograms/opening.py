"""Opening a tractogram, from a file of any format or from memory."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from connectofilter.io import files
from connectofilter.io.files import PathLike
from connectofilter.io.images import Image, read_image
from connectofilter.io.tractograms import placing, tck, trk, trx, tt, vtk
from connectofilter.io.tractograms.base import CHUNK_POINTS, Chunk, Tractogram, batches, select_rows
from connectofilter.runtime.errors import InputError

__all__ = ["Chunk", "Tractogram", "open_tractogram", "write_streamlines"]

_FORMATS = ".tck, .trk, .trx, .vtk, .vtp or .tt.gz"


def open_tractogram(source: Any, reference: Any = None) -> Tractogram:
    """A file of any format; a dipy, nibabel or TRX object; or arrays in world millimetres.

    `reference` is the image that places a file which does not say where its streamlines lie.
    """
    if isinstance(source, Tractogram):
        return source
    if reference is not None:  # a bad one is refused even where the format has no need of it
        reference = read_image(reference)
    tractogram: Tractogram
    if not files.is_path(source):
        tractogram = _InMemory(source)
    elif (Path(source) / "header.json").is_file():
        tractogram = trx.Trx(Path(source))
    else:
        tractogram = _open_file(files.existing_file(source), reference)
    if isinstance(tractogram, _InMemory | tck.Tck | trx.Trx):
        placing.warn_unused(reference, tractogram.name)
    return tractogram


def _open_file(path: Path, reference: Image | None) -> Tractogram:
    with files.reading(path), files.open_bytes(path) as stream:
        start = stream.read(512)  # XML may open with a declaration and comments
    if start.startswith(tck.MAGIC.encode()):
        return tck.Tck(path)
    if start.startswith(trk.MAGIC):
        return trk.Trk(path, reference)
    if start.startswith(b"PK"):
        return trx.Trx(path)
    if vtk.starts_as_vtk(start):
        return vtk.Vtk(path, start, reference)
    if tt.starts_as_matrix(start):
        return tt.Tt(path, reference)
    cause = "it does not start as a tractogram does" if start else "the file is empty"
    raise InputError(path, cause, f"Give a whole {_FORMATS} file, or convert it to one.")


def write_streamlines(path: PathLike, streamlines: Any) -> None:
    """Write a .tck file from arrays of points in world millimetres."""
    tractogram = _InMemory(streamlines)
    tractogram.write_subset(path, np.ones(tractogram.count_hint or 0, bool))


class _InMemory(Tractogram):
    """Copied as .tck, or as .trx where data are attached. The caller's object never changes."""

    name = "the tractogram in memory"

    def __init__(self, source: Any) -> None:
        source = getattr(source, "tractogram", source)  # a nibabel file
        self._to_world = _to_world(source, self.name)
        self._header = _trx_header(source)
        self._per_streamline = _attached(source, "data_per_streamline")
        self._per_point = _attached(source, "data_per_point", "data_per_vertex")
        self._groups = _attached(source, "groups")
        attached = self._per_streamline or self._per_point or self._groups
        self.extension = ".trx" if attached else ".tck"
        try:
            lines = getattr(source, "streamlines", source)
            self._lines = lines if hasattr(lines, "__getitem__") else list(lines)
            self._lengths = np.fromiter(map(len, self._lines), np.int64)
        except TypeError as error:
            raise self._not_streamlines() from error
        self.count_hint = len(self._lengths)

    def _not_streamlines(self) -> InputError:
        cure = "Give a path, a dipy or nibabel tractogram, or a list of arrays of shape (n, 3)."
        return InputError(self.name, "these are not streamlines", cure)

    def _chunks(self, max_points: int) -> Iterator[Chunk]:
        for first, last in batches(np.append(0, np.cumsum(self._lengths)), max_points):
            lines = [line for line in self._lines[first:last] if len(line)]
            try:
                points = np.concatenate([np.empty((0, 3)), *lines], dtype=np.float64)
            except (TypeError, ValueError) as error:
                raise self._not_streamlines() from error
            if not np.array_equal(self._to_world, np.eye(4)):
                points = points @ self._to_world[:3, :3].T + self._to_world[:3, 3]
            yield self._packed(points, self._lengths[first:last])

    @property
    def attached_names(self) -> list[str]:
        return list(self._per_streamline)

    def attached(self, name: str) -> np.ndarray:
        values = np.asarray(self._per_streamline[name])
        return values[:, None] if values.ndim == 1 else values

    def _write_subset(self, path: PathLike, keep: np.ndarray) -> None:
        self._write(path, keep, self._members(keep))

    def _write_weighted(self, path: PathLike, keep: np.ndarray, weights: np.ndarray) -> None:
        names = self._names_beside_weight()
        self._write(path, keep, trx.with_weights(self._members(keep), names, weights[keep]))

    def _write(self, path: PathLike, keep: np.ndarray, members: Iterator[trx.Member]) -> None:
        self.require_same_count(len(self._lengths), len(keep))
        if Path(path).suffix == ".trx":
            trx.write_trx(path, self._header, self._lengths[keep], members)
        else:
            blocks = self._kept_points(keep, closed=True)
            tck.write_tck(path, blocks, int(keep.sum()), np.dtype("<f4"))

    def _kept_points(self, keep: np.ndarray, closed: bool) -> Iterator[memoryview]:
        done = 0
        for chunk in self._chunks(CHUNK_POINTS):
            rows, sizes = chunk.points, chunk.stops - chunk.starts
            if closed:
                rows, sizes = np.insert(rows, chunk.stops, np.nan, axis=0), sizes + 1
            yield select_rows(rows, sizes, keep[done : done + len(chunk)])
            done += len(chunk)

    def _members(self, keep: np.ndarray) -> Iterator[trx.Member]:
        size = 12 * int(self._lengths[keep].sum())
        yield "positions.3.float32", size, self._kept_points(keep, closed=False)
        for key, values in self._per_streamline.items():
            yield _member("dps", key, np.asarray(values)[keep])
        for key, values in self._per_point.items():
            yield _member("dpv", key, values[keep].get_data())
        groups = {key: np.asarray(members) for key, members in self._groups.items()}
        for key, members in trx.kept_groups(groups, keep).items():
            yield _member("groups", key, members.astype(np.uint32))


def _member(folder: str, key: str, values: np.ndarray) -> trx.Member:
    columns = f".{values.shape[1]}" if values.ndim > 1 and values.shape[1] > 1 else ""
    kind = "bit" if values.dtype == bool else values.dtype.name
    name = key.replace(".", "_").replace("/", "_")
    return trx.whole_member(f"{folder}/{name}{columns}.{kind}", values)


def _attached(source: Any, *attributes: str) -> dict[str, Any]:
    found = (getattr(source, attribute, None) for attribute in attributes)
    return next((dict(data) for data in found if isinstance(data, Mapping)), {})


def _to_world(source: Any, name: str) -> np.ndarray:
    if hasattr(source, "space_attributes"):  # dipy's StatefulTractogram
        affine, _, voxel_sizes, _ = source.space_attributes
        space, affine = source.space.value, np.array(affine, np.float64)
        to_world = np.eye(4) if space == "rasmm" else affine.copy()
        if space == "voxmm":
            to_world[:3, :3] /= voxel_sizes
        elif space == "lpsmm":
            to_world = np.diag([-1.0, -1, 1, 1])
        if source.origin.value == "corner":
            to_world[:3, 3] -= affine[:3, :3].sum(axis=1) / 2
        return to_world
    if (to_world := getattr(source, "affine_to_rasmm", np.eye(4))) is None:
        cure = "Set its affine_to_rasmm: the identity, if the points are in world millimetres."
        raise InputError(name, "its space is unknown", cure)
    return np.asarray(to_world)


def _trx_header(source: Any) -> dict[str, Any]:
    header = getattr(source, "header", {})
    affine, shape = header.get("VOXEL_TO_RASMM", np.eye(4)), header.get("DIMENSIONS", (1, 1, 1))
    affine, shape, *_ = getattr(source, "space_attributes", (affine, shape))
    return {"VOXEL_TO_RASMM": np.asarray(affine).tolist(), "DIMENSIONS": np.asarray(shape).tolist()}
