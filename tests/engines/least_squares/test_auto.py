"""The default solver and CGLS, against lstsq and SciPy's lsqr."""

import inspect

import numpy as np
import pytest
from scipy import io, sparse
from scipy.sparse.linalg import lsqr
from systems import (
    DTYPES,
    LEAST_SQUARES,
    dense,
    distance,
    is_single,
    minimum_norm,
    noisy,
    normal,
    residual_norm,
    scattered,
    solve_quietly,
    stored_as,
    uneven,
    with_spectrum,
)

import pykacz
from pykacz import Status

both_methods = pytest.mark.parametrize("method", LEAST_SQUARES)
COLLECTION = [
    *("Stranke94.mat", "Trefethen_300.mat", "WorldCities.mat", "abtaha2.mat", "ash219.mtx"),
    *("ash958.mat", "bibd_16_8.mat", "illc1033.mat", "mk9-b2.mat", "rel6.mat", "well1033.mat"),
    "young1c.mtx",
]
# Large or uneven enough that auto starts with sweeps.
SWEPT = {
    "tall": lambda: uneven(4000, 100, spread=0),
    "very tall": lambda: uneven(40_000, 20, spread=0),
    "tall complex": lambda: uneven(4000, 100, complex, spread=0),
    "tall sparse": lambda: scattered(20_000, 60, 6),
    "tall of low rank": lambda: with_spectrum(4000, 100, np.linspace(1, 2, 60)),
    "uneven": lambda: uneven(500, 60, spread=2),
    "uneven wide": lambda: uneven(60, 200, spread=2),
}
HARD = {
    "condition 1e3": lambda: with_spectrum(120, 40, np.geomspace(1, 1e-3, 40)),
    "condition 1e6": lambda: with_spectrum(60, 20, np.geomspace(1, 1e-6, 20)),
    "condition 1e10": lambda: with_spectrum(14, 14, np.geomspace(1, 1e-10, 14)),
    "wide complex": lambda: with_spectrum(30, 70, np.geomspace(1, 1e-4, 30), complex),
    "two clusters": lambda: with_spectrum(80, 30, np.repeat([1, 1e-7], 15)),
    "badly scaled rows": lambda: uneven(100, 30, spread=4),
    "badly scaled square": lambda: uneven(30, 30, spread=2),
    "badly scaled columns": lambda: with_ones(uneven(30, 100, spread=3)[0].T),
    "second differences": lambda: with_ones(2 * np.eye(60) - np.eye(60, k=1) - np.eye(60, k=-1)),
    "tall and coherent": lambda: with_spectrum(8000, 45, np.geomspace(1, 1e-2, 45)),
}


def with_ones(A):
    return A, A @ np.ones(A.shape[1])


def frobenius(A):
    return np.linalg.norm(A.data if sparse.issparse(A) else A)


def stationarity(A, b, x):
    """What LSQR tests a least-squares solution on."""
    r = b - A @ x
    return np.linalg.norm(A.conj().T @ r) / (frobenius(A) * np.linalg.norm(r))


def assert_reaches_what_lsqr_reaches(A, b, rtol, **options):
    """With atol=0 lsqr goes for the residual alone, and with atol=rtol for least squares too."""
    limits = dict(conlim=0, iter_lim=50 * min(A.shape) + 1000)
    result = solve_quietly(A, b, rtol=rtol, **options)
    if distance(A @ lsqr(A, b, atol=0, btol=rtol / 2, **limits)[0], b) <= rtol:
        assert result.status == Status.CONVERGED, result.message
        assert distance(A @ result.x, b) <= 1.01 * rtol
        return
    peer = lsqr(A, b, atol=rtol, btol=rtol, **limits)[0]
    assert distance(A @ result.x, b) <= 1.001 * distance(A @ peer, b)
    assert result.converged, result.message
    if stationarity(A, b, peer) <= rtol:
        assert result.status == Status.LEAST_SQUARES, result.message
        assert stationarity(A, b, result.x) <= 1.01 * rtol


