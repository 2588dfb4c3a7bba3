"""The group level: stack the participants' results, and find the scans that stand out."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, fields, replace
from itertools import compress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from connectofilter.cohort import statistics
from connectofilter.cohort.between import Question, decode_between
from connectofilter.cohort.participant import bids_name
from connectofilter.cohort.plan import OWN_SPACES
from connectofilter.cohort.results import Result
from connectofilter.io import bids, qsiprep
from connectofilter.io.files import writer
from connectofilter.io.fmri.surfaces import SurfaceGrid
from connectofilter.io.grids import resample
from connectofilter.io.nodes import Nodes
from connectofilter.io.results.staging import staged_folder
from connectofilter.io.results.summary import write_summary
from connectofilter.io.tables import read_table, write_table
from connectofilter.io.text import read_numbers
from connectofilter.io.weights import read_matrix, write_matrix
from connectofilter.reports.group_report import Group, LeftOut, write_group_report
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.limits import require_memory
from connectofilter.runtime.messages import collect_warnings, info, listing, warn

T = TypeVar("T")

MAX_NAMED = 50  # scans in one warning; the table has them all


def run_group(
    out: Path,
    groups: dict[str, list[Result]],
    left_out: list[LeftOut],
    report: bool = True,
    question: Question | None = None,
) -> None:
    """Write OUT/group anew: it holds nothing that cannot be made again from the participants."""
    if question and all(results[0].record.command != "decode" for results in groups.values()):
        cause = f"it holds no results of decoding, from which to predict {question.column}"
        raise InputError(out, cause, "Run the participant level on fMRIPrep's outputs first.")
    bids.start_derivatives(out)
    for result in (result for results in groups.values() for result in results):
        bids.ignore_suffixes(out, [result.provenance.path.name, *result.record.outputs.values()])
    with staged_folder(out / "group", force=True) as folder, collect_warnings() as notes:
        described, left_out = [], list(left_out)
        for name, results in groups.items():
            if len({repr(_method(result)) for result in results}) > 1:
                warn(f"{name}: the scans were not all run with the same settings and version.")
            summarise = _weight_maps if results[0].record.command == "decode" else _connectomes
            if group := summarise(folder, name, results, left_out):
                if question and summarise is _weight_maps:
                    used = [result for result in results if result.name in group.scans]
                    group = replace(group, between=[*decode_between(folder, name, used, question)])
                described.append(group)
                _write_scans(folder / f"{name}_scans.tsv", group)
        left_out.sort(key=astuple)
        _tell(folder / "left_out.tsv", left_out)
        listed: dict[str, Any] = {
            g.name: {"scans": g.scans, "outliers": g.reasons()} for g in described
        }
        for group in (group for group in described if group.between):
            listed[group.name]["between"] = group.between
        found = {"groups": listed, "left_out": left_out, "warnings": notes}
        write_summary(folder / "summary.json", "bids group", {}, {}, **found)
        if report:
            write_group_report(folder / "report.html", described, left_out, notes)
    for group in described:
        outliers = listing(group.reasons()) or "none"
        info(f"{group.name}: {len(group.scans)} scans; outliers: {outliers}")


def _tell(table: Path, left_out: list[LeftOut]) -> None:
    """One row a scan, and one warning a reason."""
    write_table(table, {f.name: [getattr(e, f.name) for e in left_out] for f in fields(LeftOut)})
    for reason in dict.fromkeys(entry.reason for entry in left_out):
        scans = (entry.scan for entry in left_out if entry.reason == reason)
        warn(f"Left out {listing(scans, MAX_NAMED)}: {reason}")


def _method(result: Result) -> tuple[str, list[tuple[str, Any]]]:
    settings = bids.without(result.record.settings, "report", qsiprep.RULE)
    return result.summary["versions"]["connectofilter"], sorted(settings.items())


def _connectomes(
    folder: Path, name: str, results: list[Result], left_out: list[LeftOut]
) -> Group | None:
    """Stack the connectomes on the regions that any scan has; a scan's absent regions are NaN."""
    if "connectome.csv" not in results[0].record.outputs:
        return _group(name, results, _filter_measures(results))
    results, loaded = _load_each(results, _read_connectome, left_out)
    if not results:
        return None
    votes = Counter(pair for nodes, _ in loaded for pair in _named(nodes))
    names = {label: text for (label, text), _ in reversed(votes.most_common())}
    alike = [all(names[label] == text for label, text in _named(nodes)) for nodes, _ in loaded]
    for result in (result for result, same in zip(results, alike, strict=True) if not same):
        left_out.append(result.unusable("its look-up table names the regions differently."))
    results, loaded = list(compress(results, alike)), list(compress(loaded, alike))
    if not results:
        return None

    labels = np.unique(np.concatenate([nodes.labels for nodes, _ in loaded]))
    size = 8 * len(results) * len(labels) ** 2
    require_memory(size, name, "stacking the connectomes", "Select fewer participants.")
    stack = np.empty((len(results), len(labels), len(labels)), np.float32)
    for index, (nodes, matrix) in enumerate(loaded):
        has = nodes.voxels > 0
        stack[index] = statistics.place_on_nodes(matrix[has][:, has], nodes.labels[has], labels)
    participants = [result.participant for result in results]
    mean, consistency = statistics.mean_and_consistency(stack.__getitem__, participants)

    has_region = np.isfinite(stack.diagonal(axis1=1, axis2=2))
    regions = [names.get(label, str(label)) for label in labels.tolist()]
    table = {"label": labels, "name": regions, "scans": has_region.sum(axis=0)}
    write_table(folder / f"{name}_nodes.tsv", table)
    np.save(folder / f"{name}_connectomes.npy", stack)
    write_matrix(folder / f"{name}_stat-mean_connectome.csv", mean)
    write_matrix(folder / f"{name}_stat-consistency_connectome.csv", consistency)
    for desc in sorted({desc for result in results for desc in result.means}):
        means = _stack_means(desc, results, [nodes for nodes, _ in loaded], labels)
        means[~(stack > 0)] = np.nan  # or an absent connection would count as a mean of 0
        np.save(folder / f"{name}_desc-{desc}_connectomes.npy", means)
        average = statistics.mean_and_consistency(means.__getitem__, participants)[0]
        write_matrix(folder / f"{name}_desc-{desc}_stat-mean_connectome.csv", average)

    edges = stack[:, *np.triu_indices(len(labels), 1)]
    measures = {
        "similarity": statistics.similarity_to_others(edges, participants),
        "density": (edges > 0).sum(axis=1) / np.maximum(np.isfinite(edges).sum(axis=1), 1),
        "total_weight_mm2": np.nansum(edges, axis=1),
        **_filter_measures(results),
    }
    return _group(
        name,
        results,
        measures,
        mean=mean,
        consistency=consistency,
        regions=regions,
        labels=labels.tolist(),
    )


