"""The caller's np.errstate changes no call, and applies to their callback alone."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import LinearOperator
from systems import distance, solve_quietly, stored_as, uneven

import pykacz
from pykacz._methods import METHODS, check_method

A, b = uneven(30, 6)
SCALES = [(float, 1), (float, 1e-300), (complex, 1e200), (np.float32, 1e-30), (np.complex64, 1e30)]


def variants(method):
    kind = check_method(method)
    yield {}
    yield {"row_weights": np.geomspace(1e-320, 1, 30), "history": True}
    yield {"x0": np.full(6, 1e-44, np.float32), "x_true": np.full(6, 1e-300), "history": True}
    if kind._takes_bounds:
        yield {"bounds": (0, None)}
        yield {"bounds": (-1e-300, 1e300)}
    if kind._needs_only_products:
        yield {"damp": np.geomspace(1e-200, 1, 6), "M": "columns"}
    if kind._stops_at_noise:
        yield {"stop": "noise"}


@pytest.mark.filterwarnings("ignore::pykacz.ConvergenceWarning")
@pytest.mark.parametrize("method", sorted(METHODS))
def test_raising_on_every_error_changes_no_result(method, backend):
    for number, options in enumerate(variants(method)):
        for turn, (dtype, scale) in enumerate(SCALES, number):
            matrix, right = (scale * part for part in uneven(30, 6, dtype))
            matrix = stored_as(matrix, ["dense", "csr32"][turn % 2])
            right = np.c_[right, right[::-1]] if turn % 3 == 0 else right
            own = dict(options, rng=0, maxiter=12)
            expected = pykacz.solve(matrix, right, method, backend=backend, **own).x
            kept = {name: own.pop(name) for name in ("row_weights", "damp", "M") if name in own}
            with np.errstate(all="raise"):
                once = pykacz.solve(matrix, right, method, backend=backend, **kept, **own)
                pykacz.Solver(matrix, method, backend=backend, **kept).solve(right, **own)
                assert set(np.geterr().values()) == {"raise"}
            assert_array_equal(once.x, expected)


@pytest.mark.parametrize("method", ["auto", "cyclic"])
@pytest.mark.parametrize("on_solver", [False, True])
def test_a_callback_keeps_the_callers_setting(method, on_solver):
    def run(callback):
        if on_solver:
            return pykacz.Solver(A, method).solve(b, callback=callback)
        return pykacz.solve(A, b, method, callback=callback)

    seen = []
    with np.errstate(divide="raise", over="ignore", under="warn"):
        run(lambda x: seen.append(np.geterr()))
        with pytest.raises(FloatingPointError):
            run(lambda x: x / 0)
        assert seen[0] == seen[-1] == np.geterr()


def test_prox_and_operators_are_part_of_the_iteration():
    def underflowing(function):
        return lambda x: function(x) + np.full(1, 1e-300) ** 2

    operator = LinearOperator(A.shape, underflowing(A.dot), underflowing(A.T.dot), dtype=float)
    with np.errstate(all="raise"):
        results = pykacz.solve(operator, b), solve_quietly(A, b, "cyclic", prox=underflowing(abs))
    assert distance(results[0].x, np.linalg.lstsq(A, b, None)[0]) < 1e-4
    assert results[1].iterations
