"""Compiled kernels on disk: never stale, and never a reason to stop.

Numba's own cache watches only the file that defines a kernel, though callees and constants from
other files are compiled in. It also raises an error on a damaged file or a full disk.

It has no public way to replace that cache. So each use of its internals here is checked, and if
they have changed, kernels are compiled on every run.
"""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from connectofilter.runtime.messages import announce

_IMPORT = re.compile(rb"^(?:from|import) ([\w.]+)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_SEAL_BYTES = 32
_NOT_KEPT = "The compiled code cannot be kept. Set NUMBA_CACHE_DIR to a writable folder with room"
_UNKNOWN = (
    f"Compiled code cannot be kept with Numba {numba.__version__}, so each run compiles. Upgrade "
    "connectofilter, or install an earlier Numba"
)


def keep_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Make the dispatcher of `function` look on disk before it compiles."""
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return
    try:
        dispatcher._cache = _Cache(function, dispatcher._cache)  # what `cache=True` sets
    except AttributeError:
        announce(_UNKNOWN)


def source_files(function: Callable[..., Any]) -> list[Path]:
    """The function's file, and those of its package that this imports, directly or not."""
    own = Path(function.__code__.co_filename)
    depth = function.__module__.count(".") + (own.name == "__init__.py")
    top, package = own.parents[depth], function.__module__.partition(".")[0]
    found = [own]
    for path in found:
        found += [file for file in _imports(path, top, package) if file not in found]
    return found


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()


@cache
def _imports(path: Path, top: Path, package: str) -> tuple[Path, ...]:
    """Only imports at the margin count: a kernel sees nothing but its module's globals."""
    modules = []
    for module, names in _IMPORT.findall(_source(path)):
        parts = module.decode().split(".")
        if parts[0] == package:
            home = top.joinpath(*parts)
            modules += [home, *(home / name for name in re.findall(r"\w+", names.decode()))]
    files = (file for m in modules for file in (m.with_suffix(".py"), m / "__init__.py"))
    return tuple(dict.fromkeys(file for file in files if file.is_file()))


@cache
def _digest(path: Path) -> bytes:
    return hashlib.sha256(_source(path)).digest()


class _Files:
    """One file a signature, under a seal that breaks if the sources change or the file is hurt.

    So a file needs neither an index nor a temporary name, which a killed run would leave behind.
    """

    def __init__(self, stem: Path, stamp: bytes) -> None:
        self._stem, self._stamp = stem, stamp
        self.asked = False

    def load(self, key: Any) -> Any:
        self.asked = True
        try:
            content = self._path(key).read_bytes()
        except OSError:
            content = b""
        seal, payload = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
        if seal == self._seal(payload):
            stored_key, data = pickle.loads(payload)
            if stored_key == key:
                return data
        announce("Compiling for this machine; later runs will start faster")
        return None

    def save(self, key: Any, data: Any) -> None:
        from numba.core.serialize import dumps

        payload = dumps((key, data))
        self._path(key).write_bytes(self._seal(payload) + payload)

    def _seal(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._stamp + payload).digest()

    def _path(self, key: Any) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")


class _Cache:
    """Numba's cache with our files in place of its own, or else the `idle` one that keeps none."""

    def __init__(self, function: Callable[..., Any], idle: Any) -> None:
        self._idle, self._active, self._why_idle = idle, None, _UNKNOWN
        try:
            from numba.core.caching import FunctionCache

            active: Any = FunctionCache(function)
            name = f"{function.__module__}.{function.__name__}-{function.__code__.co_firstlineno}"
            stem = Path(active.cache_path, f"{name}.{sys.implementation.cache_tag}")
            stamp = b"".join([numba.__version__.encode(), *map(_digest, source_files(function))])
            self._files = active._cache_file = _Files(stem, stamp)
            self._active = active
        except (RuntimeError, OSError):  # no writable folder, or no source file
            self._why_idle = f"Compiling for this machine. {_NOT_KEPT}"
        except Exception:
            pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._idle, name)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        if self._active is not None:
            self._files.asked = False
            with suppress(Exception):
                found = self._active.load_overload(*arguments, **keywords)
                if self._files.asked:  # or Numba has gone back to its own files, which go stale
                    return found
            self._active = None
        announce(self._why_idle)
        return self._idle.load_overload(*arguments, **keywords)

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        if self._active is None or not self._files.asked:
            return
        try:
            self._active.save_overload(*arguments, **keywords)
        except OSError:
            announce(_NOT_KEPT)
        except Exception:
            announce(_UNKNOWN)
