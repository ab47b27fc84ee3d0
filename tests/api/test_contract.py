"""Arrays as they really come, for every method and both backends."""

import functools
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from systems import LEAST_SQUARES, METHODS, distance, residual_norm, stored_as, uneven

import pykacz
from pykacz import ConvergenceWarning, Status

pytestmark = pytest.mark.parametrize("method", METHODS)

# Nearly orthogonal columns, so that the fallback needs few steps.
A = np.array([[4.0, 0, 1], [0, 5, 0], [-1, 0, 4], [0, 1, 3], [3, -1, 0]])
X = np.array([1.0, -2, 3])
b = A @ X


@pytest.fixture
def solve(method, backend):
    return functools.partial(pykacz.solve, method=method, backend=backend, rng=0)


def assert_solution(result, x, dtype=float):
    assert result.status == Status.CONVERGED
    assert type(result.x) is np.ndarray
    assert result.x.dtype == dtype
    assert distance(result.x, np.asarray(x)) < 1e-4


def unaligned(array):
    moved = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    moved[...] = array
    return moved


def read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def big_endian(array):
    return array.astype(array.dtype.newbyteorder(">"))


DISGUISES = {
    "fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "reversed": lambda array: np.flip(np.flip(array).copy()),
    "big-endian": big_endian,
    "unaligned": unaligned,
    "read-only": read_only,
    "list": np.ndarray.tolist,
    "objects": lambda array: array.astype(object),
}


def test_memory_layout_makes_no_difference(solve):
    A, b, x0 = np.array([[1, 1j], [1, -1j]]), np.array([1.0, 2]), np.array([0.5, 1j])
    clean = solve(A, b, x0=x0)
    assert_solution(clean, [1.5, 0.5j], complex)
    for name, disguise in DISGUISES.items():
        result = solve(disguise(A), disguise(b), x0=disguise(x0), x_true=disguise(clean.x))
        assert result.x.tobytes() == clean.x.tobytes(), name


def test_read_only_vectors_of_the_right_type(solve):
    assert_solution(solve(read_only(A), read_only(b), x0=read_only(-X), x_true=read_only(X)), X)


def test_layout_of_sparse_parts_makes_no_difference(solve):
    clean = solve(sparse.csr_array(A), b)
    for name in ("strided", "reversed", "big-endian", "unaligned", "read-only"):
        csr = sparse.csr_array(A)
        csr.data, csr.indices, csr.indptr = map(
            DISGUISES[name], (csr.data, csr.indices, csr.indptr)
        )
        assert solve(csr, b).x.tobytes() == clean.x.tobytes(), name


def test_pandas_objects(solve):
    pandas = pytest.importorskip("pandas")
    frame, series = pandas.DataFrame(A, index=list("edcba")), pandas.Series(b, index=list("edcba"))
    np.testing.assert_array_equal(solve(frame, series).x, solve(A, b).x)
    assert_solution(solve(frame.astype({0: "Int64", 1: "float32"}), series.astype("Float64")), X)
    assert_solution(solve(frame, series.to_frame()), X[:, None])


def test_array_subclasses_and_broadcasts(solve, tmp_path):
    np.save(tmp_path / "A.npy", A)
    assert_solution(solve(np.load(tmp_path / "A.npy", mmap_mode="r"), b), X)
    assert_solution(solve(sparse.csr_matrix(A).todense(), b), X)
    assert_solution(solve(np.broadcast_to(1.0, (3, 2)), np.broadcast_to(4.0, 3)), [2, 2])


@pytest.mark.parametrize("layout", ["dense", "csr32"])
def test_real_matrix_with_complex_vectors(solve, layout):
    assert_solution(solve(stored_as(A, layout), (1 + 2j) * b), (1 + 2j) * X, complex)
    result = solve(stored_as([[1.0, 0]], layout), [2.0], x0=[1j, 3j])
    assert_solution(result, [2, 3j], complex)


