"""The sparse LU factors of a square A itself, cheaper and more accurate than a Gram matrix's.

There are three ways to them, from cheap to dear: a Cholesky factorisation if A may be definite,
pivots from the diagonal if none of it is tiny, and partial pivoting. The costs are those of the
first way that applies. If that fails the next is tried, provided that it fits into `max_memory`.
"""

import enum
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...._kernels.interface.sparse import Compressed, Tree
from ...._support import Array
from ...deadline import Deadline
from ...problem import Problem
from ...system import System
from ..base import Factor
from ..costs import IMPOSSIBLE, OVERHEAD, Cost
from ..inverse_iteration import start_vector
from ..stepwise.products import as_columns
from . import definite, superlu
from .arrays import (
    MOST_LINES,
    entry_bytes,
    lengths,
    one_for_each,
    patterns,
    rows_of,
    with_entries,
)
from .elimination import (
    Elimination,
    cholesky_cost,
    most_seconds,
    ordering_cost,
    solve_seconds,
    superlu_cost,
    within,
)
from .kept import kept_for_matrix
from .null_space import null_space_bytes

# Pivots are taken from the diagonal if each entry of it has this share of its equilibrated column.
# A lower share would spare more matrices the fill of partial pivoting, and waste more attempts.
_LEAST_DIAGONAL = 1e-5
# Without partial pivoting, factors may have this backward error. Refinement then gains five digits
# in a step up to a condition number of 1e6, and a factor is still tested on its weakest direction.
_MOST_BACKWARD_ERROR = 1e-11
# A solve in the weakest direction may leave this share of its right-hand side. For a matrix that is
# singular but for rounding, it leaves about all of it.
_MOST_LEFT = 0.1
# A Cholesky factor is stable, and needs no such test while its inverse times the precision is below
# this figure.
_FAR_FROM_SINGULAR = 1e-4
_SCALING_SECONDS = 2e-8  # for an entry of A, with the test for symmetry

Solve = Callable[[Array, bool], Array]  # a block, and whether the adjoint is to be inverted


class _Way(enum.Enum):
    CHOLESKY, DIAGONAL, PIVOTED = range(3)


def analysis_cost(problem: Problem) -> Cost:
    n, entries = problem.n, problem.total_entries
    is_square = problem.total_rows == n and 0 < n <= MOST_LINES and problem.holds_all_rows
    if not (problem.matrix.is_sparse and is_square) or problem.damp:
        return IMPOSSIBLE
    # Partial pivoting orders the Gram matrix of the short rows. That is the worst case for memory.
    products = kept_for_matrix(problem, analysis_cost, lambda: _short_row_products(problem))
    most_entries = max(products, 2 * entries)
    seconds = ordering_cost(problem, n, 1.5 * entries).seconds + _SCALING_SECONDS * entries
    memory = ordering_cost(problem, n, most_entries).memory + 12 * most_entries
    return Cost(3 * OVERHEAD + seconds, memory + entry_bytes(problem) * 8 * (entries + n))


def _short_row_products(problem: Problem) -> float:
    n = problem.n
    total = sum(superlu.short_row_products(np.diff(indptr), n) for _, indptr in patterns(problem))
    return min(total, n * n)


def factor_cost(problem: Problem, deadline: Deadline, limit: float | None = None) -> Cost:
    """IMPOSSIBLE if the factor would take longer than `limit` seconds, or is hopeless."""
    if (
        analysis_cost(problem).seconds == math.inf
        or not (square := _square(problem, deadline)).ways
    ):
        return IMPOSSIBLE
    return square.plan(problem, square.ways[0], deadline, most_seconds(problem, limit))[1]


def factor(problem: Problem, deadline: Deadline) -> Factor | None:
    """None if A with its rows and columns equilibrated is singular but for rounding.

    A semidefinite A is the exception. Its factor applies the pseudoinverse.
    """
    if analysis_cost(problem).seconds == math.inf:
        return None
    square = _square(problem, deadline)
    for way in square.ways:
        tree, cost = square.plan(problem, way, deadline, most_seconds(problem))
        is_allowed = way is square.ways[0] or problem.settings.allows(cost.memory)
        if not (tree and cost.seconds < math.inf and is_allowed):
            return None
        with np.errstate(all="ignore"):
            found, is_final = _attempt(problem, square, way, tree, deadline)
        if found or is_final:
            return found
    return None


def _attempt(
    problem: Problem, square: "_Square", way: _Way, tree: Tree, deadline: Deadline
) -> tuple[Factor | None, bool]:
    """A factor if that way leads to one, and whether it is certain that no other way will."""
    A, scales = square.scaled, (square.row_scales, square.column_scales)
    if way is _Way.CHOLESKY:
        inverse = definite.factorise(problem, A, tree, deadline)
        if len(inverse.dropped):
            return definite.singular_factor(problem, A, *scales, inverse, deadline), False
        solve, seconds = lambda block, is_adjoint: inverse.solve(block), inverse.seconds
        if inverse.trace * problem.epsilon < _FAR_FROM_SINGULAR:
            return SparseSquareFactor(solve, seconds, *scales), True
    elif factors := superlu.factorise(problem, A, tree.order, way is _Way.PIVOTED, deadline):
        solve, seconds = factors.solve, factors.seconds
    else:
        return None, False
    left, stretch = _probe(A, solve)
    is_stable = way is _Way.PIVOTED or left * stretch <= _MOST_BACKWARD_ERROR
    if is_stable and left <= _MOST_LEFT and stretch > 2 * problem.epsilon:
        found = SparseSquareFactor(solve, seconds, *scales)
        found.least_singular_value = stretch
        return found, True
    return None, left * stretch <= 4 * problem.epsilon and stretch <= _MOST_BACKWARD_ERROR


