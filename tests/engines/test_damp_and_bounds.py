"""Damping against the stacked least-squares problem, and bounds against SciPy's lsq_linear."""

import numpy as np
import pytest
from reference import damped_solution
from scipy import optimize
from systems import (
    GREEDY,
    LEAST_SQUARES,
    METHODS,
    SWEEPS,
    distance,
    noisy,
    normal,
    residual_norm,
    solve_quietly,
    stored_as,
    uneven,
    with_spectrum,
)

import pykacz
from pykacz import GMBK, ConvergenceWarning, Status

DAMPED = [*GREEDY, *SWEEPS, *LEAST_SQUARES, GMBK(update="average")]
BOUNDED = ["auto", *SWEEPS]


@pytest.mark.parametrize("method", DAMPED, ids=str)
@pytest.mark.parametrize("start", [None, 10], ids=["cold", "warm"])
@pytest.mark.parametrize(
    ("shape", "dtype", "layout"), [((14, 6), float, "csr32"), ((6, 14), complex, "dense")]
)
def test_damped_solution_from_any_start(shape, dtype, layout, start, method, backend):
    A, b = uneven(*shape, dtype, spread=0.2)
    b = noisy(b, 0.3)
    A[2] = 0
    x0 = start and start * normal(np.random.default_rng(2), shape[1], dtype)
    result = pykacz.solve(
        stored_as(A, layout), b, method, damp=2.5, x0=x0, rtol=1e-8, rng=0, backend=backend
    )
    assert result.status == Status.CONVERGED
    assert distance(result.x, damped_solution(A, b, 2.5)) < 1e-6
    assert result.residual_norm == pytest.approx(residual_norm(A, b, result.x))


@pytest.mark.parametrize("method", ["auto", "cgls", "grmk", "gmbk", "cyclic"])
@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_damp_scales_with_the_matrix(method, scale, backend):
    A, b = uneven(8, 5)
    result = pykacz.solve(A * scale, b * scale, method, damp=2 * scale, rng=0, backend=backend)
    assert distance(result.x, damped_solution(A, b, 2)) < 1e-3


@pytest.mark.parametrize("method", LEAST_SQUARES)
@pytest.mark.parametrize("damp", [1e-6, 1e-2, 1e8])
def test_light_and_heavy_damping(method, damp, backend):
    A, b = with_spectrum(30, 12, np.geomspace(1, 1e-2, 12))
    b = noisy(b, 0.1)
    result = pykacz.solve(A, b, method, damp=damp, rtol=1e-12, backend=backend)
    expected = np.linalg.solve(A.T @ A + damp**2 * np.eye(12), A.T @ b)
    assert distance(result.x, expected) < 1e-7


@pytest.mark.parametrize("method", ["auto", "cgls", "grmk", "gmbk", "cyclic"])
def test_damped_solution_is_zero_if_b_is_orthogonal_to_the_range(method, backend):
    A = [[1.0, 2], [1, 2]]
    result = pykacz.solve(A, [1, -1], method, damp=1, x0=[3, 1], rng=0, backend=backend)
    assert result.converged
    np.testing.assert_allclose(result.x, 0, atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "grmk", "cyclic"])
def test_history_of_a_damped_run_has_the_undamped_residual(method, backend):
    (A, b), seen = uneven(14, 6), []
    result = pykacz.solve(
        A, b, method, damp=3, rng=0, history=True, callback=seen.append, backend=backend
    )
    expected = [residual_norm(A, b, x) for x in [np.zeros(6), *seen]]
    np.testing.assert_allclose(result.history.residual_norm, expected)


def bounded_solution(A, b, bounds, damp=0):
    n = A.shape[1]
    stacked = np.vstack([A, damp * np.eye(n)]), np.append(b, np.zeros(n))
    return optimize.lsq_linear(*stacked, bounds, method="bvls", tol=1e-14).x


def assert_within(x, lower, upper):
    assert (lower <= x).all()
    assert (x <= upper).all()


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("damp", [0, 2])
@pytest.mark.parametrize("spread", [0.3, 2])
@pytest.mark.parametrize(
    "bounds", [(0, np.inf), (-0.5, 0.5), (1, 2), (-np.inf, np.linspace(-1, 1, 15))], ids=range(4)
)
def test_auto_finds_the_bounded_least_squares_solution(bounds, spread, damp, layout, backend):
    A, b = uneven(60, 15, spread=spread)
    b, seen = noisy(b, 0.1), []
    options = dict(damp=damp, rtol=1e-10, callback=seen.append, backend=backend)
    result = pykacz.solve(stored_as(A, layout), b, bounds=bounds, **options)
    assert result.converged
    assert_within(np.array([*seen, result.x]), *bounds)
    assert distance(result.x, bounded_solution(A, b, bounds, damp)) < 1e-5


