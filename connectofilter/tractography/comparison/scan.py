"""The work on one scan, as tasks that may run on any machine.

Tasks hand their arrays on through a shared folder and keep nothing. So a worker's memory is that of
one scan, however many it serves, and a task that dies can run again elsewhere.
"""

import os
from dataclasses import dataclass, fields, replace
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import linalg, sparse

from connectofilter.runtime.errors import InputError
from connectofilter.tractography.bundles.grouping import Membership, read_parcellation
from connectofilter.tractography.cache import Checkpoints
from connectofilter.tractography.comparison.registration import Likeness, offset
from connectofilter.tractography.dictionary.memory import Memory
from connectofilter.tractography.dictionary.segments import Segments
from connectofilter.tractography.fitting.pooled_operator import PooledOperator, pool
from connectofilter.tractography.inputs import Sources, load_study
from connectofilter.tractography.model.mixing import lattice_with_nodes
from connectofilter.tractography.model.operator import StreamlineOperator
from connectofilter.tractography.pipeline import FITS, set_task, stick_model
from connectofilter.tractography.pruning.outliers import find_outliers
from connectofilter.tractography.results.details import details_of
from connectofilter.tractography.results.result import Details
from connectofilter.tractography.settings import FilterSettings

SPACING_MM = 8.0  # of the lattice; 6 to 11 score alike. A finer one sees single streamlines
_BLOCK = 3  # nodes along the edge of a block, whose error counts as independent of the others'
_BLOCKS = 32  # along an axis, after which their numbers repeat: over half a metre


@dataclass(frozen=True, eq=False)
class Scan:
    """The arrays of one scan in the shared folder."""

    number: int  # from 0; -1 for those that all scans share
    scratch: Path

    def save(self, **arrays: Any) -> None:
        for name, array in arrays.items():
            with NamedTemporaryFile(dir=self.scratch, delete=False) as draft:
                np.save(draft, array)
            os.chmod(draft.name, 0o666 & self.scratch.stat().st_mode)
            os.replace(draft.name, self.scratch / f"{self.number}-{name}.npy")

    def load(self, name: str) -> Any:
        array = np.load(self.scratch / f"{self.number}-{name}.npy", mmap_mode="c")
        return np.asarray(array) if array.ndim else array.item()


@dataclass(frozen=True, eq=False)
class Filtering:
    """How to filter each scan."""

    settings: FilterSettings
    cache: Path | None
    resume: Path | None  # for checkpoints, without a cache
    max_memory: int | None


@dataclass(frozen=True, eq=False)
class Weighed:
    """What the filter makes of one scan. The scan's `x` and `weights` are in the shared folder."""

    name: str
    scale: float
    agreement: float
    shells: list[float]  # their b-values
    files: dict[str, Any]  # the gradient files that were found
    records: list[dict[str, Any]]
    grouping: Membership | None  # these two from the first scan alone
    details: Details | None


def weigh(scan: Scan, sources: Sources, how: Filtering) -> Weighed:
    try:
        return _weigh(scan, sources, how)
    except InputError as error:  # it may blame a file that all the scans share
        source = f"scan {scan.number + 1}, {error.source}"
        raise InputError(source, error.cause, error.cure) from None


def _weigh(scan: Scan, sources: Sources, how: Filtering) -> Weighed:
    if not scan.scratch.is_dir():
        cure = "Put the output and the inputs on a file system that all workers share."
        raise InputError(scan.scratch, "a worker cannot see this folder", cure)
    settings = how.settings
    memory = Memory(how.max_memory, how.cache or scan.scratch, settings.family.bundles)
    parcellation = read_parcellation(sources, settings)
    study = load_study(sources, settings, memory, how.cache)
    checkpoints = Checkpoints(how.cache or how.resume, lasting=bool(how.cache))
    pruned = find_outliers(study, settings).pruned
    task, grouping = set_task(study, parcellation, pruned, settings, memory, checkpoints)
    fit = FITS[settings.family.fit](task)
    x, weights = np.zeros((2, len(grouping.fitted)), np.float32)
    x[grouping.fitted] = fit.x
    weights[grouping.fitted] = fit.weights

    sticks, grid, segments = task.sticks, task.voxels.grid, task.sticks.operator.segments
    if sticks.cone is not None:
        sticks = stick_model(study.reached(settings), segments, settings, memory)
    # A mm³ of fibres then counts the same in every scan, whatever its voxels and its volumes.
    unit = np.float32(grid.voxel_volume_mm3 / np.linalg.norm(sticks.operator.table, axis=1).mean())
    scan.save(
        **{part.name: getattr(segments, part.name) for part in fields(Segments)},
        x=x,
        weights=weights,
        fitted=grouping.fitted,
        table=sticks.operator.table,
        scale=unit * sticks.operator.scale,
        target=unit * sticks.target,
        centres_mm=apply_affine(grid.affine, np.argwhere(task.voxels.mask)[task.voxels.order]),
        likeness=Likeness.of(study.image, study.gradients, study.scale).values,
        affine=grid.affine,
    )
    shells, files = [], {}
    if gradients := study.gradients:
        bvals, labels = gradients.bvals[gradients.usable], gradients.shells[gradients.usable]
        shells = [float(bvals[labels == label].mean()) for label in np.unique(labels[labels > 0])]
        files = dict(gradients.files)
    found = study.image.name, study.scale, study.agreement, shells, files, fit.records
    if scan.number:
        return Weighed(*found, None, None)
    details = replace(details_of(study, grouping, parcellation), courses=None)
    return Weighed(*found, replace(grouping, bundles=None), details)


