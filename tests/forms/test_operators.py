"""Matrices that exist only as products: SciPy's, PyLops', ASTRA's, and badly made ones."""

from types import SimpleNamespace

import numpy as np
import pytest
from objectives import Counted, best, differences, gaussian, relative_error, stacked
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pykacz
from pykacz import Status
from pykacz._methods import METHODS

RNG = np.random.default_rng(0)
A, b = gaussian(RNG, (60, 12)), gaussian(RNG, 60)
C = gaussian(RNG, (60, 12), is_complex=True)


def duck(**changes):
    parts = {"shape": A.shape, "matvec": A.dot, "rmatvec": A.T.dot} | changes
    return SimpleNamespace(**{name: part for name, part in parts.items() if part is not None})


@pytest.mark.parametrize("method", ["auto", "cgls"])
@pytest.mark.parametrize(
    ("noise", "damp", "most_extra"), [(0, 0, 4), (0.1, 1.0, 6), (0.1, 0, 25)], ids=str
)
def test_an_iteration_costs_two_products_and_the_rest_a_few(
    method, noise, damp, most_extra, backend
):
    rng = np.random.default_rng(1)
    tall = gaussian(rng, (400, 80))
    right, operator = tall @ gaussian(rng, 80) + noise * gaussian(rng, 400), Counted(tall)
    result = pykacz.solve(operator, right, method, damp=damp, backend=backend)
    assert relative_error(result.x, best(*stacked(tall, right, damp=damp))) < 1e-4
    assert operator.forward + operator.backward <= 2 * result.iterations + most_extra


@pytest.mark.parametrize("M", ["auto", None, "columns", "inverse"])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("make", [np.asarray, Counted])
def test_preconditioners_work_on_the_whole_objective(M, real, make):
    matrix, weights, L = C * np.logspace(0, 2, 12), np.linspace(0, 9, 60), 30 * differences(12)
    if M == "inverse":
        K = stacked(matrix, b, weights, L)[0]
        M = aslinearoperator(np.linalg.inv(K.conj().T @ K))
    result = pykacz.solve(make(matrix), b, row_weights=weights, damp=L, real=real, M=M, rtol=1e-10)
    assert relative_error(result.x, best(*stacked(matrix, b, weights, L, real))) < 1e-6


def test_an_ill_conditioned_operator_arrives():
    rng = np.random.default_rng(2)
    U, V = np.linalg.qr(gaussian(rng, (200, 40)))[0], np.linalg.qr(gaussian(rng, (40, 40)))[0]
    hard, right = U * np.logspace(0, -9, 40) @ V, gaussian(rng, 200)
    result = pykacz.solve(Counted(hard), right)
    assert result.status == Status.LEAST_SQUARES
    assert result.residual_norm <= 1.001 * np.linalg.norm(right - U @ (U.T @ right))


def test_a_weak_direction_is_not_overlooked():
    rng = np.random.default_rng(3)
    X = gaussian(rng, (500, 100))
    X[:, 0] = X[:, 1] + 1e-8 * X[:, 0]
    right = X @ np.ones(100) + 1e8 * (X[:, 0] - X[:, 1]) + 0.1 * gaussian(rng, 500)
    result = pykacz.solve(Counted(X), right)
    assert result.residual_norm <= 1.001 * np.linalg.norm(right - X @ best(X, right))


def overwriting(matrix):
    def product(vector):
        result = matrix @ vector
        vector[:] = np.nan
        return result

    return product


@pytest.mark.parametrize(
    "operator",
    [
        duck(),
        duck(matvec=lambda x: (A @ x)[:, None], rmatvec=lambda y: list(y @ A)),
        duck(matvec=overwriting(A), rmatvec=overwriting(A.T)),
        duck(matvec=lambda x: A @ x.astype(float), rmatvec=lambda y: y.astype(float) @ A),
        duck(matvec=lambda x, out=np.empty(60): np.dot(A, x, out=out)),  # noqa: B008
        aslinearoperator(A / 2) * 2,
    ],
)
def test_operators_of_any_habits(operator):
    for right in (b.copy(), b + 1j * b[::-1]):
        kept = right.copy()
        assert relative_error(pykacz.solve(operator, right, rtol=1e-10).x, best(A, kept)) < 1e-8
        np.testing.assert_array_equal(right, kept)


@pytest.mark.parametrize("shown", [np.float32, np.float64])
def test_single_precision_inside_is_noticed(shown):
    single = A.astype(np.float32)
    operator = duck(
        matvec=lambda x: (single @ x.astype(np.float32)).astype(shown),
        rmatvec=lambda y: (y.astype(np.float32) @ single).astype(shown),
    )
    result = pykacz.solve(operator, b)
    assert (result.status, result.iterations < 40) == (Status.LEAST_SQUARES, True)
    assert relative_error(result.x, best(A, b)) < 1e-4
    with pytest.warns(pykacz.ConvergenceWarning, match="float32"):
        pykacz.solve(operator, A @ np.ones(12), rtol=1e-13)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (4, 3)])
def test_empty_and_zero_operators(shape):
    result = pykacz.solve(Counted(np.zeros(shape)), np.ones(shape[0]))
    assert (result.converged, result.x.tolist()) == (True, [0] * shape[1])


