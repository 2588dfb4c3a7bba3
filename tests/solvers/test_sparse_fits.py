"""The filter's algorithms and terms, through `minimize`, on plain matrices."""

import gc
import weakref
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from scipy.optimize import nnls

from connectofilter import solvers as s

FORMS = [np.asarray, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator]
RNG = np.random.default_rng(0)
A, LABELS = RNG.normal(size=(30, 12)), RNG.permutation(12) // 2 * 2  # unsorted, with gaps
Y = A @ (LABELS % 3 == 0) + RNG.normal(0, 0.3, 30)
PRICES = RNG.uniform(0.5, 2, 11)
DATA, COUNT = s.LeastSquares(A, Y), s.GroupL0(LABELS, PRICES, nonnegative=True)


@pytest.mark.parametrize("form", FORMS)
def test_screening_reaches_the_optimum_of_nnls(form):
    rng = np.random.default_rng(0)
    a = rng.random((60, 100))
    y = a[:, :5].sum(axis=1) + rng.normal(0, 0.1, 60)
    terms = s.LeastSquares(form(a), y) + s.NonNegative()
    result = s.minimize(terms, solver="screened-fista", tol=1e-9)
    assert result.converged and result.iterations > 60 and (result.x > 0).mean() < 0.5
    np.testing.assert_allclose(result.x, nnls(a, y)[0], atol=1e-4)


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("depth", [0, 1, 2])
def test_screening_reaches_the_optimum_of_cvxpy_under_a_norm(depth, warm):
    rng = np.random.default_rng(depth)
    a, weights = rng.normal(0.5, size=(60, 120)), rng.uniform(4, 12, 120)
    y = a[:, :8].sum(axis=1) + rng.normal(0, 0.3, 60)
    levels, x = [np.arange(120) // 12, np.arange(120) // 3][:depth], cp.Variable(120, nonneg=True)
    norm, cost = s.L1(weights, nonnegative=True), weights @ x
    if depth:
        norm = s.TreeNorm(levels, [30 / depth] * depth, nonnegative=True)
        cost = sum(
            30 / depth * cp.norm(x[level == g]) for level in levels for g in np.unique(level)
        )
    best = cp.Problem(cp.Minimize(cp.sum_squares(a @ x - y) / 2 + cost)).solve()
    sizes = []

    def restrict(keep):
        sizes.append(keep.sum())
        return s.LeastSquares(a[:, keep], y), np.square(a[:, keep]).sum(axis=0)

    wrong = np.arange(120) >= 110 if warm else None
    result = s.screened_fista(s.LeastSquares(a, y), norm, x0=wrong, restrict=restrict, tol=1e-7)
    assert result.converged and result.criterion == "duality gap" and 0 < sizes[-1] < 60
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert all(check.objective - check.gap <= best * (1 + 1e-7) for check in result.history)


@pytest.mark.parametrize("check_every", [1, 2, 7])
@pytest.mark.parametrize("seed", range(3))
def test_screening_reaches_the_optimum_of_cvxpy_under_a_prior(seed, check_every):
    rng = np.random.default_rng(seed)
    a, x = rng.normal(0.5, size=(60, 150)), cp.Variable(150, nonneg=True)
    y = a[:, :8].sum(axis=1) + rng.normal(0, 0.3, 60)
    price, pull, centre = rng.uniform([[4], [0], [0]], [[12], [1], [1]], (3, 150))
    cost = cp.sum_squares(a @ x - y) / 2 + price @ x + pull @ cp.square(x - centre) / 2
    best = cp.Problem(cp.Minimize(cost)).solve()
    terms, sizes = s.LeastSquares(a, y) + s.Anchored(price, pull, centre, 0 * pull), []

    def restrict(keep):
        sizes.append(keep.sum())
        return s.LeastSquares(a[:, keep], y), np.ones(keep.sum())

    def true_objective(check, x):
        assert check.objective == pytest.approx(terms.value(x))

    options = {"tol": 1e-9, "check_every": check_every, "callback": true_objective}
    result = s.screened_fista(terms, restrict=restrict, **options)
    assert result.converged and 0 < sizes[-1] <= 45
    assert result.objective == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(result.x, x.value, atol=1e-3)


@pytest.mark.parametrize("solver", ["fista", "screened-fista"])
def test_a_solve_lets_go_of_its_operator_at_once(solver):
    data = s.LeastSquares(A, Y)
    operator = weakref.ref(data.operator)
    gc.disable()
    try:
        s.minimize(data, s.NonNegative(), solver=solver)
        del data
        assert operator() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("ridge", [0, 4])
def test_exchange_finds_the_best_of_all_subsets(form, ridge):
    a, y = np.vstack([A, ridge**0.5 * np.eye(12)]), np.append(Y, np.zeros(12))
    subsets = map(np.array, product((0, 1), repeat=6))
    best = min(nnls(a * on[LABELS // 2], y)[1] ** 2 / 2 + PRICES[::2] @ on for on in subsets)
    terms = s.LeastSquares(form(A), Y) + COUNT + s.Ridge(ridge)
    result = s.minimize(terms, solver="exchange")
    assert result.converged and result.objective == pytest.approx(terms.value(result.x))
    assert result.objective == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("price", [0, 1])
def test_exchange_thresholds_when_the_operator_is_the_identity(price):
    b = np.array([3, 1, -2, 1.5])
    result = s.exchange(s.LeastSquares(None, b), s.L0(price), s.NonNegative())
    np.testing.assert_allclose(result.x, b * (b > (2 * price) ** 0.5), atol=0.03)


def test_exchange_holds_the_other_columns():
    start, columns = np.full(12, 0.1), np.flatnonzero(LABELS == 6)
    x = s.exchange(DATA, COUNT, x0=start, columns=columns).x
    assert np.array_equal(np.flatnonzero(x != start), columns)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: s.screened_fista(DATA, s.L1()), "one norm with x ≥ 0, not L1"),
        (lambda: s.screened_fista(DATA, s.Anchored(*np.ones((4, 12)))), "not Anchored"),
        (lambda: s.exchange(DATA, s.L0()), "x ≥ 0"),
        (lambda: s.exchange(DATA, s.GroupL0(LABELS - 1, 1, True)), "every unknown in a group"),
        (lambda: s.exchange(s.Logistic(A, Y > 0), COUNT), "least squares, not Logistic"),
        (lambda: s.exchange(DATA, COUNT, columns=[0]), "whole groups"),
        (lambda: s.exchange(DATA, COUNT, search=s.GroupSearch(A.T @ A, LABELS)), "other groups"),
        (lambda: s.exchange(s.LeastSquares(None, np.ones(9000)), s.L0(1, True)), "at most 8192"),
        (lambda: s.Anchored([1, 1], [1, 1], [0, 0], [0]), "one length"),
        (lambda: s.Anchored([1], [-1], [0], [0]), "pull must not be negative"),
        (lambda: s.ConeLoss(np.ones((2, 5)), np.ones((1, 5)), [[0], [0]]), "multiple of 16"),
    ],
)
def test_bad_calls_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