def test_types_promote_together(solve):
    for of_A, of_b, of_x0, of_x in [
        ("f4", "f4", None, "f4"),
        ("f4", "i8", None, "f4"),
        ("f4", "f8", None, "f8"),
        ("f4", "f4", "f8", "f8"),
        ("f8", "f4", "f4", "f8"),
        ("f4", "c8", None, "c8"),
        ("c8", "f8", None, "c16"),
        ("c8", "i2", None, "c8"),
        ("i1", "i1", "i1", "f8"),
        ("i8", "f4", None, "f8"),
        ("f2", "f2", None, "f4"),
        ("g", "g", None, "f8"),
    ]:
        x0 = of_x0 and np.ones(3, of_x0)
        assert_solution(solve(A.astype(of_A), b.astype(of_b), x0=x0), X, of_x)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_array])
def test_booleans_and_small_integers_do_not_wrap_around(solve, form):
    assert_solution(solve(form(np.eye(2, dtype=bool)), np.array([True, False])), [1, 0])
    assert_solution(solve(form(np.diag([200, 100]).astype(np.uint8)), [200, 200]), [1, 2])


def test_every_sparse_format(solve):
    A = np.array([[2.0, 1], [0, 0], [-1, 2]])
    for name in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok"):
        for kind in ("array", "matrix"):
            matrix = getattr(sparse, f"{name}_{kind}")(A)
            before = pickle.dumps(matrix)
            assert_solution(solve(matrix, [7, 0, 4]), [2, 3])
            assert pickle.dumps(matrix) == before, name


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_unsorted_and_repeated_indices_are_left_as_they_are(solve, index_type):
    for data, indices, indptr in [
        ([1.0, 3, -3, 1], [1, 0, 1, 0], [0, 2, 4]),
        ([1.0, 1, 2, -3, 0.5, 0.5], [0, 1, 0, 1, 0, 0], [0, 3, 6]),
    ]:
        for matrix in (sparse.csr_array((2, 2)), sparse.csc_array((2, 2))):
            parts = np.array(data), np.array(indices, index_type), np.array(indptr, index_type)
            matrix.data, matrix.indices, matrix.indptr = parts
            assert_solution(solve(matrix, [9, -7]), [2, 3])
            assert [part.tolist() for part in parts] == [data, indices, indptr]
            assert matrix.indices is parts[1]
    repeated = sparse.coo_array((np.int8([100, 100, 1]), ([0, 0, 1], [0, 0, 1])))
    assert solve(repeated, [200, 0]).x == pytest.approx([1, 0])
    assert repeated.nnz == 3


@pytest.mark.parametrize("layout", ["dense", "csr64"])
@pytest.mark.parametrize("scale", [1, 1e-170])
def test_no_argument_is_changed(solve, method, scale, layout):
    matrix = stored_as(scale * A, layout)
    vectors = {"b": scale * b, "x0": np.full(3, 9.0), "x_true": X.copy()}
    extras = [{}] if method == "quantile" else [{}, {"damp": 3 * scale}]
    if method in ("auto", "cyclic", "rk", "skm"):
        extras.append({"bounds": (np.full(3, -4.0), np.full(3, 4.0))})
    before = pickle.dumps((matrix, vectors, extras))
    for extra in extras:
        result, damp = solve(matrix, **vectors, **extra), extra.get("damp", 0) / scale
        assert_solution(result, np.linalg.solve(A.T @ A + damp**2 * np.eye(3), A.T @ b))
    assert pickle.dumps((matrix, vectors, extras)) == before


def test_shapes_of_b(solve):
    column = solve(A, b[:, None])
    assert_solution(column, X[:, None])
    assert column.residual_norm.shape == (1,)
    assert_solution(solve(A, sparse.csc_array(b[:, None])), X[:, None])
    assert_solution(solve(A, sparse.coo_array(b)), X)
    none = solve(A, np.empty((5, 0)), history=True)
    assert (none.x.shape, none.residual_norm.shape, none.converged) == ((3, 0), (0,), True)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_a_zero_column_among_others(solve, form):
    result = solve(A, form(np.column_stack([b, 0 * b, -b])))
    assert_solution(result, np.column_stack([X, 0 * X, -X]))
    assert not result.x[:, 1].any()
    assert result.residual_norm[1] == 0


