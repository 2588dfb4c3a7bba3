"""DSI Studio's .tt.gz: MATLAB 4 matrices, of which track, track1, ... hold the streamlines.

A streamline is its number of coordinates and its first point as int32, then a step of three int8
to each other point. The unit is 1/32 voxel, from the centre of the first voxel of an LPS+ grid.
"""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from connectofilter.io import files
from connectofilter.io.files import PathLike
from connectofilter.io.images import Image
from connectofilter.io.tractograms import placing
from connectofilter.io.tractograms.base import Chunk, Tractogram, batches, select_rows
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.limits import require_memory

_HEAD = struct.Struct("<5i")  # type, rows, columns, whether complex, length of the name
_TYPES = "<f8", "<f4", "<i4", "<i2", "<u2", "u1"  # by the tens of the type; its units mark text
_LONGEST_NAME = 256
_UNITS = 32  # in a voxel
_FIXED_BYTES = 13  # of a streamline, beyond one for each coordinate
_PER_STREAMLINE = "cluster", "color"


class _MatlabMatrix(NamedTuple):
    name: str
    kind: int
    rows: int
    values: np.ndarray  # flat

    @property
    def holds_streamlines(self) -> bool:
        return bool(re.fullmatch(r"track\d*", self.name))

    def stored(self) -> bytes:
        name = self.name.encode("latin-1") + b"\0"
        columns = len(self.values) // self.rows if self.rows else 1
        return (
            _HEAD.pack(self.kind, self.rows, columns, 0, len(name)) + name + self.values.tobytes()
        )


def starts_as_matrix(start: bytes) -> bool:
    """The format has no magic number, only a first header that makes sense."""
    if len(start) < _HEAD.size:
        return False
    kind, rows, columns, imaginary, length = _HEAD.unpack_from(start)
    known = 0 <= kind < 10 * len(_TYPES) and kind % 10 < 2
    return known and min(rows, columns) >= 0 and not imaginary and 1 < length <= _LONGEST_NAME


class Tt(Tractogram):
    def __init__(self, path: Path, reference: Image | None) -> None:
        self._path, self.name = path, str(path)
        self.extension = ".tt.gz" if files.is_gzip(path) else ".tt"
        fields, counts = {}, []
        for matrix in self._matrices():
            if matrix.holds_streamlines:
                counts.append(len(self._walk(matrix)) - 1)
            else:
                fields[matrix.name] = matrix.values
        if not counts or {len(fields.get(key, ())) for key in ("dimension", "voxel_size")} != {3}:
            cause = (
                "it lacks the matrices track, dimension and voxel_size of a DSI Studio tractogram"
            )
            raise InputError(path, cause, "Give a whole .tt.gz file.")
        self.count_hint = sum(counts)
        self._to_world = self._voxel_to_world(fields, reference)

    def _matrices(self) -> Iterator[_MatlabMatrix]:
        with files.reading(self.name), files.open_bytes(self._path) as stream:
            while head := stream.read(_HEAD.size):
                if not starts_as_matrix(head):
                    raise self._damaged("a matrix has no valid header")
                kind, rows, columns, _, length = _HEAD.unpack(head)
                name = stream.read(length).rstrip(b"\0").decode("latin-1")
                dtype = np.dtype(_TYPES[kind // 10])
                size = rows * columns * dtype.itemsize
                if size > files.MAX_DEFLATE_RATIO * self._path.stat().st_size:
                    raise self._damaged(f"a matrix claims {size:,} bytes")
                require_memory(3 * size, self.name, "reading it", "Allow more memory.")
                yield _MatlabMatrix(
                    name, kind, rows, files.read_array(stream, rows * columns, dtype, self.name)
                )

    def _walk(self, matrix: _MatlabMatrix) -> np.ndarray:
        """The byte at which each streamline starts, and at which the last ends."""
        data, starts = matrix.values.view(np.uint8).data, [0]
        while (at := starts[-1]) < len(data):
            count = int.from_bytes(data[at : at + 4], "little")
            if not count or count % 3 or at + _FIXED_BYTES + count > len(data):
                raise self._damaged(f"a streamline claims {count:,} coordinates")
            starts.append(at + _FIXED_BYTES + count)
        return np.array(starts, np.int64)

    def _voxel_to_world(self, fields: dict[str, np.ndarray], image: Image | None) -> np.ndarray:
        shape, sizes_mm = fields["dimension"], fields["voxel_size"]
        if not (np.isfinite([shape, sizes_mm]).all() and min(*shape, *sizes_mm) > 0):
            raise self._damaged("its grid is not valid")
        matrix = fields.get("trans_to_mni", np.empty(0))  # row by row, whatever the space
        return placing.dsi_studio_affine(matrix, shape, sizes_mm, image, self.name)

    def _chunks(self, max_points: int) -> Iterator[Chunk]:
        for matrix in (matrix for matrix in self._matrices() if matrix.holds_streamlines):
            data, starts = matrix.values.view(np.int8), self._walk(matrix)
            for first, last in batches(starts, 3 * max_points):
                own = starts[first : last + 1]
                voxels, lengths = _unpack(data[own[0] : own[-1]], own - own[0])
                yield self._packed(nib.affines.apply_affine(self._to_world, voxels), lengths)

    def _write_subset(self, path: PathLike, keep: np.ndarray) -> None:
        done, n_blocks = 0, 0
        with files.writer(path) as write:
            for matrix in self._matrices():
                if matrix.holds_streamlines:
                    sizes = np.diff(self._walk(matrix))
                    own, done = keep[done : done + len(sizes)], done + len(sizes)
                    if done > len(keep) or not own.any():
                        continue
                    data = np.frombuffer(select_rows(matrix.values.view("u1"), sizes, own), "u1")
                    # DSI Studio stops at the first gap in the numbers.
                    matrix, n_blocks = _block(n_blocks, data), n_blocks + 1
                elif matrix.name in _PER_STREAMLINE and len(matrix.values) == len(keep):
                    rows = 1 if matrix.rows == 1 else int(keep.sum())
                    matrix = matrix._replace(rows=rows, values=matrix.values[keep])
                write(matrix.stored())
            if not n_blocks:
                write(_block(0, np.empty(0, np.uint8)).stored())
        self.require_same_count(done, len(keep))


def _block(number: int, data: np.ndarray) -> _MatlabMatrix:
    return _MatlabMatrix(f"track{number or ''}", 10 * _TYPES.index("u1"), len(data), data)


def _unpack(data: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Voxel coordinates, and the number of points of each streamline."""
    lengths = (np.diff(starts) - _FIXED_BYTES) // 3
    origins = data[starts[:-1, None] + np.arange(4, 16)].view("<i4")
    # That leaves three bytes of each header, as a step that cancels out below.
    steps = np.delete(data, starts[:-1, None] + np.arange(_FIXED_BYTES)).reshape(-1, 3)
    sums = np.cumsum(steps, axis=0, dtype=np.int64)
    shifts = origins - sums[np.cumsum(lengths) - lengths]
    return (sums + np.repeat(shifts, lengths, axis=0)) / _UNITS, lengths
