"""What every tractogram format offers: chunks of streamlines, and a copy of some of them."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from connectofilter.io.files import COPY_AGAIN, PathLike
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.limits import MAX_POINTS, MAX_STREAMLINES, require_within
from connectofilter.runtime.messages import warn

CHUNK_POINTS = 1 << 20
WEIGHT = "weight"  # among the data of each streamline


@dataclass(frozen=True, eq=False)
class Chunk:
    """Streamline i is `points[starts[i]:stops[i]]`, all finite. Rows between may hold anything."""

    points: np.ndarray  # C-contiguous float32 (N, 3), in RAS+ world millimetres
    starts: np.ndarray  # int64
    stops: np.ndarray  # int64

    def __len__(self) -> int:
        return len(self.starts)


class Tractogram(ABC):
    name: str
    extension: str  # of a copy in the same format, such as ".tck.gz"
    count_hint: int | None  # the header's claim, until one pass has counted
    dialect = ""  # the program whose own reading of the format is followed

    @abstractmethod
    def _chunks(self, max_points: int) -> Iterator[Chunk]: ...

    @abstractmethod
    def _write_subset(self, path: PathLike, keep: np.ndarray) -> None: ...

    def chunks(self, max_points: int = CHUNK_POINTS) -> Iterator[Chunk]:
        """Every streamline in order, empty ones too. A chunk has new arrays, and is not empty.

        A chunk holds about `max_points`, or more where one streamline needs it.
        """
        count = 0
        for chunk in self._chunks(max_points):
            count += len(chunk)
            require_within(count, MAX_STREAMLINES, self.name, "streamlines")
            longest = int((chunk.stops - chunk.starts).max())
            require_within(longest, MAX_POINTS, self.name, "points in one streamline")
            yield chunk
        self._counted(count)

    def chunks_again(self, count: int) -> Iterator[tuple[int, Chunk]]:
        """Each chunk, after the number of streamlines before it. An earlier pass found `count`."""
        start = 0
        for chunk in self.chunks():
            if start + len(chunk) <= count:
                yield start, chunk
            start += len(chunk)
        self.require_same_count(start, count)

    @property
    def expected_count(self) -> int:
        """For estimates: the header's claim, unless the file is far too small for it."""
        most = os.path.getsize(self.name) // 6 if os.path.isfile(self.name) else MAX_STREAMLINES
        return min(self.count_hint or 0, most)

    @property
    def attached_names(self) -> list[str]:
        """Of the data that hold values for each streamline."""
        return []

    def attached(self, name: str) -> np.ndarray:
        """One row a streamline, for one of the `attached_names`."""
        raise KeyError(name)

    def write_subset(
        self, path: PathLike, keep: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        """Copy the streamlines where `keep` is true, with their attached data.

        A .trk or .trx also takes their `weights`, which are given for all streamlines.
        """
        keep = np.asarray(keep, bool)
        if weights is None:
            self._write_subset(path, keep)
        else:
            self._write_weighted(path, keep, np.asarray(weights, np.float32))

    def _write_weighted(self, path: PathLike, keep: np.ndarray, weights: np.ndarray) -> None:
        self._write_subset(path, keep)

    def _names_beside_weight(self) -> dict[str, str]:
        """What each of the `attached_names` is called in a copy that has a new `weight`."""
        names = {name: name for name in self.attached_names}
        if WEIGHT in names:
            spares = (f"{WEIGHT}_{number}" for number in range(1, len(names) + 1))
            names[WEIGHT] = next(spare for spare in spares if spare not in names)
            warn(f"{self.name} already has a {WEIGHT}; the filtered copy calls it {names[WEIGHT]}.")
        return names

    def _counted(self, count: int) -> None:
        if self.count_hint not in (None, count):
            warn(
                f"{self.name}: the header counts {self.count_hint:,} streamlines and the file "
                f"holds {count:,}; all that it holds are used."
            )
        self.count_hint = count

    def require_same_count(self, count: int, earlier: int) -> None:
        if count != earlier:
            cause = f"it no longer holds the {earlier:,} streamlines that were read"
            raise InputError(self.name, cause, "Do not change an input while a job runs.")

    def _truncated(self, count: int) -> InputError:
        claim = f" of the {self.count_hint:,} in its header" if self.count_hint else ""
        cause = f"the file is truncated: it ends after {count:,} streamlines{claim}"
        return InputError(self.name, cause, COPY_AGAIN)

    def _damaged(self, detail: str) -> InputError:
        return InputError(self.name, f"the file is damaged: {detail}", COPY_AGAIN)

    def _not_finite(self) -> InputError:
        cause = "a streamline has a coordinate that is not finite"
        return InputError(self.name, cause, "Remove that streamline, or track again.")

    def _packed(self, points: np.ndarray, lengths: np.ndarray) -> Chunk:
        """The chunk of streamlines that follow each other with no rows between."""
        with np.errstate(over="ignore", invalid="ignore"):
            points = np.ascontiguousarray(points, np.float32)
        if not np.isfinite(points).all():
            raise self._not_finite()
        stops = np.cumsum(lengths, dtype=np.int64)
        return Chunk(points, stops - lengths, stops)


def batches(offsets: np.ndarray, max_points: int) -> Iterator[tuple[int, int]]:
    """Ranges of streamlines of about `max_points`, from where each starts and the last ends."""
    first, count = 0, len(offsets) - 1
    while first < count:
        last = int(np.searchsorted(offsets, offsets[first] + max_points, "right")) - 1
        last = max(last, first + 1)
        yield first, last
        first = last


def select_rows(rows: np.ndarray, sizes: np.ndarray, keep: np.ndarray) -> memoryview:
    """The bytes of the kept records, where record i is the next `sizes[i]` rows."""
    flat = rows.reshape(-1).view(np.uint8)
    if keep.all() or not len(rows):
        return flat.data
    # As opaque items, runs of rows are copied at once instead of number by number.
    items = flat.view(f"V{len(flat) // len(rows)}")
    return items[np.repeat(keep, sizes)].view(np.uint8).data
