"""What a result holds for its files and its report."""

import os
from dataclasses import replace

import numpy as np

from connectofilter.tractography.bundles.grouping import Membership, Parcellation
from connectofilter.tractography.inputs import ScanData
from connectofilter.tractography.results.courses import Unread
from connectofilter.tractography.results.result import Details


def details_of(study: ScanData, grouping: Membership, parcellation: Parcellation | None) -> Details:
    preview, regions, rows = study.dictionary.preview, grouping.regions, grouping.rows
    atlas = None
    if parcellation:
        labels = parcellation.image.labels
        atlas = replace(parcellation.image, labels=labels.astype(np.min_scalar_type(labels.max())))
    unread = None if rows is None else Unread(study.tractogram, rows)
    # A file is read again only for a report. A result must not keep streamlines in memory alive.
    in_memory = not os.path.exists(study.tractogram.name)
    return Details(
        grid=study.voxels.grid,
        mask=study.voxels.mask,
        anatomy=study.anatomy,
        preview=preview,
        nodes=regions.nodes if regions else None,
        counts=regions.connectome() if regions else None,
        radius_mm=regions.radius_mm if regions else None,
        atlas=atlas,
        courses=unread.read() if unread and in_memory else unread,
    )
