"""Solves for a block of right-hand sides within bounds, all from one Cholesky factor."""

import math
from typing import Any

import numpy as np

from ...._problem.factors import stepwise
from ...._problem.factors.base import NO_DEADLINE, Factor, each_row_times
from ...._problem.factors.costs import rounding_cutoff
from ...._problem.system import System
from ...._support import Array
from ...._support.scaling import column_norms
from .active_set import CholeskyModel

# tests/driver/test_direct_first.py runs this module, and the `nonnegative` benchmark times it, with
# 1000 right-hand sides.
# Added to the diagonal of the Gram matrix, against its rounding errors.
_SHIFT = 1e-14
# If the least singular value of unit columns is above this, the shift is negligible and x is
# unique. A smaller value admits answers that the shift has biased. A larger value sends more blocks
# to a separate run for each right-hand side.
_LEAST_RESOLVED_SINGULAR_VALUE = 1e-6
# Above this one, a single step gives x to twelve digits. Otherwise a second step refines it.
_ONE_STEP_SINGULAR_VALUE = 0.1
# The squares of a shorter column underflow. It then looks like zero, except in the gradient.
_LEAST_SQUARABLE_NORM = 1e-150
# The upper bound for the excess is this many times its estimate. A larger ratio fails more proofs.
_EXCESS_SAFETY_RATIO = 1.1


class SharedActiveSet(Factor):
    """Finds the minimum within the bounds for each right-hand side, and is their proof's factor."""

    name = CholeskyModel.name

    def __init__(self, model: CholeskyModel, least_singular_value: float, is_tiny: Array) -> None:
        self._model, self._is_tiny = model, is_tiny
        self._steps = 1 if least_singular_value > _ONE_STEP_SINGULAR_VALUE else 2
        self.longest_column = float(model.norms.max(initial=0, where=~is_tiny))

    def minimise(self, block: System) -> Array:
        """Returns x, with a column for each right-hand side of the block."""
        assert block.lower is not None
        assert block.upper is not None
        norms, lower, upper = self._model.norms[:, None], block.lower, block.upper
        x = block.start().astype(float, copy=False)
        for _ in range(self._steps):
            r, gradient = block.linearised(x)
            noise = np.finfo(float).eps * column_norms(r)
            below, above = (lower - x) * norms, (upper - x) * norms
            G, L, U = (np.ascontiguousarray(each.T) for each in (gradient / norms, below, above))
            step = self._model.steps(G, L, U, noise, _SHIFT).T
            x = np.clip(x + step / norms, lower, upper)
            x = np.where(below >= step, lower, np.where(above <= step, upper, x))
        return x.astype(block.problem.dtype, copy=False)

    def excess(self, gradient: Array, is_projected: bool) -> tuple[Any, Any]:
        scaled = each_row_times(1 / self._model.norms, gradient)
        half = stepwise.solve_upper(self._model.factor(_SHIFT), scaled, NO_DEADLINE, adjoint=True)
        estimate = np.where(gradient[self._is_tiny].any(axis=0), math.inf, column_norms(half))
        return estimate, _EXCESS_SAFETY_RATIO * estimate


def shared_active_set(block: System) -> SharedActiveSet | None:
    """Factors the Gram matrix. Returns None unless the columns of A are clearly independent."""
    problem = block.problem
    model = CholeskyModel(problem, block.deadline)
    least_singular_value = model.least_singular_value(_SHIFT)
    if not least_singular_value > max(_LEAST_RESOLVED_SINGULAR_VALUE, 4 * rounding_cutoff(problem)):
        return None
    return SharedActiveSet(
        model, least_singular_value, problem.column_norms < _LEAST_SQUARABLE_NORM
    )