def nan_after(calls):
    left = [calls]

    def product(x):
        left[0] -= 1
        return A @ x * (1 if left[0] >= 0 else np.nan)

    return product


@pytest.mark.parametrize("name", ["A", "damp"])
@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: duck(rmatvec=None), "has no adjoint"),
        (lambda: LinearOperator(A.shape, A.dot), "has no adjoint"),
        (lambda: duck(shape=None), r"\.shape must be"),
        (lambda: duck(shape=(60, 12, 1)), r"\.shape must be"),
        (lambda: duck(matvec=lambda x: A[1:] @ x), r"\.matvec returned shape \(59,\)"),
        (lambda: LinearOperator(A.shape, A.dot, lambda y: y, dtype=float), r"rmatvec must.*shape"),
        (lambda: duck(matvec=nan_after(0)), r"\.matvec returned NaN"),
        (lambda: duck(matvec=nan_after(4)), r"\.matvec returned NaN"),
        (lambda: duck(rmatvec=lambda y: y @ A + np.inf), r"\.rmatvec returned NaN"),
        (lambda: duck(rmatvec=lambda y: 1.01 * y @ A), "not the adjoint"),
        (lambda: duck(rmatvec=lambda y: y[::-1] @ A), "not the adjoint"),
        (lambda: duck(rmatvec=lambda y: 0 * y @ A), "not the adjoint"),
        (lambda: duck(matvec=C.dot, rmatvec=C.T.dot), "not the adjoint.*conjugate"),
        (lambda: duck(matvec=C.dot, dtype=float), "returned complex numbers"),
    ],
)
def test_a_faulty_operator_is_explained(name, make, said):
    with pytest.raises((ValueError, TypeError), match=f"^{name}.*{said}"):
        pykacz.solve(**{"A": A, "b": b, name: make()})


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"auto", "cgls"}))
def test_a_method_that_needs_rows_names_one_that_does_not(method):
    with pytest.raises(TypeError, match=r"LinearOperator.*'auto'.*dense array or a sparse matrix"):
        pykacz.Solver(Counted(A), method)


def test_pylops_smooth_nonnegative_deconvolution():
    pylops = pytest.importorskip("pylops")
    blur = pylops.signalprocessing.Convolve1D(50, np.hanning(9), offset=4)
    smooth = 0.3 * pylops.SecondDerivative(50)
    right = blur @ np.maximum(np.sin(np.arange(50) / 4), 0) + 0.05 * b[:50]
    result = pykacz.solve(blur, right, damp=smooth, bounds=(0, None), rtol=1e-10)
    expected = best(*stacked(blur.todense(), right, damp=smooth.todense()), nonnegative=True)
    assert relative_error(result.x, expected) < 1e-6


@pytest.mark.filterwarnings("ignore:.*(FFT|numpy backend):UserWarning")
@pytest.mark.parametrize("half", [False, True])
def test_pylops_real_image_from_fourier_data(half):
    pylops = pytest.importorskip("pylops")
    image = np.arange(24.0) % 5
    fourier = pylops.signalprocessing.FFT2D((4, 6), real=half, dtype=float if half else complex)
    result = pykacz.solve(fourier, fourier.matvec(image), real=True, rtol=1e-10)
    assert result.x.dtype == float
    assert relative_error(result.x, image) < 1e-8


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["line", "strip", "linear"])
def test_astra(kind, dtype):
    astra = pytest.importorskip("astra")
    angles = np.linspace(0, np.pi, 24, endpoint=False)
    geometry = astra.create_proj_geom("parallel", 1.0, 18, angles), astra.create_vol_geom(12, 12)
    projector = astra.create_projector(kind, *geometry)
    scan, matrix = astra.OpTomo(projector), astra.matrix.get(astra.projector.matrix(projector))
    rng = np.random.default_rng(4)
    right = (matrix @ (rng.random(144) > 0.5) + 0.1 * gaussian(rng, 432)).astype(dtype)
    weights = rng.uniform(0.5, 2, 432)
    for damp, bounds in [(0.0, None), (0.5, None), (differences(144), (0, None))]:
        result = pykacz.solve(scan, right, row_weights=weights, damp=damp, bounds=bounds)
        K, c = stacked(matrix, right, weights, damp)
        assert (result.converged, result.x.dtype) == (True, dtype)
        least = np.linalg.norm(c - K @ best(K, c, bool(bounds)))
        assert np.linalg.norm(c - K @ result.x) <= 1.001 * least


def test_a_linear_operator_that_skips_its_initialiser():
    class Doubling(LinearOperator):
        def __init__(self):
            self.shape, self.dtype = (3, 3), np.dtype(float)

        def _matvec(self, x):
            return 2 * x

        _rmatvec = _matvec

    np.testing.assert_allclose(pykacz.solve(Doubling(), [2.0, 4, 6]).x, [1, 2, 3])


def test_a_bare_function_is_refused_with_the_way_to_wrap_it():
    with pytest.raises(TypeError, match=r"A is a function: .*LinearOperator"):
        pykacz.solve(lambda x: 2 * x, np.ones(3))
