"""Work that need not be done twice: the dictionary, and the stages of a fit.

All of it can be made again, so no failure to read or to write here stops a run.
"""

import os
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np

from connectofilter import __version__
from connectofilter.io.files import is_path
from connectofilter.io.results.store import (
    Arrays,
    fingerprint,
    read_store,
    remove_drafts,
    write_store,
)
from connectofilter.io.results.summary import file_hash
from connectofilter.io.tractograms.opening import Tractogram
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import info, warn
from connectofilter.tractography.dictionary.build import Dictionary, build_dictionary
from connectofilter.tractography.dictionary.memory import Memory
from connectofilter.tractography.dictionary.voxels import Voxels

CHECKPOINT_INTERVAL_S = 30.0
_OURS = "dictionary-*.npz", "fit-*.npz"


def tractogram_key(tractogram: Tractogram, *sources: Any) -> str:
    """Of its content. `sources` are the tractogram and its reference, as the user gave them."""
    given = [source for source in sources if source is not None]
    if all(map(is_path, given)):
        dialect = [tractogram.dialect] if tractogram.dialect else []  # it moves the points
        return fingerprint([*map(file_hash, given), *dialect])
    return fingerprint([fingerprint(c.points, c.starts, c.stops) for c in tractogram.chunks()])


def cached_dictionary(
    folder: Path, content: str, tractogram: Tractogram, voxels: Voxels, memory: Memory
) -> Dictionary:
    key = fingerprint(content, voxels.mask, voxels.grid.affine)
    path = folder / f"dictionary-{key[:16]}.npz"
    if os.path.isfile(path):  # it takes about 5 bytes a segment
        memory.expect_streamlines(str(path), tractogram.expected_count, path.stat().st_size / 5)
    if arrays := _read(path, key, memory.allocate):
        info(f"Using the saved dictionary {path}")
        return Dictionary.from_arrays(arrays)
    dictionary = build_dictionary(tractogram, voxels, memory)
    _write(path, key, dictionary.arrays())
    return dictionary


class Checkpoints:
    """Results of stages by key. They reach the disk only now and then, so short runs write none."""

    def __init__(self, folder: Path | None = None, lasting: bool = False) -> None:
        self._folder, self._lasting = folder, lasting
        self._waiting: dict[str, Arrays] = {}
        self._written = time.monotonic()
        if folder:
            remove_drafts(folder, _OURS)

    @property
    def due(self) -> bool:
        return self._folder is not None and time.monotonic() - self._written > CHECKPOINT_INTERVAL_S

    def load(self, key: str) -> Arrays | None:
        return _read(self._path(key), key) if self._folder else None

    def save(self, key: str, **arrays: np.ndarray) -> None:
        if self._folder:
            self._waiting[key] = arrays
            if self.due or self._lasting:
                while self._waiting:
                    key, arrays = self._waiting.popitem()
                    _write(self._path(key), key, arrays)
                self._written = time.monotonic()

    def finish(self) -> None:
        if self._folder and not self._lasting:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _path(self, key: str) -> Path:
        assert self._folder
        return self._folder / f"fit-{fingerprint(key, __version__)[:16]}.npz"


def _read(path: Path, key: str, allocate: Any = np.empty) -> Arrays | None:
    try:
        return read_store(path, key, allocate) if os.path.exists(path) else None
    except InputError as error:
        warn(f"{error.source}: {error.cause}, so that work is done again.")
        return None


def _write(path: Path, key: str, arrays: Arrays) -> None:
    try:
        write_store(path, key, arrays)
    except OSError as error:
        cause = f"the cache cannot be written ({error.strerror})"
        warn(f"{path.parent}: {cause}, so a later run must do this work again.")
