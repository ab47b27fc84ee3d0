"""Pickles that commit 366869e wrote load whole and work. Its writer says what they hold."""

import dataclasses
import pickle
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import pykacz

FOLDER = Path(__file__).parent
WRITER = runpy.run_path(str(FOLDER / "write_pickles_366869e.py"))
A, X, B, COMPLEX, ROW_VALUES, DIAGONAL, DIFFERENCES = (
    WRITER[name] for name in ("A", "X", "B", "COMPLEX", "ROW_VALUES", "DIAGONAL", "DIFFERENCES")
)
b, x, ONES = B[:, 0], X[:, 0], np.ones(6)
METHODS = WRITER["methods"]()  # made anew, by today's classes


@pytest.fixture(autouse=True)
def _the_users_function(monkeypatch):
    """A `CustomRule` pickles the name of its function, which was in the writer's `__main__`."""
    select = WRITER["largest_residual"]
    monkeypatch.setattr(select, "__module__", "__main__")
    monkeypatch.setattr(sys.modules["__main__"], select.__name__, select, raising=False)


def load(kind, name):
    return pickle.loads((FOLDER / "pickles" / "366869e" / f"{kind}.pickle").read_bytes())[name]


def minimiser(matrix=A, rhs=ONES, weights=ONES, penalty=None):
    """The real x with the least weighted residual and penalty."""
    rows = np.column_stack([matrix, rhs]) * np.sqrt(weights)[:, None]
    penalty = np.zeros((0, 4)) if penalty is None else np.pad(penalty, ((0, 0), (0, 1)))
    whole = np.vstack([rows.real, rows.imag, penalty])
    return np.linalg.lstsq(whole[:, :3], whole[:, 3], rcond=None)[0]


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
    ("name", "method", "rhs", "expected"),
    [
        ("dense", "Auto", ONES, minimiser()),
        ("weights", "Auto", ONES, minimiser(weights=ROW_VALUES)),
        ("diagonal penalty", "Auto", ONES, minimiser(penalty=np.diag(DIAGONAL))),
        ("dense penalty", "CGLS", ONES, minimiser(penalty=DIFFERENCES)),
        ("sparse penalty", "Auto", ONES, minimiser(penalty=DIFFERENCES)),
        ("real", "Auto", b + 1j, minimiser(COMPLEX, b + 1j)),
        ("M None", "Auto", ONES, minimiser()),
        ("M columns", "Auto", ONES, minimiser()),
        ("M diagonal", "CGLS", ONES, minimiser()),
        ("M inverse", "CGLS", ONES, minimiser()),
        ("everything", "Auto", b + 1j, minimiser(COMPLEX, b + 1j, ROW_VALUES, DIFFERENCES)),
        ("weighted rows", "GRMK", ONES, minimiser(weights=ROW_VALUES, penalty=2 * np.eye(3))),
        ("sart", "SART size", b, x),
    ],
)
def test_solver_solves(name, method, rhs, expected):
    old = load("solvers", name)
    assert "Solver" in repr(old)
    for solver in (old, pickle.loads(pickle.dumps(old))):
        result = solver.solve(rhs, rtol=1e-10, rng=0, history=True)
        assert result.converged
        assert result.history.method == METHODS[method]
        assert result.x.dtype == float
        assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "inverse"),
    [
        ("M None", np.eye(3)),
        ("M columns", np.diag(1 / (A * A).sum(axis=0))),
        ("M diagonal", np.diag(1 / (A * A).sum(axis=0))),
        ("M inverse", np.linalg.inv(A.T @ A)),
    ],
)
def test_solver_keeps_its_preconditioner(name, inverse):
    """The first step is along M times the gradient."""
    direction = inverse @ A.T @ b
    expected = direction * (b @ A @ direction) / np.linalg.norm(A @ direction) ** 2
    assert_allclose(load("solvers", name).solve(b, rtol=0, maxiter=1).x, expected)


def test_solver_keeps_its_backend():
    assert load("solvers", "everything").solve(b).backend == "python"


def two_steps_of_sirt():
    iterate = np.zeros(3)
    for _ in range(2):
        iterate += A.T @ ((b - A @ iterate) / np.abs(A).sum(axis=1)) / np.abs(A).sum(axis=0)
    return iterate


def assert_is_whole(result, status):
    assert result.status is pykacz.Status[status]
    assert result.converged == (status != "MAX_ITER")
    assert status in repr(result)
    # This reads every field, so one that was added since the release needs a default.
    assert repr(dataclasses.replace(result)) == repr(pickle.loads(pickle.dumps(result)))


@pytest.mark.parametrize(
    ("name", "rhs", "expected", "status", "method"),
    [
        ("plain", b, x, "CONVERGED", None),
        ("columns", B, X, "CONVERGED", "Auto"),
        ("weights", ONES, minimiser(weights=ROW_VALUES), "LEAST_SQUARES", "Auto"),
        ("penalty", b, minimiser(rhs=b, penalty=DIFFERENCES), "CONVERGED", "Auto"),
        ("bounds", b, nnls(A, b)[0], "LEAST_SQUARES", None),
        ("sart", b, x, "CONVERGED", pykacz.SART(3)),
        ("custom", b, x, "CONVERGED", "CustomRule"),
        ("blocks", B, X, "CONVERGED", "GMBK"),
        ("limited", b, two_steps_of_sirt(), "MAX_ITER", "SIRT"),
    ],
)
def test_result_is_whole(name, rhs, expected, status, method):
    """`method` is that of the history, if there is one."""
    result = load("results", name)
    assert_is_whole(result, status)
    assert_allclose(result.x, expected, atol=1e-6)
    assert_allclose(result.residual_norm, np.linalg.norm(rhs - A @ result.x, axis=0), atol=1e-13)
    assert (result.history is None) == (method is None)
    if method is not None:
        history = dataclasses.replace(result.history)
        assert history.method == METHODS.get(method, method)
        assert list(history.iteration) == list(range(result.iterations + 1))
        assert_allclose(history.residual_norm[-1], result.residual_norm, atol=1e-13)


def test_result_that_stopped_at_the_noise():
    result, (blur, rhs) = load("results", "noise"), WRITER["blurred"]()
    assert_is_whole(result, "NOISE_LEVEL")
    assert_allclose(result.residual_norm, np.linalg.norm(rhs - blur @ result.x))


def test_history_replays():
    result, iterate = load("results", "custom"), np.zeros(3)
    for rows in map(np.atleast_1d, result.history.rows):
        iterate += np.linalg.pinv(A[rows]) @ (b - A @ iterate)[rows]
    assert_allclose(iterate, result.x)


@pytest.mark.parametrize("name", ["columns", "penalty", "sart", "custom", "blocks"])
def test_result_is_plotted(name):
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    result = load("results", name)
    pykacz.plot.convergence(result, ax=axes)
    drawn = np.column_stack([line.get_ydata() for line in axes.lines])
    assert_allclose(drawn.squeeze(), result.history.residual_norm)
