"""`diagnose=`, the hints in the message, and the warning about pandas indexes."""

import pickle
import re
from fractions import Fraction

import numpy as np
import pytest
import structured
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import pykacz
from pykacz._diagnosis import dense, diagnose_reduced, large


def panel(m=240, groups=(12, 5), seed=0):
    """Three regressors in unlike units, then dummies that share a constant, then a zero column."""
    rng = np.random.default_rng(seed)
    dummies = [np.eye(size)[rng.permutation(m) % size] for size in groups]
    A = np.column_stack([rng.standard_normal((m, 3)) * [1, 1e4, 1e-3], *dummies, np.zeros(m)])
    return A, rng.standard_normal(m)


def textbook(A, b, x, weights=None, L=None, free=slice(None)):
    """The sandwich formula, by a pseudo-inverse on unit columns."""
    roots = np.ones(len(b)) if weights is None else np.sqrt(weights)
    K, r = (A * roots[:, None])[:, free], (b - A @ x) * roots
    stacked = K if L is None else np.vstack([K, L[:, free]])
    units = np.linalg.norm(stacked, axis=0) + ~stacked.any(axis=0)
    response = (np.linalg.pinv(stacked / units, 1e-12) / units[:, None])[:, : len(b)]
    freedom = np.count_nonzero(roots) - np.trace(response @ K).real
    errors = np.full(len(x), np.nan)
    errors[free] = np.linalg.norm(response, axis=1) * np.linalg.norm(r) / np.sqrt(freedom)
    return errors


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(dense, "_MOST_SVD_WORK", 0)
    return request.param


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_a_weighted_panel(form, size, backend):
    A, b = panel()
    weights = np.random.default_rng(1).lognormal(size=len(b)) * (np.arange(len(b)) % 9 > 0)
    result = pykacz.solve(form(A), b, row_weights=weights, diagnose=True, backend=backend)
    found, K = result.diagnosis, (A * np.sqrt(weights)[:, None])[:, :-1]
    values = linalg.svdvals(K / np.linalg.norm(K, axis=0))
    assert found.rank == 19
    assert found.unidentified.tolist() == [False] * 3 + [True] * 18
    assert np.isnan(found.standard_errors[3:]).all()
    assert np.allclose(found.standard_errors[:3], textbook(A, b, result.x, weights)[:3], 1e-7, 0)
    assert found.estimated == (() if size == "small" else ("condition",))
    factor = 1 + 1e-9 if size == "small" else 4 if form is aslinearoperator else 1.2
    assert 1 / factor <= found.condition / (values[0] / values[18]) <= factor


