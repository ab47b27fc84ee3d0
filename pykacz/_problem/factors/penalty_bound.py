"""A proof of optimality from a diagonal penalty, which may leave a few unknowns free."""

import math

import numpy as np
from scipy import linalg

from ..._support import Array
from ..problem import Problem
from .base import Factor, inverse_or_zero

# Each free unknown costs a pass, and a vector to keep.
_MOST_FREE = 8


class PenaltyBound(Factor):
    """With the free unknowns eliminated, what is left of H is at least the penalty's diag(d²).

    `coupling` is C⁻¹·H[free], for the Cholesky factor C of H[free, free].
    """

    def __init__(self, d: Array, free: Array, inverse_factor: Array, coupling: Array) -> None:
        self._inverse, self._free = inverse_or_zero(d), free
        self._inverse_factor, self._coupling = inverse_factor, coupling

    def excess(self, gradient: Array, is_projected: bool) -> tuple[float, float]:
        free = np.einsum("ij,j->i", self._inverse_factor, gradient[self._free])
        rest = (gradient - np.einsum("ij,i->j", self._coupling.conj(), free)) * self._inverse
        bound = float(linalg.norm(np.concatenate([free, rest]), check_finite=False))
        return (bound, bound) if bound < math.inf else (math.inf, math.inf)


def penalty_bound(problem: Problem) -> PenaltyBound | None:
    d = problem.penalty_floor
    if d is None or len(free := np.flatnonzero(d == 0)) > _MOST_FREE:
        return None
    columns, r = np.empty((len(free), problem.n), problem.dtype), np.empty(problem.m, problem.dtype)
    for j, column in zip(free, columns, strict=True):
        unit = np.zeros_like(column)
        unit[j] = 1
        problem.matrix.kernel.normal(unit, None, r, column)
        problem.group.add(column)
    return problem.group.from_leader(lambda: _eliminated(problem, d, free, columns))


def _eliminated(problem: Problem, d: Array, free: Array, columns: Array) -> PenaltyBound | None:
    rows = columns.conj().astype(np.promote_types(problem.dtype, float))
    scales = inverse_or_zero(np.abs(rows[:, free].diagonal()) ** 0.5)
    block = rows[:, free] * scales * scales[:, None]
    # Rounding would decide the elimination of free columns that are nearly dependent.
    if not np.isfinite(block).all() or (np.linalg.eigvalsh(block) < problem.epsilon**0.5).any():
        return None
    inverse_factor = np.linalg.inv(np.linalg.cholesky(block)) * scales
    return PenaltyBound(d, free, inverse_factor, np.einsum("ij,jk->ik", inverse_factor, rows))
