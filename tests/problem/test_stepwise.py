"""The dense factorisations give LAPACK's results, whether in one call or in steps."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import linalg

from pykacz._problem.deadline import Deadline, OutOfTime
from pykacz._problem.factors import stepwise
from pykacz._problem.factors.stepwise import positive, products, routines, singular, steps

NEVER = Deadline()
SHAPES = [(0, 0), (0, 3), (3, 0), (1, 1), (1, 5), (5, 1), (3, 3), (70, 70), (150, 41), (41, 150)]


@pytest.fixture(params=[np.float32, np.float64, np.complex64, np.complex128])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture
def small_steps(monkeypatch):
    monkeypatch.setattr(steps, "STEP_FLOPS", 3e4)
    monkeypatch.setattr(products, "_MOST_ENTRIES_TO_COPY", 0)
    monkeypatch.setattr(singular, "_MOST_ENTRIES_IF_SMALL", 0)
    monkeypatch.setattr(positive, "_PIVOTS_IN_A_PANEL", 8)


@pytest.fixture(params=["one call", "steps"])
def either_way(request):
    if request.param == "steps":
        request.getfixturevalue("small_steps")


def random(shape, dtype, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return np.array(real + 1j * imaginary if dtype.kind == "c" else real, dtype, order="F")


def assert_close(found, expected, dtype):
    assert found.shape == expected.shape
    allowed = 300 * np.finfo(dtype).eps * np.linalg.norm(expected)
    assert np.linalg.norm(found - expected) <= allowed


def with_nan_below(matrix):
    return np.asfortranarray(np.where(np.tri(len(matrix), k=-1, dtype=bool), np.nan, matrix))


def gram(n, rank, dtype):
    A = random((rank, n), dtype)
    return A.conj().T @ A


@pytest.mark.parametrize("n", [0, 1, 3, 70, 131])
def test_cholesky(either_way, dtype, n):
    matrix = gram(n, 3 * n, dtype)
    upper = with_nan_below(matrix)
    R = stepwise.cholesky(upper, NEVER)
    assert R.dtype == dtype
    assert not n or np.shares_memory(R, upper)
    assert_close(np.triu(R), np.linalg.cholesky(matrix).conj().T, dtype)


@pytest.mark.parametrize(("place", "entry"), [((0, 0), -1), ((69, 69), 0), ((5, 40), np.nan)])
def test_cholesky_refuses_what_is_not_positive_definite(either_way, dtype, place, entry):
    upper = with_nan_below(gram(70, 200, dtype))
    upper[place] = entry
    assert stepwise.cholesky(upper, NEVER) is None


@pytest.mark.parametrize(("n", "rank"), [(0, 0), (1, 1), (70, 0), (70, 16), (70, 21), (70, 200)])
def test_pivoted_cholesky(either_way, dtype, n, rank):
    matrix = gram(n, rank, dtype)
    R, order, found = stepwise.pivoted_cholesky(with_nan_below(matrix), 1e-2, NEVER)
    assert found == min(n, rank)
    assert sorted(order) == list(range(n))
    R = np.triu(R[:found])
    assert_close(R.conj().T @ R, matrix[np.ix_(order, order)], dtype)
    assert (np.diff(R.diagonal().real) <= 0).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_lu(either_way, dtype, shape):
    matrix = random(shape, dtype)
    factors, pivots, is_singular = stepwise.lu(matrix.copy("F"), NEVER)
    assert not is_singular
    for i, pivot in enumerate(pivots):
        matrix[[i, pivot]] = matrix[[pivot, i]]
    count = min(shape)
    L = np.tril(factors[:, :count], -1) + np.eye(shape[0], count)
    assert_close(L @ np.triu(factors[:count]), matrix, dtype)
    assert np.abs(L).max(initial=0) < 1.5


def test_lu_serves_getrs_and_reports_a_zero_pivot(either_way):
    matrix, b = random((70, 70), np.dtype(float)), np.ones(70)
    factors, pivots, _ = stepwise.lu(matrix.copy("F"), NEVER)
    assert np.allclose(linalg.lu_solve((factors, pivots), b), np.linalg.solve(matrix, b))
    for column in (0, 69):
        deficient = np.asfortranarray(matrix * (np.arange(70) != column))
        assert stepwise.lu(deficient, NEVER)[2]


@pytest.mark.parametrize("pivoting", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_qr(either_way, dtype, shape, pivoting):
    matrix, count = random(shape, dtype), min(shape)
    factors = stepwise.qr(matrix.copy("F"), NEVER, pivoting)
    Q, R = factors.apply(np.eye(count), NEVER), factors.R
    assert Q.dtype == R.dtype == dtype
    assert not np.tril(R, -1).any()
    assert_close(Q @ R, matrix[:, factors.order], dtype)
    assert_close(Q.conj().T @ Q, np.eye(count), dtype)
    for B in (random(shape[:1], np.dtype("D")), random((shape[0], 9), dtype)):
        before = B.copy()
        assert_close(factors.apply_adjoint(B, NEVER), Q.conj().T @ B, dtype)
        assert_close(factors.apply(B[:count], NEVER), Q @ B[:count], dtype)
        assert np.array_equal(B, before)


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
def test_pivoting_reveals_the_rank(either_way, dtype, scale):
    matrix = random((90, 20), dtype) @ random((20, 60), dtype, seed=1) * dtype.type(scale)
    factors = stepwise.qr(np.array(matrix, order="F"), NEVER, pivoting=True)
    sizes = np.abs(factors.R.diagonal())
    assert np.count_nonzero(sizes > 1e-4 * sizes[0]) == 20
    assert np.array_equal(factors.order[:20], linalg.qr(matrix, pivoting=True)[2][:20])


@pytest.mark.parametrize("pivoting", [False, True])
def test_threads_can_share_reflectors(either_way, pivoting):
    factors, b = stepwise.qr(random((300, 40), np.dtype(float)), NEVER, pivoting), np.ones(300)
    alone = factors.apply_adjoint(b, NEVER)
    with ThreadPoolExecutor(3) as pool:
        results = pool.map(lambda _: factors.apply_adjoint(b, NEVER), range(30))
        assert all(np.array_equal(result, alone) for result in results)


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if all(shape)])
def test_singular_values(either_way, dtype, shape):
    matrix, b = random(shape, dtype), random(shape[:1], dtype, seed=1)
    svd = stepwise.SingularValues(matrix.copy("F"), NEVER)
    U, values, Vh = np.linalg.svd(matrix, full_matrices=False)
    assert_close(svd.values, values, dtype)
    for rank in (len(values), (len(values) + 1) // 2):
        found = svd.combination((svd.coordinates(b) * svd.values)[:rank])
        expected = ((U[:, :rank] * values[:rank]) @ Vh[:rank]).conj().T @ b
        assert_close(found, expected, dtype)


def layouts(array):
    """Fortran order, C order, a block of a larger array, and a view with gaps."""
    larger = np.asfortranarray(np.pad(array, 1))
    inside = (slice(1, -1),) * array.ndim
    return array, array.copy("C"), larger[inside], np.repeat(array, 2, axis=0)[::2]


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("columns", [(), (0,), (1,), (90,)])
@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (150, 41), (41, 150)])
def test_product(either_way, dtype, shape, columns, adjoint):
    A, B = random(shape, dtype), random((shape[not adjoint], *columns), dtype, seed=1)
    expected = (A.conj().T if adjoint else A) @ B
    for left in layouts(A):
        for right in layouts(B):
            assert_close(stepwise.product(left, right, NEVER, adjoint), expected, dtype)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("columns", [(), (0,), (1,), (300,)])
@pytest.mark.parametrize("n", [0, 1, 70])
def test_solve_upper(either_way, dtype, n, columns, adjoint):
    R, B = (
        np.triu(random((n, n), dtype)) + 20 * np.eye(n, dtype=dtype),
        random((n, *columns), dtype),
    )
    expected = np.linalg.solve(R.conj().T if adjoint else R, B)
    for left, right in zip(layouts(with_nan_below(R)), layouts(B), strict=True):
        assert_close(stepwise.solve_upper(left, right, NEVER, adjoint), expected, dtype)
        assert np.array_equal(right, random((n, *columns), dtype))


def test_a_real_matrix_takes_complex_columns(either_way):
    R, B = np.triu(random((9, 9), np.dtype("f"))) + 9 * np.eye(9), random((9, 2), np.dtype("D"))
    assert np.allclose(stepwise.product(R, B, NEVER), R @ B)
    assert np.allclose(stepwise.solve_upper(R, B, NEVER), np.linalg.solve(R, B))


def test_wrong_shapes_and_layouts_never_reach_lapack(either_way):
    square, b = np.eye(3, order="F"), np.ones(4)
    for function in (stepwise.product, stepwise.solve_upper):
        with pytest.raises(ValueError, match="4 rows"):
            function(square, b, NEVER)
    with pytest.raises(ValueError, match="3 rows"):
        stepwise.qr(square, NEVER).apply(b, NEVER)
    with pytest.raises(ValueError, match="Fortran"):
        routines.call("potrf", b.dtype, "U", 3, np.eye(3), routines.integers(1))


class Countdown(Deadline):
    def __init__(self, checks):
        self.checks = checks

    def check(self):
        self.checks -= 1
        if self.checks < 0:
            raise OutOfTime


@pytest.mark.parametrize(
    "work",
    [
        stepwise.cholesky,
        stepwise.lu,
        stepwise.qr,
        stepwise.SingularValues,
        lambda A, deadline: stepwise.pivoted_cholesky(A, 0.0, deadline),
        lambda A, deadline: stepwise.qr(A, deadline, pivoting=True),
        lambda A, deadline: stepwise.qr(A, NEVER).apply(A, deadline),
        lambda A, deadline: stepwise.product(A, A, deadline),
        lambda A, deadline: stepwise.solve_upper(A, A, deadline),
    ],
)
def test_long_work_keeps_looking_at_the_deadline(small_steps, work):
    with pytest.raises(OutOfTime):
        work(np.asfortranarray(gram(100, 300, np.dtype(float))), Countdown(10))