@pytest.mark.parametrize(
    ("dtype", "scales"),
    [
        (float, [(1e-170, 1e-170), (1e-14, 1e-14), (1e170, 1e170), (1e307, 1e307)]),
        (complex, [(1e-150, 1e150), (1e150, 1e-150), (1e35, 1e-35), (1e-310, 1e-310)]),
        (np.float32, [(1e-25, 1e-25), (1e25, 1e25), (1e7, 1e-7), (1e-7, 1e7), (1e37, 1e37)]),
    ],
    ids=["float64", "complex128", "float32"],
)
def test_scale_makes_no_difference(solve, dtype, scales):
    for count, (of_A, of_b) in enumerate(scales):
        A, b = (of_A * np.array([[3, 1], [1, 2]])).astype(dtype), (of_b * np.array([9, 8]))
        result = solve(stored_as(A, "csr32" if count % 2 else "dense"), b.astype(dtype))
        assert (result.converged, result.x.dtype) == (True, dtype)
        np.testing.assert_allclose(result.x, of_b / of_A * np.array([2, 3]), rtol=1e-4)
        assert result.residual_norm <= 1.3e-4 * of_b


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_solution_outside_the_range_is_not_called_converged(solve, scale):
    with pytest.warns(ConvergenceWarning, match="range"):
        result = solve(scale * A, b / scale, maxiter=20_000)
    assert not result.converged
    assert np.isfinite(result.x).all()


def test_inconsistent_system(solve, method):
    if method in LEAST_SQUARES:
        result = solve([[1], [2]], [1, 1])
        assert result.status == Status.LEAST_SQUARES
        assert result.x == pytest.approx([0.6])
    else:
        with pytest.warns(ConvergenceWarning, match="'auto'"):
            result = solve([[1], [2]], [1, 1])
        assert (result.status, result.converged) == (Status.STALLED, False)
    assert result.residual_norm == pytest.approx(np.hypot(1 - result.x[0], 1 - 2 * result.x[0]))


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-12), (float, 1e-20), (complex, 0)])
def test_tolerance_below_the_precision(solve, dtype, rtol):
    A, b = uneven(24, 3, dtype, spread=0.2)
    b = b + np.spacing(b.real)
    with pytest.warns(ConvergenceWarning, match="rtol"):
        result = solve(A, b, rtol=rtol)
    assert result.status == Status.STALLED
    assert result.iterations < 5000
    rounding = np.finfo(dtype).eps * np.linalg.norm(b)
    assert 0 < result.residual_norm < 20 * rounding
    true = residual_norm(A, b, result.x)
    assert result.residual_norm == pytest.approx(true, rel=1e-5, abs=1e-14)


@pytest.mark.parametrize("form", [np.zeros, sparse.csr_array])
def test_no_rows_no_columns_or_all_zeros(solve, method, form):
    for m, n in [(0, 3), (3, 0), (0, 0), (3, 2)]:
        result = solve(form((m, n)), np.zeros(m), history=True)
        assert (result.status, result.x.tolist()) == (Status.CONVERGED, [0] * n)
        assert solve(form((m, n)), np.zeros((m, 2))).x.shape == (n, 2)
        if m and method in LEAST_SQUARES:
            result = solve(form((m, n)), np.ones(m), history=True)
            assert result.status == Status.LEAST_SQUARES
        elif m:
            with pytest.warns(ConvergenceWarning):
                result = solve(form((m, n)), np.ones(m), history=True)
            assert result.status == Status.STALLED
        assert result.x.tolist() == [0] * n
        assert result.residual_norm == pytest.approx(m**0.5)


def test_what_is_not_an_array_of_numbers_says_what_is_needed(solve):
    for matrix, vector, needed in [
        (np.ma.masked_equal(A, 0), b, "A is a masked.*filled"),
        (A, np.ma.masked_less(b, 0), "b is a masked.*filled"),
        (A, aslinearoperator(A), "b is a LinearOperator.*dense array or a sparse matrix"),
        (A.astype(str), b, "A must hold.*numbers"),
        (A, b.astype(str).astype(object), "b must hold.*numbers"),
    ]:
        with pytest.raises(TypeError, match=needed):
            solve(matrix, vector)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_in_the_callback_leaves_the_solver_usable(method, error, backend):
    def callback(x):
        raise error

    solver = pykacz.Solver(A, method, backend=backend)
    with pytest.raises(error):
        solver.solve(b, callback=callback)
    assert_solution(solver.solve(b, rng=0), X)
