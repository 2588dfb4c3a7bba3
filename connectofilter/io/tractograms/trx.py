"""TRX: a zip or a folder of flat arrays, named NAME[.COLUMNS].DTYPE, in world millimetres.

Read as streams: trx-python maps whole arrays, unpacks compressed files to a temporary folder,
and fails on the files without a closing offset that older writers made.
"""

import json
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from connectofilter.io import files
from connectofilter.io.files import COPY_AGAIN, PathLike
from connectofilter.io.tractograms.base import (
    CHUNK_POINTS,
    WEIGHT,
    Chunk,
    Tractogram,
    batches,
    select_rows,
)
from connectofilter.runtime import limits
from connectofilter.runtime.errors import InputError

Member = tuple[str, int, Iterable[bytes | memoryview]]  # name, size in bytes, content

_INDEX_TYPES = r"u?int(?:32|64)"
_ARRAY = re.compile(r"(.*/)?[^./][^/]*\.(bit|bool|u?int(8|16|32|64)|float(16|32|64))")


class Trx(Tractogram):
    extension = ".trx"

    def __init__(self, path: Path) -> None:
        self._path, self.name = path, str(path)
        # JSON may describe the arrays. Anything else, such as .DS_Store, is no part of the format.
        self._sizes = {
            member: size
            for member, size in self._list_members().items()
            if _ARRAY.fullmatch(member) or member.endswith(".json")
        }
        self._header = self._read_header()
        claimed, self.count_hint = self._header["NB_VERTICES"], self._header["NB_STREAMLINES"]
        self._positions = self._find(r"positions\.3\.float(?:16|32|64)") or ""
        n_points, extra = 0, 0
        if self._positions:
            n_points, extra = divmod(
                self._sizes[self._positions], 3 * _dtype(self._positions).itemsize
            )
        if extra or n_points < claimed:
            cause = f"the file is truncated: it holds {n_points:,} of {claimed:,} points"
            raise InputError(path, cause, COPY_AGAIN)
        self._offsets = self._read_offsets(n_points)
        self._counted(len(self._offsets) - 1)
        for member, size in self._sizes.items():
            rows = {"dpv": n_points, "dps": len(self._offsets) - 1}.get(member.split("/")[0])
            if rows and _ARRAY.fullmatch(member) and (size % rows or not size):
                raise self._damaged(f"{member} does not have {rows:,} rows")
        self._groups = {
            member: self._read_indices(member, len(self._offsets) - 2)
            for member in self._sizes
            if re.fullmatch(r"groups/.+\.u?int(8|16|32|64)", member)
        }

    def _list_members(self) -> dict[str, int]:
        with files.reading(self.name):
            if self._path.is_dir():
                found = (file for file in sorted(self._path.rglob("*")) if file.is_file())
                return {f.relative_to(self._path).as_posix(): f.stat().st_size for f in found}
        with self._archive() as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
        size = self._path.stat().st_size
        for entry in entries:
            ratio = 1 if entry.compress_type == zipfile.ZIP_STORED else files.MAX_DEFLATE_RATIO
            if entry.file_size > ratio * size:
                raise self._damaged(f"{entry.filename} claims {entry.file_size:,} bytes")
        return {entry.filename: entry.file_size for entry in entries}

    def _archive(self) -> zipfile.ZipFile:
        with files.reading(self.name):
            try:
                return zipfile.ZipFile(self._path)
            except (NotImplementedError, ValueError) as error:
                raise self._damaged(str(error)) from error

    @contextmanager
    def _open(self, member: str) -> Iterator[IO[bytes]]:
        stream: IO[bytes]
        with files.reading(self.name):
            if self._path.is_dir():
                stream = (self._path / member).open("rb")
            else:
                with self._archive() as archive:  # an open member keeps the file open
                    try:
                        stream = archive.open(member)
                    except (RuntimeError, ValueError) as error:  # encrypted, or an unknown method
                        raise self._damaged(str(error)) from error
        with stream:
            yield stream

    def _find(self, pattern: str) -> str | None:
        return next((member for member in self._sizes if re.fullmatch(pattern, member)), None)

    def _read_whole(self, member: str) -> np.ndarray:
        size = self._sizes[member]
        limits.require_memory(4 * size, self.name, f"reading {member}", "Allow more memory.")
        with self._open(member) as stream:
            return files.read_array(stream, size, np.uint8, self.name)

    def _read_header(self) -> dict[str, Any]:
        if "header.json" not in self._sizes:
            raise InputError(self.name, "it holds no header.json", "Give a TRX tractogram.")
        size = self._sizes["header.json"]
        limits.require_within(size, limits.MAX_HEADER_BYTES, self.name, "bytes of header")
        text = self._read_whole("header.json").tobytes()
        try:
            header = json.loads(text)
            return {
                **header,
                **{key: int(header[key]) for key in ("NB_VERTICES", "NB_STREAMLINES")},
            }
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
            raise self._damaged("header.json does not give its counts") from error

    def _read_indices(self, member: str, largest: int) -> np.ndarray:
        if self._sizes[member] % _dtype(member).itemsize:
            raise self._damaged(f"{member} ends within a number")
        indices = self._read_whole(member).view(_dtype(member)).astype(np.int64)
        if len(indices) and not 0 <= indices.min() <= indices.max() <= largest:
            raise self._damaged(f"{member} points beyond the data")
        return indices

    def _read_offsets(self, n_points: int) -> np.ndarray:
        """Where each streamline starts, and where the last ends."""
        member = self._find(rf"offsets\.(1\.)?{_INDEX_TYPES}")
        offsets = self._read_indices(member, n_points) if member else np.empty(0, np.int64)
        if not len(offsets) and (n_points or self.count_hint):
            raise self._damaged("it has no offsets")
        if not len(offsets) or offsets[-1] != n_points:
            offsets = np.append(offsets, n_points)
        lengths = np.diff(offsets)
        if len(lengths) and not self._positions:
            raise self._damaged("it has no positions")
        if offsets[0] or (lengths < 0).any():
            raise self._damaged("its offsets do not rise from zero")
        longest = int(lengths.max(initial=0))
        limits.require_within(longest, limits.MAX_POINTS, self.name, "points in one streamline")
        return offsets

    def _chunks(self, max_points: int) -> Iterator[Chunk]:
        if not self.count_hint:  # an empty file may hold only its header
            return
        for first, last, rows in self._rows(self._positions, self._offsets, max_points):
            points = rows.reshape(-1).view(_dtype(self._positions)).reshape(-1, 3)
            yield self._packed(points, np.diff(self._offsets[first : last + 1]))

    def _rows(
        self, member: str, offsets: np.ndarray, max_rows: int
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        """Ranges of streamlines, with their rows of a member as bytes."""
        width = self._sizes[member] // max(1, int(offsets[-1]))
        with self._open(member) as stream:
            for first, last in batches(offsets, max_rows):
                count = int(offsets[last] - offsets[first])
                rows = files.read_array(stream, count * width, np.uint8, self.name)
                yield first, last, rows.reshape(count, width)

    def _per_streamline(self) -> dict[str, str]:
        return {name: member for member in self._sizes if (name := _dps_name(member))}

    @property
    def attached_names(self) -> list[str]:
        return list(self._per_streamline())

    def attached(self, name: str) -> np.ndarray:
        member, count = self._per_streamline()[name], len(self._offsets) - 1
        dtype = np.dtype("u1") if member.endswith(".bit") else _dtype(member)
        if self._sizes[member] % (max(1, count) * dtype.itemsize):
            raise self._damaged(f"{member} does not have {count:,} rows")
        values = self._read_whole(member).view(dtype)
        return values.reshape(count, -1) if count else np.empty((0, 1))

    def _write_subset(self, path: PathLike, keep: np.ndarray) -> None:
        self._write(path, keep, self._kept_members(keep))

    def _write_weighted(self, path: PathLike, keep: np.ndarray, weights: np.ndarray) -> None:
        members = with_weights(self._kept_members(keep), self._names_beside_weight(), weights[keep])
        self._write(path, keep, members)

    def _write(self, path: PathLike, keep: np.ndarray, members: Iterable[Member]) -> None:
        self.require_same_count(len(self._offsets) - 1, len(keep))
        write_trx(path, self._header, np.diff(self._offsets)[keep], members)

    def _kept_members(self, keep: np.ndarray) -> Iterator[Member]:
        def kept(member: str, offsets: np.ndarray) -> Member:
            width = self._sizes[member] // max(1, int(offsets[-1]))
            blocks = (
                select_rows(rows, np.diff(offsets[first : last + 1]), keep[first:last])
                for first, last, rows in self._rows(member, offsets, CHUNK_POINTS)
            )
            return member, width * int(np.diff(offsets)[keep].sum()), blocks

        groups = kept_groups(self._groups, keep)
        group_names = {member.split("/", 1)[1].rsplit(".", 1)[0] for member in groups}
        for member in self._sizes:
            folder, *rest = member.split("/")
            if member == "header.json" or (folder == "dpg" and rest[0] not in group_names):
                continue
            if folder == "dpg" or member.endswith(".json"):
                yield whole_member(member, self._read_whole(member))
            elif member == self._positions or folder == "dpv":
                yield kept(member, self._offsets)
            elif folder == "dps":
                yield kept(member, np.arange(len(keep) + 1))
            elif member in groups:
                yield whole_member(member, groups[member].astype(_dtype(member)))


def whole_member(name: str, values: np.ndarray) -> Member:
    return name, values.nbytes, [values.astype(values.dtype.newbyteorder("<")).tobytes()]


def with_weights(
    members: Iterable[Member], names: dict[str, str], weights: np.ndarray
) -> Iterator[Member]:
    """The members, with their data of each streamline under these `names`, and the weights."""
    for member, size, blocks in members:
        if (name := _dps_name(member)) in names:
            member = member.replace(f"dps/{name}", f"dps/{names[name]}", 1)
        yield member, size, blocks
    yield whole_member(f"dps/{WEIGHT}.float32", weights)


def _dps_name(member: str) -> str:
    """Empty unless the member holds data of each streamline."""
    match = re.fullmatch(r"dps/([^/]+?)(\.\d+)?\.\w+", member)
    return match[1] if match and _ARRAY.fullmatch(member) else ""


def _dtype(member: str) -> np.dtype:
    return np.dtype(member.rsplit(".", 1)[1]).newbyteorder("<")


def kept_groups(groups: dict[str, np.ndarray], keep: np.ndarray) -> dict[str, np.ndarray]:
    """The groups that keep a streamline, with their members renumbered."""
    renumbered = np.cumsum(keep) - 1
    remaining = {name: renumbered[members[keep[members]]] for name, members in groups.items()}
    return {name: members for name, members in remaining.items() if len(members)}


def write_trx(
    path: PathLike, header: dict[str, Any], lengths: np.ndarray, members: Iterable[Member]
) -> None:
    """Write the header and offsets for streamlines of these lengths, and the other members."""
    offsets = np.concatenate([[0], np.cumsum(lengths)]).astype("<u8")
    header = {**header, "NB_VERTICES": int(offsets[-1]), "NB_STREAMLINES": len(lengths)}
    with zipfile.ZipFile(path, "w") as archive:

        def add(name: str, size: int, blocks: Iterable[bytes | memoryview]) -> None:
            entry = zipfile.ZipInfo(name)  # of a fixed date, so that equal runs give equal bytes
            entry.external_attr = 0o644 << 16
            # trx-python 0.3 misplaces an array whose header has a needless zip64 field.
            with archive.open(entry, "w", force_zip64=size > zipfile.ZIP64_LIMIT) as stream:
                for block in blocks:
                    stream.write(block)

        text = json.dumps(header).encode()
        add("header.json", len(text), [text])
        add(*whole_member("offsets.uint64", offsets))
        # trx-python 0.3 needs positions even of no streamlines, and fails on data attached to none.
        for member in members if len(lengths) else [("positions.3.float32", 0, [])]:
            add(*member)
