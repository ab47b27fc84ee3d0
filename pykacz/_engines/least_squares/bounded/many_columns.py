"""The Newton steps of a block of right-hand sides within bounds, all from one factor."""

import math
from typing import Any

import numpy as np

from ...._problem.factors import stepwise
from ...._problem.factors.base import Factor, each_row_times
from ...._problem.factors.costs import rounding_cutoff
from ...._problem.factors.triangular import NO_LIMIT
from ...._problem.system import System
from ...._support import Array
from ...._support.scaling import column_norms
from .active_set import CholeskyModel

_SHIFT = 1e-14
# Above the first singular value of unit columns the shift is negligible, and x is unique. Above
# the second, one step gives x to twelve digits.
_RESOLVED, _NEEDS_NO_REFINEMENT = 1e-6, 0.1
# The squares of a shorter column underflow, so that it looks like zero except in the gradient.
_LEAST_SQUARABLE = 1e-150


class SharedActiveSet(Factor):
    """It finds each column's minimum within the bounds, and its factor then proves them."""

    name = CholeskyModel.name

    def __init__(self, model: CholeskyModel, least: float, unseen: Array) -> None:
        self._model, self._unseen = model, unseen
        self._steps = 1 if least > _NEEDS_NO_REFINEMENT else 2
        self.longest_column = float(model.norms.max(initial=0, where=~unseen))

    def minimise(self, block: System) -> Array:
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
        half = stepwise.solve_upper(self._model.factor(_SHIFT), scaled, NO_LIMIT, adjoint=True)
        estimate = np.where(gradient[self._unseen].any(axis=0), math.inf, column_norms(half))
        return estimate, 1.1 * estimate


def shared_active_set(block: System) -> SharedActiveSet | None:
    """None unless A has independent columns."""
    problem = block.problem
    model = CholeskyModel(problem, block.deadline)
    least = model.least_singular_value(_SHIFT)
    if not least > max(_RESOLVED, 4 * rounding_cutoff(problem)):
        return None
    return SharedActiveSet(model, least, problem.column_norms < _LEAST_SQUARABLE)
