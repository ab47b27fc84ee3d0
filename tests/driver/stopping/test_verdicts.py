"""An answer called converged is right, by LAPACK and SciPy on unit columns."""

import numpy as np
import pytest
from optimum import assert_keeps_the_promise, best_x, draw_problem, objective
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr
from systems import distance, noisy, scattered, solve_quietly, uneven, with_spectrum

import pykacz
from pykacz import ConvergenceWarning, Status


def offset_columns(normal):
    A = 100 + normal((500, 10))
    return A, A @ np.linspace(0.5, 1.5, 10) + 0.1 * normal(500), {"damp": 1e-3}


def wide_from_afar(normal):
    return normal((50, 200)), normal(50), {"damp": 3e-3, "x0": np.ones(200)}


def mixed_units(normal):
    X = normal((2000, 10))
    return X * np.logspace(0, 8, 10), X.sum(axis=1) + 0.1 * normal(2000), {}


def mixed_units_with_damping(normal):
    A = np.column_stack([np.ones(178), (3 + normal((178, 13))) * np.logspace(-1, 3, 13)])
    return A, A[:, :5].sum(axis=1) + 0.3 * normal(178), {"damp": 1}


def near_twin_columns(normal):
    """b is their difference, of which the gradient shows nothing until it is down to 1e-9."""
    A, difference = normal((600, 30)), normal(600)
    A[:, 1] = A[:, 0] + 1e-9 * difference
    return A, A @ normal(30) + difference + 0.1 * normal(600), {}


def single_precision_and_faint_noise(normal):
    A = normal((2000, 100))
    return A.astype(np.float32), (A @ normal(100) + 2e-4 * normal(2000)).astype(np.float32), {}


def damped_from_the_null_space(normal):
    A = normal((40, 4)) @ normal((4, 12))
    return A, A @ normal(12), {"damp": 1e-4, "x0": 1e3 * normal(12)}


TRAPS = [
    *(offset_columns, wide_from_afar, mixed_units, mixed_units_with_damping),
    *(near_twin_columns, single_precision_and_faint_noise, damped_from_the_null_space),
]
every_trap = pytest.mark.parametrize("trap", TRAPS, ids=lambda trap: trap.__name__)


@every_trap
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array], ids=["dense", "csr"])
def test_auto_arrives_at_the_least_objective(trap, layout, backend):
    A, b, options = trap(np.random.default_rng(0).standard_normal)
    result, damp = pykacz.solve(layout(A), b, backend=backend, **options), options.get("damp", 0)
    assert result.status == (Status.CONVERGED if damp else Status.LEAST_SQUARES)
    assert objective(A, b, result.x, damp) <= 1.001 * objective(A, b, best_x(A, b, damp), damp)


@every_trap
@pytest.mark.parametrize("max_memory", [None, 0])
@pytest.mark.parametrize("method", ["auto", "cgls", "grmk", "gmbk", "rk"])
def test_no_method_claims_more_than_it_has(trap, method, max_memory):
    A, b, options = trap(np.random.default_rng(0).standard_normal)
    limit = 40 if method == "gmbk" else 1500
    result = solve_quietly(A, b, method, maxiter=limit, max_memory=max_memory, rng=0, **options)
    if method == "auto":  # the other methods may fail, if they say so
        assert result.converged, result.message
    assert_keeps_the_promise(result, A, b, options.get("damp", 0))


@pytest.mark.parametrize("method", ["auto", "cgls"])
def test_a_weak_direction_is_found_where_no_factor_fits(method):
    A, b = scattered(4000, 300, 6)
    twin = A[:, [0]].toarray()[:, 0]
    difference = np.random.default_rng(2).standard_normal(4000)
    A = sparse.hstack([A, (twin + 1e-8 * difference)[:, None]], format="csr")
    b = noisy(b, 0.05) + difference
    result = pykacz.solve(A, b, method, max_memory=0)
    assert result.residual_norm <= 1.001 * objective(A, b, best_x(A, b))


