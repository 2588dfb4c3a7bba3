"""Hold weights on a real scan against what is known of anatomy.

    python score_anatomy.py FOLDER WEIGHTS...

FOLDER has been through make_anatomy.py or plant_errors.py, and WEIGHTS holds a number for each of
its tracks.tck. A real brain has no truth, but a filter must spare what every brain has, and
remove what none has. Needs MRtrix3.

pairs       how many pairs of regions keep any weight
neighbours  of the cortical regions that touch and are joined by 10 streamlines, the share kept.
            Tracers find 96% of such pairs connected
homotopic   the same for a cortical region and its mirror image
tracts      of the streamlines that join two regions and lie within 8 mm of a named tract of
            HCP1065, the share kept: the mean over the tracts that have 100, and the `lowest`
crossed     the share of the weight between one side's cortex and the other's basal ganglia or
            thalamus, where true fibres are few
symmetry    the share of weight that must move to turn the left hemisphere into the right
top 5%      the share of the weight on the heaviest twentieth of the streamlines that are kept
turn, ...   of each kind of planted streamline that joins two regions, the share removed
"""

from pathlib import Path

import nibabel as nib
import numpy as np
from common import DATA, mrtrix, public, score_line, scorer_arguments, touching
from score_streamlines import courses, nearest

NEAR_MM = 8.0
DEEP = "Thalamus", "Caudate", "Putamen", "Pallidum"
NOT_CORTEX = (
    *DEEP,
    "Brainstem",
    "Cerebellum",
    "Hippocampus",
    "Amygdala",
    "Accumbens",
    "Ventral",
    "Basal",
    "Vermal",
)


class Anatomy:
    def __init__(self, folder, data=DATA):
        if not (folder / "anatomy-ends.txt").exists():
            mrtrix(
                folder,
                "tck2connectome tracks.tck anatomy.nii.gz anatomy-counts.csv"
                " -out_assignments anatomy-ends.txt",
            )
        self.ends = np.loadtxt(folder / "anatomy-ends.txt", int)
        self.joins = self.ends.all(axis=1) & (self.ends[:, 0] != self.ends[:, 1])
        planted = folder / "planted.txt"
        self.kind = (
            np.loadtxt(planted, str) if planted.exists() else np.full(len(self.ends), "real")
        )

        names = ["none_none"] + [
            row.split()[1] for row in (folder / "anatomy.txt").read_text().splitlines()
        ]
        side, part = np.transpose([name.split("_", 1) for name in names])
        self.left = side == "Left"
        self.cortex = ~np.array([name.startswith(NOT_CORTEX) for name in part]) & (side != "none")
        self.deep = np.isin(part, DEEP)
        mirrors = (part[:, None] == part) & (side[:, None] != side)
        self.mirror = np.array([np.flatnonzero(row).max(initial=0) for row in mirrors])
        self.touch = touching(np.asarray(nib.load(folder / "anatomy.nii.gz").dataobj).astype(int))
        self.counts = self.matrix(self.kind == "real")

        table = np.loadtxt(public(data, "hcp1065/tracts.tsv"), str, skiprows=1)
        tracks, tracts = (courses(folder / name)[0] for name in ("tracks.tck", "tracts.tck"))
        distance, row = nearest(tracks, tracts, NEAR_MM)
        named = (distance < NEAR_MM) & self.joins & (self.kind == "real")
        self.tract = np.where(named, np.repeat(table[:, 0], table[:, 1].astype(int))[row], "")

    def matrix(self, weights):
        matrix = np.zeros((len(self.left),) * 2)
        np.add.at(matrix, tuple(self.ends.T), weights * self.joins)
        return matrix + matrix.T

    def tracts_kept(self, weights):
        names, counts = np.unique(self.tract[self.tract != ""], return_counts=True)
        return {
            str(name): (weights[self.tract == name] > 0).mean() for name in names[counts >= 100]
        }

    def score(self, weights):
        matrix, rows = self.matrix(weights), np.arange(len(self.left))
        same_side = self.left[:, None] == self.left
        cortical = np.outer(self.cortex, self.cortex) & (self.counts >= 10)
        kept, heaviest = (
            list(self.tracts_kept(weights).values()),
            np.sort(weights[weights > 0])[::-1],
        )
        left = np.flatnonzero(self.left)
        one, other = (matrix[np.ix_(half, half)] for half in (left, self.mirror[left]))
        crossed = np.outer(self.cortex, self.deep) & ~same_side
        planted = [str(kind) for kind in np.unique(self.kind) if kind != "real"]
        return {
            "pairs": int(np.count_nonzero(matrix)) // 2,
            "neighbours": (matrix[cortical & self.touch & same_side] > 0).mean(),
            "homotopic": (matrix[cortical & (self.mirror[:, None] == rows)] > 0).mean(),
            "tracts": np.mean(kept),
            "lowest": np.min(kept),
            "crossed": 2 * matrix[crossed].sum() / matrix.sum(),
            "symmetry": np.abs(one / one.sum() - other / other.sum()).sum() / 2,
            "top 5%": heaviest[: len(heaviest) // 20].sum() / heaviest.sum(),
        } | {kind: (weights[self.joins & (self.kind == kind)] == 0).mean() for kind in planted}


if __name__ == "__main__":
    parser = scorer_arguments(__doc__)
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of public data")
    args = parser.parse_args()
    anatomy = Anatomy(args.folder, args.data)
    for path in "unfiltered", *args.weights:
        weights = np.ones(len(anatomy.ends)) if path == "unfiltered" else np.loadtxt(path).ravel()
        kept = anatomy.tracts_kept(weights)
        print(f"{path:28}", score_line(anatomy.score(weights)))
        if lost := [name for name in kept if kept[name] < 0.5]:
            print(" " * 28, "under half kept:", ", ".join(lost))
