"""QSIPrep's b-vectors, which lie along plain voxel axes, without the flip of FSL's rule."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np

from connectofilter.io import bids
from connectofilter.io.files import without_extension
from connectofilter.io.images import Image, read_image
from connectofilter.io.text import read_numbers

RULE = "bvec_rule"  # in a job's record, so that results from another rule are not current
SPACES = ("ACPC", "T1w")


def wrote(scan: bids.BidsFile) -> bool:
    """By the dataset's description; without one, by the names that QSIPrep gives."""
    if names := bids.generators(scan.dataset):
        return any("qsiprep" in name.lower() for name in names)
    return "qsiprep" in scan.dataset.name.lower() or scan.entities.get("space") in SPACES


def is_lone_bvec(bvec: Path, scan: Image) -> bool:
    """Whether this is QSIPrep's own table of the scan, with no .b to take in its place."""
    stem = Path(os.path.abspath(without_extension(bvec)))
    if scan.path is None or os.path.exists(f"{stem}.b") or not _is_lps(scan):
        return False
    subject = next((top for top in stem.parents[:3] if top.name.startswith("sub-")), stem)
    named = bids.parse_name(stem.with_name(bvec.name), subject.parent)
    is_own = stem.name == without_extension(scan.path).name and stem.name.endswith("-preproc_dwi")
    return is_own and named is not None and wrote(named)


def _is_lps(scan: Image) -> bool:
    # QSIPrep stores LPS+ only. Whatever turned the scan since has also rewritten its table.
    return bool(nib.aff2axcodes(scan.grid.affine) == ("L", "P", "S"))


def fsl_bvec(scan: Path, bvec: Path) -> np.ndarray | Path:
    """The b-vectors as FSL would have them: the file itself, where there is nothing to mend."""
    image, table = read_image(scan), read_numbers(bvec, "b-vectors")
    rows = table if len(table) == 3 else table.T
    if rows.shape != (3, image.n_volumes):
        return bvec  # so that the refusal names it
    return rows * [[-1], [1], [1]] if _is_lps(image) else bvec
