"""A proof of optimality from a diagonal penalty, without a factorisation of A.

If the penalty of every x is at least ‖diag(d)·x‖, then H is at least diag(d²). So √excess is at
most ‖g/d‖, for the gradient g.

An unknown with d = 0, such as an intercept, is called free. The free unknowns are eliminated from H
exactly, by a small Cholesky factorisation. What remains of H is still at least diag(d²).

This factor only proves, and cannot solve.
"""

import math

import numpy as np
from scipy import linalg

from ..._support import Array
from ..problem import Problem
from .base import Factor, inverse_or_zero

# Each free unknown costs a pass over A, and a vector to keep. A larger limit would spend more on
# this proof, and a smaller one would leave more problems to a more expensive proof. The `stacking`
# benchmark has problems with one free unknown, and tests/forms/test_costs.py checks the bound.
_MOST_FREE_UNKNOWNS = 8


class PenaltyBound(Factor):
    """The bound for the excess from the diagonal d and the indices `free` of its zeros.

    With CCᴴ = H[free, free], `inverse_factor` is C⁻¹ and `coupling` is C⁻¹·H[free, :].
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
    """Return the bound, or None if the problem is refused.

    It is refused if the penalty gives no diagonal d, if too many unknowns are free, or if the free
    columns of A are nearly dependent.
    """
    d = problem.penalty_floor
    if d is None or len(free := np.flatnonzero(d == 0)) > _MOST_FREE_UNKNOWNS:
        return None
    columns, r = np.empty((len(free), problem.n), problem.dtype), np.empty(problem.m, problem.dtype)
    for j, column in zip(free, columns, strict=True):
        unit = np.zeros_like(column)
        unit[j] = 1
        problem.matrix.kernel.normal(unit, None, r, column)
        problem.group.add(column)
    return problem.group.from_leader(lambda: _eliminate_free_unknowns(problem, d, free, columns))


def _eliminate_free_unknowns(
    problem: Problem, d: Array, free: Array, columns: Array
) -> PenaltyBound | None:
    """Return the bound, given the free columns of H as the rows of `columns`."""
    rows = columns.conj().astype(np.promote_types(problem.dtype, float))
    scales = inverse_or_zero(np.abs(rows[:, free].diagonal()) ** 0.5)
    block = rows[:, free] * scales * scales[:, None]
    # Rounding would decide the elimination of free columns that are nearly dependent.
    if not np.isfinite(block).all() or (np.linalg.eigvalsh(block) < problem.epsilon**0.5).any():
        return None
    inverse_factor = np.linalg.inv(np.linalg.cholesky(block)) * scales
    return PenaltyBound(d, free, inverse_factor, np.einsum("ij,jk->ik", inverse_factor, rows))
