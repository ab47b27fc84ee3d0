"""Pickles that commit 2b30f7e wrote load whole and work. Its writer says what they hold."""

import dataclasses
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pykacz

FOLDER = Path(__file__).parent
WRITER = runpy.run_path(str(FOLDER / "write_pickles_2b30f7e.py"))
A, X, EXACT, NOISY = (WRITER[name] for name in ("A", "X", "EXACT", "NOISY"))
METHODS = WRITER["methods"]()  # made anew, by today's classes
FITTED = np.linalg.lstsq(A, NOISY, rcond=None)[0]


def load(kind, name):
    return pickle.loads((FOLDER / "pickles" / "2b30f7e" / f"{kind}.pickle").read_bytes())[name]


@pytest.mark.parametrize("name", METHODS)
def test_method_equals_a_new_one_and_solves(name, backend):
    old, new = load("methods", name), METHODS[name]
    assert (old, hash(old), repr(old)) == (new, hash(new), repr(new))
    assert_allclose(pykacz.solve(A, EXACT, old, rtol=1e-9, rng=0, backend=backend).x, X, rtol=1e-6)


def test_solver_keeps_its_method():
    result = load("solvers", "rek").solve(NOISY, rtol=1e-9, rng=0)
    assert result.method == "rek"
    assert_allclose(result.x, FITTED, rtol=1e-6)


def test_solver_keeps_the_weights_of_each_column():
    B, roots = WRITER["TWO_COLUMNS"], np.sqrt(WRITER["COLUMN_WEIGHTS"])
    x = load("solvers", "column weights").solve(B).x
    for k in range(2):
        expected = np.linalg.lstsq(roots[:, [k]] * A, roots[:, k] * B[:, k], rcond=None)[0]
        assert_allclose(x[:, k], expected)


def test_solver_keeps_the_labels_of_a_frame():
    pd = pytest.importorskip("pandas", minversion="3")
    solver = load("labelled", "solver")
    assert solver.solve(NOISY, diagnose=True).diagnosis.names == ("u", "v", "w")
    with pytest.warns(UserWarning, match="index of b differs"):
        solver.solve(pd.Series(NOISY, index=range(1, 7)))


def test_plan():
    result = dataclasses.replace(load("results", "plan"))
    assert_allclose(result.x, FITTED)
    assert isinstance(result.plan, pykacz.Plan)
    (stage,) = result.plan
    assert isinstance(stage, pykacz.Stage)
    assert (stage.name, stage.iterations) == ("cholesky", 1)
    assert stage.reason in repr(result.plan)


def test_diagnosis():
    diagnosis = dataclasses.replace(load("results", "diagnosis").diagnosis)
    noise = np.linalg.norm(NOISY - A @ FITTED) / np.sqrt(6 - 3)
    assert_allclose(diagnosis.standard_errors, noise * np.sqrt(np.diag(np.linalg.inv(A.T @ A))))
    assert "rank 3 of 3" in diagnosis.to_string()


def test_robust_fit():
    result = load("results", "absolute")
    assert_allclose(result.x, [3], rtol=1e-3)
    assert result.robust_weights.argmin() == 4


def test_history_of_errors():
    result = load("results", "errors")
    assert result.history.residual_norm is result.history.rows is None
    assert_allclose(result.history.error_norm[[0, -1]], np.linalg.norm([X, result.x - X], axis=1))


def test_history_of_columns_replays():
    result, x = load("results", "columns"), np.zeros(3)
    for j in result.history.rows:
        x[j] += A[:, j] @ (EXACT - A @ x) / (A[:, j] @ A[:, j])
    assert_allclose(x, result.x)


def test_damping_path():
    path = dataclasses.replace(load("results", "path"))
    for strength, x in zip(WRITER["STRENGTHS"], path.x.T, strict=True):
        assert_allclose(x, np.linalg.solve(A.T @ A + strength**2 * np.eye(3), A.T @ NOISY))
    assert_allclose(path.best.x, path.x[:, path.best_index])
    assert f"best strength {path.best_strength:.4g}" in repr(path)


def test_comparison():
    table = load("results", "comparison")
    assert (table.problems, table.methods) == (["small"], ["grk", "fdbk"])
    for runs in table.values():
        assert len(runs.seeds) == 2
        for result in runs.results:
            assert_allclose(result.x, X, rtol=1e-3)
            assert result.history.iteration[-1] == result.iterations
    assert len(table.to_csv().splitlines()) == 3


def test_interval():
    x = pykacz.solve(A, load("results", "interval")).x
    assert (A @ x >= EXACT - 0.501).all()
