"""Ordinary problems whose structure misleads a solver that has seen only random matrices."""

import functools

import numpy as np
import pytest
from designs import differences, hills, indicators, interpolator
from numpy.linalg import norm
from numpy.random import default_rng
from optimum import best_x
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from systems import dense, distance, noisy, stored_as

import pykacz

LAYOUTS = ["dense", "csr32"]
# The last two keep auto iterating, as it does on a matrix that is too large to factor.
PLANS = {"default": {}, "no memory": {"max_memory": 0}, "no M": {"M": None}}
each_layout = pytest.mark.parametrize("layout", LAYOUTS)
each_plan = pytest.mark.parametrize("plan", PLANS)
each_bounding = pytest.mark.parametrize("is_bounded", [False, True], ids=["free", "bounded"])


@pytest.fixture
def solve(backend):
    return functools.partial(pykacz.solve, backend=backend)


def assert_fits_best(result, A, b, weights=1.0):
    """Against LAPACK on unit columns, without the directions that rounding may hide."""
    roots = np.sqrt(weights) * np.ones(len(b))
    K, c = roots[:, None] * A, roots * b
    lengths = norm(K, axis=0)
    x = np.linalg.lstsq(K / lengths, c, 1e-15 * max(K.shape))[0] / lengths
    found, least = (norm(c - K.astype(np.longdouble) @ each) for each in (result.x, x))
    assert result.converged
    assert found <= 1.001 * least, result.plan


@each_layout
@pytest.mark.parametrize(("m", "n", "seed"), [(80, 34, 0), (120, 25, 1), (60, 40, 2)])
def test_decays_with_very_uneven_weights(m, n, seed, layout, solve):
    rng = default_rng(seed)
    A = np.exp(-np.outer(np.linspace(0.02, 4, m), np.geomspace(0.1, 1e3, n)))
    b, weights = A @ hills(n) + rng.normal(0, 0.1, m), np.exp(rng.normal(0, 3, m))
    assert_fits_best(solve(stored_as(A, layout), b, row_weights=weights), A, b, weights)


@each_layout
@pytest.mark.parametrize(("m", "groups", "seed"), [(300, 2, 7), (150, 3, 8), (1000, 4, 9)])
def test_a_cubic_in_years_with_a_term_for_each_group(m, groups, seed, layout, solve):
    rng = default_rng(seed)
    years = rng.integers(1985, 2025, m).astype(float)
    members = dense(indicators(rng.integers(groups, size=m), groups))
    A = np.c_[years[:, None] ** np.arange(4), members * years[:, None] ** 3]
    b = np.cos(years / 7) + rng.normal(0, 0.1, m)
    assert_fits_best(solve(stored_as(A, layout), b), A, b)


def comparisons(n, spread, seed):
    """A connected graph, so the constants are its null space. Some nodes are trusted far more."""
    rng = default_rng(seed)
    heads = np.r_[np.arange(1, n), rng.integers(n, size=3 * n)]
    tails = np.r_[np.arange(n - 1), rng.integers(n, size=3 * n)]
    A, trust = indicators(heads, n) - indicators(tails, n), np.exp(rng.normal(0, spread, n))
    b = A @ rng.normal(size=n) + rng.normal(0, 0.1, len(heads))
    return A, b, np.minimum(trust[heads], trust[tails]) ** 2


@pytest.mark.parametrize(
    ("n", "spread", "plan"),
    [
        (100, 3, "default"),
        (1500, 3, "default"),
        (600, 4, "default"),
        (300, 2, "no memory"),
        (300, 3, "no memory"),
        (1000, 2.5, "no memory"),
    ],
)
def test_the_least_norm_on_a_graph_with_very_uneven_weights(n, spread, plan, solve):
    A, b, weights = comparisons(n, spread, seed=n)
    result = solve(A, b, row_weights=weights, **PLANS[plan])
    assert result.converged
    assert abs(result.x.sum()) < 1e-3 * n**0.5 * norm(result.x), result.plan
    if n <= 300:
        assert_fits_best(result, dense(A), b, weights)


@each_layout
@pytest.mark.parametrize("seed", range(3))
def test_the_least_norm_of_two_sets_of_dummies_after_unit_columns(seed, layout, solve):
    rng = default_rng(seed)
    first, second = rng.integers(40, size=900), rng.integers(15, size=900)
    A = np.c_[dense(indicators(first, 40)), dense(indicators(second, 15))]
    b, weights = noisy(A @ rng.normal(size=55), 0.1), np.exp(rng.normal(0, 5, 40))[first]
    result = solve(stored_as(A, layout), b, row_weights=weights, max_memory=0)
    assert "unit-columns" in result.method
    assert_fits_best(result, A, b, weights)
    assert abs(result.x[:40].sum() - result.x[40:].sum()) < 1e-3 * 55**0.5 * norm(result.x)


