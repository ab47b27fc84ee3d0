"""The active-set kernel against SciPy's bounded least squares."""

import numpy as np
import pytest
from scipy import optimize

from pykacz._kernels.backends import choose_backend


def problems(height, n, count=6):
    rng = np.random.default_rng(n)
    R = rng.standard_normal((height, n))
    R[:, -1] = R[:, 0]
    R /= np.linalg.norm(R, axis=0)
    lower = -rng.choice([0, 0.3, np.inf], (count, n), p=[0.6, 0.3, 0.1])
    upper = rng.choice([1e-3, 0.5, np.inf], (count, n))
    return R, rng.standard_normal((count, height)), lower, upper


def solved(backend, R, targets, lower, upper, changes):
    noise = np.full(len(targets), 1e-14)
    kernel = choose_backend(backend).ActiveSet(R, targets, lower, upper, noise, (1e-4, 1e-12))
    while not kernel.advance(changes):
        pass
    return kernel.steps


@pytest.mark.parametrize("shape", [(1, 1), (9, 9), (30, 17), (8, 21)])
def test_each_row_gets_the_least_objective_within_its_bounds(shape, backend):
    R, targets, lower, upper = problems(*shape)
    steps = solved(backend, R, targets, lower, upper, 10**6)
    assert ((lower <= steps) & (steps <= upper)).all()
    for c, d, *bounds in zip(targets, steps, lower, upper, strict=True):
        best = optimize.lsq_linear(R, c, bounds, "bvls", tol=1e-14).x
        assert np.linalg.norm(c - R @ d) <= np.linalg.norm(c - R @ best) + 1e-12


def test_pauses_change_nothing(backend):
    arguments = problems(20, 12)
    np.testing.assert_array_equal(solved(backend, *arguments, 1), solved(backend, *arguments, 999))
