"""Panels of every width, type and layout, against the formulas for one vector."""

import numpy as np
import pytest
from systems import DTYPES, LAYOUTS, distance, double, is_single, normal, stored_as, uneven

from pykacz._kernels.backends import choose_backend

COUNTS = [1, 2, 3, 7, 14, 35]


def panels_of(A, layout, backend):
    kernels, stored = choose_backend(backend), stored_as(A, layout)
    arrays = (A, None, None) if layout == "dense" else (stored.data, stored.indices, stored.indptr)
    matrix = kernels.Matrix(*arrays, A.shape, 3)
    return kernels.Panels(matrix, 128 // A.itemsize), matrix


def with_gaps(m, n, dtype, density):
    A, _ = uneven(m, n, dtype, density=density)
    A[3], A[:, 2] = 0, 0
    return A


def check_products(A, layout, backend, counts):
    (m, n), rng = A.shape, np.random.default_rng(1)
    panels, matrix = panels_of(A, layout, backend)
    accuracy, factors = 1e-5 if is_single(A.dtype) else 1e-13, rng.random(m)
    for k in counts:
        X, B = normal(rng, (k, n), A.dtype), normal(rng, (k, m), A.dtype)
        R, T, gaps = np.empty_like(B), np.empty_like(X), B - X @ double(A).T
        squares = panels.residual(list(X), list(B), list(R))
        assert distance(R, gaps) < 10 * np.finfo(A.dtype).eps
        assert distance(squares, np.linalg.norm(gaps, axis=1) ** 2) < accuracy
        panels.normal(list(X), list(B), list(R), list(T), factors)
        assert distance(T, factors * gaps @ A.conj()) < accuracy
        squares = panels.normal(list(X), None, list(R), list(T))
        assert distance(R, B - gaps) < accuracy
        assert distance(T, (B - gaps) @ A.conj()) < accuracy
        assert distance(squares, np.linalg.norm(B - gaps, axis=1) ** 2) < accuracy
        panels.adjoint(list(B), list(T))
        assert distance(T, B @ A.conj()) < accuracy
    matrix.normal(X[0], B[0], R[0], T[0], factors)
    assert distance(T[0], factors * gaps[0] @ A.conj()) < accuracy


def bounds_to_try(X):
    yield from [(None, None)] * 2
    if X.dtype.kind == "f":
        limits = abs(X) + X.dtype.type(0.05)
        yield list(-limits), list(limits)
        widest = limits.max(axis=0)
        yield [-widest] * len(X), [widest] * len(X)


def check_steps(A, layout, backend, counts, steps):
    (m, n), rng = A.shape, np.random.default_rng(2)
    panels, _ = panels_of(A, layout, backend)
    accuracy, wide = 2e-5 if is_single(A.dtype) else 1e-12, double(A)
    rows = np.r_[3, 1, 5, 5, rng.integers(m, size=steps - 4)]
    scales = rng.integers(3, size=m) / 2
    edges = np.array([0, 1, 3, steps // 2, steps])
    for k in counts:
        start, given = normal(rng, (k, n), A.dtype) / 20, normal(rng, (k, m), A.dtype)
        for (lowers, uppers), damp in zip(bounds_to_try(start), (0, 0.5, 0, 0.5), strict=False):

            def clipped(X, lowers=lowers, uppers=uppers):
                return X if lowers is None else np.clip(X, lowers, uppers)

            X, B, expected, left = start.copy(), given.copy(), double(start), double(given)
            distances, _, count = panels.project(
                list(X), list(B), lowers, uppers, rows, 1.5, damp, scales if k % 2 else None
            )
            scaled = wide * scales[:, None] if k % 2 else wide
            weights, met = np.linalg.norm(scaled, axis=1) ** 2 + damp**2, 0
            for i in rows[weights[rows] > 0]:
                gaps = left[:, i] - expected @ scaled[i]
                expected = clipped(expected + np.outer(1.5 * gaps / weights[i], scaled[i].conj()))
                left[:, i] -= damp**2 * 1.5 * gaps / weights[i]
                met += abs(gaps) ** 2 / weights[i]
            assert (
                max(distance(X, expected), distance(B, left), distance(distances, met)) < accuracy
            )
            assert count == np.count_nonzero(weights[rows])

            X, expected, met = start.copy(), double(start), 0
            squares = panels.average(list(X), list(given), lowers, uppers, rows, edges, 1.5)
            for block in np.split(rows, edges[1:-1]):
                gaps = given[:, block] - expected @ wide[block].T
                R, C = (1 / np.where(s := abs(wide[block]).sum(axis), s, np.inf) for axis in (1, 0))
                expected = clipped(expected + 1.5 * C * (R * gaps @ wide[block].conj()))
                met += np.linalg.norm(gaps, axis=1) ** 2
            assert max(distance(X, expected), distance(squares, met)) < accuracy


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_compiled_loops(dtype, layout, instructions):
    A = with_gaps(13, 141, dtype, 0.2)
    check_products(A, layout, "compiled", COUNTS)
    check_steps(A, layout, "compiled", COUNTS, 9)


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_enough_work_for_threads(dtype, layout, backend):
    A = with_gaps(251, 301, dtype, 0.9)
    check_products(A, layout, backend, [19])
    check_steps(A, layout, backend, [19], 190)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_absolute_sums(dtype, layout, backend):
    A = with_gaps(13, 41, dtype, 0.5)
    rows, columns = choose_backend(backend).absolute_sums(panels_of(A, layout, backend)[1])
    assert distance(rows, abs(double(A)).sum(axis=1)) < 1e-7
    assert distance(columns, abs(double(A)).sum(axis=0)) < 1e-7


def test_a_long_row_is_summed_as_precisely_as_a_short_one(instructions):
    A, X, B = np.full((1, 10**5), 0.1, "f"), np.ones((8, 10**5), "f"), np.empty((8, 1), "f")
    panels_of(A, "dense", "compiled")[0].normal(list(X), None, list(B), list(X.copy()))
    assert abs(B / 1e4 - 1).max() < 2e-6
