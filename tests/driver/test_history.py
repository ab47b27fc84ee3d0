"""The records that kernels make, and the history of the error alone."""

import time

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from systems import normal, solve_quietly, stored_as, traced, uneven

import pykacz
from pykacz import GMBK, GRMK, RK, Cyclic
from pykacz._driver import history, kept_iterates
from pykacz._methods import METHODS


def with_solution(m, n, dtype=float, columns=()):
    A, _ = uneven(m, n, dtype, density=0.5)
    x = normal(np.random.default_rng(1), (n, *columns), dtype)
    return A, A @ x, x


@pytest.mark.parametrize("every", [1, 7, 256, 300])
@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("method", [RK(), Cyclic(), GRMK()], ids=repr)
def test_records_are_those_of_the_iterates(method, layout, every, backend, monkeypatch):
    """The run has several batches of steps, and slices that end anywhere within them."""
    monkeypatch.setattr(kept_iterates, "_MOST_ENTRIES", 37 * 150)
    monkeypatch.setattr(history, "_MOST_STEPS_WITH_ROWS", 401)
    A, b, x = with_solution(301, 150)
    rows, iterates = reference.walk(method, A, b, 650, rng=0)
    options = dict(rtol=0, maxiter=650, rng=0, x_true=x, report_every=every, backend=backend)
    full, brief = (
        pykacz.solve(stored_as(A, layout), b, method, history=kind, **options).history
        for kind in (True, "error")
    )
    due = sorted({*range(0, 650, every), 650})
    assert_array_equal(full.rows, rows)
    assert_allclose(full.residual_norm, np.linalg.norm(b - iterates[due] @ A.T, axis=1), 1e-9)
    for each in (full, brief):
        assert_array_equal(each.iteration, due)
        assert_allclose(each.error_norm, np.linalg.norm(iterates[due] - x, axis=1), 1e-9)
        assert (np.diff(each.time) >= 0).all()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("method", [RK(), GMBK()], ids=repr)
def test_records_of_a_damped_run(method, layout, dtype, backend):
    """Damping changes b as it goes, and a row of these few comes up many times in a batch."""
    (A, b, x), steps = with_solution(21, 9, dtype), 300 if method == RK() else 6
    iterates = reference.walk(method, np.hstack([A, 0.3 * np.eye(21)]), b, steps, rng=0)[1][:, :9]
    options = dict(rtol=0, maxiter=steps, rng=0, x_true=x, damp=0.3, backend=backend)
    found = pykacz.solve(stored_as(A, layout), b, method, history=True, **options).history
    assert_allclose(found.error_norm, np.linalg.norm(iterates - x, axis=1), 1e-9)
    assert_allclose(found.residual_norm, np.linalg.norm(b - iterates @ A.T, axis=1), 1e-9)


@pytest.mark.parametrize("columns", [(), (3,)], ids=["vector", "columns"])
@pytest.mark.parametrize("method", METHODS)
def test_the_error_alone(method, columns, backend):
    A, b, x = with_solution(60, 12, columns=columns)
    seen = []
    options = dict(rtol=0, maxiter=9, rng=0, x_true=x, report_every=2, backend=backend)
    plain = solve_quietly(A, b, method, callback=seen.append, **options)
    result = solve_quietly(A, b, method, history="error", **options)
    found, iterates = result.history, np.array([0 * x, *seen])
    assert_array_equal(result.x, plain.x)
    assert found.residual_norm is None
    assert found.rows is None
    assert found.iteration[-1] == result.iterations
    expected = np.linalg.norm(iterates - x, axis=1)
    assert_allclose(found.error_norm[: len(iterates)], expected, 1e-9, 1e-12)


def test_the_error_alone_needs_x_true_and_its_exact_name():
    with pytest.raises(ValueError, match="x_true"):
        pykacz.solve(np.eye(2), [1, 1], history="error")
    with pytest.raises(ValueError, match="True, False or 'error'"):
        pykacz.solve(np.eye(2), [1, 1], history="errors", x_true=[1, 1])


def test_theory_takes_the_errors_but_asks_for_the_rows():
    run = pykacz.solve(np.eye(2), [3, 4], "grmk", x_true=[3, 4], history="error")
    assert pykacz.theory.observed_rate(run)[0] == pytest.approx(9 / 25)
    with pytest.raises(ValueError, match="history=True"):
        pykacz.theory.step_factors(np.eye(2), run)


def test_the_clock_stands_still_for_the_residuals(backend, monkeypatch):
    norms = kept_iterates.KeptIterates.residual_norms
    monkeypatch.setattr(
        kept_iterates.KeptIterates, "residual_norms", lambda *args: time.sleep(0.1) or norms(*args)
    )
    A, b, _ = with_solution(60, 12)
    result = pykacz.solve(A, b, "rk", rtol=0, maxiter=50, history=True, backend=backend)
    assert result.history.time[-1] < result.elapsed - 0.1


def test_the_rows_take_little_more_memory_than_their_array():
    (A, b, _), steps = with_solution(60, 12), 3_000_000
    options = dict(rtol=0, maxiter=steps, report_every=steps, history=True, backend="compiled")
    result, peak = traced(lambda: pykacz.solve(A, b + 1, "cyclic", **options))
    assert len(result.history.rows) == steps
    assert peak < 1.3 * result.history.rows.nbytes
