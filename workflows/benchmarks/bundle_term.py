"""Which term should remove a whole brain's bundles: the tree norm, or a cut on their size?

    python workflows/benchmarks/bundle_term.py FOLDER

Adds the tree norm over bundles and sub-bundles to the default's objective, on development sets.
The entropy lets no weight reach zero, so a streamline goes once it has under a thousandth of its
expected weight, as in the default. Strengths are multiples of the entropy's mean.
"""

import numpy as np
from anatomy import Anatomy, relative, weights
from harness import add_peers, arguments, load_task, print_table
from methods import counts
from sets import make

from connectofilter import evaluate
from connectofilter.solvers import TreeNorm, minimize
from connectofilter.tractography.evidence.even import entropy_of, expected_weights, without_traces

STRENGTHS = 0.3, 1, 3
SCORES = "pairs", "neighbours", "homotopic", "tracts", "lowest"


def methods(folder):
    yield "the default's cut", weights(folder)
    task, grouping = load_task(folder)
    bundles, model = task.bundles, task.model
    entropy = entropy_of(model, bundles.shapes.length_mm, expected_weights(bundles) * task.eligible)
    free = minimize(model.term, entropy, solver="fista", x0=entropy.centre, metric=model.metric).x
    levels = bundles.tree(sub_bundles=True)
    # The adaptive weights of `--penalty tree`, in units of a typical streamline's weight.
    norms = [np.sqrt(np.bincount(level + 1, free**2)[1:]) + 1e-12 for level in levels]
    sizes = [np.sqrt(np.bincount(level + 1)[1:]) for level in levels]
    unit = np.mean(entropy.strength * entropy.centre)
    for strength in STRENGTHS:
        costs = [strength * unit * size / norm for size, norm in zip(sizes, norms, strict=True)]
        terms = model.term, entropy, TreeNorm(levels, costs, nonnegative=True)
        options = {"x0": free, "metric": model.metric, "max_iter": 300, "warn": False}
        x = minimize(*terms, solver="generalised-forward-backward", **options).x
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
