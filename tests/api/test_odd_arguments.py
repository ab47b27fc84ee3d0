"""Arguments that are changed afterwards, sparse, zero or huge."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from objectives import best, stacked
from scipy import sparse
from systems import distance, noisy, solve_quietly, uneven

import pykacz

A, clean = uneven(30, 6)
b = noisy(clean, 0.3)


def spoil(value):
    if sparse.issparse(value):
        value.data[0] *= 9
    elif isinstance(value, list):
        value[0] = 9 * np.array(value[0])
    else:
        value[(0,) * value.ndim] *= 9


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("row_weights", lambda: np.arange(1.0, 31)),
        ("row_weights", lambda: [2.0] * 30),
        ("damp", lambda: np.array(2.0)),
        ("damp", lambda: np.full(6, 2.0)),
        ("damp", lambda: np.arange(1.0, 7)),
        ("damp", lambda: np.triu(np.ones((4, 6)))),
        ("damp", lambda: np.triu(np.ones((4, 6), int))),
        ("damp", lambda: sparse.csc_array(np.triu(np.ones((4, 6))))),
        ("M", lambda: np.eye(6)),
        ("M", lambda: np.eye(6).tolist()),
        ("M", lambda: sparse.csc_array(np.eye(6))),
    ],
)
def test_a_pickled_solver_is_the_live_one_whatever_became_of_its_arguments(name, make, backend):
    value = make()
    solver = pykacz.Solver(A, "cgls", backend=backend, **{name: value})
    spoil(value)
    copy = pickle.loads(pickle.dumps(solver))
    assert distance(copy.solve(b, rtol=0, maxiter=3).x, solver.solve(b, rtol=0, maxiter=3).x) < 1e-9


@pytest.mark.parametrize(("name", "length"), [("damp", 6), ("row_weights", 30)])
def test_a_sparse_vector(name, length, backend):
    values = np.arange(length) % 3.0
    result = pykacz.solve(A, b, backend=backend, **{name: sparse.coo_array(values)})
    assert distance(result.x, best(*stacked(A, b, **{name: values}))) < 1e-8
    with pytest.raises(ValueError, match=f"{name} must have shape"):
        pykacz.solve(A, b, **{name: sparse.coo_array(values[1:])})


@pytest.mark.parametrize("method", ["auto", "cgls", "grmk", "cyclic"])
def test_a_zero_b_from_an_x0(method, backend):
    wide, zero, options = A.T, np.zeros(6), dict(x0=b, rng=0, backend=backend)
    assert_array_equal(pykacz.solve(wide, zero, method, **options).x, 0)
    nearest = b - np.linalg.pinv(wide) @ wide @ b
    for own in ({"atol": 1e-9}, {"rtol": 0, "maxiter": 500}):
        assert distance(pykacz.solve(wide, zero, method, **options, **own).x, nearest) < 1e-8


@pytest.mark.parametrize("method", ["auto", "cgls", "grmk", "cyclic"])
@pytest.mark.parametrize("weights", [None, np.arange(30.0)], ids=["plain", "weighted"])
def test_the_residual_of_a_huge_complex_system(method, weights, backend):
    C, c = uneven(30, 6, complex)
    c, options = noisy(c, 0.1), dict(row_weights=weights, maxiter=20, backend=backend)
    result = solve_quietly(1e200 * C, 1e200 * c, method, **options)
    assert result.residual_norm / 1e200 == pytest.approx(np.linalg.norm(c - C @ result.x))
