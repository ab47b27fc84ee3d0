"""A factor of the augmented system, for an A too ill-conditioned for its Gram matrix.

With unit columns and D the damping in those units, the step z that minimises the objective solves

    [ αI    A     ] [ s ]   [ r      ]
    [ Aᴴ  −D²/α ] [ z ] = [ D²x/α ]

This matrix is as sparse as A. For a small α its condition number is about that of A and not its
square (Björck, 1967), so it resolves stiff penalties such as strong smoothing.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ...._support import Array
from ...deadline import Deadline
from ...problem import Problem
from ...system import System
from ..base import Factor, inverse_or_zero
from ..costs import IMPOSSIBLE, OVERHEAD, Cost, rounding_cutoff
from ..inverse_iteration import start_vector
from ..stepwise.products import as_columns
from . import superlu
from .arrays import (
    MOST_LINES,
    entry_bytes,
    lengths,
    one_for_each,
    patterns,
    rows_of,
    safe_lengths,
    with_entries,
)
from .elimination import most_seconds, ordering_cost, solve_seconds, superlu_cost, within
from .kept import kept_for_matrix

# The condition number is the larger of 1/α and α/σ², for the least singular value σ. So this α
# resolves σ down to the second figure. A smaller α would cost digits where A is well-conditioned.
_LEAST_ALPHA, _LEAST_RESOLVED = 1e-9, 5e-12
# A step may leave this share of an error in the weakest direction. A bound for the excess is then
# the estimate times the second figure.
_MOST_LEFT, _SLACK = 0.1, 2.0
# Rounding errors collect in a direction that only the damping holds, and by less than this.
_LEAST_SAFE = 1e-5
_ASSEMBLY_SECONDS = 5e-8  # for an entry of the augmented matrix


def analysis_cost(problem: Problem) -> Cost:
    """Without damping, a wide A has a null space, which this factor cannot remove."""
    size, is_tall = problem.m + problem.n, problem.total_rows >= problem.n
    applies = problem.matrix.is_sparse and problem.holds_all_rows and (is_tall or problem.damp)
    if not (applies and problem.m and problem.n and size <= MOST_LINES):
        return IMPOSSIBLE
    products = kept_for_matrix(problem, analysis_cost, lambda: _short_row_products(problem))
    seconds, memory = ordering_cost(problem, size, products)
    entries = 2 * problem.total_entries + size
    seconds += 6 * OVERHEAD + _ASSEMBLY_SECONDS * entries
    return Cost(seconds, memory + 12 * products + 8 * entry_bytes(problem) * (entries + size))


def _short_row_products(problem: Problem) -> float:
    """The augmented matrix has a row for each row of A and for each column."""
    size, total, counts = problem.m + problem.n, 0.0, np.ones(problem.n)
    for indices, indptr in patterns(problem):
        total += superlu.short_row_products(1 + np.diff(indptr), size)
        counts += np.bincount(indices, minlength=problem.n)
    return min(total + superlu.short_row_products(counts, size), size * size)


def _augmented(A: Any, upper: Array, lower: Array) -> Any:
    """With those two diagonals."""
    top, bottom = (sparse.diags_array(part, format="csr") for part in (upper, lower))
    adjoint = A.T.tocsr().conj(copy=False)
    halves = [sparse.hstack(half, format="csr") for half in ([top, A], [adjoint, bottom])]
    return sparse.csr_array(sparse.vstack(halves, format="csr"))


def _elimination(problem: Problem, deadline: Deadline) -> superlu.PivotedElimination:
    def analyse() -> superlu.PivotedElimination:
        pattern = _augmented(rows_of(problem), np.ones(problem.m), np.ones(problem.n))
        return superlu.PivotedElimination(problem, pattern, deadline)

    return kept_for_matrix(problem, _elimination, analyse, deadline)


def factor_cost(problem: Problem, deadline: Deadline, limit: float | None = None) -> Cost:
    """IMPOSSIBLE if the factor would take longer than `limit` seconds, or is hopeless."""
    if analysis_cost(problem).seconds == math.inf:
        return IMPOSSIBLE
    allowed, size = most_seconds(problem, limit), problem.m + problem.n
    if not (tree := _elimination(problem, deadline).tree(problem, deadline, allowed)):
        return IMPOSSIBLE
    entries = 2 * problem.total_entries + size
    seconds, memory = superlu_cost(problem, tree, entries, superlu.PIVOTED_SHARE)
    seconds += 6 * OVERHEAD + _ASSEMBLY_SECONDS * entries
    seconds += 3 * solve_seconds(problem, size, 2 * float(tree.counts.sum(dtype=float)))
    return within(Cost(seconds, memory + 5 * entry_bytes(problem) * (entries + size)), allowed)


def factor(problem: Problem, deadline: Deadline) -> Factor | None:
    """None if A has a null space other than zero columns, and no damping that makes up for it."""
    if factor_cost(problem, deadline).seconds == math.inf:
        return None
    tree = _elimination(problem, deadline).tree(problem, deadline, math.inf)
    assert tree
    A = rows_of(problem)
    with np.errstate(all="ignore"):
        squares = np.bincount(A.indices, np.abs(A.data) ** 2, problem.n)
        norms = np.sqrt(squares + problem.damp**2)
        if not (np.isfinite(norms).all() and norms.any()):
            return None
        scales = inverse_or_zero(norms)
        alpha = max(_LEAST_ALPHA, problem.damp / norms.max())  # the damping is a floor for σ
        lower = np.where(norms > 0, -((problem.damp * scales) ** 2) / alpha, -1)
        unit = with_entries(A, A.data * scales[A.indices])
        matrix = _augmented(unit, np.full(problem.m, alpha), lower)
        if not (triangles := superlu.factorise(problem, matrix, tree.order, True, deadline)):
            return None
        found = AugmentedFactor(triangles, problem, scales, alpha)
        return found if _resolves(found, problem, A, norms) else None


class AugmentedFactor(Factor):
    name = "sparse-lu"
    needs_gradient = False

    def __init__(
        self, triangles: superlu.Triangles, problem: Problem, scales: Array, alpha: float
    ) -> None:
        self._triangles, self._m, self._damp = triangles, problem.m, problem.damp
        self._scales, self._unseen = scales[:, None], np.flatnonzero(scales == 0)
        self._alpha, self.apply_seconds = alpha, triangles.seconds

    def _solve(self, r: Array | None, lower: Array) -> tuple[Array, Array]:
        """s and z in the caller's units, for blocks. None stands for zero."""
        upper = np.zeros((self._m, lower.shape[1])) if r is None else r
        solved = self._triangles.solve(np.vstack([upper, lower * self._scales]))
        return solved[: self._m], solved[self._m :] * self._scales

    def step(self, x: Array, r: Array) -> Array:
        """The gradient Aᴴr would have lost the digits that the weak directions depend on."""
        return self._solve(as_columns(r), self._damp**2 / self._alpha * as_columns(x))[1].reshape(
            x.shape
        )

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        return self.step(x, r)

    def solve(self, vector: Array) -> Array:
        return self._solve(None, as_columns(vector))[1].reshape(vector.shape) / -self._alpha

    def without_null_part(self, vector: Array) -> Array:
        vector = vector.copy()
        vector[self._unseen] = 0
        return vector

    def excess(self, gradient: Array, is_projected: bool) -> tuple[Any, Any]:
        """With y = H⁻¹g, the solve gives s = Ay and z = −αy, and gᴴH⁻¹g is ‖Ay‖² + damp²‖y‖²."""
        block = as_columns(gradient)
        s, z = self._solve(None, block)
        estimate = np.hypot(safe_lengths(s), self._damp / self._alpha * safe_lengths(z))
        # A column whose squares underflow looks like zero, except in the gradient.
        estimate[block[self._unseen].any(axis=0) | np.isnan(estimate)] = math.inf
        return one_for_each(gradient, estimate), one_for_each(gradient, _SLACK * estimate)


def _resolves(found: AugmentedFactor, problem: Problem, A: Any, norms: Array) -> bool:
    """Whether the weakest direction is above rounding, and a step removes an error along it."""

    def objective(x: Array) -> float:
        return math.hypot(lengths(A @ x)[0], problem.damp * lengths(x)[0])

    column_norms = norms[:, None]
    error = start_vector(problem.n)[:, None]
    for _ in range(2):
        x = found.solve(column_norms * error)
        x /= lengths(column_norms * x)
        error = column_norms * x
    least = objective(x)
    left = objective(x + found.step(x, -(A @ x)))
    found.keeps_row_space = bool(least > _LEAST_SAFE or lengths(A @ x)[0] > _MOST_LEFT * least)
    return least > max(_LEAST_RESOLVED, rounding_cutoff(problem)) and left <= _MOST_LEFT * least
