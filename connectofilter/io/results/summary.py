"""summary.json: what ran, on which inputs, with which settings, and what came of it."""

import dataclasses
import hashlib
import json
import math
import os
import platform
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from connectofilter import __version__
from connectofilter.io.files import PathLike, is_path, reading
from connectofilter.io.results.parts import parts_of
from connectofilter.io.text import read_text
from connectofilter.runtime.errors import InputError

FORMAT_VERSION = 1
_LIBRARIES = "numpy", "scipy", "numba", "nibabel", "dipy", "nilearn", "scikit-learn"
_hashing = threading.Lock()  # a caller waits for the background's hash instead of repeating it


def _new_lock() -> None:
    global _hashing
    _hashing = threading.Lock()


os.register_at_fork(after_in_child=_new_lock)


def write_summary(
    path: PathLike,
    command: str,
    inputs: Mapping[str, Any],
    settings: Mapping[str, Any],
    **results: Any,
) -> dict[str, Any]:
    """Write the summary, and return it as `read_summary` would."""
    content = summarise(command, inputs, settings, **results)
    _write(path, content)
    return content


def name_input(path: PathLike, role: str, source: PathLike | Sequence[PathLike]) -> None:
    """Name, in a written summary, the files from which an input in memory was read."""
    content = read_summary(path)
    content["inputs"][role] = _describe(source)
    _write(path, content)


def _write(path: PathLike, content: Mapping[str, Any]) -> None:
    Path(path).write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")


def summarise(
    command: str, inputs: Mapping[str, Any], settings: Mapping[str, Any], **results: Any
) -> dict[str, Any]:
    """The summary as plain JSON values. An input is a source, a list of sources, or None."""
    described = {role: _describe(source) for role, source in inputs.items() if source is not None}
    head = {"format_version": FORMAT_VERSION, "command": command, "versions": _versions()}
    return dict(plain({**head, "inputs": described, "settings": settings, **results}))


def read_summary(path: PathLike) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError):
        content = None
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise InputError(path, "this is not a connectofilter summary", "Run the job again.")
    if content["format_version"] > FORMAT_VERSION:
        cause = f"its format version {content['format_version']} is newer than {FORMAT_VERSION}"
        raise InputError(path, cause, "Upgrade connectofilter.")
    return content


def start_hashing(*sources: Any) -> None:
    """Hash files in the background, so that `file_hash` and the summary find the work done."""

    def work() -> None:
        for source in filter(is_path, sources):
            with suppress(InputError):  # its reader will say so
                file_hash(source)

    threading.Thread(target=work, name="connectofilter-hash", daemon=True).start()


def file_hash(source: PathLike) -> str:
    """SHA-256 of a file; of the hashes of an image's header and data files, one a line; or of the
    names and hashes of a folder's files."""
    path = Path(source)
    with reading(path):
        if path.is_dir():
            files = sorted(file for file in path.rglob("*") if file.is_file())
            lines = (f"{_own_hash(file)}  {file.relative_to(path)}\n" for file in files)
            return hashlib.sha256(os.fsencode("".join(lines))).hexdigest()
        if not path.is_file():
            raise InputError(path, "no such file", "Check the path.")
        hashes = [_own_hash(part) for part in parts_of(path)]
    if len(hashes) == 1:
        return hashes[0]
    return hashlib.sha256("".join(f"{text}\n" for text in hashes).encode()).hexdigest()


def _own_hash(path: Path) -> str:
    with reading(path):
        stat = path.stat()
        with _hashing:
            return _hash(path.resolve(), stat.st_ino, stat.st_size, stat.st_ctime_ns)


@lru_cache(maxsize=256)
def _hash(path: Path, *unchanged: int) -> str:
    # Large blocks, because a background thread waits its turn for the GIL after each.
    digest, block = hashlib.sha256(), memoryview(bytearray(1 << 23))
    with open(path, "rb", buffering=0) as stream:
        while size := stream.readinto(block):
            digest.update(block[:size])
    return digest.hexdigest()


def _describe(source: Any) -> Any:
    if is_path(source):
        return {"path": os.path.abspath(source), "sha256": file_hash(source)}
    if isinstance(source, list | tuple) and any(map(is_path, source)):
        return [None if item is None else _describe(item) for item in source]
    return {"in_memory": type(source).__name__}


def _versions() -> dict[str, str]:
    versions = {"connectofilter": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON, where NaN and infinity are null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
