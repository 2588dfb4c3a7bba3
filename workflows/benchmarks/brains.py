"""The default on brain-shaped phantoms and a real pair of scans, beside counts, SIFT2 and COMMIT2.

    python workflows/benchmarks/brains.py FOLDER --commit PYTHON

Cells are bundle F1 / misplaced weight / r. Counts are cut, and COMMIT2's strength is picked, with
the truth. Whatever FOLDER already holds is kept, so delete the `ours` folders and the surveys of
calibrate.py to score another version.
"""

import sys

import numpy as np
from calibrate import calibration_error, sample, weigh_signs
from connectofilter.tractography.evidence.calibration import calibration
from harness import add_peers, arguments, print_table, verdict
from methods import commit2, counts, ours, sift2, upper
from sets import BRAINS, held_out, make

from connectofilter import evaluate

WITH_COMMIT, STRENGTHS = ("hcp-101", "tracked-104"), (0.0005, 0.003)
VARIANTS = "hcp-102+few", "hcp-102+ends", "hcp-102+c20", "hcp-102+map", "tracked-103+ends"
COARSE = "hcp-101+c32", "hcp-102+c20"  # so that this source too has atlases of several sizes
OTHER_SOURCE = {"hcp": "tracked", "tracked": "hcp"}


def cell(found):
    return f"{found.f1:.3f} / {found.misplaced_weight:.3f} / {found.pearson_r:.2f}"


def best_cut(matrix, truth):
    values, true = upper(matrix), upper(truth) > 0
    cuts = np.unique(values)[:-1]
    f1 = [2 * true[values > cut].sum() / (true.sum() + (values > cut).sum()) for cut in cuts]
    return evaluate(matrix * (matrix > cuts[np.argmax(f1)]), truth)


def phantoms(options):
    scores, odds, f1, targets = [], [], [], {}
    names = [*held_out(BRAINS), *COARSE]
    tables = {
        source: calibration() | {"signs": weigh_signs(options, [n for n in names if other in n])}
        for source, other in OTHER_SOURCE.items()
    }
    for name in held_out(BRAINS):
        folder = make(options, name)
        truth, tracked = np.loadtxt(folder / "truth.csv", delimiter=","), counts(folder)
        matrix, probability = ours(folder), ours(folder, file="probability.csv")
        found, cut = evaluate(matrix, truth), best_cut(tracked, truth)
        peer, commit = evaluate(sift2(folder), truth), ""
        if name in WITH_COMMIT:
            tried = [evaluate(one, truth) for one in commit2(folder, options, STRENGTHS)]
            commit = cell(max(tried, key=lambda one: one.f1))
        ratio = found.misplaced_weight / peer.misplaced_weight
        removed = truth[(tracked > 0) & (matrix == 0)].sum() / truth.sum()
        size = f"{len(truth)} / {np.count_nonzero(upper(truth)):,}"
        cells = cell(found), cell(cut), cell(peer), commit, f"{ratio:.3f}", f"{removed:.1%}"
        scores.append([name, size, *cells])
        f1.append([found.f1, cut.f1, peer.f1])

        one, some = sample(options, name), upper(tracked) > 0
        errors = [
            calibration_error(upper(probability)[some], upper(truth)[some] > 0),
            calibration_error(one.probabilities(tables[name.split("-")[0]]), one.true),
        ]
        ranks = [evaluate(by, truth).average_precision for by in (probability, tracked)]
        odds.append([name, *(f"{value:.3f}" for value in errors + ranks)])
        targets[f"{name}: misplaced weight at most 0.9 times SIFT2's"] = ratio <= 0.9
        targets[f"{name}: at most 8% of the true weight removed"] = removed <= 0.08
        targets[f"{name}: both calibration errors within 0.08"] = max(errors) <= 0.08
        targets[f"{name}: probability ranks better than counts"] = ranks[0] > ranks[1]
    means = np.mean(f1, axis=0)
    scores.append(["mean F1", "", *(f"{mean:.3f}" for mean in means), "", "", ""])
    methods = "default", "counts, best cut", "SIFT2", "COMMIT2"
    header = "misplaced, over SIFT2's", "true weight removed"
    print_table(["phantom", "regions / true pairs", *methods, *header], scores)
    header = "calibration error", "from the other source", "average precision", "of counts"
    print_table(["phantom", *header], odds)
    return targets | {"mean F1 at least that of the best cut": means[0] >= means[1]}


def variants(options):
    rows = []
    for name in VARIANTS:
        folder = make(options, name)
        truth = np.loadtxt(folder / "truth.csv", delimiter=",")
        matrix = ours(folder, *["--map", "icvf.nii.gz"] * name.endswith("+map"))
        rows.append([name, cell(evaluate(matrix, truth)), cell(best_cut(counts(folder), truth))])
    for name in "hcp-102", "hcp-102+few", "tracked-104":
        folder = make(options, name)
        blurred = evaluate(ours(folder, "--blur", "1.5"), folder / "truth.csv")
        rows.append([f"{name}, `--blur 1.5`", cell(blurred), ""])
    print_table(["variant", "default", "counts, best cut"], rows)


def retest(options):
    scans = [make(options, "retest") / scan for scan in "12"]
    methods = {"default": ours, "counts": counts, "SIFT2": sift2}
    moved = {name: evaluate(*map(how, scans)).misplaced_weight for name, how in methods.items()}
    print_table(["", *moved], [["weight that moves", *(f"{m:.3f}" for m in moved.values())]])
    return {
        "less weight moves between real scans than under SIFT2": moved["default"] < moved["SIFT2"]
    }


if __name__ == "__main__":
    parser = arguments(__doc__)
    add_peers(parser)
    chosen = parser.parse_args()
    if not chosen.commit:
        parser.error("give --commit")
    met = phantoms(chosen) | retest(chosen)
    variants(chosen)
    sys.exit(verdict(met))
