"""Hide streamlines that are surely false in a real tractogram.

    python plant_errors.py OUT --brain FOLDER [--streamlines N] [--seed S] [--algorithm iFOD2]

FOLDER has been through make_anatomy.py. OUT gets links to its scan and anatomy, a tracks.tck of
its first N streamlines with 1% of false ones shuffled in, and planted.txt, which names the kind
of each, or says `real`. All stay inside the brain, and keep the step of the real ones. With
--algorithm, the N streamlines are tracked afresh from the seed.

  turn     follows one streamline to a crossing of over 50 degrees, and leaves along the other
  detour   has the ends of a real one, and bows 12 to 20 mm away from it in between
  loop     a real one, with a full loop 12 to 20 mm across
  astray   a real one, turned by 25 to 45 degrees about its middle
"""

from pathlib import Path

import nibabel as nib
import numpy as np
from common import arguments, save_lines, track_in_vivo, unit
from scipy import ndimage
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

LINKED = (
    *("dwi.bval", "dwi.bvec", "anatomy.txt", "tracts.tck"),
    *(f"{image}.nii.gz" for image in ("dwi", "fod", "mask", "brain", "anatomy")),
)


def length(line):
    return np.r_[0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()]


def resampled(line, step):
    along = length(line)
    wanted = np.arange(0, along[-1], step)
    return np.column_stack([np.interp(wanted, along, axis) for axis in line.T])


def across(line, rng):
    middle = len(line) // 2
    tangent = unit(line[middle + 2] - line[middle - 2])
    return middle, tangent, unit(np.cross(tangent, rng.normal(size=3)))


def makers(lines, rng):
    middles = np.array([line[len(line) // 2] for line in lines])
    tree = cKDTree(middles)

    def turn(line):
        middle, tangent, _ = across(line, rng)
        for row in rng.permutation(tree.query_ball_point(line[middle], 1.5)):
            other = lines[row][:: rng.choice([1, -1])]
            at, direction, _ = across(other, rng)
            if 0 < tangent @ direction < np.cos(np.radians(50)):
                joined = np.vstack([line[:middle], other[at:]])
                return ndimage.gaussian_filter1d(joined, 2, 0, mode="nearest")
        return None

    def detour(line):
        bow = np.sin(np.linspace(0, np.pi, len(line)))[:, None] ** 2
        return line + rng.uniform(12, 20) * bow * across(line, rng)[2]

    def loop(line):
        middle, tangent, side = across(line, rng)
        angle = np.linspace(0, 2 * np.pi, 60)[:, None]
        circle = rng.uniform(6, 10) * (np.sin(angle) * tangent + (1 - np.cos(angle)) * side)
        return np.vstack([line[:middle], line[middle] + circle, line[middle + 1 :]])

    def astray(line):
        middle, _, side = across(line, rng)
        rotation = Rotation.from_rotvec(np.radians(rng.uniform(25, 45)) * side)
        return line[middle] + rotation.apply(line - line[middle])

    return turn, detour, loop, astray


def plant(lines, image, rng):
    """Adds to `lines`, and gives the kind of each."""
    step, long = length(lines[0])[1], [line for line in lines if length(line)[-1] > 50]
    brain, to_voxel = ndimage.binary_fill_holes(image.get_fdata()), np.linalg.inv(image.affine)

    def inside(line):
        voxels = nib.affines.apply_affine(to_voxel, line)
        return ndimage.map_coordinates(brain, voxels.T, order=0).all()

    kinds, each = ["real"] * len(lines), len(lines) // 400
    for make in makers(long, rng):
        wanted = len(lines) + each
        while len(lines) < wanted:
            line = make(long[rng.integers(len(long))])
            if line is not None and inside(line):
                lines.append(resampled(line, step))
        kinds += [make.__name__] * each
    return np.array(kinds)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--brain", type=Path, required=True)
    parser.add_argument("--streamlines", type=int, default=300_000)
    parser.add_argument("--algorithm", help="as for tckgen")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for name in *LINKED, "anatomy-ends.txt":
        (args.out / name).unlink(missing_ok=True)
    for name in LINKED:
        (args.out / name).symlink_to((args.brain / name).resolve())
    if args.algorithm:
        track_in_vivo(args.out, args.streamlines, args.seed, args.algorithm)
    source = (args.out if args.algorithm else args.brain) / "tracks.tck"
    lines = list(nib.streamlines.load(source).streamlines[: args.streamlines])
    rng = np.random.default_rng(args.seed)
    kinds = plant(lines, nib.load(args.brain / "brain.nii.gz"), rng)
    order = rng.permutation(len(lines))
    save_lines(args.out / "tracks.tck", [lines[i] for i in order])
    np.savetxt(args.out / "planted.txt", kinds[order], "%s")


if __name__ == "__main__":
    main()
