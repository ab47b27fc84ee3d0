"""The sparse LU factors of a square A, which are cheaper and more accurate than a Gram matrix's.

A is scaled, and then factored in one of three ways. From cheap to expensive, they are:

1. A Cholesky factorisation, if A is Hermitian and may be definite; see `definite`.
2. SuperLU with pivots from the diagonal, if no diagonal entry is tiny.
3. SuperLU with partial pivoting, which is the most stable and has the most fill.

`factor_cost` is the cost of the first way that applies. Its factor is tested by a solve in its
weakest direction. If it fails, the next way is tried, provided that it fits into `max_memory`.

For an invertible A the step is A⁻¹r. The factor gives no bound for the excess, and needs none: the
least residual is zero. A is refused if it is singular but for rounding, unless it is semidefinite.
The factor does not apply to a problem with damping.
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
from ..base import MOST_ERROR_LEFT, Factor
from ..costs import IMPOSSIBLE, OVERHEAD_SECONDS, Cost
from ..inverse_iteration import start_vector
from ..stepwise.products import as_columns
from . import definite, superlu
from .arrays import (
    MOST_ROWS_OR_COLUMNS,
    as_csr,
    entry_bytes,
    norms_of,
    one_for_each,
    patterns,
    with_entries,
)
from .elimination import (
    Elimination,
    allowed_seconds,
    ordering_cost,
    solve_seconds,
    sparse_cholesky_cost,
    superlu_cost,
    within,
)
from .kept import kept_for_matrix
from .null_space import null_space_bytes

# These three constants trade safety, and tests/problem/test_sparse_factors.py covers them.
# Pivots are taken from the diagonal only if each diagonal entry is at least this large, once the
# rows and columns are equilibrated. A smaller value would spare more matrices the fill of partial
# pivoting, and would waste more attempts.
_LEAST_SCALED_DIAGONAL = 1e-5
# Factors without partial pivoting may have this backward error. A step then gains five digits up to
# a condition number of 1e6. A larger value would need more steps, and a smaller one would more
# often pay for partial pivoting.
_MOST_BACKWARD_ERROR = 1e-11
# A Cholesky factor is stable, so a solve has a relative error of about ε times the trace of the
# inverse. Below this value the factor is not tested. A larger value could pass a singular A, and a
# smaller one spends two more solves on more matrices.
_MOST_UNTESTED_ERROR = 1e-4

# The model of the analysis. Larger figures make the plan iterate for longer before it. The `real`
# benchmark shows it, on sherman3.
_SCALING_SECONDS = 2e-8  # for scaling one entry of A, and testing it for symmetry
_PATTERN_ENTRIES_PER_ENTRY = 1.5  # A + Aᵀ has between 1 and 2 entries for each of A's

# A function that solves for a 2-D block: with the adjoint if its flag is set, and else with A.
Solve = Callable[[Array, bool], Array]


class _Way(enum.Enum):
    """The three ways to factor A, in the order in which they are tried."""

    CHOLESKY, DIAGONAL, PIVOTED = range(3)


def analysis_cost(problem: Problem) -> Cost:
    """Return the cost of scaling and ordering A, or IMPOSSIBLE if the factor does not apply."""
    n, entries = problem.n, problem.total_entries
    is_square = problem.total_rows == n and 0 < n <= MOST_ROWS_OR_COLUMNS and problem.holds_all_rows
    if not (problem.matrix.is_sparse and is_square) or problem.damp:
        return IMPOSSIBLE
    # Partial pivoting orders the Gram matrix of the short rows. That is the worst case for memory.
    products = kept_for_matrix(problem, analysis_cost, lambda: _short_row_products(problem))
    most_entries = max(products, 2 * entries)
    seconds = ordering_cost(problem, n, _PATTERN_ENTRIES_PER_ENTRY * entries).seconds
    seconds += _SCALING_SECONDS * entries
    memory = ordering_cost(problem, n, most_entries).memory + 12 * most_entries
    return Cost(3 * OVERHEAD_SECONDS + seconds, memory + entry_bytes(problem) * 8 * (entries + n))


def _short_row_products(problem: Problem) -> float:
    n = problem.n
    total = sum(superlu.short_row_products(np.diff(indptr), n) for _, indptr in patterns(problem))
    return min(total, n * n)


def factor_cost(problem: Problem, deadline: Deadline, limit: float | None = None) -> Cost:
    """Make the analysis, and return the cost of the first way that applies.

    Returns IMPOSSIBLE if the factorisation would take longer than `allowed_seconds` with this
    `limit`.
    """
    if analysis_cost(problem).seconds == math.inf:
        return IMPOSSIBLE
    if not (analysis := _analysis(problem, deadline)).ways:
        return IMPOSSIBLE
    return analysis.tree_and_cost(
        problem, analysis.ways[0], deadline, allowed_seconds(problem, limit)
    )[1]


def factor(problem: Problem, deadline: Deadline) -> Factor | None:
    """Return the factor, or None if A is refused or the next way to try is too expensive."""
    if analysis_cost(problem).seconds == math.inf:
        return None
    analysis = _analysis(problem, deadline)
    for way in analysis.ways:
        tree, cost = analysis.tree_and_cost(problem, way, deadline, allowed_seconds(problem))
        is_allowed = way is analysis.ways[0] or problem.settings.allows(cost.memory)
        if not (tree and cost.seconds < math.inf and is_allowed):
            return None
        with np.errstate(all="ignore"):
            found, is_final = _attempt(problem, analysis, way, tree, deadline)
        if found or is_final:
            return found
    return None


def _attempt(
    problem: Problem, analysis: "_Analysis", way: _Way, tree: Tree, deadline: Deadline
) -> tuple[Factor | None, bool]:
    """Factor A in one way. Return the factor or None, and whether to try no further way.

    A failure is final if the solve was accurate and still showed A to be singular.
    """
    A, scales = analysis.scaled, (analysis.row_scales, analysis.column_scales)
    if way is _Way.CHOLESKY:
        inverse = definite.factorise(problem, A, tree, deadline)
        if len(inverse.dropped):
            return definite.singular_factor(problem, A, *scales, inverse, deadline), False
        solve, seconds = lambda block, is_adjoint: inverse.solve(block), inverse.seconds
        if inverse.trace * problem.epsilon < _MOST_UNTESTED_ERROR:
            return SparseSquareFactor(solve, seconds, *scales), True
    elif factors := superlu.factorise(problem, A, tree.order, way is _Way.PIVOTED, deadline):
        solve, seconds = factors.solve, factors.seconds
    else:
        return None, False
    left, least = _probe(A, solve)
    is_stable = way is _Way.PIVOTED or left * least <= _MOST_BACKWARD_ERROR
    if is_stable and left <= MOST_ERROR_LEFT and least > 2 * problem.epsilon:
        found = SparseSquareFactor(solve, seconds, *scales)
        found.least_singular_value = least
        return found, True
    return None, left * least <= 4 * problem.epsilon and least <= _MOST_BACKWARD_ERROR


def _probe(A: Any, solve: Solve) -> tuple[float, float]:
    """Solve Ax = b for a b in about the weakest direction. Return ‖b − Ax‖/‖b‖ and ‖b‖/‖x‖.

    The second number is about the least singular value. The product of the two is the backward
    error.
    """
    b = solve(start_vector(A.shape[0])[:, None], True)
    b /= norms_of(b)
    x = solve(b, False)
    return norms_of(b - A @ x)[0], 1 / norms_of(x)[0]


class SparseSquareFactor(Factor):
    """The factor of an invertible A, whose step (AᴴA)⁻¹Aᴴr is A⁻¹r.

    `solve_scaled` solves with diag(row_scales)·A·diag(column_scales).
    """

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
        """Return no bound. The least residual is zero, so the residual itself shows convergence."""
        unknown = one_for_each(gradient, np.full(as_columns(gradient).shape[1], math.inf))
        return unknown, unknown


def _analysis(problem: Problem, deadline: Deadline) -> "_Analysis":
    return kept_for_matrix(problem, _Analysis, lambda: _Analysis(problem, deadline), deadline)


class _Analysis:
    """A with its rows and columns scaled, the ways that apply to it, and their orderings.

    `ways` is empty if A cannot be scaled, for example because a row or a column is zero.
    """

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        A, self.ways = as_csr(problem), list[_Way]()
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
            has_diagonal = (np.abs(diagonal * rows * columns) >= _LEAST_SCALED_DIAGONAL).all()
        deadline.check()
        self.scaled = with_entries(A, data)
        if is_definite:
            self._symmetric = Elimination(*Compressed.of(A)[1:])
        self.ways = list(_Way)[0 if is_definite else 1 if has_diagonal else 2 :]

    def tree_and_cost(
        self, problem: Problem, way: _Way, deadline: Deadline, seconds: float
    ) -> tuple[Tree | None, Cost]:
        """Return the elimination tree of one way, and the cost of its factor with the test.

        If the way would take longer than `seconds`, the cost is IMPOSSIBLE and the tree may be
        None.
        """
        A, n = self.scaled, problem.n
        if way is _Way.PIVOTED:
            self._pivoted = self._pivoted or superlu.PivotedElimination(problem, A, deadline)
            tree = self._pivoted.tree(problem, deadline, seconds)
        else:
            self._symmetric = self._symmetric or superlu.symmetric_pattern(A)
            tree = self._symmetric.tree(problem, deadline, seconds)
        if not tree:
            return None, IMPOSSIBLE
        fraction = superlu.PIVOTED_FILL_FRACTION if way is _Way.PIVOTED else 1.0
        if way is _Way.CHOLESKY:
            cost = sparse_cholesky_cost(problem, tree, len(A.data))
        else:
            cost = superlu_cost(problem, tree, len(A.data), fraction)
        probe = 2 * solve_seconds(problem, n, 2 * fraction * float(tree.counts.sum(dtype=float)))
        memory = cost.memory + entry_bytes(problem) * (2 * len(A.data) + 8 * n)
        memory += null_space_bytes(problem) if way is _Way.CHOLESKY else 0
        return tree, within(Cost(cost.seconds + probe, memory), seconds)


def _equilibration(A: Any) -> tuple[Array, Array] | None:
    """Return scales that give the rows of |A|, and then its columns, a sum of 1.

    Returns None if a row or a column is zero, or a row's sum is not finite.
    """
    sizes = with_entries(A, np.abs(A.data))
    rows = 1 / (sizes @ np.ones(A.shape[1]))
    columns = 1 / (sizes.T @ rows)
    is_sound = np.isfinite(rows).all() and np.isfinite(columns).all() and rows.all()
    return (rows, columns) if is_sound else None
