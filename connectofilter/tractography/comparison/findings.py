"""What a comparison found: its table, the entries of its summary, and what the user is told."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from connectofilter.runtime.messages import info, listing, warn
from connectofilter.tractography.bundles.grouping import Regions
from connectofilter.tractography.comparison.scan import Weighed
from connectofilter.tractography.results.findings import warn_of_unconverged
from connectofilter.tractography.results.result import Columns

_OUT_OF_REGISTER_MM = 0.7  # a third of a usual voxel
_UNLIKE = 0.3  # scans that correlate less are too far apart for the offset to be found
_OTHER_SHELL = 0.1  # relative difference of b
_SUSPECT_OVERALL = 0.25  # more than a disease takes from a whole brain between two scans


def change_table(regions: Regions, weights: np.ndarray, errors: np.ndarray) -> Columns:
    """`weights` and `errors` are scans × bundles."""
    bundle, scan = np.nonzero(weights.T)
    pairs, nodes = regions.pairs[bundle], regions.nodes
    table = {"bundle": bundle + 1}
    table["label_a"], table["label_b"] = nodes.labels[pairs.T]
    table["name_a"], table["name_b"] = np.array(nodes.names, object)[pairs.T]
    change = weights[scan, bundle] - weights[0, bundle]
    return table | {
        "scan": scan + 1,
        "weight_mm2": weights[scan, bundle],
        "change_mm2": change,
        "standard_error_mm2": errors[scan, bundle],
        "relative_change": change / weights[0, bundle],
    }


def findings(
    weighed: Sequence[Weighed],
    offsets: Sequence[tuple[float, float]],
    overall: np.ndarray,
    records: list[dict[str, Any]],
    weights: np.ndarray,
    errors: np.ndarray,
    scale: float,
) -> dict[str, Any]:
    changed = (np.abs(weights - weights[0]) > 2 * errors).sum(axis=1)
    scans = [
        {
            "name": one.name,
            "shells": one.shells,
            "agreement": one.agreement,
            "offset_mm": offsets[k][0],
            "correlation": offsets[k][1],
            "overall_change": overall[k],
            "bundles_changed": changed[k],
        }
        for k, one in enumerate(weighed)
    ]
    records = [
        record | {"stage": f"{record['stage']} of scan {number}"}
        for number, one in enumerate(weighed, 1)
        for record in one.records
    ] + records
    warn_of_unconverged(records)
    kept = np.count_nonzero(weights[0])
    for number, scan in enumerate(scans[1:], 2):
        _warn_of_differences(scan, scans[0], scale)
        count = f"{scan['bundles_changed']:,} of {kept:,} bundles"
        info(f"Scan {number}: {count} differ from scan 1 by over two standard errors")
    return {
        "scans": scans,
        "bundles": {"before": weights.shape[1], "after": kept},
        "length_scale": scale,
        "converged": all(record["converged"] for record in records),
        "convergence": records,
    }


def _warn_of_differences(scan: dict[str, Any], first: dict[str, Any], scale: float) -> None:
    name, other = scan["name"], first["name"]
    cure = "Changes may be due to that. Register the scans to each other, with their gradients."
    if scan["correlation"] < _UNLIKE:
        likeness = f"a correlation of {scan['correlation']:.2f}"
        warn(f"{name}: it seems out of register with {other} ({likeness}). {cure}")
    elif scan["offset_mm"] > _OUT_OF_REGISTER_MM * scale:
        warn(f"{name}: it is about {scan['offset_mm']:.2g} mm out of register with {other}. {cure}")
    elif np.isnan(scan["offset_mm"]):
        cause = f"it shares too little of the brain with {other} to check that they are in register"
        warn(f"{name}: {cause}. Look at the two together.")
    ours, theirs = scan["shells"], first["shells"]
    if len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=_OTHER_SHELL):
        shells = [listing((f"{b:.0f}" for b in values), 5) for values in (ours, theirs)]
        warn(
            f"{name}: it has b = {shells[0]}, and {other} has {shells[1]}. Weights depend on b, "
            "so changes may be due to that. Keep only the shells that the scans share."
        )
    if abs(np.log1p(scan["overall_change"])) > np.log1p(_SUSPECT_OVERALL):
        warn(
            f"{name}: all its bundles differ from those of {other} by "
            f"{scan['overall_change']:+.0%}. Check that the two have the same units and processing."
        )
