"""The row methods take weights and a real x exactly as if A had been rewritten."""

import numpy as np
import pytest
from objectives import best, differences, gaussian, relative_error, stacked
from scipy import sparse

import pykacz
from pykacz import GBK, RK, SART, Cyclic
from pykacz._methods import METHODS

ROW_METHODS = sorted(set(METHODS) - {"auto", "cgls"})
M, N = 40, 18
STEPS = {"rtol": 0, "maxiter": 9, "rng": 0}


def system(is_complex):
    rng = np.random.default_rng(0)
    A = gaussian(rng, (M, N), is_complex) * (rng.random((M, N)) < 0.5)
    return A, A @ rng.random(N), rng.uniform(0.1, 10, M) * (np.arange(M) % 7 > 0)


def split(array):
    return np.stack([array.real, array.imag], axis=1).reshape(2 * M, *array.shape[1:])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("method", ROW_METHODS)
def test_iterates_are_those_of_the_rewritten_system(method, form, backend):
    for is_complex, real, damp in [(False, False, 0), (True, False, 0.8), (True, True, 0.8)]:
        A, b, weights = system(is_complex)
        K, c = np.sqrt(weights)[:, None] * A, np.sqrt(weights) * b
        K, c = (split(K), split(c)) if real else (K, c)
        options = STEPS | {"damp": damp * METHODS[method]._takes_damp, "backend": backend}
        for history in (False, True):
            iterates = [np.zeros(N)]
            options |= {"history": history, "callback": iterates.append if history else None}
            expected = pykacz.solve(form(K), c, method, **options | {"callback": None})
            result = pykacz.solve(form(A), b, method, row_weights=weights, real=real, **options)
            assert relative_error(result.x, expected.x) < 1e-11
        plain = [np.linalg.norm(b - A @ x) for x in iterates]
        assert result.history.residual_norm == pytest.approx(plain)
        for rows, rewritten in zip(result.history.rows, expected.history.rows, strict=True):
            assert sorted(np.atleast_1d(rows)) == sorted({*np.atleast_1d(rewritten) // (1 + real)})


@pytest.mark.parametrize("method", ROW_METHODS)
def test_a_dropped_row_may_be_wrong(method):
    A, b, weights = system(False)
    result = pykacz.solve(A, np.where(weights, b, 1e30), method, row_weights=weights, rng=0)
    assert relative_error(result.x, best(A, b)) < 1e-3


@pytest.mark.parametrize("method", ["cyclic", "rk", "grmk", "gmbk"])
def test_weights_and_damp_lead_to_the_least_objective(method):
    A, b, weights = system(True)
    options = {"row_weights": weights, "damp": 2, "real": True}
    result = pykacz.solve(A, b + 1j, method, rtol=1e-10, rng=0, **options)
    assert relative_error(result.x, best(*stacked(A, b + 1j, **options))) < 1e-6


@pytest.mark.parametrize(
    ("given", "rewritten"),
    [
        (Cyclic([5, 2]), Cyclic([10, 11, 4, 5])),
        (RK(np.arange(M)), RK(np.arange(2 * M) // 2)),
        (SART(3), SART(6)),
        (SART([[1, 3], [0]]), SART([[2, 3, 6, 7], [0, 1]])),
        (GBK(0.5, "average", np.arange(M) / 99), GBK(0.5, "average", np.arange(2 * M) // 2 / 99)),
    ],
)
def test_parameters_count_the_complex_rows(given, rewritten):
    A, b, _ = system(True)
    expected = pykacz.solve(split(A), split(b), rewritten, **STEPS)
    assert relative_error(pykacz.solve(A, b, given, real=True, **STEPS).x, expected.x) < 1e-12


@pytest.mark.parametrize("method", ROW_METHODS)
def test_a_general_penalty_names_auto(method):
    A, b, _ = system(False)
    for damp in (np.arange(N), differences(N)):
        with pytest.raises(ValueError, match=r"damp.*'auto'"):
            pykacz.solve(A, b, method, damp=damp)


def test_a_constant_diagonal_is_a_number():
    A, b, _ = system(False)
    as_vector, as_number = (pykacz.solve(A, b, "rk", damp=d, **STEPS) for d in ([2] * N, 2))
    np.testing.assert_array_equal(as_vector.x, as_number.x)
