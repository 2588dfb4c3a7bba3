"""Simulate a brain-shaped phantom with hundreds of known connections, and track it.

    python make_brain_phantom.py OUT [--brain FOLDER [--regions N] [--density D]] [--seed S] ...

The true fibres take their shapes from one of two sources:

  by default   the HCP1065 atlas of bundles, between the grey regions of CerebrA, from --data
  --brain      the tractogram of a folder from make_brain.py, between geometric parcels.
               Only some of its region pairs are declared true
  --brain with --wiring distance
               the same between the regions of make_anatomy.py, wired as tracers find in
               monkeys: touching regions are nearly always connected and hold about half the
               weight, and distant ones are connected about half the time, thinly

They get cross-sections that span orders of magnitude, and make a new signal with
dispersion, hindered water that varies in space, and Rician noise. That is tracked afresh,
so no true streamline is in the tractogram. Needs MRtrix3.

--seed fixes the subject, and --scan its noise and tracking: two scans of one seed are a
test and a retest. --weaken thins some connections of that subject, as a disease would.

OUT receives the files of make_phantom.py but the peaks, brain.nii.gz, and the true fibres with
their cross-sections (fibres.tck, fibres.txt). With --weaken it also gets weakened.csv, which
marks the thinned connections.
"""

from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from common import (
    CEREBRA,
    HCP1065,
    NOT_GREY,
    arguments,
    mrtrix,
    public,
    save_gradients,
    save_lines,
    save_volumes,
    spiral,
    touching,
    unit,
)
from scipy import ndimage, sparse
from scipy.cluster.vq import kmeans2
from scipy.spatial import cKDTree

COPIES = 6  # of each streamline of HCP1065, shifted
SHAPES = 300_000  # streamlines of --brain to choose from
PER_BUNDLE = 150  # the most that one true bundle uses
BINS = 400
FULL = 0.6  # intra-axonal fraction of dense white matter
# The share of cortical pairs that tracers find connected: touching, in the marmoset (data of
# marmosetbrain.org); by distance, in the macaque (Markov et al. 2014), scaled to a human's size.
TOUCHING, BY_LENGTH_MM = 0.96, {35: 0.89, 58: 0.65, 80: 0.54, 110: 0.45}
DECAY_MM = 40  # of a fibre's cross-section with its length
SCHEMES = {"research": {0: 4, 1000: 30, 3000: 60}, "clinical": {0: 2, 1000: 32}}


class Anatomy(NamedTuple):
    brain: np.ndarray
    affine: np.ndarray
    atlas: np.ndarray
    lines: list  # the true streamlines
    pairs: np.ndarray  # the two labels of each; equal where it joins no two regions
    bundle: np.ndarray


def end_labels(lines, atlas, affine):
    tree = cKDTree(nib.affines.apply_affine(affine, np.argwhere(atlas)))
    distance, nearest = tree.query(np.array([line[[0, -1]] for line in lines]))
    return np.sort(atlas[atlas > 0][nearest], axis=1) * (distance < 3).all(1, keepdims=True)


def tracked_anatomy(args, rng):
    image = nib.load(args.brain / "brain.nii.gz")
    box = ndimage.find_objects(ndimage.binary_dilation(image.get_fdata(), iterations=2) * 1)[0]
    image = image.slicer[box]
    brain = image.get_fdata() > 0
    grey = brain & (nib.load(args.brain / "mask.nii.gz").get_fdata()[box] == 0)
    positions = nib.affines.apply_affine(image.affine, np.argwhere(grey))
    start = positions[rng.choice(len(positions), args.regions, replace=False)]
    atlas = np.zeros(brain.shape, np.int16)
    atlas[grey] = kmeans2(positions, start, minit="matrix")[1] + 1

    lines = nib.streamlines.load(args.brain / "tracks.tck").streamlines[:SHAPES]
    pairs = end_labels(lines, atlas, image.affine)
    joining = np.flatnonzero(pairs[:, 0] != pairs[:, 1])
    _, edge, counts = np.unique(pairs[joining], axis=0, return_inverse=True, return_counts=True)
    odds = np.where(counts >= 5, np.sqrt(counts), 0)  # not just the easiest to track
    wanted = min(int(args.density * args.regions * (args.regions - 1) / 2), (odds > 0).sum())
    true = rng.choice(len(counts), wanted, replace=False, p=odds / odds.sum())
    chosen, bundle = draw_members(joining, edge, true, rng)
    return Anatomy(brain, image.affine, atlas, lines[chosen], pairs[chosen], bundle)


