"""Score connectomes against a phantom's truth.

    python score.py TRUTH CONNECTOME...

misplaced  the share of weight that must move to give the truth, once both sum to 1
on false   the share of weight on pairs that are not connected
lost       the share of the true weight on pairs that got none
ap         average precision when pairs are ranked by their weight
"""

import argparse

import numpy as np
from common import score_line


def edges(path, size=None):
    """The upper triangle. tck2connectome leaves out last rows that no streamline reaches."""
    matrix = np.loadtxt(path, delimiter=",")
    matrix = np.pad(matrix, (0, (size or len(matrix)) - len(matrix)))
    return matrix[np.triu_indices(len(matrix), 1)]


def score(truth, found):
    real, kept = truth > 0, found > 0
    t, f = truth / truth.sum(), found / found.sum()
    ranked = real[np.argsort(-found, kind="stable")[: kept.sum()]]
    precision = ranked.cumsum() / np.arange(1, len(ranked) + 1)
    return {
        "true": int((real & kept).sum()),
        "false": int((kept & ~real).sum()),
        "f1": 2 * (real & kept).sum() / (real.sum() + kept.sum()),
        "ap": precision[ranked].sum() / real.sum(),
        "r": np.corrcoef(t, f)[0, 1],
        "misplaced": np.abs(t - f).sum() / 2,
        "on false": f[~real].sum(),
        "lost": t[~kept].sum(),
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("truth")
    parser.add_argument("connectomes", nargs="+")
    args = parser.parse_args()
    size, truth = len(np.loadtxt(args.truth, delimiter=",")), edges(args.truth)
    print(f"{(truth > 0).sum()} true pairs of {len(truth)}")
    for path in args.connectomes:
        print(f"{path:28}", score_line(score(truth, edges(path, size))))


if __name__ == "__main__":
    main()