def _probe(A: Any, solve: Solve) -> tuple[float, float]:
    """‖b − Ax‖/‖b‖ and ‖b‖/‖x‖ for a solve in about the weakest direction of A.

    The second is about the least singular value, and their product is the backward error.
    """
    b = solve(start_vector(A.shape[0])[:, None], True)
    b /= lengths(b)
    x = solve(b, False)
    return lengths(b - A @ x)[0], 1 / lengths(x)[0]


class SparseSquareFactor(Factor):
    """(AᴴA)⁻¹Aᴴr is A⁻¹r. `solve_scaled` inverts A with its rows and columns scaled."""

    name = "sparse-lu"
    needs_gradient = False

    def __init__(
        self, solve_scaled: Solve, seconds: float, row_scales: Array, column_scales: Array
    ) -> None:
        self._solve, self.apply_seconds = solve_scaled, seconds
        self._rows, self._columns = row_scales[:, None], column_scales[:, None]

    def _inverse_times(self, r: Array) -> Array:
        return (self._solve(as_columns(r) * self._rows, False) * self._columns).reshape(r.shape)

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        return self._inverse_times(r)

    def solve(self, vector: Array) -> Array:
        r = self._solve(as_columns(vector) * self._columns, True) * self._rows
        return self._inverse_times(r).reshape(vector.shape)

    def excess(self, gradient: Array, is_projected: bool) -> tuple[Any, Any]:
        """The least residual is zero, so only the residual itself can show that x is done."""
        unknown = one_for_each(gradient, np.full(as_columns(gradient).shape[1], math.inf))
        return unknown, unknown


def _square(problem: Problem, deadline: Deadline) -> "_Square":
    return kept_for_matrix(problem, _Square, lambda: _Square(problem, deadline), deadline)


class _Square:
    """A with its rows and columns scaled, the ways that apply to it, and their orderings."""

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        A, self.ways = rows_of(problem), list[_Way]()
        self._symmetric: Elimination | None = None
        self._pivoted: superlu.PivotedElimination | None = None
        with np.errstate(all="ignore"):
            diagonal = A.diagonal()
            deadline.check()
            scales = definite.unit_diagonal_scales(A, diagonal)
            is_definite = scales is not None
            deadline.check()
            if not (scales := scales or _equilibration(A)):
                return
            self.row_scales, self.column_scales = rows, columns = scales
            data = A.data * np.repeat(rows, np.diff(A.indptr)) * columns[A.indices]
            has_diagonal = (np.abs(diagonal * rows * columns) >= _LEAST_DIAGONAL).all()
        deadline.check()
        self.scaled = with_entries(A, data)
        if is_definite:
            self._symmetric = Elimination(*Compressed.of(A)[1:])
        self.ways = list(_Way)[0 if is_definite else 1 if has_diagonal else 2 :]

    def plan(
        self, problem: Problem, way: _Way, deadline: Deadline, seconds: float
    ) -> tuple[Tree | None, Cost]:
        A, n = self.scaled, problem.n
        if way is _Way.PIVOTED:
            self._pivoted = self._pivoted or superlu.PivotedElimination(problem, A, deadline)
            tree = self._pivoted.tree(problem, deadline, seconds)
        else:
            self._symmetric = self._symmetric or superlu.symmetric_pattern(A)
            tree = self._symmetric.tree(problem, deadline, seconds)
        if not tree:
            return None, IMPOSSIBLE
        share = superlu.PIVOTED_SHARE if way is _Way.PIVOTED else 1.0
        if way is _Way.CHOLESKY:
            cost = cholesky_cost(problem, tree, len(A.data))
        else:
            cost = superlu_cost(problem, tree, len(A.data), share)
        probe = 2 * solve_seconds(problem, n, 2 * share * float(tree.counts.sum(dtype=float)))
        memory = cost.memory + entry_bytes(problem) * (2 * len(A.data) + 8 * n)
        memory += null_space_bytes(problem) if way is _Way.CHOLESKY else 0
        return tree, within(Cost(cost.seconds + probe, memory), seconds)


def _equilibration(A: Any) -> tuple[Array, Array] | None:
    """Scales that give the rows, and then the columns, a sum of 1. None if one of them is zero."""
    sizes = with_entries(A, np.abs(A.data))
    rows = 1 / (sizes @ np.ones(A.shape[1]))
    columns = 1 / (sizes.T @ rows)
    is_sound = np.isfinite(rows).all() and np.isfinite(columns).all() and rows.all()
    return (rows, columns) if is_sound else None
