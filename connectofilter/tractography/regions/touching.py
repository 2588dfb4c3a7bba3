"""Which regions of an atlas share a border."""

import numpy as np

from connectofilter.io.images import Atlas
from connectofilter.io.nodes import Nodes


def touching(atlas: Atlas, nodes: Nodes, pairs: np.ndarray) -> np.ndarray:
    """For each pair of node rows, the lower first: whether they share a face of a voxel."""
    found = []
    for axis in range(3):
        labels = np.moveaxis(atlas.labels, axis, 0)
        border = labels[1:] != labels[:-1]
        rows = nodes.rows(labels[1:][border]), nodes.rows(labels[:-1][border])
        found.append(np.unique(np.minimum(*rows).astype(np.int64) * len(nodes) + np.maximum(*rows)))
    return np.isin(pairs[:, 0] * len(nodes) + pairs[:, 1], np.concatenate(found))
