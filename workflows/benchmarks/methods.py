"""The connectome that each method gives for a folder of sets.py. Results are kept in the folder."""

import json

import numpy as np
from harness import run, run_filter

from connectofilter import connectome
from connectofilter.io.tractograms.opening import open_tractogram


def upper(matrix):
    return matrix[np.triu_indices(len(matrix), 1)]


def counts(folder, weights=None, tracks="tracks.tck"):
    return connectome(folder / tracks, folder / "atlas.nii.gz", weights=weights).matrix


def ours(folder, *options, file="connectome.csv", read=None, atlas=True):
    out = folder / "ours" / "".join(["default" if atlas else "no-atlas", *options])
    if not (out / "summary.json").exists():
        run_filter(folder, out, *["--atlas", "atlas.nii.gz"] * atlas, "--no-report", *options)
    return read(out / file) if read else np.loadtxt(out / file, delimiter=",")


def summary(folder, *options):
    return ours(folder, *options, file="summary.json", read=lambda f: json.loads(f.read_text()))


def sift2(folder):
    if not (folder / "sift2.txt").exists():
        run("tcksift2", "tracks.tck", "fod.nii.gz", "sift2.txt", "-quiet", cwd=folder)
    return counts(folder, folder / "sift2.txt")


def commit2(folder, options, strengths):
    """At each strength, on the streamlines that join two regions."""
    out, tracks, ends = folder / "commit", "joining.tck", folder / "joining.txt"
    files = [out / f"weights-{strength}.txt" for strength in strengths]
    if not files[-1].exists():
        pairs = connectome(folder / "tracks.tck", folder / "atlas.nii.gz").assignments
        joining = pairs.all(axis=1) & (pairs[:, 0] != pairs[:, 1])
        open_tractogram(folder / "tracks.tck").write_subset(folder / tracks, joining)
        np.savetxt(ends, pairs[joining], "%d")
        groups = "--tractogram", tracks, "--assignments", ends, "--strength", *strengths
        run(options.commit, options.tools / "run_commit.py", folder, out, *groups)
    return [counts(folder, file, tracks) for file in files]
