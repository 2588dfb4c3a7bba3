"""The default on brain-shaped phantoms, beside `tree`, SIFT2 and counts.

    python workflows/benchmarks/brains.py FOLDER [--commit PYTHON]

Cells are bundle F1 / misplaced weight / r. Counts are cut, and COMMIT2's strength is picked, with
the truth. Whatever FOLDER already holds is kept, so delete the `ours` folders to score another
version.
"""

import sys

import numpy as np
from calibrate import calibration_error
from harness import add_peers, arguments, print_table, verdict
from methods import commit2, counts, ours, sift2, upper
from sets import BRAINS, WIRED, held_out, make

from connectofilter import evaluate

WITH_COMMIT, STRENGTHS = ("hcp-101", "tracked-104"), (0.0005, 0.003)
VARIANTS = "wired-101+few", "wired-101+ends", "wired-101+c50", "wired-101+map"


def cell(found):
    return f"{found.f1:.3f} / {found.misplaced_weight:.3f} / {found.pearson_r:.2f}"


def best_cut(matrix, truth, by=None):
    """Of `by`, or else of the matrix itself."""
    by = matrix if by is None else by
    values, true = upper(by), upper(truth) > 0
    cuts = np.unique(values)[:-1]
    f1 = [2 * true[values > cut].sum() / (true.sum() + (values > cut).sum()) for cut in cuts]
    return evaluate(matrix * (by > cuts[np.argmax(f1)]), truth)


def odds_error(folder, truth, *options):
    probability, some = ours(folder, *options, file="probability.csv"), upper(counts(folder)) > 0
    return calibration_error(upper(probability)[some], upper(truth)[some] > 0)


def phantoms(options):
    scores, details, targets = [], [], {}
    for name in held_out(WIRED | BRAINS):
        folder = make(options, name)
        truth, tracked = np.loadtxt(folder / "truth.csv", delimiter=","), counts(folder)
        matrix, probability = ours(folder), ours(folder, file="probability.csv")
        found, cut = evaluate(matrix, truth), best_cut(tracked, truth)
        tree, peer = (
            evaluate(m, truth) for m in (ours(folder, "--penalty", "tree"), sift2(folder))
        )
        size = f"{len(truth)} / {np.count_nonzero(upper(truth)):,}"
        scores.append([name, size, *map(cell, (found, tree, peer, cut))])
        if options.commit and name in WITH_COMMIT:
            tried = [evaluate(one, truth) for one in commit2(folder, options, STRENGTHS)]
            print(f"COMMIT2 on {name}: {cell(max(tried, key=lambda one: one.f1))}")

        ratio, error = found.misplaced_weight / peer.misplaced_weight, odds_error(folder, truth)
        removed = truth[(tracked > 0) & (matrix == 0)].sum() / truth.sum()
        ranks = [evaluate(by, truth).average_precision for by in (probability, tracked)]
        rest = best_cut(probability, truth).f1, error, *ranks
        details.append([name, f"{ratio:.3f}", f"{removed:.1%}", *(f"{v:.3f}" for v in rest)])
        most, lost = (0.93, 0.03) if name in WIRED else (0.95, 0.04)
        targets[f"{name}: misplaced weight at most {most} times SIFT2's"] = ratio <= most
        targets[f"{name}: at most {lost:.0%} of the true weight removed"] = removed <= lost
        if name in WIRED:
            targets[f"{name}: F1 within 0.02 of the best cut of counts"] = found.f1 >= cut.f1 - 0.02
            targets[f"{name}: calibration error at most 0.08"] = error <= 0.08
    methods = "default", "`tree`", "SIFT2", "counts, best cut"
    print_table(["phantom", "regions / true pairs", *methods], scores)
    header = "misplaced, over SIFT2's", "true weight removed", "F1 at the best cut"
    print_table(
        ["phantom", *header, "calibration error", "average precision", "of counts"], details
    )
    return targets


def variants(options):
    rows = []
    for name, blur in *((name, ()) for name in VARIANTS), ("wired-101", ("--blur", "1.5")):
        folder, words = make(options, name), [*blur, *["--map", "icvf.nii.gz"] * ("+map" in name)]
        truth = np.loadtxt(folder / "truth.csv", delimiter=",")
        found = evaluate(ours(folder, *words), truth), best_cut(counts(folder), truth)
        error = f"{odds_error(folder, truth, *words):.3f}"
        rows.append([" ".join([name, *blur]), *map(cell, found), error])
    print_table(["variant", "default", "counts, best cut", "calibration error"], rows)


if __name__ == "__main__":
    parser = arguments(__doc__)
    add_peers(parser)
    chosen = parser.parse_args()
    met = phantoms(chosen)
    variants(chosen)
    sys.exit(verdict(met))