def test_a_column_in_a_tiny_unit_is_not_overlooked(backend):
    X, b = uneven(60, 4, spread=0)
    b, units = noisy(b, 0.01), np.array([1, 1, 1, 1e-30])
    result = pykacz.solve(X * units, b, backend=backend)
    assert result.status == Status.LEAST_SQUARES
    assert distance(result.x * units, best_x(X, b)) < 1e-8


def test_a_column_too_small_to_square_leaves_the_answer_unproven(backend):
    X, b = uneven(60, 4, spread=0)
    b = noisy(b, 0.01)
    with pytest.warns(ConvergenceWarning, match="without proof"):
        result = pykacz.solve(X * [1, 1, 1, 1e-170], b, backend=backend)
    assert result.status == Status.STALLED
    assert distance(result.x[:3], best_x(X[:, :3], b)) < 1e-8


@pytest.mark.parametrize("method", ["auto", "cgls"])
def test_a_tighter_rtol_tightens_the_promise(method, backend):
    A, b = with_spectrum(80, 20, np.geomspace(1, 1e-4, 20))
    b = noisy(b, 0.1)
    found = pykacz.solve(A, b, method, rtol=1e-9, backend=backend).residual_norm
    assert found <= (1 + 1e-7) * objective(A, b, best_x(A, b))


@pytest.mark.parametrize("shape", [(200, 30), (2000, 100), (6000, 300)])
def test_a_well_conditioned_proof_takes_no_iterations(shape):
    A, b = uneven(*shape, spread=0)
    b = noisy(b, 0.1)
    result = pykacz.solve(A, b, "cgls")
    assert result.status == Status.LEAST_SQUARES
    assert result.iterations <= lsqr(A, b, atol=1e-6, btol=0)[2] + 2


@pytest.mark.parametrize("start", range(0, 400, 100))
def test_drawn_problems(start, backend):
    arrived = []
    for seed in range(start, start + (100 if backend == "compiled" else 25)):
        A, b, damp, bounds, x0, is_easy = draw_problem(seed)
        given = sparse.csr_array(A) if seed % 3 == 0 else A
        options = {"damp": damp, "bounds": bounds, "x0": x0, "maxiter": 1200, "backend": backend}
        for method in ["auto"] if bounds or backend == "python" else ["auto", "cgls"]:
            result = solve_quietly(given, b, method, **options)
            assert_keeps_the_promise(result, A, b, damp, bounds)
            assert result.converged or not is_easy, (seed, result.message)
            arrived += [result.converged] * (method == "auto")
    assert np.mean(arrived) > 0.9


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array], ids=["dense", "csr"])
@pytest.mark.parametrize("seed", range(4))
def test_one_row_does_not_outvote_many(layout, seed, backend):
    A, x = np.tile(np.eye(5), (200, 1)), np.arange(1.0, 6)
    b = A @ x
    b[4] = 0
    result = solve_quietly(layout(A), b, "quantile", maxiter=1100, rng=seed, backend=backend)
    np.testing.assert_allclose(result.x[:4], x[:4])
    # From x = 0, the last unknown fits the wrong row, and whether it escapes depends on the draws.
    assert result.converged == np.allclose(result.x, x, atol=1e-3)


@pytest.mark.parametrize(("wrong", "is_majority"), [(1, True), (3, True), (4, False), (7, False)])
def test_quantile_accepts_only_what_most_rows_say(wrong, is_majority):
    """Eight rows see the last unknown, and gross errors elsewhere must not hide their vote."""
    A, x = np.tile(np.eye(12), (8, 1)), np.ones(12)
    b = A @ x
    b[11::12][:wrong], b[0] = 2, 1e6
    assert solve_quietly(A, b, "quantile", x0=x, maxiter=0).converged == is_majority


def test_rows_that_x_needs_are_not_outliers():
    with pytest.warns(ConvergenceWarning, match="not outliers = 1,"):
        assert not pykacz.solve(
            linalg.block_diag(np.ones((30, 1)), 1), np.ones(31), "quantile", x0=[1, 0], maxiter=0
        ).converged
