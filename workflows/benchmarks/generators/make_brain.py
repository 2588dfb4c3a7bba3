"""Turn the in-vivo scan in human-dwi of --data into a whole-brain filtering job.

    python make_brain.py OUT [--streamlines N] [--scan DWI.nii.gz] [--algorithm iFOD2]

OUT receives the same file names as from make_phantom.py, without truth.csv and
icvf.nii.gz. The scan has no anatomical parcellation: atlas.nii.gz cuts the
tissue around the white matter into 84 compact parcels, which suits timing and
memory, not anatomy. Needs MRtrix3.
"""

import shutil
from pathlib import Path

from common import arguments, mrtrix, public, save_parcels, track_in_vivo


def main():
    parser = arguments(__doc__)
    parser.add_argument("--streamlines", type=int, default=1_000_000)
    parser.add_argument("--scan", type=Path, help="another scan, with its bval and bvec beside it")
    parser.add_argument("--algorithm", default="SD_Stream", help="as for tckgen")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    scan = args.scan or public(args.data, "human-dwi/dwi.nii.gz")
    for ending in ("nii.gz", "bval", "bvec"):
        shutil.copyfile(str(scan).removesuffix("nii.gz") + ending, args.out / f"dwi.{ending}")

    dwi = "dwi.nii.gz -fslgrad dwi.bvec dwi.bval"
    mrtrix(
        args.out,
        f"dwi2mask {dwi} loose.nii.gz",
        "maskfilter loose.nii.gz erode brain.nii.gz -npass 2",
        f"dwi2tensor {dwi} tensor.nii.gz -mask brain.nii.gz",
        "tensor2metric tensor.nii.gz -fa fa.nii.gz",
        "mrcalc fa.nii.gz 0.2 -gt mask.nii.gz -datatype uint8",
        f"dwi2response fa {dwi} response.txt -mask brain.nii.gz",
        f"dwi2fod csd {dwi} response.txt fod.nii.gz -mask brain.nii.gz -lmax 6",
        "sh2peaks fod.nii.gz peaks.nii.gz -mask mask.nii.gz",
    )
    track_in_vivo(args.out, args.streamlines, algorithm=args.algorithm)
    save_parcels(args.out)


if __name__ == "__main__":
    main()