@each_layout
@pytest.mark.parametrize(("n", "step"), [(76, 2), (60, 2), (120, 3)])
def test_the_least_norm_of_a_wide_heat_equation(n, step, layout, solve):
    t = np.arange(0.5, n) / n
    kernel = np.exp(-0.25 / t) / np.sqrt(4 * np.pi * t**3) / n
    A = linalg.toeplitz(kernel, np.zeros(n))[::step]
    b = noisy(A @ hills(n), 0.01)
    result, x = solve(stored_as(A, layout), b), np.linalg.lstsq(A, b, None)[0]
    assert result.converged
    assert norm(b - A @ result.x) <= max(1.001 * norm(b - A @ x), 1e-5 * norm(b))
    assert norm(result.x) < 1.01 * norm(x)


def assert_finds(result, expected, part=slice(None), share=0.01):
    assert result.converged
    assert distance(result.x[part], expected[part]) < share, result.plan


@each_plan
@each_bounding
@pytest.mark.parametrize(
    ("m", "n", "mean", "layout"),
    [(2000, 5, 1e7, "dense"), (1500, 150, 1e8, "dense"), (3000, 60, 1e6, "csr32")],
)
def test_a_large_mean_does_not_hide_the_slopes(m, n, mean, layout, is_bounded, plan, solve):
    rng = default_rng(n)
    X = rng.normal(size=(m, n)) * (layout == "dense" or rng.random((m, n)) < 0.1)
    A, y = np.c_[np.ones(m), X], X @ np.linspace(-1, 4, n) + rng.normal(size=m)
    lower = np.r_[-np.inf, np.zeros(n)]
    bounds = (lower, np.inf) if is_bounded else None
    result = solve(stored_as(A, layout), mean + y, bounds=bounds, **PLANS[plan])
    assert_finds(result, best_x(A, y, bounds=bounds), slice(1, None))


@each_plan
@each_bounding
@pytest.mark.parametrize(
    ("m", "groups", "n", "spread", "layout"),
    [(500, 9, 40, 0, "dense"), (3000, 80, 6, 0.5, "csr32")],
)
def test_large_group_means_do_not_hide_the_slopes(
    m, groups, n, spread, layout, is_bounded, plan, solve
):
    rng = default_rng(groups)
    members, X = dense(indicators(np.arange(m) % groups, groups)), rng.normal(size=(m, n))
    A, y = np.c_[members, X], X @ np.linspace(-1, 4, n) + rng.normal(size=m)
    b, roots = y + members @ rng.uniform(1e6, 1e8, groups), rng.lognormal(0, spread, m)
    bounds = (np.r_[np.full(groups, -np.inf), np.zeros(n)], np.inf) if is_bounded else None
    options = dict(row_weights=roots**2 if spread else None, bounds=bounds, **PLANS[plan])
    expected = best_x(roots[:, None] * A, roots * y, bounds=bounds)
    assert_finds(solve(stored_as(A, layout), b, **options), expected, slice(groups, None))


@each_plan
@each_bounding
@pytest.mark.parametrize(("m", "sensors", "layout"), [(500, 2, "dense"), (4000, 40, "csr32")])
def test_unix_time_does_not_hide_the_drift_of_a_clock(m, sensors, layout, is_bounded, plan, solve):
    """The clock shows the time since its start, a drift, and an effect of each sensor's reading."""
    rng = default_rng(m)
    elapsed, X = np.linspace(0, 86400, m), rng.normal(size=(m, sensors))
    A = np.c_[np.ones(m), elapsed, X]
    lag = 2e-5 * elapsed + X @ np.linspace(-0.1, 0.5, sensors) + rng.normal(0, 0.01, m)
    bounds = (np.r_[-np.inf, -np.inf, np.zeros(sensors)], np.inf) if is_bounded else None
    result = solve(stored_as(A, layout), 1.7e9 + elapsed + lag, bounds=bounds, **PLANS[plan])
    expected = best_x(A, lag, bounds=bounds)
    assert_finds(result, expected, slice(2, None))
    assert result.x[1] - 1 == pytest.approx(expected[1], rel=0.01)


