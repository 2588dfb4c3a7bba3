"""The weights of a tractogram's streamlines: from a list of numbers, or from data attached."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from connectofilter.io.files import is_path
from connectofilter.io.tractograms.base import WEIGHT, Tractogram
from connectofilter.io.tractograms.opening import open_tractogram
from connectofilter.io.weights import checked_weights, read_weights
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import info, listing, warn

_CARRIERS = ".trx", ".trk", ".trk.gz"


def streamline_weights(tractogram: Tractogram, source: Any) -> np.ndarray | None:
    """`source` is numbers or their file, the name of data attached to `tractogram`, or a .trx or
    .trk that carries a `weight`."""
    names = tractogram.attached_names
    if source is None:
        if WEIGHT in names:
            info(f"{tractogram.name} carries weights; --weights {WEIGHT} would use them")
        return None
    if not is_path(source):
        return read_weights(source)
    word = os.fspath(source)
    if word in names and not os.path.isfile(word):
        return _attached(tractogram, word)
    if word in names:
        warn(f"The file {word} is used, and not the data of that name in {tractogram.name}.")
    if not os.path.lexists(word) and not {os.sep, "."} & set(word):
        cause = f"no such file, and {tractogram.name} carries no data of that name"
        cure = f"It carries: {listing(names)}." if names else "Give a file of one weight a line."
        raise InputError(word, cause, cure)
    if Path(word).name.lower().endswith(_CARRIERS):
        carrier = tractogram if Path(word) == Path(tractogram.name) else open_tractogram(word)
        return _attached(carrier, WEIGHT)
    return read_weights(source)


def _attached(tractogram: Tractogram, name: str) -> np.ndarray:
    if name not in (names := tractogram.attached_names):
        cure = "Give --weights a file of one weight a line"
        cure += f", or one of the names that it has: {listing(names)}." if names else "."
        raise InputError(tractogram.name, f"it carries no {name} for each streamline", cure)
    values = tractogram.attached(name)
    if values.shape[1:] != (1,):
        cause = f"its {name} has {np.prod(values.shape[1:])} numbers for each streamline"
        raise InputError(tractogram.name, cause, "A weight is one number.")
    return checked_weights(values[:, 0].astype(np.float64), f"the {name} in {tractogram.name}")
