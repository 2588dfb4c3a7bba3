"""Properties that every convex prox has, and each one against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import wrightomega

from connectofilter import solvers as s
from connectofilter.solvers.penalties.entropy import Entropy
from connectofilter.solvers.problem import StandardForm

N = 9
TOP, MIDDLE = np.array([1, 0, 1, -1, 0, 1, 0, -1, 1]), np.array([3, 0, 2, 4, 0, -1, 1, 4, 2])
W = np.array([1, 0.5, 2, 0.1, 3, 1, 1, 0.7, 0.2])
GRAPH = s.Graph.of_mask(np.ones((3, 3)), (1, 2))


def merged(terms):
    problem = StandardForm.of([terms], np.zeros(N)).merged
    assert not problem.split
    return problem.g


def groups(x, labels, weights):
    return sum(w * cp.norm(x[labels == g]) for g, w in enumerate(weights))


def tv(x):
    return cp.norm1(GRAPH.gradient @ x)


PENALTIES = {
    "l1": (s.L1(W), lambda x: [W @ cp.abs(x)]),
    "l1+": (2 * s.L1(nonnegative=True), lambda x: [2 * cp.sum(x), x >= 0]),
    "non-negative": (s.NonNegative(), lambda x: [0, x >= 0]),
    "l2": (3 * s.L2(N), lambda x: [3 * cp.norm(x)]),
    "group": (s.GroupNorm(MIDDLE, W[:5]), lambda x: [groups(x, MIDDLE, W[:5])]),
    "held group": (s.GroupNorm(TOP, [np.inf, 0]), lambda x: [0, x[TOP == 0] == 0]),
    "tree+": (
        s.TreeNorm([TOP, MIDDLE], [[0, 2], W[:5]], nonnegative=True),
        lambda x: [groups(x, TOP, [0, 2]) + groups(x, MIDDLE, W[:5]), x >= 0],
    ),
    "sparse group": (
        s.SparseGroup(TOP, [1, 2], W),
        lambda x: [groups(x, TOP, [1, 2]) + W @ cp.abs(x)],
    ),
    "entropy": (
        2 * Entropy.of(W - 1, W, W[::-1]),
        lambda x: [2 * ((W - 1) @ x + W @ cp.kl_div(x, W[::-1])), x >= 0],
    ),
    "ridge": (3 * s.Ridge(), lambda x: [1.5 * cp.sum_squares(x)]),
    "elastic net": (merged(s.ElasticNet()), lambda x: [cp.norm1(x) / 2 + cp.sum_squares(x) / 4]),
    "box": (s.Box(-W, 1), lambda x: [0, x >= -W, x <= 1]),
    "simplex": (s.Simplex(2), lambda x: [0, x >= 0, cp.sum(x) == 2]),
    "conjugate": (2 * s.Conjugate(s.L1(W)), lambda x: [0, cp.abs(x) <= W]),
    "tv": (merged(s.GraphTV(GRAPH)), lambda x: [tv(x)]),
    "fused": (merged(s.GraphTV(GRAPH) + s.L1(W)), lambda x: [tv(x) + W @ cp.abs(x)]),
    "fused+": (merged(s.GraphTV(GRAPH) + s.L1(W, True)), lambda x: [tv(x) + W @ x, x >= 0]),
}
each = pytest.mark.parametrize("name", PENALTIES)
quick = settings(derandomize=True, deadline=None, max_examples=20, database=None)
vectors = arrays(float, N, elements=st.integers(-800, 800).map(lambda i: i / 100))
metrics = arrays(float, N, elements=st.floats(0.1, 10))


@each
def test_prox_matches_cvxpy_in_a_diagonal_metric(name):
    g, formula = PENALTIES[name]
    rng, x = np.random.default_rng(0), cp.Variable(N)
    v, metric = 3 * rng.normal(size=N), g.admissible(rng.uniform(0.5, 3, N))
    penalty, *constraints = formula(x)
    best = cp.Problem(cp.Minimize(penalty + metric @ (x - v) ** 2 / 2), constraints)
    best.solve(cp.CLARABEL)
    found = g.prox(v, 1 / metric)
    np.testing.assert_allclose(found, x.value, atol=1e-3)
    assert g.value(found) + metric @ (found - v) ** 2 / 2 == pytest.approx(best.value, rel=1e-6)
    single = g.prox(v.astype(np.float32), (1 / metric).astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, found, atol=1e-5)


@each
@quick
@given(vectors, vectors, metrics)
def test_prox_is_optimal_and_firmly_nonexpansive(name, v, w, metric):
    g = PENALTIES[name][0]
    metric = g.admissible(metric)
    x, y = g.prox(v, 1 / metric), g.prox(w, 1 / metric)
    assert metric @ (x - y) ** 2 <= metric @ ((x - y) * (v - w)) + 1e-9
    for other in (y, 0.999 * x + 0.001 * y):  # metric (v − x) is a subgradient at x
        assert g.value(other) >= g.value(x) + metric @ ((v - x) * (other - x)) - 1e-9
    assert np.isfinite(g.value(x))


@each
@quick
@given(vectors, st.floats(0.1, 10))
def test_moreau_identity(name, v, step):
    g = PENALTIES[name][0]
    x, p = g.prox(v, step), s.Conjugate(g).prox(v / step, 1 / step)
    np.testing.assert_allclose(x + step * p, v, atol=1e-9)
    # The identity defines most conjugate proxes, so check p by Fenchel's equality as well.
    assert g.value(x) + g.conjugate(p) == pytest.approx(x @ p, abs=1e-8)


@pytest.mark.parametrize("name", ["l1", "l1+", "l2", "sparse group", "fused", "fused+"])
@quick
@given(vectors)
def test_dual_norm_is_the_step_at_which_the_prox_vanishes(name, v):
    g = PENALTIES[name][0]
    t = g.dual_norm(v)
    assert not g.prox(v, 1.000001 * t + 1e-12).any()
    assert t == 0 or g.prox(v, 0.999999 * t).any()


def test_large_unsorted_tree_matches_plain_numpy():
    rng = np.random.default_rng(0)
    labels, v = rng.integers(0, 5000, 600_000), rng.normal(size=600_000)
    expected = np.maximum(v, 0)
    for level in (labels, labels // 50):
        norms, weights = np.sqrt(np.bincount(level, expected**2)), np.sqrt(np.bincount(level))
        expected *= np.maximum(1 - 0.3 * weights / norms, 0)[level]
    found = s.TreeNorm([labels // 50, labels], nonnegative=True).prox(v, 0.3)
    assert found.any()
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: s.L1(-1), "none negative"),
        (lambda: s.L1([1, np.nan]), "NaN"),
        (lambda: -1 * s.L1(), "not negative"),
        (lambda: s.GroupNorm([0.5, 1]), "integers"),
        (lambda: s.GroupNorm([0, 2], [1, 1]), "there are 2 weights"),
        (lambda: s.TreeNorm([[0, 1], [0, 0]]), "straddles"),
        (lambda: s.GroupNorm([0, 0]).prox(np.ones(2), np.array([1.0, 2])), "equal within a root"),
        (lambda: s.GroupNorm([0, 0]).prox(np.ones(3)), "cover 2 entries"),
        (lambda: s.L1(np.ones(3)).prox(np.ones(2)), "3 weights"),
        (lambda: s.Box(1, 0), "lower ≤ upper"),
        (lambda: s.Simplex(0), "positive"),
        (lambda: s.Conjugate(s.L0()), "convex"),
        (lambda: s.Graph([[0, 3]], 3), "from 0 to 2"),
        (lambda: s.OverlappingGroups([[0, -1]], 3), "from 0 to 2"),
        (lambda: s.L0().envelope(1, 2), "0 < μ < λ"),
    ],
)
def test_bad_terms_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_entropy_s_prox_is_wright_s_omega_over_its_whole_range():
    z = np.r_[-np.geomspace(1e-3, 600, 200), np.geomspace(1e-3, 1e12, 200)]
    found = Entropy.of(0, 1, np.ones(len(z))).prox(z)
    np.testing.assert_allclose(found, wrightomega(z), rtol=1e-7)
