"""A run that cannot converge ends soon and says why, and what it advises works."""

import re

import numpy as np
import pytest
from optimum import best_x, objective
from systems import distance, noisy, solve_quietly, uneven, with_spectrum

import pykacz
from pykacz import ConvergenceWarning, Status


def resumed(A, b, method, calls, **options):
    """The result of following the advice to go on from x, for as long as it is given."""
    result = solve_quietly(A, b, method, rng=0, **options)
    while (calls := calls - 1) and not result.converged and "x0=result.x" in result.message:
        result = solve_quietly(A, b, method, x0=result.x, rng=0, **options)
    return result


@pytest.mark.parametrize("maxiter", [3, 5, 12])
def test_short_calls_of_auto_arrive_on_noisy_rows_of_uneven_length(maxiter):
    A, b = uneven(2000, 50, spread=1)
    b = noisy(b, 0.05)
    first = solve_quietly(A, b, maxiter=maxiter)
    assert first.residual_norm <= 1.0001 * solve_quietly(A, b, "cgls", maxiter=2).residual_norm
    result = resumed(A, b, "auto", 30 // maxiter + 2, maxiter=maxiter)
    assert result.residual_norm <= 1.001 * objective(A, b, best_x(A, b))
    assert resumed(A, b, "auto", 30, maxiter=maxiter).converged


@pytest.mark.parametrize("damp", [0, 0.1])
@pytest.mark.parametrize("method", ["grmk", "gmbk", "rk", "cyclic", "skm", "cgls", "auto"])
def test_the_advice_at_maxiter_arrives(method, damp):
    A, b = uneven(30, 200, spread=0)
    result = resumed(A, b, method, 200, damp=damp, maxiter=5)
    if not result.converged:
        assert "x0" not in result.message
        assert "Raise maxiter" in result.message
        result = pykacz.solve(A, b, method, damp=damp, maxiter=10_000, rng=0)
    assert result.converged
    assert distance(result.x, A.T @ np.linalg.solve(A @ A.T + damp**2 * np.eye(30), b)) < 1e-4


@pytest.mark.parametrize("method", ["gmbk", "gdbk", "cyclic"])
def test_an_inconsistent_system_is_called_so_soon(method, shared):
    path = shared / "matrices" / "well1033.mat"
    A, b = pykacz.io.read_matrix(path), pykacz.io.read_vector(path)
    with pytest.warns(ConvergenceWarning, match="is inconsistent"):
        result = pykacz.solve(A, b, method, rng=0)
    assert result.status == Status.STALLED
    assert result.residual_norm <= np.linalg.norm(b) * (1 + 1e-12)
    assert method[-2:] != "bk" or result.iterations <= 512


def test_an_ill_conditioned_system_is_not_called_inconsistent():
    A, _ = with_spectrum(40, 10, np.repeat([1, 1e-9], 5))
    b = np.linalg.svd(A)[0][:, :10].sum(axis=1)
    result = solve_quietly(A, b, "cyclic", maxiter=20_000)
    assert (result.status, result.iterations) == (Status.MAX_ITER, 20_000)
    assert "is inconsistent" not in result.message


def test_a_run_with_its_own_maxiter_is_never_given_up_as_too_slow():
    """A sweep multiplies the error by cos²(10⁻⁶), so the residual all but stands still."""
    A, b = np.array([[1, 0], [1, 1e-6]]), np.array([0.0, 1])
    with pytest.warns(ConvergenceWarning, match="Raise maxiter"):
        result = pykacz.solve(A, b, "cyclic", maxiter=20_000)
    assert (result.status, result.iterations) == (Status.MAX_ITER, 20_000)


@pytest.mark.parametrize("method", ["auto", "cgls", "grmk", "gmbk", "rk", "cyclic"])
def test_the_undamped_x_true_of_a_damped_run_is_explained(method):
    A, b = uneven(200, 30, spread=0)
    options = {"damp": 3, "stop": "error", "rng": 0}
    with pytest.warns(ConvergenceWarning, match="Damping moves the solution"):
        result = pykacz.solve(A, b, method, x_true=best_x(A, b), **options)
    assert result.iterations < 200_000
    damped = best_x(A, b, 3)
    assert distance(pykacz.solve(A, b, method, x_true=damped, **options).x, damped) <= 1e-5


def test_the_advice_for_what_cgls_cannot_prove_works():
    X, b = uneven(100, 6, spread=0)
    A, b = X * np.logspace(0, 24, 6), noisy(b, 0.1)
    with pytest.warns(ConvergenceWarning, match="method='auto'"):
        pykacz.solve(A, b, "cgls")
    assert pykacz.solve(A, b).residual_norm == pytest.approx(objective(X, b, best_x(X, b)))


def test_a_scalar_b_for_one_row(backend):
    assert distance(pykacz.solve([[3.0, 4]], 25, backend=backend).x, [3, 4]) < 1e-12
    with pytest.raises(ValueError, match="b must have shape"):
        pykacz.solve(np.eye(2), 25, backend=backend)


def test_an_infinite_maxiter_is_no_limit():
    A, b = uneven(40, 12)
    assert distance(A @ pykacz.solve(A, b, "grmk", maxiter=np.inf, rng=0).x, b) <= 1e-5


@pytest.mark.parametrize(("m", "n", "noise"), [(1000, 20, 0.01), (400, 8, 1e-3), (800, 10, 0.05)])
def test_quantile_names_the_tolerance_that_noisy_rows_allow(m, n, noise, backend):
    A, clean = uneven(m, n, spread=0)
    b = noisy(clean, noise)
    b[::10] += 100
    with pytest.warns(ConvergenceWarning, match="If that is their noise"):
        stalled = pykacz.solve(A, b, "quantile", rng=0, backend=backend)
    rtol = float(re.search(r"rtol=(\S+)", stalled.message)[1])
    result = pykacz.solve(A, b, "quantile", rtol=rtol, rng=1, backend=backend)
    assert result.converged
    assert max(distance(each.x, best_x(A, clean)) for each in (stalled, result)) < 3 * noise


def rank_deficient_in_mixed_units():
    rng = np.random.default_rng(0)
    A = with_spectrum(300, 80, np.geomspace(1, 0.1, 50))[0] * np.geomspace(1, 100, 80)
    return A, A @ rng.standard_normal(80)


def test_a_run_cut_short_on_unit_columns_warns_that_resuming_loses_the_minimum_norm():
    A, b = rank_deficient_in_mixed_units()
    shortest, options = np.linalg.pinv(A, 1e-10) @ b, {"max_memory": 0, "rtol": 1e-9}
    cut = solve_quietly(A, b, "auto", maxiter=30, **options)
    assert "unit-columns" in cut.method
    assert "will not give the minimum-norm solution" in cut.message
    assert distance(pykacz.solve(A, b, x0=cut.x, **options).x, shortest) > 0.1

    # The message advises M=None.
    plain = resumed(A, b, "auto", 100, maxiter=300, M=None, **options)
    assert plain.converged
    assert distance(plain.x, shortest) < 1e-4
    assert "minimum-norm" not in solve_quietly(A, b, "auto", maxiter=30, M=None).message


def test_a_run_cut_short_while_it_shortens_x_does_not_blame_the_residual():
    A, b = rank_deficient_in_mixed_units()
    whole = pykacz.solve(A, b, max_memory=0)
    cut = solve_quietly(A, b, "auto", max_memory=0, maxiter=whole.iterations - 5)
    assert np.linalg.norm(b - A @ cut.x) <= 1e-5 * np.linalg.norm(b)
    assert "before x was brought to the minimum norm" in cut.message