@pytest.mark.parametrize("kind", ["number", "diagonal", "matrix", "bounds", "both", "complex"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_damping_and_bounds(kind, form, size):
    rng = np.random.default_rng(2)
    A, b = rng.standard_normal((400, 6)), rng.standard_normal(400)
    A = A + 1j * rng.standard_normal(A.shape) if kind == "complex" else A
    penalties = {"diagonal": np.diag(np.arange(6.0)) * 5, "matrix": 20 * np.diff(np.eye(6), axis=0)}
    L = None if kind == "bounds" else penalties.get(kind, 15 * np.eye(6))
    damp = {"diagonal": np.arange(6.0) * 5, "matrix": L, "bounds": 0}.get(kind, 15)
    bounds = (0, None) if kind in ("bounds", "both") else None
    result = pykacz.solve(form(A), b, damp=damp, bounds=bounds, diagnose=True)
    found = result.diagnosis
    assert found.at_bound.tolist() == (result.x == 0).tolist()
    assert found.at_bound.any() == bool(bounds)
    expected = textbook(A, b, result.x, L=L, free=result.x != 0)
    rtol = 2e-3 if "standard_errors" in found.estimated else 1e-8
    assert np.allclose(found.standard_errors, expected, rtol, 0, equal_nan=True)


def test_without_memory_for_a_factor_the_figures_are_marked_as_estimates():
    A, b = panel(600, (40, 9))
    result = pykacz.solve(sparse.csr_array(A), b, diagnose=[2, 0, 5], max_memory=0)
    found = result.diagnosis
    assert {"rank", "unidentified", "standard_errors"} <= set(found.estimated)
    assert abs(found.rank - 51) <= 1
    assert found.unidentified.tolist() == [False] * 3 + [True] * 50
    assert np.allclose(found.standard_errors[:2], textbook(A, b, result.x)[[2, 0]], 1e-2, 0)
    assert "rank about" in str(found)


def test_too_many_errors_are_estimated_by_drawing_noise(monkeypatch):
    monkeypatch.setattr(dense, "_MOST_SVD_WORK", 0)
    monkeypatch.setattr(large, "_MOST_EXACT_SECONDS", 0)
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((400, 210)), rng.standard_normal(400)
    result = pykacz.solve(A, b, diagnose=True)
    assert "standard_errors" in result.diagnosis.estimated
    assert np.allclose(result.diagnosis.standard_errors, textbook(A, b, result.x), 0.25, 0)


def test_a_tall_design_goes_through_its_gram_matrix():
    A, b = panel(4000, (40, 15))
    result = pykacz.solve(sparse.csr_array(A), b, diagnose=True)
    assert result.diagnosis.rank == 57
    assert np.flatnonzero(~result.diagnosis.unidentified).tolist() == [0, 1, 2]
    assert np.allclose(result.diagnosis.standard_errors[:3], textbook(A, b, result.x)[:3], 1e-8, 0)


def test_a_polynomial_of_degree_ten_against_exact_arithmetic(backend):
    t = np.linspace(-8.75, -3.125, 46)
    A, b = np.vander(t, 11, increasing=True), np.sin(t) + np.cos(40 * t) / 100
    rows = np.array([[Fraction(v) for v in row] for row in np.column_stack([A, b])])
    swept = rows.T @ rows
    for k in range(11):  # the sweep operator leaves −(AᵀA)⁻¹ and the residual sum of squares
        pivot, column = swept[k, k], swept[k].copy()
        swept -= np.outer(column, column) / pivot
        swept[k], swept[:, k], swept[k, k] = column / pivot, column / pivot, -1 / pivot
    exact = np.sqrt((-swept.diagonal()[:11] * swept[11, 11] / 35).astype(float))
    result = pykacz.solve(A, b, diagnose=True, backend=backend)
    assert np.allclose(result.diagnosis.standard_errors, exact, 1e-5, 0)
    assert "ill-conditioned" in result.message


@pytest.mark.parametrize("name", ["Longley", "Norris", "Pontius", "Wampler1", "Wampler4"])
def test_certified_errors(name, shared, backend):
    lines = (shared / "real" / "nist" / f"{name}.dat").read_text().splitlines()
    certified = np.array([line.split()[2] for line in lines if re.match(r"\s+B\d+\s", line)], float)
    y, *columns = np.loadtxt(lines[60:]).T
    A = np.column_stack([0 * y + 1, *columns])
    A = np.vander(columns[0], len(certified), True) if len(columns) == 1 else A
    errors = pykacz.solve(A, y, diagnose=True, backend=backend).diagnosis.standard_errors
    assert np.allclose(errors, certified, 1e-8, 0 if certified.any() else 1e-8)


@pytest.mark.filterwarnings("ignore::pykacz.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(44))
def test_structured_problems(seed):
    problem = structured.draw(seed, 30)
    found = pykacz.solve(problem.given, problem.b, diagnose=True, **problem.options).diagnosis
    K = structured.stacked(problem)[0][: len(problem.b)]
    K = K / (np.linalg.norm(K, axis=0) + ~K.any(axis=0))
    values, rounding = linalg.svdvals(K), 100 * np.finfo(problem.A.dtype).eps
    assert np.sum(values > 1e3 * rounding) <= found.rank <= np.sum(values > rounding / 100)
    if values[found.rank - 1] > 1e-2:
        shares = np.linalg.norm(linalg.svd(K)[2][found.rank :], axis=0)  # of the null space
        assert found.unidentified[shares > 1e3 * rounding].all()
        assert not found.unidentified[shares < rounding].any()


@pytest.mark.parametrize("scale", [1, 1e-170, 1e170])
def test_columns_of_b_entries_and_extreme_units(scale, size):
    rng = np.random.default_rng(3)
    A, B = rng.standard_normal((30, 4)), rng.standard_normal((30, 2))
    result = pykacz.solve(A * scale, B, diagnose=[-1, 1])
    expected = [textbook(A, b, x * scale)[[3, 1]] for b, x in zip(B.T, result.x.T, strict=True)]
    assert np.allclose(result.diagnosis.standard_errors.T * scale, expected)
    assert np.array_equal(result.x, pykacz.solve(A * scale, B).x)
    assert str(pickle.loads(pickle.dumps(result)).diagnosis) == str(result.diagnosis)


@pytest.mark.parametrize("shape", [(0, 2), (2, 0), (3, 3), (2, 5)])
def test_no_degree_of_freedom(shape):
    A = np.random.default_rng(0).standard_normal(shape)
    found = pykacz.solve(A, np.ones(shape[0]), diagnose=True).diagnosis
    assert found.rank == min(shape)
    assert np.isnan(found.standard_errors).all()
    assert f"rank {min(shape)} of {shape[1]}" in str(found)


def test_from_a_triangular_factor():
    A, b = panel()
    (Q, R), x = np.linalg.qr(A), pykacz.solve(A, b, damp=2.0).x
    figures = {"observations": len(b), "residual_norm": np.linalg.norm(b - A @ x)}
    found = diagnose_reduced(R, Q.T @ b, x, which=[0, 2], damp=2.0, bounds=None, **figures)
    assert np.allclose(found.standard_errors, textbook(A, b, x, L=2 * np.eye(21))[[0, 2]], 1e-8, 0)


@pytest.mark.parametrize("which", [[2], [0.5], "yes", [[0]], [True], [[0], [0, 1]], object()])
def test_bad_entries(which):
    with pytest.raises((TypeError, ValueError), match="diagnose"):
        pykacz.solve(np.eye(2), [1, 2], diagnose=which)


def test_no_time_left():
    with pytest.warns(pykacz.ConvergenceWarning):
        result = pykacz.solve(*panel(), diagnose=True, max_time=0)
    assert result.diagnosis is None
    assert "no time for the diagnosis" in result.message


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_hints(form, backend):
    A, b = panel()
    assert "rank 19 for 21" in pykacz.solve(form(A), b, backend=backend).message
    assert "diagnose" not in pykacz.solve(form(A[:, :15]), b, backend=backend).message
    hilbert = form(linalg.hilbert(10))
    assert (
        "ill-conditioned" in pykacz.solve(hilbert, hilbert @ np.ones(10), backend=backend).message
    )


def test_names_of_a_frame_stay_text():
    pandas = pytest.importorskip("pandas")
    A, b = panel()
    frame = pandas.DataFrame(A[:, :3], columns=["price", "a\x1b[2J\nb", "{0}"])
    solver = pickle.loads(pickle.dumps(pykacz.Solver(frame)))
    lines = str(solver.solve(b, diagnose=True).diagnosis).splitlines()
    assert [line.split()[0] for line in lines[2:]] == ["price", r"a\x1b[2J\nb", "{0}"]
    assert solver.solve(b, diagnose=["{0}", "price"]).diagnosis.indices.tolist() == [2, 0]


def test_indexes_that_differ():
    pandas = pytest.importorskip("pandas")
    A, b = panel()
    X, y = pandas.DataFrame(A[:, :3]), pandas.Series(b)
    pykacz.solve(X, y, row_weights=y.abs())
    with pytest.warns(UserWarning, match="index of b differs from that of A") as caught:
        x = pykacz.solve(X, y.sort_values()).x
    assert caught[0].filename == __file__
    assert np.allclose(x, np.linalg.lstsq(A[:, :3], np.sort(b), rcond=None)[0])
    with pytest.warns(UserWarning, match="index of row_weights"):
        pykacz.Solver(X, row_weights=y.abs().sort_values())
    with pytest.warns(UserWarning, match="index of b differs from that of row_weights"):
        pykacz.damping_path(A, y, row_weights=y.abs().sort_values())
