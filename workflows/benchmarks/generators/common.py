"""What the generators share. They use no code of connectofilter, so a fault in it cannot hide."""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.cluster.vq import kmeans2

DATA = Path(__file__).resolve().parents[4] / "shared" / "data"  # beside the clone, as for the tests
PARCELS = 84
HCP1065, CEREBRA = "hcp1065/tracks.tck", "hcp1065/atlas.nii.gz"
NOT_GREY = 5, 17, 29, 37, 39, 41, 56, 68, 80, 88, 90, 92  # ventricles, chiasm, white matter


def arguments(description, public_data=True):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path, help="the folder to write")
    if public_data:
        parser.add_argument("--data", type=Path, default=DATA, help="the folder of public data")
    return parser


def scorer_arguments(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("weights", nargs="*", help="files with a number for each streamline")
    return parser


def public(data, name):
    """A file of the public data."""
    if not (data / name).is_file():
        sys.exit(f"{data / name} is missing. Give --data; see docs/benchmarks.md.")
    return data / name


def mrtrix(folder, *commands, seed=0):
    """Tracking repeats exactly only with a seed and without threads."""
    if not shutil.which("tckgen"):
        sys.exit("MRtrix3 is missing. Install it, and put its commands on the path.")
    state = np.random.SeedSequence(seed).generate_state(1)[0] >> 1  # MRtrix counts up from it
    environment = os.environ | {"MRTRIX_RNG_SEED": str(state)}
    for command in commands:
        threads = ["-nthreads", "0"] if command.startswith("tckgen") else []
        words = [*command.split(), *threads, "-force", "-quiet"]
        subprocess.run(words, cwd=folder, env=environment, check=True)


def spiral(n, half=False):
    """Evenly spread unit vectors, on the sphere or its upper half."""
    k = np.arange(n) + 0.5
    z = 1 - k / n * (1 if half else 2)
    angle = np.pi * (3 - 5**0.5) * k
    return np.c_[np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z]


def unit(v):
    return v / np.linalg.norm(v, axis=-1, keepdims=True)


def save_volumes(folder, volumes, shape, affine):
    """Each array has a row for each voxel."""
    for name, values in volumes.items():
        image = nib.Nifti1Image(values.reshape(shape + values.shape[1:]), affine)
        image.set_qform(affine, 1)
        nib.save(image, folder / f"{name}.nii.gz")


def save_gradients(folder, bvals, world_directions, affine):
    """FSL's files: along the voxel axes, with x negated if the affine's determinant is positive."""
    along_axes = world_directions @ unit(affine[:3, :3].T).T
    along_axes[:, 0] *= -np.sign(np.linalg.det(affine))
    np.savetxt(folder / "dwi.bval", bvals[None], "%d")
    np.savetxt(folder / "dwi.bvec", along_axes.T, "%.6f")


def save_parcels(folder):
    """atlas.nii.gz: compact parcels of what lies in brain.nii.gz and outside mask.nii.gz."""
    brain = nib.load(folder / "brain.nii.gz")
    grey = (brain.get_fdata() > 0) & (nib.load(folder / "mask.nii.gz").get_fdata() == 0)
    positions = nib.affines.apply_affine(brain.affine, np.argwhere(grey))
    atlas = np.zeros(brain.shape, np.int16)
    atlas[grey] = kmeans2(positions, PARCELS, minit="++", seed=0)[1] + 1
    nib.save(nib.Nifti1Image(atlas, brain.affine), folder / "atlas.nii.gz")


def touching(labels):
    """Whether two regions share ten faces of voxels, by their labels."""
    faces = np.zeros((labels.max() + 1,) * 2)
    for axis in range(3):
        np.add.at(faces, (labels.ravel(), np.roll(labels, 1, axis).ravel()), 1)
    return faces + faces.T >= 10


def save_lines(path, lines):
    nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), path)


def score_line(scores):
    return "  ".join(
        f"{name} {value:.3f}" if isinstance(value, float) else f"{name} {value}"
        for name, value in scores.items()
    )


def track_in_vivo(folder, streamlines, seed=0, algorithm="SD_Stream"):
    mrtrix(
        folder,
        f"tckgen fod.nii.gz tracks.tck -algorithm {algorithm} -step 1 -angle 45 -minlength 30"
        f" -maxlength 240 -seed_image mask.nii.gz -mask brain.nii.gz -select {streamlines}",
        seed=seed,
    )
