"""Arrays that live on disk, and take memory only while they are being read."""

import ctypes
import mmap
import os
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from connectofilter.runtime.messages import warn

_SLAB_BYTES = 33 << 20  # above the size that glibc may serve from its heap
_ALIGNMENT = 64


class Slabs:
    """Carves arrays from large buffers. A buffer goes back to the system with its last array,
    which the heap does not do for many small ones."""

    def __init__(self, new_buffer: Callable[[int], Any]) -> None:
        self._new_buffer = new_buffer
        self._buffer: Any = None
        self._used = 0
        self._lock = threading.Lock()

    def allocate(self, size: int, dtype: type) -> np.ndarray:
        n_bytes = size * np.dtype(dtype).itemsize
        with self._lock:
            if self._buffer is None or self._used + n_bytes > len(self._buffer):
                self._buffer, self._used = self._new_buffer(max(n_bytes, _SLAB_BYTES)), 0
            array: np.ndarray = np.ndarray(size, dtype, self._buffer, self._used)
            self._used += -(-n_bytes // _ALIGNMENT) * _ALIGNMENT
        return array


def file_buffer(folder: Path | None, n_bytes: int) -> mmap.mmap:
    """Maps a nameless file, which vanishes with the buffer or with the process.

    It lies in `folder`, or in the system's temporary folder if that one has no room for it.
    """
    if folder is not None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            return _map_file(folder, n_bytes)
        except OSError as error:
            cause = f"the dictionary cannot lie here ({error.strerror})"
            warn(f"{folder}: {cause}, so it goes to {tempfile.gettempdir()}.")
    return _map_file(None, n_bytes)


def _map_file(folder: Path | None, n_bytes: int) -> mmap.mmap:
    with tempfile.TemporaryFile(dir=folder) as file:
        file.truncate(n_bytes)
        if hasattr(os, "posix_fallocate"):  # a full disk is then an error, not a signal
            os.posix_fallocate(file.fileno(), 0, n_bytes)
        return mmap.mmap(file.fileno(), n_bytes)


def trim_heap() -> None:
    """Give back the freed memory that glibc keeps for each thread. Elsewhere, do nothing."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def release(*arrays: np.ndarray) -> None:
    """Give back the pages of those arrays that are mapped from files. Their content stays."""
    for array in arrays:
        if isinstance(array.base, mmap.mmap):
            array.base.madvise(mmap.MADV_DONTNEED)
