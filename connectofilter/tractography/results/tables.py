"""The columns of bundles.tsv and path.tsv."""

import numpy as np

from connectofilter.tractography.bundles.grouping import Membership
from connectofilter.tractography.fitting.path import Path
from connectofilter.tractography.fitting.rivals import Evidence
from connectofilter.tractography.results.result import Columns


def bundle_table(
    grouping: Membership, weights: np.ndarray, length_mm: np.ndarray, evidence: Evidence | None
) -> Columns | None:
    if (labels := grouping.rows) is None:
        return None
    n = int(labels.max()) + 1

    def sums(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(labels + 1, values, n + 1)[1:]

    table = {"bundle": np.arange(1, n + 1)}
    if grouping.regions:
        pairs, nodes = grouping.regions.pairs, grouping.regions.nodes
        table["label_a"], table["label_b"] = nodes.labels[pairs.T]
        table["name_a"], table["name_b"] = np.array(nodes.names, object)[pairs.T]
    before, after = sums(None), sums(weights > 0).astype(int)
    table |= {
        "streamlines_before": before,
        "streamlines_after": after,
        "weight_mm2": sums(weights),
        "mean_length_mm": sums(length_mm) / before,
        "status": np.where(after > 0, "kept", "removed"),
        "leaves_at": np.full(n, np.nan),
        "misfit_rise": np.full(n, np.nan),
        "ambiguous_sets": np.full(n, None),
        "probability": np.full(n, np.nan),
    }
    if evidence:
        # A row whose streamlines are all pruned, or miss the mask, is no bundle of the fit.
        judged = np.setdiff1d(labels[grouping.eligible], -1)
        table["leaves_at"][judged] = evidence.leaves_at
        table["misfit_rise"][judged] = evidence.misfit_rise
        if evidence.probability is not None:
            table["probability"][:] = 0
            table["probability"][judged] = evidence.probability
        marks = table["ambiguous_sets"]
        for number, members in enumerate(evidence.ambiguous, 1):
            for row in judged[members]:
                marks[row] = f"{marks[row] or ''} S{number}".strip()
    return table


def path_table(path: Path, has_bundles: bool) -> Columns:
    points = path.points
    return {
        "point": np.arange(1, len(points) + 1),
        "strength": np.array([point.strength for point in points]),
        "bundles": np.array([int(p.kept_bundles.sum()) if has_bundles else None for p in points]),
        "streamlines": np.array([int(np.bitwise_count(point.packed).sum()) for point in points]),
        "error_rise": np.array([point.error_rise for point in points]),
        "pooled_misfit": np.array([point.pooled_misfit for point in points]),
        "criterion": np.array([point.criterion for point in points]),
        "chosen": (np.arange(len(points)) == path.chosen).astype(int),
    }
