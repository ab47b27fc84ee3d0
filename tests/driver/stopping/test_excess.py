"""The upper bounds that a proof rests on, against the true excess F(x)² − min F².

A bound that is a little too small seldom changes an answer, so no test of answers would show it.
"""

import numpy as np
import pytest
from optimum import best_x, objective
from systems import normal

from pykacz._driver.stopping.duality import duality_gap
from pykacz._input.matrix import check_matrix
from pykacz._input.request import Column
from pykacz._input.settings import Settings
from pykacz._problem.deadline import Deadline
from pykacz._problem.factors.orthogonal import orthogonal
from pykacz._problem.problem import pose
from pykacz._problem.system import System


def posed(A, damp=0.0):
    settings = Settings(damp, "compiled", 1, None)
    return pose(check_matrix(A, settings), settings)


@pytest.mark.parametrize("damp", [0.0, 0.5])
@pytest.mark.parametrize("upper", [1.0, np.inf])
def test_the_duality_gap_is_just_above_the_excess_near_a_corner(upper, damp):
    """The optimum is x = 0. F² is nearly linear so close to it, and the gap is then exact."""
    rng = np.random.default_rng(0)
    A, b, x = rng.random((20, 5)), -1 - rng.random(20), 1e-3 * rng.random(5)
    bounds = np.zeros(5), np.full(5, upper)
    system = System(posed(A, damp), Column(b, None, None, *bounds, None), Deadline())
    least = objective(A, b, best_x(A, b, damp, bounds), damp)
    excess = objective(A, b, x, damp) ** 2 - least**2
    assert excess <= duality_gap(system, x, b - A @ x) <= 1.01 * excess


def test_the_bound_from_a_sketch_holds_in_every_direction():
    """With AᵀA = LLᵀ, the gradient L·v of a unit vector v belongs to an excess of exactly 1."""
    A = normal(np.random.default_rng(0), (12_000, 400))
    factor, L = orthogonal(posed(A), Deadline()), np.linalg.cholesky(A.T @ A)
    assert factor.name == "sketch"
    directions = np.linalg.eigh(L.T @ factor.solve(L))[1]
    estimates, bounds = factor.excess(L @ directions, False)
    assert estimates.min() < 0.8  # so the estimate alone would be no bound
    assert bounds.min() >= 1
