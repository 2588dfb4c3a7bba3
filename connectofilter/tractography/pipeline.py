"""The filter from start to end, in memory."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from connectofilter.io.results.store import fingerprint
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import warn
from connectofilter.tractography.bundles.grouping import Membership, Parcellation, group_streamlines
from connectofilter.tractography.cache import Checkpoints
from connectofilter.tractography.dictionary.memory import Memory
from connectofilter.tractography.dictionary.segments import Segments
from connectofilter.tractography.evidence.weights import fit_by_evidence
from connectofilter.tractography.fitting.stage import Solver
from connectofilter.tractography.fitting.task import Fit, Task
from connectofilter.tractography.fitting.weights import fit_plainly, fit_with_strength
from connectofilter.tractography.inputs import ScanData
from connectofilter.tractography.model.misfit import VoxelModel, build_model
from connectofilter.tractography.pruning.outliers import find_outliers
from connectofilter.tractography.regions.coverage import incomplete
from connectofilter.tractography.regions.matrix import connectome_matrix
from connectofilter.tractography.results.details import details_of
from connectofilter.tractography.results.fates import fates_of
from connectofilter.tractography.results.findings import findings, tell
from connectofilter.tractography.results.lesion import assess, lesion_columns, lesion_findings
from connectofilter.tractography.results.maps import fit_maps
from connectofilter.tractography.results.result import FilterResult
from connectofilter.tractography.results.tables import bundle_table, path_table
from connectofilter.tractography.settings import FilterSettings

FITS = {"plain": fit_plainly, "strength": fit_with_strength, "evidence": fit_by_evidence}


def filter_study(
    study: ScanData,
    parcellation: Parcellation | None,
    settings: FilterSettings,
    memory: Memory,
    checkpoints: Checkpoints,
    point: tuple[Path, int] | None = None,
) -> tuple[FilterResult, Fit]:
    """The result's summary holds the findings; the caller adds inputs, timings and warnings."""
    segments, shapes, voxels = study.dictionary.segments, study.dictionary.shapes, study.voxels
    outliers = find_outliers(study, settings)
    task, grouping = set_task(study, parcellation, outliers.pruned, settings, memory, checkpoints)
    fit = FITS[settings.family.fit](replace(task, point=point))

    x = fit.weights
    weights = np.zeros(len(grouping.fitted), np.float32)
    weights[grouping.fitted] = x
    model, n_balls = task.model, len(study.responses(settings).balls)
    if len(task.voxels) < len(voxels):  # the maps also show the error where nothing reaches
        del task, model
        model = _model(study, segments.select(grouping.fitted, memory.allocate), settings, memory)
    maps = {"density_before": segments.in_voxels(np.ones_like(weights))}
    maps |= fit_maps(model, fit.x, x, voxels.grid.voxel_volume_mm3, n_balls)
    table = bundle_table(grouping, weights, shapes.length_mm, fit.evidence)
    fates = fates_of(study, outliers, grouping, settings, weights, table, fit.least_probability)
    summary = findings(study, grouping, fit, fates, table, maps)
    if (lesion := study.signal.lesion) is not None:
        whole = replace(study, signal=replace(study.signal, lesion=None))
        unwithheld = np.zeros_like(weights)
        unwithheld[grouping.fitted] = fit.x
        damage = assess(stick_model(whole, segments, settings, memory), lesion, unwithheld)
        maps["lesion_loss"] = np.clip(damage.loss, 0, 1)
        if table is not None and grouping.rows is not None:
            table |= lesion_columns(damage, grouping.rows, weights)
        summary["lesion"] = lesion_findings(damage, lesion, weights, table)
    tell(summary, study.tractogram.name, settings)
    regions, probability = grouping.regions, None
    if regions and table and settings.family.fit == "evidence":
        probability = connectome_matrix(regions.pairs, len(regions.nodes), table["probability"])
    result = FilterResult(
        weights=weights,
        connectome=regions.connectome(weights) if regions else None,
        bundles=table,
        path=path_table(fit.path, settings.family.bundles) if fit.path else None,
        maps={name: voxels.image(values) for name, values in maps.items()},
        summary=summary,
        _details=replace(details_of(study, grouping, parcellation), fates=fates),
        probability=probability,
    )
    return result, fit


def set_task(
    study: ScanData,
    parcellation: Parcellation | None,
    pruned: np.ndarray,
    settings: FilterSettings,
    memory: Memory,
    checkpoints: Checkpoints,
) -> tuple[Task, Membership]:
    """The task, and where each streamline belongs in it."""
    shapes, scale = study.dictionary.shapes, study.scale
    grouping = group_streamlines(shapes, scale, study.inside, pruned, parcellation, settings)
    decisive = settings.model, settings.diffusivities, settings.tol, settings.max_iter
    blur = [settings.blur] if settings.blur else []  # stored paths have keys without it
    solver = Solver(
        settings, checkpoints, fingerprint(study.key(), grouping.fitted, decisive, *blur)
    )

    if regions := grouping.regions:
        lacking = incomplete(regions.ends, regions.nodes)
    else:
        lacking = "the streamlines cross only a small part of the image" if study.narrow else None
    if lacking:
        judged = regions and settings.family.fit == "evidence"
        warn(
            f"{study.tractogram.name}: {lacking}. Without a tractogram of the whole brain, they "
            "take on the signal of the missing ones, and their weights are too high."
            + (" Probabilities are withheld, and no bundle is cut." if judged else "")
        )

    study = study.reached(settings)
    segments = study.dictionary.segments.select(grouping.fitted, memory.allocate)
    model = sticks = _model(study, segments, settings, memory)
    if not model.target.any() or np.abs(model.operator.table).max() < 1e-6:
        cause = "the signal does not vary with direction, so there is nothing to fit"
        raise InputError(study.image.name, cause, "Give a scan with six or more directions.")
    if model.cone is not None and settings.family.bundles:
        sticks = stick_model(study, segments, settings, memory)
    task = Task(
        model=model,
        sticks=sticks,
        voxels=study.voxels,
        scale=scale,
        bundles=grouping.bundles,
        solver=solver,
        eligible=grouping.eligible[grouping.fitted],
        complete=not lacking,
    )
    return task, grouping


def stick_model(
    study: ScanData, segments: Segments, settings: FilterSettings, memory: Memory
) -> VoxelModel:
    plain = replace(settings, model="stick")
    return _model(replace(study, peak_bins=None), segments, plain, memory)


def _model(
    study: ScanData, segments: Segments, settings: FilterSettings, memory: Memory
) -> VoxelModel:
    data = study.voxels.grid.voxel_volume_mm3, study.signal, study.responses(settings)
    return build_model(segments, *data, study.peak_bins, memory.allocate, study.blur(settings))