def _stack_means(
    desc: str, results: list[Result], nodes: list[Nodes], labels: np.ndarray
) -> np.ndarray:
    stack, lacking = np.full((len(results), len(labels), len(labels)), np.nan, np.float32), []
    for index, (result, own) in enumerate(zip(results, nodes, strict=True)):
        matrix, has = np.empty(0), own.voxels > 0
        with suppress(KeyError, InputError):
            matrix = read_numbers(result.means[desc], "connectome")
        if matrix.shape == (len(own), len(own)):
            stack[index] = statistics.place_on_nodes(matrix[has][:, has], own.labels[has], labels)
        else:
            lacking.append(result.name)
    if lacking:
        warn(f"desc-{desc} is missing or damaged, and so NaN, in {listing(lacking, MAX_NAMED)}.")
    return stack


def _read_connectome(result: Result) -> tuple[Nodes, np.ndarray]:
    table = read_table(result.file("nodes.tsv"), required=["label", "name", "voxels"])
    labels, voxels = table.numbers("label"), table.numbers("voxels")
    matrix = read_matrix(result.file("connectome.csv")).astype(np.float32)
    if len(matrix) != len(labels) or not np.isfinite([labels, voxels]).all():
        raise InputError(table.name, "it does not fit the connectome", "Run the job with --force.")
    return Nodes(labels.astype(np.int64), tuple(table.text("name")), voxels), matrix


def _named(nodes: Nodes) -> list[tuple[int, str]]:
    """The regions that have more of a name than their number."""
    pairs = zip(nodes.labels.tolist(), nodes.names, strict=True)
    return [(label, text) for label, text in pairs if text != str(label)]


def _filter_measures(results: list[Result]) -> dict[str, np.ndarray]:
    counts = [result.summary["streamlines"] for result in results]
    default = [r for r in results if r.summary["settings"]["penalty"] == "evidence"]
    if earlier := [result.name for result in default if "method" not in result.summary]:
        warn(
            f"{listing(earlier, MAX_NAMED)}: filtered by an earlier default, which removes true "
            "tracts and gives other weights. Run the participant level again with --force."
        )
    agreements = [result.summary.get("agreement") for result in results]  # older ones have none
    return {
        "streamlines_kept": np.array([count["kept"] / count["total"] for count in counts]),
        "nrmse": np.array([result.summary["nrmse"] for result in results], float),
        "agreement": np.array(agreements, float),
    }


