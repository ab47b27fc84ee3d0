"""Sparse LU factors from SciPy's SuperLU.

SuperLU cannot be interrupted, so its fill is bounded beforehand: we order the columns ourselves,
and tell SuperLU to keep that order. Only the thread that made a SuperLU object can free it, so the
factors are copied out at once.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ...._kernels.interface.sparse import WITHOUT_PIVOTING, Compressed, Tree, for_superlu
from ...._support import Array
from ...deadline import Deadline
from ...problem import Problem
from .arrays import with_entries
from .elimination import Elimination, solve_seconds

# These constants matter only with partial pivoting, which no benchmark is aimed at.
# L and U usually have about this fraction of the most fill that they could have. A larger value
# makes the plan iterate for longer, and a smaller one makes it factor sooner.
PIVOTED_FILL_FRACTION = 0.5
# A long row joins all its columns in the pattern of AᴴA. So the ordering ignores a row with more
# than 3√n entries, unless it has at most 32. The other rows are called short. Smaller values make
# the ordering quicker, and blind to more of the fill.
_LONGEST_ORDERED_ROW_PER_ROOT_N = 3
_LONGEST_ROW_ALWAYS_ORDERED = 32


class LUFactors:
    """A copy of SuperLU's factors of a square matrix, which any thread may use and free."""

    def __init__(self, problem: Problem, factors: Any, rows: Array, columns: Array) -> None:
        """Copy `factors`, SuperLU's object for the reordered matrix A[rows][:, columns]."""
        self._rows, self._columns = np.empty_like(rows), np.empty_like(columns)
        self._rows[factors.perm_r], self._columns[factors.perm_c] = rows, columns
        L, U = Compressed.of(factors.L), Compressed.of(factors.U)
        self._L = problem.backend.SparseTriangle(L, True)
        self._U = problem.backend.SparseTriangle(U, False)
        self._dtype = L.data.dtype
        self.seconds = solve_seconds(problem, len(rows), 2 * (len(L.data) + len(U.data)))

    def solve(self, block: Array, is_adjoint: bool = False) -> Array:
        """Return A⁻¹·block, or A⁻ᴴ·block."""
        before, after = (self._columns, self._rows) if is_adjoint else (self._rows, self._columns)
        y = np.ascontiguousarray(block.take(before, 0), self._dtype)
        for triangle in (self._U, self._L) if is_adjoint else (self._L, self._U):
            triangle.substitute(y, is_adjoint)
        x = np.empty_like(y)
        x[after] = y
        return x


def factorise(
    problem: Problem, A: Any, order: Array, is_pivoted: bool, deadline: Deadline
) -> LUFactors | None:
    """Return the LU factors of A with its columns eliminated in `order`, or None at a zero pivot.

    With `is_pivoted` the rows are chosen by partial pivoting, and otherwise the pivots come from
    the diagonal. The factorisation cannot be interrupted.
    """
    from scipy.sparse.linalg import splu

    rows = np.arange(len(order)) if is_pivoted else order
    ordered = for_superlu((A if is_pivoted else A[order]).tocsc()[:, order])
    deadline.check()
    try:
        factors = splu(ordered, "NATURAL", **({} if is_pivoted else WITHOUT_PIVOTING))
    except RuntimeError:
        return None
    try:
        return LUFactors(problem, factors, rows, order)
    finally:
        del factors  # or a traceback could carry it to another thread


def symmetric_pattern(A: Any) -> Elimination:
    """Return the pattern of A + Aᵀ, which bounds the fill for pivots from the diagonal.

    With such pivots, L and Uᵀ each fit into the Cholesky factor of that pattern.
    """
    ones = with_entries(A, np.ones(len(A.data), bool))
    return Elimination(*Compressed.of(ones + ones.T.tocsr())[1:])


class PivotedElimination:
    """The ordering of the columns, and a bound for the fill, for partial pivoting.

    Whichever rows become the pivots, L and U each fit into the Cholesky factor of AᴴA (George and
    Ng). The order is chosen from the short rows alone, but the fill is counted for all rows.
    """

    def __init__(self, problem: Problem, A: Any, deadline: Deadline) -> None:
        n, row_lengths = A.shape[1], np.diff(A.indptr)
        self._pattern = with_entries(A, np.ones(len(A.data)))
        is_short = row_lengths <= _longest_ordered_row(n)
        rows = Compressed.of(self._pattern if is_short.all() else self._pattern[is_short])
        gram = problem.backend.sparse_gram(rows, n, np.empty(0, np.int32), deadline.check)
        self._short_rows, self._has_all_rows = Elimination(*gram[1:]), is_short.all()
        self._tree: Tree | None = None

    def tree(self, problem: Problem, deadline: Deadline, seconds: float) -> Tree | None:
        """As `Elimination.tree`, for the pattern of AᴴA."""
        tree = self._short_rows.tree(problem, deadline, seconds)
        if not tree or self._has_all_rows:
            return tree
        if not self._tree:
            # A graph that joins each row's first column to its others has the same fill as AᴴA.
            A, order = self._pattern, tree.order
            places = np.minimum.reduceat(np.argsort(order)[A.indices], A.indptr[:-1])
            firsts = np.repeat(order[places], np.diff(A.indptr))
            stars = sparse.csr_array((A.data, (firsts, A.indices)), A.shape)
            pattern = Compressed.of(stars + stars.T.tocsr())[1:]
            self._tree = problem.backend.elimination_tree(*pattern, order, deadline.check)
        return self._tree


def short_row_products(row_lengths: Array, n: int) -> float:
    """Return Σℓ² over the lengths ℓ of the short rows, which bounds the entries to be ordered."""
    short = row_lengths[row_lengths <= _longest_ordered_row(n)]
    return float(np.square(short, dtype=float).sum())


def _longest_ordered_row(n: int) -> float:
    return max(_LONGEST_ORDERED_ROW_PER_ROOT_N * math.sqrt(n), _LONGEST_ROW_ALWAYS_ORDERED)