@both_methods
@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("m", "n", "rank"), [(60, 12, 12), (60, 12, 7), (15, 40, 9)])
def test_least_squares_solution_of_least_norm(m, n, rank, dtype, layout, method, backend):
    A, b = with_spectrum(m, n, np.linspace(1, 4, rank), dtype)
    b, rtol = noisy(b, 0.5), 1e-5 if is_single(dtype) else 1e-11
    result = pykacz.solve(stored_as(A, layout), b, method, rtol=rtol, backend=backend)
    assert (result.status, result.converged) == (Status.LEAST_SQUARES, True)
    assert distance(result.x, minimum_norm(A, b)) < 100 * rtol


@both_methods
@pytest.mark.parametrize(
    ("dtype", "level", "rtol"), [(np.float32, 3e-4, 1e-5), (float, 1e-7, 1e-12)]
)
def test_faint_noise_where_rounding_limits_the_least_squares_test(
    dtype, level, rtol, method, backend
):
    A, b = uneven(200, 20, dtype, spread=0)
    b = noisy(b, level)
    result = pykacz.solve(A, b, method, rtol=rtol, backend=backend)
    assert result.status == Status.LEAST_SQUARES
    assert distance(result.x, minimum_norm(A, b)) < rtol


@both_methods
def test_b_orthogonal_to_the_range(method, backend):
    result = pykacz.solve([[1.0, 2], [1, 2]], [1, -1], method, backend=backend)
    assert result.status == Status.LEAST_SQUARES
    np.testing.assert_allclose(result.x, 0, atol=1e-15)


@both_methods
def test_warm_start_at_the_least_squares_solution(method, backend):
    A, b = uneven(200, 20, spread=2)
    b = noisy(b, 0.1)
    x = minimum_norm(A, b)
    result = pykacz.solve(A, b, method, x0=x, backend=backend)
    assert result.status == Status.LEAST_SQUARES
    assert distance(result.x, x) < 1e-8


@pytest.mark.parametrize("name", SWEPT)
def test_sweeps_find_the_minimum_norm_solution(name):
    A, b = SWEPT[name]()
    x = minimum_norm(A, b)
    for rtol in (1e-2, 1e-5, 1e-12):
        result = pykacz.solve(A, b, rtol=rtol, max_memory=0, workers=2, backend="compiled")
        assert result.status == Status.CONVERGED
        assert distance(A @ result.x, b) <= 1.01 * rtol
    assert "sweeps" in result.method
    assert distance(result.x, x) < 1e-8


@pytest.mark.parametrize("name", [name for name in SWEPT if "wide" not in name])
def test_noise_makes_the_sweeps_hand_over_to_the_unweighted_solution(name):
    A, clean = SWEPT[name]()
    for level in (1e-7, 1e-2, 10):
        b = noisy(clean, level)
        result = pykacz.solve(A, b, M=None, rtol=1e-8, workers=2, backend="compiled")
        assert result.status == Status.LEAST_SQUARES
        assert set(result.method.split("+")) == {"sweeps", "cgls"}
        assert distance(result.x, minimum_norm(A, b)) < 1e-4


@pytest.mark.parametrize("name", ["tall", "uneven", "tall sparse"])
def test_cut_short_on_noise_it_is_never_worse_than_it_began(name):
    A, clean = SWEPT[name]()
    for level in (1e-2, 1):
        b = noisy(clean, level)
        for maxiter in (1, 2, 3, 5, 9, 14, 60):
            result = pykacz.solve(A, b, rtol=0, maxiter=maxiter, workers=2, backend="compiled")
            assert residual_norm(A, b, result.x) <= (1 + 1e-12) * np.linalg.norm(b)


@both_methods
@pytest.mark.parametrize("dtype", [np.float32, float])
@pytest.mark.parametrize("level", [0, 0.1])
def test_running_far_past_convergence_does_no_harm(level, dtype, method, backend):
    A, b = with_spectrum(50, 30, np.linspace(1, 10, 12), dtype)
    b = noisy(b, level)
    result = pykacz.solve(A, b, method, rtol=0, maxiter=500, backend=backend)
    assert distance(result.x, minimum_norm(A, b)) < (1e-3 if is_single(dtype) else 1e-11)


def test_rows_that_a_sample_would_miss_are_not_overlooked():
    A, _ = uneven(6000, 60, spread=0)
    A[:, -1] = 0
    A[4321, -1] = 1
    x = np.append(np.ones(59), 50)
    assert distance(pykacz.solve(A, A @ x, rtol=1e-9, backend="compiled").x, x) < 1e-6


