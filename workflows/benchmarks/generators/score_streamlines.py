"""Score weights streamline by streamline against a phantom's true fibres.

    python score_streamlines.py FOLDER WEIGHTS...

FOLDER is from make_brain_phantom.py. A streamline is valid if, from end to end, it runs within
5 mm (root mean square) of one true fibre. WEIGHTS holds a number for each of tracks.tck.

kept       the share of the streamlines that have any weight
precision  the share of those that are valid
on valid   the share of the fibre volume (weight × length) on valid streamlines
covered    the share of the true cross-section that has a kept streamline within 5 mm
auc        how well the numbers rank valid streamlines above the others
"""

import nibabel as nib
import numpy as np
from common import score_line, scorer_arguments
from scipy.spatial import cKDTree
from scipy.stats import rankdata

NEAR_MM = 5.0
POINTS = 8


def courses(path):
    """Evenly spaced points, scaled so that distance is a root mean square; and the lengths."""
    lines = nib.streamlines.load(path).streamlines
    points, counts = lines.get_data(), np.array([len(line) for line in lines])
    last = counts.cumsum() - 1
    along = np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum(dtype=float)]
    start, length = along[last - counts + 1], along[last] - along[last - counts + 1]
    wanted = start[:, None] + length[:, None] * np.linspace(0, 1, POINTS)
    spaced = np.stack([np.interp(wanted, along, axis) for axis in points.T], -1)
    return spaced / POINTS**0.5, length


def nearest(these, those, limit=np.inf):
    """The distance from each of these to the nearest of those, from either end, and its row."""
    tree = cKDTree(np.vstack([those, those[:, ::-1]]).reshape(-1, 3 * POINTS))
    distance, row = tree.query(
        these.reshape(-1, 3 * POINTS), distance_upper_bound=limit, workers=-1
    )
    return distance, row % len(those)


class Phantom:
    def __init__(self, folder):
        self.tracks, self.length = courses(folder / "tracks.tck")
        self.fibres = courses(folder / "fibres.tck")[0]
        self.areas = np.loadtxt(folder / "fibres.txt")
        self.valid = nearest(self.tracks, self.fibres, NEAR_MM)[0] < NEAR_MM

    def auc(self, values):
        n = self.valid.sum()
        return (rankdata(values)[self.valid].mean() - (n + 1) / 2) / (len(values) - n)

    def score(self, weights):
        kept, volume = weights > 0, weights * self.length
        covered = nearest(self.fibres, self.tracks[kept], NEAR_MM)[0] < NEAR_MM
        return {
            "kept": kept.mean(),
            "precision": self.valid[kept].mean(),
            "on valid": volume[self.valid].sum() / volume.sum(),
            "covered": self.areas[covered].sum() / self.areas.sum(),
            "auc": self.auc(weights),
        }


if __name__ == "__main__":
    args = scorer_arguments(__doc__).parse_args()
    phantom = Phantom(args.folder)
    print(f"{'unfiltered':28}", score_line(phantom.score(np.ones(len(phantom.valid)))))
    for path in args.weights:
        print(f"{path:28}", score_line(phantom.score(np.loadtxt(path).ravel())))
