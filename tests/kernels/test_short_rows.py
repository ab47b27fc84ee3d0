"""The CSR loops for short rows, at every length that is unrolled and just beyond."""

import numpy as np
import pytest
import reference
from scipy import sparse
from systems import distance, is_single, normal, stored_as

import pykacz
from pykacz import RK, Cyclic
from pykacz._kernels.backends import choose_backend
from pykacz._kernels.stored import Stored


def mostly_of_length(length, dtype):
    """One row is empty, one is shorter than the others and one is longer."""
    rng = np.random.default_rng(length)
    lengths = np.full(40, length)
    lengths[[7, 20, 39]] += [-length, -1, 3]
    is_entry = rng.permuted(np.arange(25) < lengths[:, None], axis=1)
    return (normal(rng, (40, 25)) * is_entry).astype(dtype), normal(rng, 40).astype(dtype)


@pytest.mark.parametrize("layout", ["csr32", "csr64"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sweeps(dtype, layout, backend):
    accuracy = 1e-4 if is_single(dtype) else 1e-12
    for length in range(1, 19):
        full, b = mostly_of_length(length, dtype)
        A = stored_as(full, layout)
        for method in (Cyclic(relaxation=0.8), RK()):
            x = pykacz.solve(A, b, method, rtol=0, maxiter=50, rng=0, backend=backend).x
            assert distance(x, reference.walk(method, full, b, 50, rng=0)[1][-1]) < accuracy


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sweep_that_finds_the_row_norms_on_its_way(dtype, backend):
    for length in range(1, 19):
        A, b = mostly_of_length(length, dtype)
        matrix = choose_backend(backend).Matrix(*Stored.from_csr(sparse.csr_array(A)), 1)
        x, used = np.zeros(25, dtype), np.count_nonzero(A.any(axis=1))
        distances, weights, rows = matrix.sweep(x, b, np.array([[0, 40]], np.intp), None, None)
        iterates = reference.walk(Cyclic(), A, b, used)[1]
        assert distance(x, iterates[-1]) < (1e-4 if is_single(dtype) else 1e-12)
        assert rows == used
        assert weights == pytest.approx((A**2).sum(), rel=1e-5)
        assert distances == pytest.approx((np.diff(iterates, axis=0) ** 2).sum(), rel=1e-4)


@pytest.mark.parametrize("length", [1, 2, 5, 10, 15, 16, 17])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_passes(dtype, length, backend):
    A, b = mostly_of_length(length, dtype)
    matrix = choose_backend(backend).Matrix(*Stored.from_csr(sparse.csr_array(A)), 1)
    x, factors = np.linspace(-1, 2, 25, dtype=dtype), np.linspace(1, 3, 40)
    r, total = np.empty(40, dtype), np.empty(25, dtype)
    accuracy = 1e-5 if is_single(dtype) else 1e-14
    assert matrix.residual(x, b, r) == pytest.approx(((b - A @ x) ** 2).sum(), rel=accuracy)
    assert distance(r, b - A @ x) < accuracy
    matrix.adjoint(b, total)
    assert distance(total, b @ A) < accuracy
    assert matrix.normal(x, b, r, total) == pytest.approx(((b - A @ x) ** 2).sum(), rel=accuracy)
    assert distance(total, (b - A @ x) @ A) < accuracy
    matrix.normal(x, None, r, total, factors)
    assert distance(total, factors * (A @ x) @ A) < accuracy
    assert distance(r, A @ x) < accuracy
