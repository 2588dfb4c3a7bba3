"""fMRIPrep's runs on the surface, and the meshes that they lie on."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from connectofilter.io.bids import BidsFile, agree, join_entities, without
from connectofilter.runtime.errors import InputError

RUNS = ".func.gii", ".dtseries.nii"
MESH = ".surf.gii"
MESH_DENSITIES = {"91k": "32k", "170k": "59k"}  # of one hemisphere, by that of all grayordinates
LAYERS = "midthickness", "pial", "white", "smoothwm"  # the best first


def is_plain(run: BidsFile) -> bool:
    """fMRIPrep gives these no `desc`. A denoised run of another pipeline has its own."""
    return run.entities.get("desc", "preproc") == "preproc"


def first_halves(files: Sequence[BidsFile]) -> list[BidsFile]:
    """One file for each run, which may have one for each hemisphere."""
    names = [join_entities(without(file.entities, "hemi")) for file in files]
    counts = Counter(names)
    for file, name in zip(files, names, strict=True):
        if counts[name] < max(counts.values()):
            raise InputError(file.path, "its other hemisphere is missing", "Run fMRIPrep again.")
    return [files[names.index(name)] for name in counts]


def find_meshes(runs: Sequence[BidsFile], files: Sequence[BidsFile]) -> list[Path]:
    """The participant's own surfaces in the runs' space, for every hemisphere or for none."""
    first = runs[0].entities
    if runs[0].extension not in RUNS:
        return []
    density = MESH_DENSITIES.get(first.get("den", ""), first.get("den"))
    fitting = [
        file
        for file in files
        if file.extension == MESH
        and file.suffix in LAYERS
        and file.entities.get("space", "fsnative") == first["space"]
        and density in (None, file.entities.get("den"))
    ]
    # Any session's will do: only which vertices are neighbours, and how far, is used.
    own = without(first, "den", "hemi")
    fitting.sort(key=lambda file: (not agree(file.entities, own), LAYERS.index(file.suffix)))
    sides = sorted({run.entities["hemi"] for run in runs}) if "hemi" in first else "LR"
    found = [[file.path for file in fitting if file.entities.get("hemi") == side] for side in sides]
    return [paths[0] for paths in found] if all(found) else []