@pytest.mark.parametrize(
    ("method", "backend"), [("auto", "compiled"), ("cgls", "compiled"), ("auto", "python")]
)
@pytest.mark.parametrize("rtol", [1e-5, 1e-12])
@pytest.mark.parametrize("name", HARD)
def test_reaches_what_lsqr_reaches(name, rtol, method, backend):
    assert_reaches_what_lsqr_reaches(*HARD[name](), rtol, method=method, backend=backend)


@pytest.mark.parametrize("rtol", [1e-5, 1e-12])
@pytest.mark.parametrize("name", ["condition 1e3", "condition 1e6", "badly scaled rows"])
def test_reaches_what_lsqr_reaches_on_noise(name, rtol, backend):
    A, b = HARD[name]()
    assert_reaches_what_lsqr_reaches(A, noisy(b, 0.01), rtol, backend=backend)


def load(path):
    """A, and its stored b or None."""
    if path.suffix == ".mtx":
        return sparse.csr_array(pykacz.io.read_matrix(path)), None
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(io.loadmat).parameters else {}
    problem = io.loadmat(path, **options)["Problem"][0, 0]
    b = dense(problem["b"])[:, 0].astype(float) if "b" in problem.dtype.names else None
    return sparse.csr_array(problem["A"], dtype=float), b


@pytest.mark.parametrize("rtol", [1e-5, 1e-12])
@pytest.mark.parametrize("name", COLLECTION)
def test_collection_matrices(name, rtol, shared):
    A, stored = load(shared / "matrices" / name)
    consistent = A @ normal(np.random.default_rng(0), A.shape[1], A.dtype)
    for b in [consistent] if stored is None else [consistent, stored]:
        assert_reaches_what_lsqr_reaches(A, b, rtol, backend="compiled")


@pytest.mark.parametrize("method", ["grmk", "gmbk", "auto"])
@pytest.mark.parametrize("name", ["ash958.mat", "rel6.mat", "bibd_16_8.mat", "abtaha2.mat"])
def test_minimum_norm_solutions_of_collection_matrices(name, method, shared):
    A, _ = load(shared / "matrices" / name)
    x = A.T @ normal(np.random.default_rng(0), A.shape[0])
    assert distance(pykacz.solve(A, A @ x, method, rng=0, backend="compiled").x, x) < 1e-3


@pytest.mark.parametrize("workers", [1, 2, 3])
def test_columns_of_every_kind_in_one_call(workers):
    A, b = SWEPT["tall"]()
    B = np.column_stack([b, noisy(b, 0.1), 0 * b, 1e-30 * b, -b])
    result = pykacz.solve(A, B, rtol=1e-9, workers=workers, backend="compiled")
    assert (result.status, result.converged) == (Status.LEAST_SQUARES, True)
    X = minimum_norm(A, B)
    assert (np.linalg.norm(result.x - X, axis=0) <= 1e-7 * np.linalg.norm(X, axis=0)).all()


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_cgls_on_a_sparse_matrix_whose_vectors_outgrow_the_cache(dtype):
    rng = np.random.default_rng(0)
    m, n, per_row = 150_000, 40_000, 8
    rows, columns = np.repeat(np.arange(m), per_row), rng.integers(0, n, m * per_row)
    A = sparse.csr_array((rng.standard_normal(m * per_row), (rows, columns)), (m, n)).astype(dtype)
    if A.dtype.kind == "c":
        A.data *= np.exp(1j * rng.random(A.nnz))
    b = rng.standard_normal(m).astype(dtype)
    result = pykacz.solve(A, b, "cgls", rtol=0, maxiter=4, workers=1, backend="compiled")
    assert distance(result.x, lsqr(A, b, iter_lim=4)[0]) < 1000 * np.finfo(dtype).eps


def test_stopping_at_a_high_noise_level_is_as_good_as_with_lsqr():
    scan = pykacz.problems.tomography(64, 90)
    b, phantom = noisy(scan.b, 0.05), scan.phantom.ravel()
    result = pykacz.solve(scan.A, b, rtol=0.05, workers=2, backend="compiled")
    peer = lsqr(scan.A, b, atol=0, btol=0.05)[0]
    assert distance(result.x, phantom) < 1.01 * distance(peer, phantom)
