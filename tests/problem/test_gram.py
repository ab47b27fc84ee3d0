"""The Gram matrix and the column weights of every kind of matrix, against NumPy's."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from pykacz._input.matrix import check_matrix_or_operator
from pykacz._input.objective import check_objective
from pykacz._input.settings import Settings
from pykacz._kernels.fallback import gram as fallback_gram
from pykacz._problem import stored_matrix
from pykacz._problem.deadline import Deadline, OutOfTime
from pykacz._problem.factors import gram
from pykacz._problem.factors.gram import gram_cost, gram_matrix
from pykacz._problem.factors.row_side import adjoint_problem
from pykacz._problem.factors.stepwise import steps
from pykacz._problem.forms.whole import pose_objective

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
STORAGES = ["dense", "int32", "int64", "unsorted"]


def uneven(m, n, dtype=float):
    """Most rows are short, some are empty, and every seventh is full."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    if np.dtype(dtype).kind == "c":
        A = A + 1j * rng.standard_normal((m, n))
    densities = np.where(np.arange(m) % 7, 0.4 * rng.random(m) ** 3, 1)
    return (A * (rng.random((m, n)) < densities[:, None])).astype(dtype)


def stored_as(A, storage):
    if storage == "dense":
        return A
    A = sparse.csr_array(A)
    if storage == "unsorted":
        rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
        order = np.lexsort((np.random.default_rng(1).random(A.nnz), rows))
        return sparse.csr_array((A.data[order], A.indices[order], A.indptr), A.shape)
    A.indices, A.indptr = A.indices.astype(storage), A.indptr.astype(storage)
    return A


def problem_of(A, backend, damp=0.0, row_weights=None, real=False):
    settings = Settings(damp if np.isscalar(damp) else 0.0, backend, 1, None)
    A = check_matrix_or_operator(A, settings)
    objective = check_objective(A.shape, damp, row_weights, real, settings)
    return pose_objective(A, objective, A.dtype, settings)


def assert_is_gram_matrix(problem, A, single=False):
    found = gram_matrix(problem, Deadline(), single)
    A = A.astype(np.promote_types(A.dtype, float))
    expected = np.triu(A.conj().T @ A)
    assert found.flags.f_contiguous
    assert found.real.dtype == (np.float32 if single else np.float64)
    assert np.linalg.norm(found - expected) <= (1e-5 if single else 1e-13) * np.linalg.norm(
        expected
    )


@pytest.fixture(params=["whole", "pieces", "lower"])
def either_way(request, monkeypatch):
    if request.param == "lower":
        monkeypatch.setattr(gram, "_LEAST_COLUMNS_IF_LOWER", 0)
        monkeypatch.setattr(gram, "_LEAST_ROWS_IF_LOWER", 0)
    if request.param != "whole":
        monkeypatch.setattr(steps, "STEP_FLOPS", 3e4)
        monkeypatch.setattr(gram, "_MOST_FLOPS_IF_SMALL", 0)
        monkeypatch.setattr(gram, "_ENTRIES_IN_A_BLOCK", 64)
        monkeypatch.setattr(gram, "_LEAST_ROWS_IN_A_BLOCK", 13)
        monkeypatch.setattr(fallback_gram, "_MOST_ROWS_IN_A_CALL", 50)
        monkeypatch.setattr(stored_matrix, "_ENTRIES_PER_KERNEL_CALL", 500)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_gram_matrix_of_a_matrix_and_its_adjoint(backend, either_way, dtype, storage, single):
    A = uneven(121, 90, dtype)
    problem = problem_of(stored_as(A, storage), backend, damp=3)
    assert_is_gram_matrix(problem, A, single)
    assert_is_gram_matrix(adjoint_problem(problem), A.conj().T, single)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (3, 3)])
def test_tiny_matrices(backend, shape, storage):
    for dtype in DTYPES:
        A = uneven(*shape, dtype)
        assert_is_gram_matrix(problem_of(stored_as(A, storage), backend), A)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("n", [1, 4, 7, 32])
def test_narrow_matrices(backend, instructions, n, single):
    for dtype in (np.float32, np.float64):
        A = uneven(301, n, dtype)
        assert_is_gram_matrix(problem_of(A, backend), A, single)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("hold", [np.asarray, sparse.csr_array, aslinearoperator])
def test_gram_matrix_of_forms(backend, either_way, hold, single):
    A, weights = uneven(60, 30, complex), np.linspace(0, 2, 60)
    penalty = sparse.eye_array(29, 30) - sparse.eye_array(29, 30, k=1)
    whole = np.vstack([A * np.sqrt(weights)[:, None], penalty.toarray()])
    problem = problem_of(hold(A), backend, row_weights=weights, damp=penalty)
    assert_is_gram_matrix(problem, whole, single)
    real = problem_of(hold(A), backend, real=True)
    assert_is_gram_matrix(real, np.vstack([A.real, A.imag]), single)


def test_the_kernel_comes_back_between_slices_and_leaves_its_input_alone(backend):
    A = stored_as(np.random.default_rng(0).random((600, 200)), "unsorted")
    problem, indices = problem_of(A, backend), A.indices.copy()
    total, long_rows, starts = np.zeros((200, 200), order="F"), np.empty((1, 200)), [0]
    while starts[-1] < 600:
        kernel = problem.matrix.own_kernel
        starts.append(problem.backend.add_sparse_gram(kernel, total, starts[-1], 200, long_rows)[0])
    assert len(starts) > 2
    assert np.array_equal(A.indices, indices)
    assert np.allclose(total, np.triu(A.toarray().T @ A.toarray()))


@pytest.mark.parametrize("storage", ["dense", "int32"])
def test_the_deadline_is_heeded(backend, storage):
    with pytest.raises(OutOfTime):
        gram_matrix(problem_of(stored_as(uneven(50, 9), storage), backend), Deadline(0))


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("form", ["plain", "weights", "real", "adjoint"])
@pytest.mark.parametrize("storage", ["dense", "int64"])
@pytest.mark.parametrize("shape", [(20000, 12), (900, 400)])
def test_the_memory_is_an_upper_bound(backend, shape, storage, form, single):
    A = uneven(*shape, {"real": np.complex64, "weights": np.float32}.get(form, complex))
    options = {"weights": {"row_weights": np.arange(1.0, len(A) + 1)}, "real": {"real": True}}
    A = stored_as(A.T.copy() if form == "adjoint" else A, storage)
    problem = problem_of(A, backend, **options.get(form, {}))
    if form == "adjoint":
        problem = adjoint_problem(problem)
        next(problem.matrix.blocks(1))  # the transposed copy belongs to the adjoint problem
    tracemalloc.start()
    try:
        gram_matrix(problem, Deadline(), single)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= gram_cost(problem, single).memory


def test_the_cost_counts_a_few_long_rows_as_dense_rows(backend):
    even = sparse.random_array((20000, 1000), density=0.003, format="csr", random_state=0)
    mixed = sparse.vstack([even, sparse.csr_array(np.ones((200, 1000)))], format="csr")
    costs = [gram_cost(problem_of(A, backend)).seconds for A in (even, mixed, mixed.toarray())]
    assert costs[0] < costs[1] < costs[2] / 10


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_column_weights(backend, either_way, dtype, storage):
    A, scales = uneven(123, 37, dtype), np.linspace(0, 1e30, 123)
    matrix = problem_of(stored_as(A, storage), backend).matrix
    for given, rows in ((None, A.astype(complex)), (scales, A * scales[:, None])):
        expected = np.linalg.norm(rows, axis=0) ** 2
        np.testing.assert_allclose(matrix.column_weights(given), expected, rtol=1e-13)