def locate(scan: Scan, scale: float) -> tuple[float, float]:
    """Its `offset` from the first scan."""
    if not scan.number:
        return 0.0, 1.0
    pair = replace(scan, number=0), scan
    first, this = (Likeness(one.load("likeness"), one.load("affine")) for one in pair)
    return offset(first, this, scan.load("centres_mm"), scale)


def reduce(scan: Scan, scale: float) -> None:
    """To least squares in the columns' changes θ: ½ θᵀ gram θ − scoreᵀθ.

    The shared folder holds the common weights, and the column of each streamline. The lattice lies
    in the world, so all scans have the same one.
    """
    common, fitted = replace(scan, number=-1), scan.load("fitted")
    segments = Segments(*(scan.load(part.name) for part in fields(Segments)))
    streamlines = StreamlineOperator(segments, scan.load("table"), scan.load("scale"))
    lattice, nodes = lattice_with_nodes(scan.load("centres_mm") / (SPACING_MM * scale))
    columns = common.load("columns")
    operator = pool(streamlines, lattice, columns[fitted], common.load("x")[fitted])
    operator = replace(operator, n_columns=int(columns.max()) + 1)
    everything = np.arange(operator.n_columns)
    rest = (lattice @ scan.load("target")).ravel() - operator.matvec(np.ones(len(everything)))
    scan.save(
        node_start=operator.node_start,
        column=operator.column,
        signals=operator.signals,
        rest=rest,
        block=np.ravel_multi_index((nodes // _BLOCK).T, (_BLOCKS,) * 3, mode="wrap"),
        gram=operator.gram(everything),
        score=operator.rmatvec(rest),
    )


def block_scores(scan: Scan, theta: np.ndarray) -> sparse.csr_array:
    """Blocks × columns: the parts of the misfit's downhill slope, at these changes."""
    start, column, signals, block = map(scan.load, ("node_start", "column", "signals", "block"))
    operator = PooledOperator(start, column, signals, np.ones(len(block), np.float32), len(theta))
    parts = operator.correlations(scan.load("rest") - operator.matvec(theta))
    entries = parts.astype(float), (np.repeat(block, np.diff(start)), column)
    return sparse.csr_array(entries, shape=(_BLOCKS**3, len(theta)))


def overall(scan: Scan, theta: np.ndarray) -> float:
    """The best change of all columns together, on top of θ."""
    sums = scan.load("gram").sum(axis=1, dtype=float)
    return float((scan.load("score").sum(dtype=float) - sums @ theta) / sums.sum())


def factorise(scan: Scan, weights: np.ndarray) -> None:
    """Prepare `prox`. The overall change is free, so it is taken out of the misfit."""
    gram, score = scan.load("gram"), scan.load("score").astype(float)
    sums, root = gram.sum(axis=1, dtype=float), np.sqrt(weights)
    score -= sums * score.sum() / sums.sum()
    # In units of the weights its condition number is in the thousands, which float32 bears.
    along, unit = (sums / root / np.sqrt(sums.sum())).astype("f4"), (1 / root).astype("f4")
    matrix = gram * unit * unit[:, None] - np.outer(along, along)
    matrix.flat[:: len(unit) + 1] += 1
    factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    scan.save(factor=factor, root=root, pull=score / root)


def prox(scan: Scan, theta: np.ndarray) -> np.ndarray:
    factor, root = scan.load("factor"), scan.load("root")
    half = linalg.blas.strsv(factor, (root * theta + scan.load("pull")).astype("f4"), lower=1)
    return np.asarray(linalg.blas.strsv(factor, half, lower=1, trans=1) / root)