def draw_members(joining, edge, true, rng):
    members = [rng.permutation(joining[edge.ravel() == e])[:PER_BUNDLE] for e in true]
    return np.concatenate(members), np.repeat(np.arange(len(true)), [len(m) for m in members])


def wired_anatomy(args, rng):
    image = nib.load(args.brain / "anatomy.nii.gz")
    box = ndimage.find_objects(ndimage.binary_dilation(image.get_fdata(), iterations=3) * 1)[0]
    image = image.slicer[box]
    atlas = image.get_fdata().astype(np.int16)
    brain = ndimage.binary_fill_holes(ndimage.binary_closing(atlas, iterations=2) | (atlas > 0))

    lines = nib.streamlines.load(args.brain / "tracks.tck").streamlines[:SHAPES]
    pairs = end_labels(lines, atlas, image.affine)
    joining = np.flatnonzero(pairs[:, 0] != pairs[:, 1])
    found, edge, counts = np.unique(pairs[joining], axis=0, return_inverse=True, return_counts=True)
    length = np.bincount(edge.ravel(), lengths(lines[joining])) / counts
    chance = np.interp(length, list(BY_LENGTH_MM), list(BY_LENGTH_MM.values()))
    chance[touching(atlas)[tuple(found.T)]] = TOUCHING
    true = np.flatnonzero((rng.uniform(size=len(counts)) < chance) & (counts >= 3))
    chosen, bundle = draw_members(joining, edge, true, rng)
    return Anatomy(brain, image.affine, atlas, lines[chosen], pairs[chosen], bundle)


def lengths(lines):
    return np.array([np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in lines])


def atlas_anatomy(args, rng):
    image = nib.load(args.atlas or public(args.data, CEREBRA))
    box = ndimage.find_objects(ndimage.binary_dilation(image.get_fdata(), iterations=5) * 1)[0]
    image = image.slicer[tuple(slice(axis.start, axis.stop, 2) for axis in box)]
    labels = image.get_fdata().astype(int)
    brain = ndimage.binary_fill_holes(ndimage.binary_closing(labels, iterations=2) | (labels > 0))
    labels[np.isin(labels, [] if args.atlas else NOT_GREY)] = 0
    atlas = np.searchsorted(np.unique(labels), labels).astype(np.int16)

    originals = nib.streamlines.load(public(args.data, HCP1065)).streamlines
    lines = [line + rng.normal(scale=1.2, size=3) for line in originals for _ in range(COPIES)]
    pairs = end_labels(lines, atlas, image.affine)
    _, edge, counts = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
    chosen = np.flatnonzero(counts[edge.ravel()] >= COPIES)  # the rest are accidents of the shift
    bundle = np.unique(edge.ravel()[chosen], return_inverse=True)[1]
    return Anatomy(brain, image.affine, atlas, [lines[i] for i in chosen], pairs[chosen], bundle)