@pytest.mark.parametrize("level", [0, 0.05])
def test_bounds_on_a_system_large_enough_for_sweeps(level):
    A, _ = uneven(6000, 60, spread=0)
    b = noisy(A @ np.maximum(np.sin(range(60)), 0), level)
    result = pykacz.solve(A, b, bounds=(0, None), M=None, rtol=1e-9, workers=2, backend="compiled")
    assert "sweeps" in result.method
    assert distance(result.x, optimize.nnls(A, b)[0]) < 1e-6


def test_bounds_on_an_ill_conditioned_system(backend):
    A, b = with_spectrum(50, 20, np.geomspace(1, 1e-3, 20))
    b = noisy(b, 0.01)
    result = pykacz.solve(A, b, bounds=(0, None), rtol=1e-8, backend=backend)
    assert result.residual_norm == pytest.approx(optimize.nnls(A, b)[1], rel=1e-6)


@pytest.mark.parametrize("method", BOUNDED)
@pytest.mark.parametrize("layout", ["dense", "csr32"])
def test_feasible_system_is_solved_within_the_bounds(method, layout, backend):
    A, _ = uneven(6, 20, density=0.6, spread=0.2)
    b, seen = A @ np.linspace(0.1, 0.9, 20), []
    options = dict(x0=np.linspace(-5, 5, 20), rng=0, callback=seen.append, backend=backend)
    result = pykacz.solve(stored_as(A, layout), b, method, bounds=(0, 1), **options)
    assert distance(A @ result.x, b) <= 1e-5
    assert_within(np.array([*seen, result.x]), 0, 1)


@pytest.mark.parametrize("method", SWEEPS)
@pytest.mark.parametrize("level", [0, 0.05], ids=["infeasible", "noisy"])
def test_bounded_sweeps_end_by_themselves(method, level, backend):
    A, b = uneven(40, 6)
    b = noisy(A @ np.ones(6), level) if level else A @ np.array([1, 1, 1, 1, 1, -1])
    with pytest.warns(ConvergenceWarning, match="'auto'"):
        result = pykacz.solve(A, b, method, bounds=(0, None), rng=0, backend=backend)
    assert result.status == Status.STALLED
    assert result.x.min() >= 0
    assert result.residual_norm < np.linalg.norm(b)


@pytest.mark.parametrize("method", [*BOUNDED, "quantile"])
@pytest.mark.parametrize("maxiter", [0, 1, 50])
def test_float32_x_lies_within_float64_bounds_however_the_run_ends(method, maxiter, backend):
    A, b = uneven(30, 8, np.float32)
    x = solve_quietly(A, b, method, bounds=(0.1, 0.7), maxiter=maxiter, rng=0, backend=backend).x
    assert x.dtype == np.float32
    assert_within(x.astype(float), 0.1, 0.7)


@pytest.mark.parametrize(
    ("bounds", "x"),
    [
        ((None, None), [-1, 2, 3]),
        ((-np.inf, np.inf), [-1, 2, 3]),
        ([0, None], [0, 2, 3]),
        ((None, [0, 1, 5]), [-1, 1, 3]),
        ((2.5, 2.5), [2.5, 2.5, 2.5]),
        (optimize.Bounds(0, 2.5), [0, 2, 2.5]),
    ],
    ids=str,
)
def test_forms_of_bounds(bounds, x, backend):
    np.testing.assert_allclose(
        pykacz.solve(np.eye(3), [-1, 2, 3], bounds=bounds, backend=backend).x, x
    )


def test_bounds_with_zero_b_and_several_columns(backend):
    B = np.array([[0.0, 5], [0, -5]])
    result = pykacz.solve(np.eye(2), B, bounds=([1, -2], 3), backend=backend)
    np.testing.assert_allclose(result.x, [[1, 3], [0, -2]])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((name, {"bounds": (0, 1)}) for name in METHODS if name not in [*BOUNDED, "quantile"]),
        ("quantile", {"damp": 1}),
    ],
    ids=str,
)
def test_unsupported_combination_names_a_supported_one(method, options):
    with pytest.raises(ValueError, match=f"{method}.*{next(iter(options))}.*'auto'"):
        pykacz.solve(np.eye(2), [1, 1], method, **options)
