"""Weights for each column of b, against a loop of `lstsq`."""

import pickle

import numpy as np
import pytest
import structured
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import pykacz


def masked(count=40, dtype=float):
    """The columns keep from none to all of their rows."""
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((13, 5)), rng.standard_normal((13, count))
    if np.dtype(dtype).kind == "c":
        A, B = A + 1j * A[::-1], B + 1j * B[::-1]
    W = rng.uniform(0.5, 2, B.shape) * (rng.random(B.shape) < np.linspace(0, 1, count))
    return A.astype(dtype), np.where(W > 0, B, np.nan).astype(dtype), W


def by_loop(A, B, W, L=None, solve=lambda K, c: np.linalg.pinv(K) @ c):
    L = np.zeros((1, A.shape[1])) if L is None else L
    stacks = [
        (np.vstack([A * roots[:, None], L]), np.r_[np.nan_to_num(b) * roots, np.zeros(len(L))])
        for b, roots in zip(B.T, np.sqrt(W).T, strict=True)
    ]
    return np.column_stack([solve(*each) for each in stacks])


@pytest.mark.parametrize("dtype", [float, np.float32, complex])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_gaps(form, dtype, backend):
    A, B, W = masked(dtype=dtype)
    before = B.copy()
    result = pykacz.solve(form(A), B, row_weights=W, backend=backend)
    tolerance = 2e-3 if dtype == np.float32 or form is aslinearoperator else 1e-9
    assert result.converged
    assert result.x.dtype == dtype
    assert np.allclose(result.x, by_loop(A, B, W), atol=tolerance)
    norms = np.linalg.norm(np.where(W > 0, B - A @ result.x, 0), axis=0)
    assert np.allclose(result.residual_norm, norms, atol=tolerance)
    assert np.array_equal(B, before, equal_nan=True)


@pytest.mark.parametrize("kind", ["number", "matrix", "bounds", "real", "scaled", "method"])
def test_other_objectives(kind, backend):
    A, B, W = masked(12, complex if kind == "real" else float)
    L = np.diff(np.eye(5), axis=0) if kind == "matrix" else 0.5 * np.eye(5)
    options, expected = {"damp": L if kind == "matrix" else 0.5, "rtol": 1e-10}, by_loop(A, B, W, L)
    if kind == "bounds":
        options["bounds"] = 0, None
        expected = by_loop(A, B, W, L, lambda K, c: optimize.nnls(K, c)[0])
    if kind == "real":
        options["real"] = True
        parts = np.vstack([A.real, A.imag]), np.vstack([B.real, B.imag]), np.vstack([W, W])
        expected = by_loop(*parts, L)
    scale = 1e-200 if kind == "scaled" else 1
    method = "cgls" if kind == "method" else "auto"
    result = pykacz.solve(A, B * scale, method, row_weights=W, backend=backend, **options)
    assert np.allclose(result.x / scale, expected, atol=1e-7)


@pytest.mark.filterwarnings("ignore::pykacz.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(33))
def test_structured_problems(seed, backend):
    problem, rng = structured.draw(seed, 16), np.random.default_rng(seed)
    W = (rng.random((len(problem.b), 1)) < 0.7) * rng.lognormal(0, 2, (len(problem.b), 1))
    options = problem.options | {"row_weights": W}
    result = pykacz.solve(problem.given, problem.b[:, None], backend=backend, **options)
    alone = problem._replace(options=options | {"row_weights": W[:, 0]})
    column = type("Column", (), {"x": result.x[:, 0], "message": result.message})
    assert not (result.converged and structured.fault(alone, column))


def test_a_solver_a_diagnosis_and_a_robust_loss():
    rng = np.random.default_rng(1)
    A, B = rng.standard_normal((30, 3)), rng.standard_normal((30, 2))
    W = rng.random(B.shape) < 0.8
    solver = pickle.loads(pickle.dumps(pykacz.Solver(A, row_weights=W)))
    for loss in "squares", "huber":
        result = solver.solve(np.where(W, B, np.nan), loss=loss, diagnose=True)
        for k, rows in enumerate(W.T):
            alone = pykacz.solve(A[rows], B[rows, k], loss=loss, diagnose=True)
            assert np.allclose(result.x[:, k], alone.x)
            errors = result.diagnosis.standard_errors[:, k]
            assert np.allclose(errors, alone.diagnosis.standard_errors)
        assert "Column 1 of b: rank 3 of 3" in str(result.diagnosis)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_watching_and_limits(bounds):
    (A, B, W), seen = masked(8), []
    plain = pykacz.solve(A, B, row_weights=W, bounds=bounds)
    watched = pykacz.solve(A, B, row_weights=W, bounds=bounds, callback=seen.append, history=True)
    assert np.array_equal(watched.x, plain.x)
    assert seen[-1].shape == plain.x.shape
    assert np.allclose(watched.history.residual_norm[-1], plain.residual_norm)
    with pytest.warns(pykacz.ConvergenceWarning, match="max_time"):
        late = pykacz.solve(A, B, row_weights=W, bounds=bounds, max_time=0)
    assert np.allclose(late.residual_norm, np.linalg.norm(np.nan_to_num(B), axis=0))


def test_bad_input():
    A, B, W = masked(4)
    with pytest.raises(ValueError, match=r"b\[0, 0\] is nan and row_weights\[0, 0\] is 1"):
        pykacz.solve(A, B, row_weights=W + 1)
    with pytest.raises(ValueError, match="row_weights must have shape"):
        pykacz.solve(A, B, row_weights=W[:, :3])
    with pytest.raises(ValueError, match=r"row_weights\[0, 0\] is -1"):
        pykacz.solve(A, B, row_weights=W - 1)
    with pytest.raises(ValueError, match="A must be finite"):
        pykacz.solve(A * np.nan, B, row_weights=W)
