"""Which term should remove a whole brain's bundles: the tree norm, or a cut on their size?

    python workflows/benchmarks/studies/bundle_term.py FOLDER

Adds the tree norm over bundles and sub-bundles to the default's objective, on development sets.
The entropy lets no weight reach zero, so a streamline goes once it has under a thousandth of its
expected weight, as in the default. Strengths are in units of the entropy's.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1]))
from anatomy import Anatomy, relative, weights
from harness import add_peers, arguments, load_task, print_table
from methods import counts
from sets import make

from connectofilter import evaluate
from connectofilter.solvers import fista
from connectofilter.tractography.evidence.even import entropy_of, expected_weights, without_traces

STRENGTHS = 3, 10, 30
ROUNDS = 10
SCORES = "pairs", "neighbours", "homotopic", "tracts", "lowest"


def methods(folder):
    yield "the default's cut", weights(folder)
    task, grouping = load_task(folder)
    bundles, model = task.bundles, task.model
    entropy = entropy_of(model, bundles.shapes.length_mm, expected_weights(bundles) * task.eligible)
    free = fista(model.term, entropy, x0=entropy.centre, metric=model.metric, tol=1e-3).x
    levels = [level + 1 for level in bundles.tree(sub_bundles=True)]

    def norms(level, x):
        return np.sqrt(np.bincount(level, np.square(x, dtype=float)))[level] + 1e-30

    # The adaptive weights of `--penalty tree`, for each streamline's group.
    costs = [(level > 0) * norms(level, free > 0) / norms(level, free) for level in levels]
    unit = np.mean(entropy.strength * entropy.centre)
    for strength in STRENGTHS:
        x, price = free, 0
        # The norm is smooth where x > 0, so its gradient serves as a price. Splitting algorithms
        # take thousands of iterations to bring a weight near zero.
        for done in range(ROUNDS):
            slope = sum(c * x / norms(level, x) for c, level in zip(costs, levels, strict=True))
            price += (strength * unit * slope - price) / (done / 2 + 1)
            priced = replace(entropy, price=price.astype(np.float32))
            x = fista(model.term, priced, x0=x, metric=model.metric, tol=1e-3).x
        values = np.zeros(len(grouping.fitted))
        values[grouping.fitted] = without_traces(x, entropy) * bundles.members
        yield f"tree norm, {strength}", values


def main(options):
    real, wired = make(options, "planted-2"), make(options, "wired-2")
    anatomy, rows = Anatomy(real, options.data), []
    for (name, on_real), (_, on_wired) in zip(methods(real), methods(wired), strict=True):
        scores = relative(anatomy, on_real)
        found = evaluate(counts(wired, on_wired), wired / "truth.csv")
        cells = *(scores[score] for score in SCORES), found.f1, found.misplaced_weight
        rows.append([name, *(f"{value:.2f}" for value in cells)])
    print_table(["term", *SCORES, "F1", "misplaced weight"], rows)


if __name__ == "__main__":
    parser = arguments(__doc__)
    add_peers(parser)
    main(parser.parse_args())
