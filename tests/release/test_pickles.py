"""Pickles that the release wrote load whole and work. `write_pickles.py` says what they hold."""

import copy
import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pykacz

A = np.array([[3.0, 1, 0], [1, -4, 1], [0, 2, 5], [2, 0, -1], [1, 1, 1], [-1, 3, 0]])
X = np.array([[1.0, 2], [-2, 0.5], [3, -1]])
B = A @ X
b, x = B[:, 0], X[:, 0]
ROW_VALUES = [0.1, 0.2, 0.3, 0.2, 0.1, 0.3]
ORDER = [5, 0, 3, 1, 4, 2]
DAMPED = np.linalg.solve(A.T @ A + 4 * np.eye(3), A.T @ b)

METHODS = {
    "Auto": pykacz.Auto(),
    "CGLS": pykacz.CGLS(),
    "GRMK": pykacz.GRMK(),
    "GRK": pykacz.GRK(),
    "Motzkin": pykacz.Motzkin(),
    "MaxDistance": pykacz.MaxDistance(),
    "GMBK": pykacz.GMBK(),
    "GDBK": pykacz.GDBK(),
    "GBK": pykacz.GBK(),
    "Cyclic": pykacz.Cyclic(),
    "RK": pykacz.RK(),
    "SKM": pykacz.SKM(),
    "Quantile": pykacz.Quantile(),
    "GRMK theta": pykacz.GRMK(0.25),
    "GRK theta": pykacz.GRK(0.75),
    "GMBK weights": pykacz.GMBK(0.25, 0.4, "average", ROW_VALUES),
    "GDBK uniform": pykacz.GDBK(0.75, "average", "uniform"),
    "GBK weights": pykacz.GBK(0.3, "average", ROW_VALUES),
    "Cyclic order": pykacz.Cyclic(ORDER, 1.25),
    "Cyclic shuffle": pykacz.Cyclic("shuffle"),
    "RK p": pykacz.RK(ROW_VALUES, 0.75),
    "SKM sample": pykacz.SKM(3),
    "Quantile q": pykacz.Quantile(0.9, 5),
}


def load(kind, name):
    return pickle.loads((Path(__file__).parent / "pickles" / f"{kind}.pickle").read_bytes())[name]


@pytest.mark.parametrize("name", METHODS)
def test_method_equals_a_new_one(name):
    old, new = load("methods", name), METHODS[name]
    assert (old, hash(old), repr(old)) == (new, hash(new), repr(new))
    assert dataclasses.replace(old) == pickle.loads(pickle.dumps(old)) == new


@pytest.mark.parametrize("name", METHODS)
def test_method_solves(name, backend):
    result = pykacz.solve(A, b, load("methods", name), rtol=1e-9, rng=0, backend=backend)
    assert result.converged
    assert_allclose(result.x, x, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "method", "expected"),
    [
        ("dense", pykacz.Auto(), x),
        ("csr", pykacz.GRMK(), x),
        ("damped", pykacz.Auto(), DAMPED),
        ("damped csr", pykacz.GMBK(), DAMPED),
        ("settings", pykacz.GRK(), x),
        ("weights", pykacz.GMBK(update="average", weights=ROW_VALUES), x),
        ("order", pykacz.Cyclic(ORDER), x),
        ("p", pykacz.RK(ROW_VALUES), x),
    ],
)
def test_solver_solves(name, method, expected):
    old = load("solvers", name)
    assert "Solver" in repr(old)
    for solver in (old, pickle.loads(pickle.dumps(old))):
        result = solver.solve(b, rtol=1e-10, rng=0, history=True)
        assert result.converged
        assert result.history.method == method
        assert_allclose(result.x, expected, atol=1e-6)


def test_solver_keeps_its_type_and_backend():
    single = load("solvers", "float32").solve(B.astype(np.float32))
    assert single.x.dtype == np.float32
    assert_allclose(single.x, X, rtol=1e-3)
    assert load("solvers", "settings").solve(b).backend == "python"


def four_projections():
    iterate = np.zeros(3)
    for i in ORDER[:4]:
        iterate += (b[i] - A[i] @ iterate) / (A[i] @ A[i]) * A[i]
    return iterate


@pytest.mark.parametrize(
    ("name", "rhs", "expected", "status", "method"),
    [
        ("plain", b, x, "CONVERGED", "cgls"),
        ("columns", B, X, "CONVERGED", "cgls"),
        ("least squares", np.ones(6), np.linalg.pinv(A).sum(axis=1), "LEAST_SQUARES", "cgls"),
        ("fixed count", b, four_projections(), "MAX_ITER", "cyclic"),
        ("rows", b, x, "CONVERGED", "grmk"),
        ("blocks", b, x, "CONVERGED", "gmbk"),
        ("passes", b, DAMPED, "CONVERGED", "cgls"),
        ("recorded columns", B, X, "CONVERGED", "grk"),
    ],
)
def test_result_is_whole(name, rhs, expected, status, method):
    result = load("results", name)
    assert result.status is pykacz.Status[status]
    assert (result.converged, result.method) == (status != "MAX_ITER", method)
    assert_allclose(result.x, expected, atol=1e-6)
    assert_allclose(result.residual_norm, np.linalg.norm(rhs - A @ result.x, axis=0), atol=1e-13)
    assert status in repr(result)
    assert result in {result}
    assert result != copy.copy(result)  # Results compare by identity, since they hold arrays.
    # This reads every field, so one that was added since the release needs a default.
    assert repr(dataclasses.replace(result)) == repr(pickle.loads(pickle.dumps(result)))
    assert (result.history is None) == (name in ("plain", "columns", "least squares"))
    if result.history is not None:
        history = dataclasses.replace(result.history)
        assert list(history.iteration) == list(range(result.iterations + 1))
        assert history.damp == (2 if name == "passes" else 0)
        assert_allclose(history.residual_norm[0], np.linalg.norm(rhs, axis=0))
        assert_allclose(history.residual_norm[-1], result.residual_norm, atol=1e-13)


@pytest.mark.parametrize("name", ["rows", "blocks"])
def test_history_replays_and_obeys_the_theory(name):
    result = load("results", name)
    iterate, errors = np.zeros(3), [np.linalg.norm(x)]
    for rows in map(np.atleast_1d, result.history.rows):
        iterate += np.linalg.pinv(A[rows]) @ (b - A @ iterate)[rows]
        errors.append(np.linalg.norm(iterate - x))
    assert_allclose(result.history.error_norm, errors, atol=1e-12)

    squares, steps = result.history.error_norm**2, np.arange(1, len(errors))
    factors = pykacz.theory.step_factors(A, result)
    assert np.all((squares[1:] / squares[:-1] <= factors) & (factors < 1))
    assert_allclose(
        pykacz.theory.observed_rate([result]), (squares[1:] / squares[0]) ** (1 / steps)
    )


def test_method_has_its_convergence_factor():
    expected = 1 - np.linalg.eigvalsh(A.T @ A)[0] / (A**2).sum()
    assert pykacz.theory.convergence_factor(A, load("methods", "RK")) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["fixed count", "rows", "passes", "recorded columns"])
def test_result_is_plotted(name):
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    result = load("results", name)
    pykacz.plot.convergence(result, ax=axes)
    drawn = np.column_stack([line.get_ydata() for line in axes.lines])
    assert_allclose(drawn.squeeze(), result.history.residual_norm)
