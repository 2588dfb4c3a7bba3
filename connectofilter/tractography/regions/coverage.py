"""Are these the streamlines of a whole brain? If not, they take on the signal of the missing ones,
and a false bundle looks as needed as a true one."""

import numpy as np

from connectofilter.io.nodes import Nodes

_LEAST_CROSSED = 0.06  # of a head; one tract crosses less, and a whole brain's a third
_SPARSE = 0.02  # of the ends that a region has on average
_LEAST_REACHED = 0.6  # of the regions
_MOST_IN_ONE = 0.8  # of the streamlines that join two regions


def is_narrow(crossed: np.ndarray, anatomy: np.ndarray) -> bool:
    """Do the streamlines cross only a small part of what is bright in a b0 image or a map?"""
    anatomy = np.nan_to_num(anatomy, posinf=0, neginf=0)
    bright = anatomy > anatomy.mean()
    return bool(np.count_nonzero(crossed & bright) < _LEAST_CROSSED * np.count_nonzero(bright))


def incomplete(ends: np.ndarray, nodes: Nodes) -> str | None:
    """The reason to think not, if there is one. `ends` has two node rows a streamline, or -1."""
    present = nodes.voxels > 0
    counts = np.bincount(ends.ravel() + 1, minlength=len(nodes) + 1)[1:]
    reached = int((counts > _SPARSE * counts[present].mean()).sum())
    if reached < _LEAST_REACHED * present.sum():
        return f"the streamlines reach only {reached:,} of {present.sum():,} regions"
    joining = ends[(ends[:, 0] != ends[:, 1]) & (np.minimum(*ends.T) >= 0)]
    shares = np.bincount(joining.ravel(), minlength=1) / max(len(joining), 1)
    if present.sum() > 3 and shares.max() > _MOST_IN_ONE:
        return f"{shares.max():.0%} of the connections end in {nodes.names[shares.argmax()]}"
    return None