def _weight_maps(
    folder: Path, name: str, results: list[Result], left_out: list[LeftOut]
) -> Group | None:
    """Average the decoders' maps, where they are in a template's space."""
    from connectofilter.decoding import maps
    from connectofilter.decoding.samples.masking import masked, read_images

    def decoded(result: Result) -> tuple[tuple[str, ...], str | None]:
        return tuple(result.summary.get("classes", ())), result.summary.get("target")

    classes, target = Counter(map(decoded, results)).most_common(1)[0][0]

    def check(result: Result) -> None:
        if decoded(result) != (classes, target):
            cause = f"it does not decode {target or listing(classes)}, as the others do"
            raise InputError(result.file("summary.json"), cause, "Give --conditions.")
        read_images(result.maps("weights"))

    results, _ = _load_each(results, check, left_out)
    if not results:
        return None
    keys = ("accuracy", "balanced_accuracy", "chance") if classes else ("r2", "correlation")
    measures = {key: np.array([result.summary[key] for result in results], float) for key in keys}
    if results[0].provenance.entities.get("space") in OWN_SPACES:
        warn(f"{name}: the maps are in each participant's own space, so they are not averaged.")
        return _group(name, results, measures, classes=classes, target=target)
    grid = read_images(results[0].maps("weights"))[0].grid
    everywhere, on_surface = np.ones(grid.shape, bool), isinstance(grid, SurfaceGrid)

    def weights(index: int) -> np.ndarray:
        (image,) = read_images(results[index].maps("weights"))
        if on_surface:
            return np.nan_to_num(masked([image], everywhere, grid)).T
        volumes = (resample(image.volume(v), image.grid, grid) for v in range(image.n_volumes))
        return np.array([volume.ravel() for volume in volumes])

    def used(index: int) -> np.ndarray:
        dense = results[index].summary["settings"]["penalty"] == "auto"  # hardly a weight is zero
        return maps.strong_signs(weights(index)) if dense else weights(index)

    participants = [result.participant for result in results]
    mean = statistics.mean_and_consistency(weights, participants)[0]
    consistency = statistics.mean_and_consistency(used, participants)[1]
    for statistic, values in {"mean": mean, "consistency": consistency}.items():
        images = maps.to_images(values, everywhere, grid, maps.map_names(classes, target))
        for ending, image in images.items():
            with writer(
                folder / bids_name(f"{name}_stat-{statistic}", f"weights{ending}")
            ) as write:
                write(image.to_bytes())
    drawn = {} if on_surface else {"mean": mean.T.reshape(*grid.shape, -1), "grid": grid}
    return _group(name, results, measures, classes=classes, target=target, **drawn)


def _load_each(
    results: list[Result], load: Callable[[Result], T], left_out: list[LeftOut]
) -> tuple[list[Result], list[T]]:
    """The results that `load` accepts, and what it returns. The others join `left_out`."""
    accepted, loaded = [], []
    for result in results:
        try:
            loaded.append(load(result))
            accepted.append(result)
        except InputError as error:
            left_out.append(result.unusable(str(error)))
    return accepted, loaded


def _group(name: str, results: list[Result], measures: dict[str, np.ndarray], **more: Any) -> Group:
    def link(result: Result) -> str | None:
        if "report.html" not in result.record.outputs:
            return None
        return f"../{result.file('report.html').relative_to(result.provenance.dataset).as_posix()}"

    judged = {key: values for key, values in measures.items() if key != "chance"}
    return Group(
        name=name,
        scans=[result.name for result in results],
        n_participants=len({result.participant for result in results}),
        measures=measures,
        outliers=statistics.find_outliers(judged) if len(results) >= statistics.MIN_SCANS else {},
        n_warnings=[len(result.summary["warnings"]) for result in results],
        links=[link(result) for result in results],
        **more,
    )


def _write_scans(path: Path, group: Group) -> None:
    reasons = group.reasons()
    flags = [",".join(reasons.get(scan, ())) or None for scan in group.scans]
    columns: dict[str, Any] = {"warnings": group.n_warnings, "outlier_in": flags}
    table = {"scan": group.scans, **group.measures, **columns}
    if "agreement" in table:  # last, so that the released columns keep their places
        table["agreement"] = table.pop("agreement")
    write_table(path, table)
