"""Does the filter spare the anatomy of real heads, and remove what was planted in them?

    python workflows/benchmarks/anatomy.py FOLDER

generators/score_anatomy.py defines the scores. Counts are cut to leave as many pairs as the default
does. Whatever FOLDER already holds is kept, so delete the `ours` folders to score another version.
"""

import sys

import nibabel as nib
import numpy as np
from harness import GENERATORS, add_peers, arguments, print_table, verdict
from methods import counts, ours, sift2, upper
from sets import PLANTED, held_out, make

from connectofilter import evaluate

sys.path.append(str(GENERATORS))
from score_anatomy import Anatomy

SCORES = "pairs", "neighbours", "homotopic", "tracts", "lowest", "crossed", "top 5%"
PLANTED_KINDS = "astray", "detour", "loop", "turn"
LEAST = {"neighbours": 0.97, "homotopic": 0.9, "tracts": 0.9, "lowest": 0.5}
LEAST |= dict.fromkeys(PLANTED_KINDS[:3], 0.95)


def weights(folder, *options, atlas=True):
    return ours(folder, *options, file="weights.txt", read=np.loadtxt, atlas=atlas)


def relative(anatomy, values):
    """The scores, with pairs and crossed weight as shares of the unfiltered tractogram's."""
    found, whole = anatomy.score(values), anatomy.score(np.ones(len(values)))
    return found | {name: found[name] / whole[name] for name in ("pairs", "crossed")}


def cut_counts(anatomy, pairs):
    matrix = anatomy.matrix(np.ones(len(anatomy.ends)))
    return 1.0 * (matrix >= np.sort(upper(matrix))[-pairs])[tuple(anatomy.ends.T)]


def map_scores(folder):
    """Of stick_fraction in the mask: r with that of no penalty, and the share above 1."""
    mask = nib.load(folder / "mask.nii.gz").get_fdata() > 0
    default, plain = (
        ours(folder, *options, file="maps/stick_fraction.nii.gz", read=nib.load).get_fdata()[mask]
        for options in ((), ("--penalty", "none"))
    )
    return np.corrcoef(default, plain)[0, 1], (default > 1).mean()


def heads(options):
    rows, maps, targets = [], [], {}
    for name in held_out(PLANTED):
        folder = make(options, name)
        anatomy, default = Anatomy(folder, options.data), weights(folder)
        sift2(folder)
        methods = {
            "default": default,
            "without an atlas": weights(folder, atlas=False),
            "`tree`": weights(folder, "--penalty", "tree"),
            "SIFT2": np.loadtxt(folder / "sift2.txt").ravel(),
            "counts, cut": cut_counts(anatomy, anatomy.score(default)["pairs"]),
        }
        scores = {method: relative(anatomy, values) for method, values in methods.items()}
        for method, found in scores.items():
            cells = (f"{found[score]:.2f}" for score in SCORES + PLANTED_KINDS)
            rows.append([name if method == "default" else "", method, *cells])
        for method in "default", "without an atlas":
            found, run = scores[method], f"{name}, {method}"
            targets |= {f"{run}: {k} at least {v}": found[k] >= v for k, v in LEAST.items()}
            targets[f"{run}: top 5% at most 0.5"] = found["top 5%"] <= 0.5
        for score, most in ("pairs", 0.7), ("crossed", 0.6):
            targets[f"{name}: at most {most} of the {score}"] = scores["default"][score] <= most
        r, above = map_scores(folder)
        maps.append([name, f"{r:.3f}", f"{above:.3%}"])
        targets[f"{name}: the map has r of 0.9, and under 0.1% above 1"] = r >= 0.9 and above < 1e-3
    print_table(["set", "method", *SCORES, *PLANTED_KINDS], rows)
    print_table(["set", "r with the map of no penalty", "voxels above 1"], maps)
    return targets


def retest(options):
    scans = [make(options, "retest") / scan for scan in "12"]
    methods = {"default": ours, "`tree`": lambda scan: ours(scan, "--penalty", "tree")}
    methods |= {"SIFT2": sift2, "counts": counts}
    moved = {name: evaluate(*map(how, scans)).misplaced_weight for name, how in methods.items()}
    print_table(["", *moved], [["weight that moves", *(f"{m:.3f}" for m in moved.values())]])
    steady = moved["default"] <= moved["SIFT2"]
    return {"no more weight moves between real scans than under SIFT2": steady}


if __name__ == "__main__":
    parser = arguments(__doc__)
    add_peers(parser)
    chosen = parser.parse_args()
    sys.exit(verdict(heads(chosen) | retest(chosen)))
