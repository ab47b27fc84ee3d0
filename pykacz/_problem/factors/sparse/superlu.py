"""LU factors by SuperLU, with their fill bounded first, and copied out of SuperLU's object."""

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

# With partial pivoting, L and U mostly fill about this share of the room that they might need.
PIVOTED_SHARE = 0.5
# A row longer than this many times √n is ignored by the ordering, for which it would join all its
# columns. A lower figure makes the ordering quicker, and blind to more of the fill.
_LONGEST_ORDERED_ROW = 3


class Triangles:
    """The inverse of a square matrix. Unlike SuperLU's object, it may be freed by any thread."""

    def __init__(self, problem: Problem, factors: Any, rows: Array, columns: Array) -> None:
        """`factors` are SuperLU's, of the matrix with its rows and its columns in those orders."""
        self._rows, self._columns = np.empty_like(rows), np.empty_like(columns)
        self._rows[factors.perm_r], self._columns[factors.perm_c] = rows, columns
        L, U = Compressed.of(factors.L), Compressed.of(factors.U)
        self._L = problem.backend.SparseTriangle(L, True)
        self._U = problem.backend.SparseTriangle(U, False)
        self._dtype = L.data.dtype
        self.seconds = solve_seconds(problem, len(rows), 2 * (len(L.data) + len(U.data)))

    def solve(self, block: Array, is_adjoint: bool = False) -> Array:
        before, after = (self._columns, self._rows) if is_adjoint else (self._rows, self._columns)
        y = np.ascontiguousarray(block.take(before, 0), self._dtype)
        for triangle in (self._U, self._L) if is_adjoint else (self._L, self._U):
            triangle.substitute(y, is_adjoint)
        x = np.empty_like(y)
        x[after] = y
        return x


def factorise(
    problem: Problem, A: Any, order: Array, is_pivoted: bool, deadline: Deadline
) -> Triangles | None:
    """Eliminates the columns in that order. None if a pivot is zero. It cannot be interrupted."""
    from scipy.sparse.linalg import splu

    rows = np.arange(len(order)) if is_pivoted else order
    ordered = for_superlu((A if is_pivoted else A[order]).tocsc()[:, order])
    deadline.check()
    try:
        factors = splu(ordered, "NATURAL", **({} if is_pivoted else WITHOUT_PIVOTING))
    except RuntimeError:
        return None
    try:
        return Triangles(problem, factors, rows, order)
    finally:
        del factors  # or a traceback could carry it to another thread


def symmetric_pattern(A: Any) -> Elimination:
    """With pivots from the diagonal, L and Uᵀ fit into the Cholesky factor of A + Aᵀ."""
    ones = with_entries(A, np.ones(len(A.data), bool))
    return Elimination(*Compressed.of(ones + ones.T.tocsr())[1:])


class PivotedElimination:
    """Whatever rows are the pivots, L and U fit into the Cholesky factor of AᴴA (George and Ng)."""

    def __init__(self, problem: Problem, A: Any, deadline: Deadline) -> None:
        n, row_lengths = A.shape[1], np.diff(A.indptr)
        self._pattern = with_entries(A, np.ones(len(A.data)))
        is_short = row_lengths <= _longest_ordered_row(n)
        rows = Compressed.of(self._pattern if is_short.all() else self._pattern[is_short])
        gram = problem.backend.sparse_gram(rows, n, np.empty(0, np.int32), deadline.check)
        self._short_rows, self._has_all_rows = Elimination(*gram[1:]), is_short.all()
        self._tree: Tree | None = None

    def tree(self, problem: Problem, deadline: Deadline, seconds: float) -> Tree | None:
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
    """A bound for the entries of the pattern that partial pivoting has to order."""
    short = row_lengths[row_lengths <= _longest_ordered_row(n)]
    return float(np.square(short, dtype=float).sum())


def _longest_ordered_row(n: int) -> float:
    return max(_LONGEST_ORDERED_ROW * math.sqrt(n), 32)
