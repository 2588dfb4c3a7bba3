"""The misfit of streamlines, once signal and model are pooled onto a lattice.

Voxel by voxel, weights go to the streamlines that happen to fill a bundle most evenly, and to the
noise. Pooling leaves course, direction and cross-section.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from connectofilter.solvers import DataTerm, LeastSquares
from connectofilter.tractography.dictionary.voxels import Voxels
from connectofilter.tractography.model.misfit import VoxelModel
from connectofilter.tractography.model.mixing import Mix, lattice_weights
from connectofilter.tractography.model.operator import StreamlineOperator

_FAINT = 0.1  # of a typical node's signal: below this, a node's error is noise
_POWER = 0.75


@dataclass(frozen=True, eq=False)
class _Pooled:
    streamlines: StreamlineOperator
    mix: Mix
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, int]:
        return self.mix.matrix.shape[0] * self.streamlines.table.shape[1], self.streamlines.shape[1]

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return self.mix(self.streamlines.matvec(x))

    def rmatvec(self, signal: np.ndarray) -> np.ndarray:
        return self.streamlines.rmatvec(self.mix.transposed(signal))


def pooling(model: VoxelModel, voxels: Voxels, spacing_mm: float) -> Mix:
    """The model's error grows with the signal, so nodes with less of it count for more. They are
    the thin parts near the cortex, where bundles differ."""
    lattice, root = lattice_weights(voxels, spacing_mm), model.root_confidence
    unweigh = np.divide(1, root, out=np.zeros_like(root), where=root > 0)
    sizes = np.linalg.norm(lattice @ (model.target * unweigh[:, None]), axis=1)
    weights = (sizes / np.average(sizes, weights=sizes) + _FAINT) ** -_POWER
    return Mix((sparse.diags_array(weights) @ lattice).tocsr())


@dataclass(frozen=True, eq=False)
class Misfit:
    """What a solve needs of a `VoxelModel`, which has no compartments, once it is pooled."""

    model: VoxelModel
    mix: Mix
    floor = 0.0

    @cached_property
    def term(self) -> DataTerm:
        return LeastSquares(_Pooled(self.model.operator, self.mix), self.mix(self.model.target))

    @cached_property
    def metric(self) -> np.ndarray:
        operator, emphasis = self.model.operator, self.mix.matrix.T @ self.mix.matrix.sum(axis=1)
        return replace(operator, scale=operator.scale * np.sqrt(emphasis)).curvature()

    def restricted(self, keep: np.ndarray) -> tuple[DataTerm, np.ndarray]:
        """In the same metric. The part's own would lead a fit that stops early to fewer streamlines
        than the probabilities are calibrated on."""
        operator = _Pooled(self.model.select(keep).operator, self.mix)
        return DataTerm(self.term.loss, operator), self.metric.compress(keep)

    def less(self, x: np.ndarray) -> "Misfit":
        """Of what these weights leave."""
        return Misfit(self.model.less(x), self.mix)