def rasterise(lines, affine, shape, rng):
    """Length over voxel volume, in (voxel, direction bin) rows by streamline columns."""
    steps = np.concatenate([np.diff(line, axis=0) for line in lines])
    starts = np.concatenate([line[:-1] for line in lines])
    owner = np.repeat(np.arange(len(lines)), [len(line) - 1 for line in lines])
    directions = spiral(BINS, half=True)
    bins = cKDTree(np.vstack([directions, -directions])).query(unit(steps))[1] % BINS
    amounts = np.linalg.norm(steps, axis=1) / abs(np.linalg.det(affine))
    copies, total = 6, 0  # each streamline stands for a thin bundle around it
    for _ in range(copies):
        shift = rng.normal(scale=0.8, size=(len(lines), 3))[owner]
        points = starts + rng.uniform(size=(len(steps), 1)) * steps + shift
        index = np.rint(nib.affines.apply_affine(np.linalg.inv(affine), points)).astype(int)
        rows = np.ravel_multi_index(index.T, shape, mode="clip") * BINS + bins
        size = np.prod(shape) * BINS, len(lines)
        total += sparse.csc_array((amounts / copies, (rows, owner)), size)
    return total.tocoo()


def cross_sections(fixels, bundle, start, rng):
    """Log-normal by bundle, then scaled until white matter is full but not overfull."""
    voxel = np.unique(fixels.row // BINS, return_inverse=True)[1]
    volumes = sparse.csr_array((fixels.data, (voxel, fixels.col)))
    areas = start * rng.lognormal(sigma=1.0, size=bundle.max() + 1)[bundle]
    for _ in range(60):
        areas /= np.maximum(1, (volumes.T @ (volumes @ areas / FULL) ** 4 / volumes.sum(0)) ** 0.1)
        areas *= 1.05
    return areas


def smooth_field(shape, low, high, rng):
    field = ndimage.gaussian_filter(rng.normal(size=shape), 5)
    return (low + (high - low) * (0.5 + 0.5 * np.tanh(field / field.std()))).ravel()


def signal_of(fixels, areas, brain, bvals, bvecs, rng):
    voxels, row = np.unique(fixels.row // BINS, return_inverse=True)
    amounts = sparse.csr_array((fixels.data * areas[fixels.col], (row, fixels.row % BINS)))
    amounts = sparse.diags_array(1 / np.maximum(1, amounts.sum(1) / 0.85)) @ amounts
    directions = spiral(BINS, half=True)
    spread = np.exp(25 * (directions @ directions.T) ** 2)  # Watson, about 12 degrees
    spread /= spread.sum(1, keepdims=True)
    cos2 = (directions @ bvecs.T) ** 2
    d_par = rng.uniform(1.7e-3, 2.2e-3)
    sticks = spread @ np.exp(-bvals * d_par * cos2)
    zeppelins = spread @ np.exp(-bvals * (0.55e-3 + (1.7e-3 - 0.55e-3) * cos2))
    icvf, signal = np.zeros(brain.size), np.zeros((brain.size, len(bvals)), np.float32)
    icvf[voxels] = amounts.sum(1)
    axonal = smooth_field(brain.shape, 0.55, 0.75, rng)
    hindered = np.minimum(icvf * (1 - axonal) / axonal, 1 - icvf)
    signal[voxels] = amounts @ sticks
    signal[voxels] += (hindered[voxels] / icvf[voxels])[:, None] * (amounts @ zeppelins)
    tissue = brain.ravel() | (icvf > 0.02)
    d_rest = smooth_field(brain.shape, 0.7e-3, 1.2e-3, rng)[tissue, None]
    signal[tissue] += (1 - icvf - hindered)[tissue, None] * np.exp(-bvals * d_rest)
    return signal, icvf, tissue


def simulate(args):
    rng, scan = np.random.default_rng(args.seed), np.random.default_rng([args.seed, args.scan, 1])
    wired = args.wiring == "distance"
    source = wired_anatomy if wired else tracked_anatomy if args.brain else atlas_anatomy
    brain, affine, atlas, lines, pairs, bundle = source(args, rng)
    fixels = rasterise(lines, affine, brain.shape, rng)
    start = 0.03 * (np.exp(-lengths(lines) / DECAY_MM) if wired else 1)
    areas = cross_sections(fixels, bundle, start, rng)

    def matrix(values):
        upper = np.zeros((atlas.max() + 1,) * 2)
        np.add.at(upper, tuple(pairs.T), values)
        upper = np.triu(upper, 1)[1:, 1:]
        return upper + upper.T

    strong = np.argsort(-np.bincount(bundle, areas))[: (bundle.max() + 1) // 3]
    thinned = np.isin(bundle, rng.choice(strong, len(strong) // 8, replace=False))
    if args.weaken:
        areas = areas * np.where(thinned, 1 - args.weaken, 1)
        np.savetxt(args.out / "weakened.csv", matrix(thinned) > 0, "%d", delimiter=",")

    shells = SCHEMES[args.scheme]
    bvals = np.repeat(list(shells), list(shells.values())).astype(float)
    bvecs = np.vstack([spiral(n, True) * (b > 0) for b, n in shells.items()])
    signal, icvf, tissue = signal_of(fixels, areas, brain, bvals, bvecs, rng)
    noise = scan.normal(scale=1 / args.snr, size=(2, tissue.sum(), len(bvals)))
    signal[tissue] = np.hypot(signal[tissue] + noise[0], noise[1])
    measured = np.clip(icvf + scan.normal(scale=0.6 / args.snr, size=icvf.shape), 0, None)
    volumes = {
        "dwi": (1000 * signal).round().astype(np.int16),
        "mask": (icvf > 0.05).astype(np.uint8),
        "brain": tissue.astype(np.uint8),
        "icvf": (measured * (icvf > 0)).astype(np.float32),
        "atlas": atlas.ravel(),
    }
    save_volumes(args.out, volumes, brain.shape, affine)
    save_gradients(args.out, bvals, bvecs, affine)
    np.savetxt(args.out / "truth.csv", matrix(areas), "%.5f", delimiter=",")
    save_lines(args.out / "fibres.tck", lines)
    np.savetxt(args.out / "fibres.txt", areas, "%.6g")


def track(args):
    dwi = "dwi.nii.gz -fslgrad dwi.bvec dwi.bval -mask mask.nii.gz"
    shell, lmax = (3000, 8) if args.scheme == "research" else (1000, 6)
    mrtrix(
        args.out,
        f"dwi2response fa {dwi} response.txt",
        f"dwi2fod csd {dwi} response.txt fod.nii.gz -shells {shell} -lmax {lmax}",
        f"tckgen fod.nii.gz tracks.tck -algorithm {args.algorithm} -seed_image mask.nii.gz"
        f" -mask mask.nii.gz -select {args.streamlines} -minlength 20 -maxlength 240 -cutoff 0.06"
        + (" -step 1 -angle 45" if args.algorithm == "SD_Stream" else ""),
        seed=[args.seed, args.scan],
    )


def main():
    parser = arguments(__doc__)
    parser.add_argument("--atlas", type=Path, help="in place of CerebrA: 1 mm, in MNI space")
    parser.add_argument("--brain", type=Path)
    parser.add_argument("--wiring", choices=("random", "distance"), default="random")
    parser.add_argument("--regions", type=int, default=84)
    parser.add_argument("--density", type=float, default=0.2, help="share of true region pairs")
    parser.add_argument("--scheme", choices=SCHEMES, default="research")
    parser.add_argument("--snr", type=float, default=25)
    parser.add_argument("--streamlines", type=int, default=300_000, help="0 for no tracking")
    parser.add_argument("--algorithm", default="iFOD2", help="as for tckgen")
    parser.add_argument("--weaken", type=float, default=0, help="share lost by thinned bundles")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scan", type=int, default=0)
    args = parser.parse_args()
    if args.wiring == "distance" and not args.brain:
        parser.error("--wiring distance needs --brain")
    args.out.mkdir(parents=True, exist_ok=True)
    simulate(args)
    if args.streamlines:
        track(args)


if __name__ == "__main__":
    main()
