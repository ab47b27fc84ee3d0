"""prox, and damping within bounds: the two things that move x after each sweep."""

import numpy as np
import pytest
from scipy import optimize, sparse

import pykacz
from pykacz import SART, ConvergenceWarning, Cyclic, Status

M, N = 12, 20
SWEEP = {"cyclic": M, "rk": M, "sirt": 1, SART(4): 3}


def wide_system():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((M, N)), np.zeros(N)
    x[:5] = 1 + rng.random(5)
    return A, A @ x, x


def shrink(x, amount=0.02):
    return np.sign(x) * np.maximum(abs(x) - amount, 0)


def averaged(A, b, x):
    return x + A.T @ ((b - A @ x) / abs(A).sum(axis=1)) / abs(A).sum(axis=0)


def one_sweep(method, A, b, x, rows):
    if method == "sirt":
        return averaged(A, b, x)
    if method == SART(4):
        for block in np.split(np.arange(M), 3):
            x = averaged(A[block], b[block], x)
        return x
    for i in rows:
        x = x + (b[i] - A[i] @ x) / (A[i] @ A[i]) * A[i]
    return x


@pytest.mark.parametrize("scale", [1, 1e200])
@pytest.mark.parametrize("method", SWEEP, ids=str)
def test_prox_follows_each_sweep_in_the_callers_units(method, scale, backend):
    A, b, _ = wide_system()
    options = {"rtol": 0, "maxiter": 6 * SWEEP[method], "history": True, "backend": backend}
    result = pykacz.solve(A, scale * b, method, prox=lambda x: shrink(x, 0.02 * scale), **options)
    x = np.zeros(N)
    for sweep in range(6):
        x = shrink(one_sweep(method, A, b, x, result.history.rows[sweep * M : (sweep + 1) * M]))
    np.testing.assert_allclose(result.x / scale, x, atol=1e-12)


@pytest.mark.parametrize("method", SWEEP, ids=str)
def test_a_mask_finds_the_solution_on_its_support(method, backend):
    A, b, x = wide_system()
    B, mask = np.column_stack([b, -2 * b]), np.arange(N) < 7
    result = pykacz.solve(A, B, method, prox=lambda x: x * mask, rng=0, backend=backend)
    assert result.status is Status.CONVERGED
    assert not result.x[~mask].any()
    np.testing.assert_allclose(result.x, np.column_stack([x, -2 * x]), atol=2e-3)


def test_a_sweep_that_is_cut_short_gets_prox_and_then_the_bounds():
    A, b, _ = wide_system()
    x = pykacz.solve(A, b, "cyclic", prox=lambda x: [9] * N, bounds=(0, 3), rtol=0, maxiter=5).x
    assert (x == 3).all()


@pytest.mark.parametrize("method", ["cyclic", "sirt", SART(4)], ids=str)
def test_a_fixed_point_that_does_not_fit_b_is_not_converged(method):
    A, b, _ = wide_system()
    with pytest.warns(ConvergenceWarning, match="prox have settled"):
        result = pykacz.solve(A, b, method, prox=shrink)
    assert result.status is Status.STALLED
    again = shrink(one_sweep(method, A, b, result.x, range(M)))
    np.testing.assert_allclose(again, result.x, atol=1e-4)


@pytest.mark.parametrize(
    ("prox", "error", "words"),
    [
        (lambda x: x[1:], ValueError, r"prox must return the shape \(20,\).*\(19,\)"),
        (lambda x: x * np.nan, ValueError, r"prox\(x\) must be finite"),
        (lambda x: None, TypeError, "prox must return"),
        (lambda x: x * 1j, TypeError, "prox returned complex"),
        (lambda x: "smooth", TypeError, r"prox\(x\) must hold"),
        (lambda x: {}["mine"], KeyError, "mine"),
        (lambda x: next(iter([])), StopIteration, None),
        ("shrink", TypeError, "prox must be callable"),
    ],
)
@pytest.mark.parametrize("columns", [1, 9])
def test_a_faulty_prox(prox, error, words, columns):
    A, b, _ = wide_system()
    with pytest.raises(error, match=words):
        pykacz.solve(A, np.outer(b, np.arange(columns) + 1), "cyclic", prox=prox)


@pytest.mark.parametrize("method", ["auto", "cgls", "grmk", "skm"])
def test_other_methods_refuse_prox(method):
    with pytest.raises(ValueError, match=f"{method}.*prox.*'cyclic'"):
        pykacz.solve(np.eye(2), [1, 1], method, prox=shrink)


def particle_system(m=30, n=12):
    """Dense and complex, with a real image of which a half is zero."""
    rng = np.random.default_rng(1)
    A = rng.standard_normal((m, n)) + 1j * rng.standard_normal((m, n))
    return A, A @ np.maximum(rng.standard_normal(n), 0) + 2 * rng.standard_normal(m)


def bounded_optimum(A, b, damp, bounds):
    n = A.shape[1]
    stacked = np.vstack([A.real, A.imag, damp * np.eye(n)]), np.r_[b.real, b.imag, np.zeros(n)]
    return optimize.lsq_linear(*stacked, bounds, method="bvls", tol=1e-14).x


@pytest.mark.parametrize("method", ["cyclic", "rk", "skm", Cyclic("shuffle", 1.4)], ids=str)
@pytest.mark.parametrize("case", ["complex", "wide", "sparse from x0"])
def test_damping_within_bounds_finds_the_bounded_optimum(method, case, backend):
    A, b = particle_system(*((5, 16) if case == "wide" else (14, 8)))
    bounds, options = (0, np.inf), {"damp": 4, "rtol": 1e-8, "rng": 0, "backend": backend}
    if case == "sparse from x0":
        A, b, bounds, options["x0"] = A.real, b.real, (0.05, 0.3), np.ones(8)
    expected = bounded_optimum(A, b, 4, bounds)
    assert np.isclose(expected, bounds[0]).any()
    given = sparse.csr_array(A) if case == "sparse from x0" else A
    result = pykacz.solve(given, b, method, bounds=bounds, **options)
    assert (result.status, result.x.dtype) == (Status.CONVERGED, float)
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


def test_damped_iterates_lie_within_the_bounds_and_looking_changes_none():
    A, b = particle_system()
    options, seen = {"damp": 2, "bounds": (0, 0.5), "rtol": 0, "maxiter": 150}, []
    x = pykacz.solve(A, b, "cyclic", callback=seen.append, **options).x
    assert (np.min(seen), np.max(seen)) == (0, 0.5)
    np.testing.assert_allclose(x, pykacz.solve(A, b, "cyclic", **options).x, atol=1e-12)


def test_clipping_by_prox_is_the_classical_iteration_and_misses_the_optimum():
    A, b = particle_system()
    x, y = np.zeros(12, complex), np.zeros(30, complex)
    for _ in range(200):
        for i, row in enumerate(A):
            step = (b[i] - row @ x - 3 * y[i]) / (np.vdot(row, row) + 9)
            x, y[i] = x + step * row.conj(), y[i] + 3 * step
        x = np.maximum(x.real, 0)
    options = {"damp": 3, "prox": lambda x: np.maximum(x.real, 0)}
    found = pykacz.solve(A, b, "cyclic", rtol=0, maxiter=200 * 30, **options).x
    np.testing.assert_allclose(found, x, atol=1e-10)
    assert np.linalg.norm(x - bounded_optimum(A, b, 3, (0, np.inf))) > 0.01
    with pytest.warns(ConvergenceWarning, match="prox"):
        pykacz.solve(A, b, "cyclic", **options)
