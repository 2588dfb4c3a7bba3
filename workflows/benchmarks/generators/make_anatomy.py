"""Give a real scan a real parcellation, and the named tracts of HCP1065.

    python make_anatomy.py FOLDER

FOLDER holds dwi.nii.gz with its bval and bvec, and brain.nii.gz, as make_brain.py and
make_retest.py leave them. The ICBM 2009 template is registered to the scan's anisotropy, and
FOLDER receives:

  anatomy.nii.gz   the grey regions of CerebrA, numbered 1 to 90, on the scan's grid
  anatomy.txt      their names
  tracts.tck       the streamlines of hcp1065/tracks.tck in --data, in the same order

There is no T1 image, so borders are off by a few millimetres. Look at the result before you
trust it. Needs nilearn and MRtrix3.
"""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from common import CEREBRA, HCP1065, NOT_GREY, arguments, mrtrix, public
from nilearn import datasets
from scipy import ndimage


def likeness(values, brain, affine):
    """White matter at 1 on a brain at 0.3, so that one cost aligns both."""
    return nib.Nifti1Image((brain * (0.3 + 0.7 * np.clip(values, 0, 1))).astype("f4"), affine)


def main(folder, data, work):
    for name in "dwi.nii.gz", "dwi.bval", "dwi.bvec", "brain.nii.gz":
        (work / name).symlink_to(folder / name)
    (work / "hcp.tck").symlink_to(public(data, HCP1065).resolve())
    mrtrix(
        work,
        "mrtransform brain.nii.gz here.nii -template dwi.nii.gz -interp nearest",
        "dwi2tensor dwi.nii.gz tensor.mif -fslgrad dwi.bvec dwi.bval -mask here.nii -iter 0",
        "tensor2metric tensor.mif -fa fa.nii",
        "mrconvert here.nii inside.nii -strides fa.nii",
    )
    fa, inside = nib.load(work / "fa.nii"), nib.load(work / "inside.nii").get_fdata() > 0
    white = ndimage.gaussian_filter((np.nan_to_num(fa.get_fdata()) - 0.12) / 0.3, 0.5)
    nib.save(likeness(white, ndimage.binary_fill_holes(inside), fa.affine), work / "scan.nii")
    template = datasets.load_mni152_wm_template(resolution=2)
    brain = datasets.load_mni152_brain_mask(resolution=2).get_fdata() > 0
    nib.save(likeness(template.get_fdata(), brain, template.affine), work / "template.nii")

    image = nib.load(public(data, CEREBRA))
    labels = image.get_fdata().astype(int)
    labels[np.isin(labels, NOT_GREY)] = 0
    codes = np.unique(labels)
    grey = np.searchsorted(codes, labels).astype("i2")
    nib.save(nib.Nifti1Image(grey, image.affine), work / "grey.nii")
    names = dict(map(str.split, public(data, "hcp1065/atlas.txt").read_text().splitlines()))
    rows = (f"{label} {names[str(code)]}\n" for label, code in enumerate(codes) if label)
    (folder / "anatomy.txt").write_text("".join(rows))
    mrtrix(
        work,
        "mrregister template.nii scan.nii -type rigid_affine_nonlinear"
        " -nl_warp to_scan.mif to_template.mif",
        "mrtransform grey.nii anatomy.nii.gz -warp to_scan.mif -interp nearest -datatype int16",
        "tcktransform hcp.tck to_template.mif tracts.tck",
    )
    for name in "anatomy.nii.gz", "tracts.tck":
        (folder / name).write_bytes((work / name).read_bytes())


if __name__ == "__main__":
    args = arguments(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(args.out.resolve(), args.data, Path(scratch))
