"""Back projectors that are only near to the adjoint, as those of GPU libraries are."""

import warnings

import numpy as np
import pytest
from scans import noisy, phantom, projector
from scipy.sparse.linalg import LinearOperator, lsqr
from systems import distance, normal

import pykacz
from pykacz import Status

PAIRS = [(3, 3.2), (2.5, 2.2), ("line", "strip"), ("strip", "line"), ("line", "linear")]
EARLY_STOPS = [{"rtol": 0, "maxiter": 5}, {"stop": "noise"}]


def paired(forward, backward):
    return LinearOperator(forward.shape, forward.dot, backward.T.conj().dot, dtype=forward.dtype)


def unmatched(first, second, noise=0.03):
    """Two widths of a blur, or two of ASTRA's projectors. Returns the operator, b and the truth."""
    if isinstance(first, str):
        matrices, x = [projector(kind, 24, 30, 36) for kind in (first, second)], phantom(24)
    else:
        t = np.arange(160)
        matrices = [np.exp(-0.5 * ((t[:, None] - t) / w) ** 2) / w for w in (first, second)]
        x = np.sin(np.pi * t / 80) ** 2
    return paired(*matrices), noisy(matrices[0] @ x, noise), x


def with_one_warning(solve, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(*args, **options)
    (warning,) = caught
    assert issubclass(warning.category, RuntimeWarning)
    assert "is not the adjoint" in str(warning.message)
    assert warning.filename == __file__
    return result


@pytest.mark.parametrize("method", ["auto", "cgls"])
@pytest.mark.parametrize("pair", PAIRS, ids=str)
def test_a_fixed_count_is_about_as_good_as_lsqr(pair, method, backend):
    A, b, x = unmatched(*pair)
    for count in (2, 5, 12):
        options = dict(rtol=0, maxiter=count, backend=backend)
        result = with_one_warning(pykacz.solve, A, b, method, **options)
        assert (result.status, result.iterations) == (Status.MAX_ITER, count)
        assert distance(result.x, x) <= 1.5 * distance(lsqr(A, b, iter_lim=count)[0], x)


@pytest.mark.parametrize("bounds", [None, (0, None)], ids=str)
@pytest.mark.parametrize("noise", [0.01, 0.05])
@pytest.mark.parametrize("pair", PAIRS, ids=str)
def test_the_noise_stop_ends_near_the_best_iterate_of_lsqr(pair, noise, bounds, backend):
    A, b, x = unmatched(*pair, noise)
    result = with_one_warning(pykacz.solve, A, b, stop="noise", bounds=bounds, backend=backend)
    least = min(distance(lsqr(A, b, iter_lim=count)[0], x) for count in (2, 4, 8, 16, 32))
    assert result.status == Status.NOISE_LEVEL
    assert result.iterations < 1000
    assert distance(result.x, x) <= 1.5 * least


def test_a_solver_warns_once_for_each_call_and_outlives_a_refusal(backend):
    A, b, _ = unmatched(3, 3.2)
    solver = pykacz.Solver(A, backend=backend)
    for options in EARLY_STOPS:
        with pytest.raises(ValueError, match="not the adjoint"):
            solver.solve(b)
        with_one_warning(solver.solve, np.c_[b, 2 * b, b[::-1]], **options)


@pytest.mark.parametrize("name", ["A", "damp"])
@pytest.mark.parametrize(
    "options",
    [{}, {"maxiter": 5}, {"rtol": 0}, {"rtol": 0.1}, {"stop": "error", "x_true": np.ones(160)}],
)
def test_a_request_for_an_accuracy_is_refused_with_advice(name, options):
    A, b, _ = unmatched(3, 3.2)
    with pytest.raises(ValueError, match=f"^{name}.rmatvec.*stop='noise'.*rtol=0 and maxiter"):
        pykacz.solve(**{"A": np.eye(160), "b": b, name: A}, **options)


@pytest.mark.parametrize("options", [{"stop": "noise"}, {"rtol": 0, "maxiter": 200}], ids=str)
@pytest.mark.parametrize("bounds", [None, (0, None)], ids=str)
@pytest.mark.parametrize("damp", [0, 1e-7, 2.0, np.arange(10.0)], ids=["0", "tiny", "2", "vector"])
def test_nothing_is_proven_where_the_iterates_settle(damp, bounds, options, backend):
    rng = np.random.default_rng(0)
    matrix = normal(rng, (200, 10))
    A = paired(matrix, matrix + 0.05 * normal(rng, matrix.shape))
    for noise in (0, 0.2):
        b, own = noisy(matrix @ np.ones(10), noise), dict(damp=damp, bounds=bounds, **options)
        result = with_one_warning(pykacz.solve, A, b, backend=backend, **own)
        unproven = Status.MAX_ITER if "maxiter" in options else Status.STALLED
        if noise or np.any(damp):
            assert result.status == unproven
        else:  # a zero residual needs no proof, but a fixed count may just miss it
            assert distance(result.x, np.ones(10)) < 1e-4
            assert result.status in (Status.CONVERGED, Status.MAX_ITER)
        assert distance(result.x, np.ones(10)) < 0.3


@pytest.mark.parametrize("options", EARLY_STOPS, ids=str)
@pytest.mark.parametrize("shape", [(60, 12), (5, 5), (30, 200)])
def test_a_plainly_wrong_adjoint_is_refused_whatever_is_asked(shape, options):
    A = normal(np.random.default_rng(0), shape, complex)
    for wrong in (A[::-1], A[:, ::-1], A.conj(), 0 * A, -A, 2 * A, A / 2):
        with pytest.raises(ValueError, match="not the adjoint"):
            pykacz.solve(paired(A, wrong), np.ones(len(A)), **options)
        with pytest.raises(ValueError, match="not the adjoint"):
            pykacz.Solver(paired(A, wrong))
