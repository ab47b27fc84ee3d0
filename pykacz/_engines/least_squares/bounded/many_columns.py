"""The Newton steps of many right-hand sides at once. Arrays have a row for each of those."""

from typing import Any

import numpy as np
from scipy import linalg

from ...._problem.deadline import Deadline
from ...._problem.factors.costs import rounding_cutoff
from ...._problem.factors.recipes import CHOLESKY
from ...._problem.factors.row_side import whole
from ...._problem.problem import Problem
from ...._support import Array
from .active_set import CholeskyModel, change_seconds
from .projected import iteration_seconds

_SHIFT, _ITERATIONS_OF_A_RUN = 1e-14, 50
# Above the first singular value of unit columns the shift is negligible, and x is unique. Above
# the second, one step gives x to ten digits.
_RESOLVED, _NEEDS_NO_REFINEMENT = 1e-6, 1e-2


class ManyColumns:
    """All in double precision."""

    def __init__(self, problem: Problem, model: CholeskyModel, least: float) -> None:
        self._problem, self._model, self.least_singular_value = problem, model, least
        self._A: Any = whole(problem.matrix).astype(float, copy=False)
        self.name, self.steps = model.name, 1 if least > _NEEDS_NO_REFINEMENT else 2

    def solve(self, B: Array, X: Array, lower: Array, upper: Array) -> Array:
        """From the start X, which is within the bounds."""
        norms = self._model.norms
        for _ in range(self.steps):
            R = self.residuals(B, X) if X.any() else B
            noise = np.finfo(float).eps * row_norms(R)
            below, above = (lower - X) * norms, (upper - X) * norms
            D = self._model.steps(self.gradients(X, R) / norms, below, above, noise, _SHIFT)
            X = np.clip(X + D / norms, lower, upper)
            X = np.where(below >= D, lower, np.where(above <= D, upper, X))
        return X

    def residuals(self, B: Array, X: Array) -> Array:
        if not isinstance(self._A, np.ndarray):
            return B - (self._A @ X.T).T
        return linalg.blas.dgemm(-1.0, self._A.T, X.T, 1.0, B.T, trans_a=True).T

    def gradients(self, X: Array, R: Array) -> Array:
        is_dense = isinstance(self._A, np.ndarray)
        G = linalg.blas.dgemm(1.0, self._A.T, R.T) if is_dense else self._A.T @ R.T
        return np.ascontiguousarray(G.T) - self._problem.damp**2 * X

    def excess(self, gradients: Array) -> Array:
        """Upper bounds for √(gᵀH⁻¹g), as from `Factor.excess`."""
        R, scaled = self._model.factor(_SHIFT), gradients / self._model.norms
        return 1.1 * row_norms(linalg.blas.dtrsm(1.0, R.T, scaled.T, lower=True).T)


def row_norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def many_columns(problem: Problem, count: int, deadline: Deadline) -> ManyColumns | None:
    """None unless that is cheaper than a run for each, and A has independent columns."""
    matrix, n = problem.matrix, problem.n
    if not (0 < n <= problem.m or (n and problem.m and problem.damp)):
        return None
    seconds = CHOLESKY.seconds(problem) / count + n * change_seconds(problem, n)
    if not seconds < _ITERATIONS_OF_A_RUN * iteration_seconds(problem):
        return None
    if not problem.settings.allows(20 * matrix.entries + 32 * n * n + matrix.listing.memory):
        return None
    model = CholeskyModel(problem, deadline)
    least = model.least_singular_value(_SHIFT)
    is_resolved = least > max(_RESOLVED, 4 * rounding_cutoff(problem))
    return ManyColumns(problem, model, least) if is_resolved else None
