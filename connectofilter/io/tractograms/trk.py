"""TrackVis .trk: records of a point count, points with their scalars, and properties."""

from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.streamlines.trk import (
    encode_value_in_name,
    get_affine_trackvis_to_rasmm,
    header_2_dtype,
)

from connectofilter.io import files
from connectofilter.io.files import COPY_AGAIN, PathLike
from connectofilter.io.grids import Grid
from connectofilter.io.images import Image
from connectofilter.io.tractograms import placing
from connectofilter.io.tractograms.base import CHUNK_POINTS, WEIGHT, Chunk, Tractogram, select_rows
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.limits import MAX_POINTS
from connectofilter.runtime.messages import info, warn

MAGIC = b"TRACK"
HEADER_BYTES = 1000
_DSI_STUDIO_ORANGE = 0xFFA03C  # its default colour of a tract


class Trk(Tractogram):
    def __init__(self, path: Path, reference: Image | None) -> None:
        self._path, self.name = path, str(path)
        self.extension = ".trk.gz" if files.is_gzip(path) else ".trk"
        header = self._header = _read_header(path)
        self._order = header["hdr_size"].dtype.str[0]
        self._per_point = 3 + int(header["nb_scalars_per_point"][0])
        self._per_streamline = int(header["nb_properties_per_streamline"][0])
        self.count_hint = int(header["nb_streamlines"][0]) or None  # 0 means not counted
        if self._per_point < 3 or self._per_streamline < 0 or (self.count_hint or 0) < 0:
            raise InputError(path, "the header holds a negative count", COPY_AGAIN)
        if _is_dsi_studio(header, self.name):
            self.dialect = "DSI Studio"
            _place_as_dsi_studio(header, reference, self.name)
        elif _needs_reference(header, reference, self.name):
            _adopt_reference(header, reference, path)
        self._to_world = _to_world(header, path)
        if self.dialect:  # it counts from the centre of the first voxel, TrackVis from its corner
            self._to_world[:3, 3] += self._to_world[:3, :3] @ header["voxel_sizes"][0] / 2
        if self.extension == ".trk":  # find a truncation now, not after long work
            self._counted(sum(len(lengths) for _, lengths in self._blocks(CHUNK_POINTS)))

    def _blocks(self, max_points: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Whole records as stored four-byte words, and the number of points in each."""
        rest, count, ragged = np.empty(0, f"{self._order}i4"), 0, False
        with files.open_bytes(self._path) as stream:
            files.read_array(stream, HEADER_BYTES, np.uint8, self.name)
            while True:
                words = np.empty(len(rest) + max(3 * max_points, len(rest)), rest.dtype)
                words[: len(rest)] = rest
                got = files.fill(stream, words[len(rest) :], self.name)
                if not got:
                    break
                words, ragged = words[: len(rest) + got // 4], got % 4 > 0
                lengths, whole = self._walk(words)
                count, rest = count + len(lengths), words[whole:]
                if whole:
                    yield words[:whole], lengths
        # With no end marker, too few streamlines cannot be told from a cut between two.
        if len(rest) or ragged or count < (self.count_hint or 0):
            raise self._truncated(count)

    def _walk(self, words: np.ndarray) -> tuple[np.ndarray, int]:
        native = words.astype(np.int32, copy=False).view("i").data
        per_point, fixed, size = self._per_point, 1 + self._per_streamline, len(words)
        lengths, at = [], 0
        while at < size:
            length = native[at]
            if not 0 <= length <= MAX_POINTS:
                raise self._damaged(f"a streamline claims {length:,} points")
            if (following := at + fixed + length * per_point) > size:
                break
            lengths.append(length)
            at = following
        return np.array(lengths, np.int64), at

    def _sizes(self, lengths: np.ndarray) -> np.ndarray:
        return 1 + lengths * self._per_point + self._per_streamline

    def _chunks(self, max_points: int) -> Iterator[Chunk]:
        for words, lengths in self._blocks(max_points):
            sizes = self._sizes(lengths)
            ends = np.cumsum(sizes)
            of_point = np.ones(len(words), bool)
            of_point[ends - sizes] = False
            of_point[ends[:, None] - 1 - np.arange(self._per_streamline)] = False
            stored = words[of_point].view(f"{self._order}f4").reshape(-1, self._per_point)[:, :3]
            with np.errstate(over="ignore", invalid="ignore"):
                points = stored @ self._to_world[:3, :3].T
                for axis in range(3):  # far faster than broadcasting over rows of three
                    points[:, axis] += self._to_world[axis, 3]
            yield self._packed(points, lengths)

    @property
    def attached_names(self) -> list[str]:
        return [name for name, _ in _properties(self._header)]

    def attached(self, name: str) -> np.ndarray:
        owners = [own for own, width in _properties(self._header) for _ in range(width)]
        from_end = np.flatnonzero([own == name for own in owners]) - len(owners)
        pieces = [np.empty((0, len(from_end)), np.float32)]
        for words, lengths in self._blocks(CHUNK_POINTS):
            ends = np.cumsum(self._sizes(lengths))
            pieces.append(words[ends[:, None] + from_end].view(f"{self._order}f4"))
        return np.concatenate(pieces)

    def _write_subset(self, path: PathLike, keep: np.ndarray) -> None:
        self._write(path, keep, self._header.copy(), None)

    def _write_weighted(self, path: PathLike, keep: np.ndarray, weights: np.ndarray) -> None:
        header, properties = self._header.copy(), _properties(self._header)
        slots = header["property_name"][0]
        if len(properties) >= len(slots):
            warn(f"{self.name} has all the properties that fit, so its copy carries no {WEIGHT}.")
            self._write_subset(path, keep)
            return
        names, slots[:] = self._names_beside_weight(), b""
        for slot, (name, width) in enumerate(properties):
            slots[slot] = encode_value_in_name(width, names[name])
        slots[len(properties)] = WEIGHT
        header["nb_properties_per_streamline"] += 1
        self._write(path, keep, header, weights.astype(f"{self._order}f4").view(f"{self._order}i4"))

    def _write(
        self, path: PathLike, keep: np.ndarray, header: np.ndarray, last_words: np.ndarray | None
    ) -> None:
        header["nb_streamlines"], done = keep.sum(), 0
        with files.writer(path) as write:
            write(header.tobytes())
            for words, lengths in self._blocks(CHUNK_POINTS):
                first, done, sizes = done, done + len(lengths), self._sizes(lengths)
                if done > len(keep):
                    continue
                if last_words is not None:
                    words = np.insert(words, np.cumsum(sizes), last_words[first:done])
                    sizes += 1
                write(select_rows(words, sizes, keep[first:done]))
        self.require_same_count(done, len(keep))


def _properties(header: np.ndarray) -> list[tuple[str, int]]:
    """The name and number of columns of each. As in nibabel, a name may end in a zero byte and
    that number, and the columns beyond those that are named are called "properties"."""
    found, left = [], int(header["nb_properties_per_streamline"][0])
    for slot in header["property_name"][0]:
        name, _, digits = slot.decode("latin-1").partition("\0")
        width = min(int(digits) if digits.isdecimal() else 1, left)
        if name and width:
            found.append((name, width))
            left -= width
    return found + [("properties", left)] * bool(left)


def _read_header(path: Path) -> np.ndarray:
    with files.open_bytes(path) as stream:
        raw = files.read_array(stream, HEADER_BYTES, np.uint8, path)
    for order in "<", ">":
        header = raw.view(header_2_dtype.newbyteorder(order))
        if raw.tobytes().startswith(MAGIC) and header["hdr_size"][0] == HEADER_BYTES:
            return header
    raise InputError(path, "the file has no TrackVis header", COPY_AGAIN)


def _is_dsi_studio(header: np.ndarray, name: str) -> bool:
    """No field names the writer. DSI Studio's are fixed, and it uses the reserved bytes."""
    fields = header[0]
    fixed = fields["voxel_order"] == fields["pad2"] == b"LPS"
    fixed &= fields["image_orientation_patient"].tolist() == [1, 0, 0, 0, 1, 0]
    flags = (key for key in header_2_dtype.names or () if key.startswith(("invert", "swap")))
    if not fixed or any(fields[key] for key in flags):
        return False
    stored = Grid(fields["dimensions"], fields["voxel_to_rasmm"])
    stand_in = (stored.affine.diagonal()[:2] < 0).all() and placing.lacks_origin(stored)
    if fields["reserved"] or stand_in:
        info(f"{name} has DSI Studio's header, so its coordinates count from voxel centres.")
        return True
    # Diffusion Toolkit may write the very same fields.
    warn(
        f"{name} is read as TrackVis defines it, but its header could be of an old DSI Studio, "
        "whose streamlines would lie half a voxel off. If so, save them there as .tt.gz."
    )
    return False


def _place_as_dsi_studio(header: np.ndarray, image: Image | None, name: str) -> None:
    keys = "voxel_to_rasmm", "dimensions", "voxel_sizes"
    matrix, shape, sizes_mm = (header[key][0] for key in keys)
    header["voxel_to_rasmm"] = placing.dsi_studio_affine(matrix, shape, sizes_mm, image, name)
    header["version"] = 2
    if not header["reserved"][0]:  # so that a copy is still known once its matrix has an origin
        header["reserved"] = bytes(440) + _DSI_STUDIO_ORANGE.to_bytes(4, "little")


def _needs_reference(header: np.ndarray, image: Image | None, name: str) -> bool:
    if header["version"][0] == 1 or header["voxel_to_rasmm"][0, 3, 3] == 0:
        return True
    stored = Grid(header["dimensions"][0], header["voxel_to_rasmm"][0])
    return placing.reference_wins(stored, header["voxel_sizes"][0], image, name)


def _adopt_reference(header: np.ndarray, image: Image | None, path: Path) -> None:
    if image is None:
        raise InputError(path, "the header has no voxel-to-world matrix", placing.NEEDS_REFERENCE)
    shape, sizes = header["dimensions"][0], header["voxel_sizes"][0]
    if not header["voxel_order"][0]:
        header["voxel_order"] = "".join(nib.aff2axcodes(image.grid.affine))
        warn(f"{path}: the header has no voxel order, so that of {image.name} is assumed.")
    if not placing.same_voxels(shape, sizes, image.grid):
        raise placing.not_tracked_on(image, str(path), shape, sizes)
    if not shape.any():
        header["dimensions"] = image.grid.shape
    header["voxel_to_rasmm"], header["version"] = image.grid.affine, 2


def _to_world(header: np.ndarray, path: Path) -> np.ndarray:
    fields = {name: header[name][0] for name in header_2_dtype.names or ()}
    if not fields["voxel_order"]:
        fields["voxel_order"] = b"LPS"
        warn(f"{path}: the header has no voxel order, so TrackVis's default, LPS, is assumed.")
    try:
        with np.errstate(all="ignore"):
            affine = np.asarray(get_affine_trackvis_to_rasmm(fields), np.float32)
        if np.isfinite(affine).all() and np.linalg.matrix_rank(affine[:3, :3]) == 3:
            return affine
    except (ValueError, TypeError, IndexError):
        pass
    cause = "the header's voxel sizes, voxel order or voxel-to-world matrix are not valid"
    raise InputError(path, cause, COPY_AGAIN)