@each_plan
@each_bounding
@pytest.mark.parametrize(
    ("m", "n", "weight", "layout"),
    [(200, 5, 1e12, "dense"), (500, 50, 1e10, "csr32"), (600, 30, 1e14, "dense")],
)
@pytest.mark.parametrize("as_weight", [True, False], ids=["weighted", "scaled"])
def test_shares_that_sum_to_one(m, n, weight, layout, as_weight, is_bounded, plan, solve):
    rng = default_rng(n)
    X, shares = rng.normal(size=(m, n)), rng.dirichlet(np.ones(n)) * (np.arange(n) % 4 > 0)
    shares /= shares.sum()
    A, b = np.r_[X, np.ones((1, n))], np.r_[noisy(X @ shares, 0.01), 1]
    weights, bounds = np.r_[np.ones(m), weight], (0, np.inf) if is_bounded else None
    K, c = A * weights[:, None] ** 0.5, b * weights**0.5
    given = (A, b, weights) if as_weight else (K, c, None)
    options = dict(row_weights=given[2], bounds=bounds, **PLANS[plan])
    assert_finds(solve(stored_as(given[0], layout), given[1], **options), shares, share=0.02)


@each_plan
@each_bounding
@pytest.mark.parametrize(("n", "penalty", "layout"), [(40, 1e8, "dense"), (120, 1e6, "csr32")])
def test_boundary_conditions_by_penalty(n, penalty, layout, is_bounded, plan, solve):
    """Heat flows along a rod whose ends are held at 1 and 2, and leaks away on the way."""
    A = 0.2 * np.eye(n) + dense(differences(n).T @ differences(n))
    b = hills(n)
    A[[0, -1], [0, -1]] += penalty
    b[[0, -1]] += penalty * np.array([1, 2])
    bounds = (0, None) if is_bounded else None
    result = solve(stored_as(A, layout), b, bounds=bounds, **PLANS[plan])
    assert_finds(result, np.linalg.solve(A, b))


@pytest.mark.parametrize(
    ("n", "order", "weight"),
    [
        (1000, 2, 1e12),
        (1000, 3, 1e13),
        (7000, 2, 1e13),
        (7000, 3, 1e12),
        (20_000, 2, 1e14),
        (100_000, 3, 1e12),
    ],
)
def test_stiff_whittaker_smoothing(n, order, weight, solve):
    y, L = noisy(1 + hills(n), 0.02), weight**0.5 * differences(n, order)
    identity = sparse.eye_array(n, format="csr")
    # The saddle-point system does not square L, as the normal equations would.
    saddle = sparse.bmat([[identity, L.T], [L, -sparse.eye_array(n - order)]], "csc")
    expected = splu(saddle).solve(np.r_[y, np.zeros(n - order)])[:n]
    result = solve(identity, y, damp=L, maxiter=2000)
    assert_finds(result, expected, share=1e-3)


@pytest.mark.parametrize(
    ("m", "n", "density", "layout"),
    [
        (220, 110, 1, "dense"),
        (500, 40, 1, "dense"),
        (300, 100, 1, "csr32"),
        (1500, 200, 0.05, "csr32"),
        (600, 120, 0.2, "dense"),
    ],
)
@each_bounding
def test_the_noise_stop_does_not_underfit_mixed_units(m, n, density, layout, is_bounded, solve):
    rng = default_rng(m)
    X = np.ceil(rng.lognormal(2, 1, (m, n))) * (rng.random((m, n)) < density)
    A = X * 10 ** rng.uniform(-4, 4, n)
    clean, bounds = A @ (rng.random(n) / A.max(axis=0)), (0, np.inf) if is_bounded else None
    b = noisy(clean, 0.01)
    result = solve(stored_as(A, layout), b, stop="noise", bounds=bounds)
    assert result.converged
    assert norm(A @ result.x - clean) <= 2 * norm(A @ best_x(A, b, bounds=bounds) - clean)


@pytest.mark.parametrize(("n", "rows", "ratio"), [(4000, 1500, 2.15), (2000, 300, 1 / 3)])
def test_a_collinear_pair_beside_a_sparse_matrix(n, rows, ratio, solve):
    S = interpolator(n, 80)
    A = sparse.block_diag([S, np.outer(np.ones(rows), [1, ratio])], "csr")
    b = np.cos(np.arange(A.shape[0]))
    top, bottom = np.split(b, [S.shape[0]])
    smooth = splu(sparse.csc_array(S.T @ S)).solve(S.T @ top)
    result = solve(A, b)
    assert result.converged
    assert result.residual_norm <= 1.001 * norm(np.r_[top - S @ smooth, bottom - bottom.mean()])
    assert abs(result.x[-1] - ratio * result.x[-2]) < 1e-4 * norm(result.x)


def test_vibrobox(shared):
    A = pykacz.io.read_matrix(shared / "real" / "vibrobox.mat")
    b = A @ default_rng(1).normal(size=A.shape[1])
    result = pykacz.solve(A, b, backend="compiled")
    assert result.converged
    assert norm(b - A @ result.x) <= 1e-5 * norm(b)
