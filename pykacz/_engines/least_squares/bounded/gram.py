"""The Gram matrix of unit columns, dense or sparse, and factors of its principal submatrices."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from ...._problem.deadline import Deadline
from ...._problem.factors import stepwise
from ...._problem.factors.costs import COPY_SECONDS, FLOP_SECONDS
from ...._problem.factors.gram import gram_matrix
from ...._problem.factors.sparse.gram import factor_cost as sparse_factor_cost
from ...._problem.factors.sparse.gram_matrix import sparse_gram_matrix
from ...._problem.factors.sparse.inverse import CholeskyInverse
from ...._problem.problem import Problem
from ...._support import Array
from .model import Indefinite

Solve = Callable[[Array], Array]

# The fixed part of the cost of a dense factor. A larger value prefers the active-set method to
# block pivoting on small problems. The `nonnegative` benchmark runs both.
_PYTHON_SECONDS_PER_FACTOR = 3e-5


class Gram:
    """The Gram matrix H of unit columns, with the damping included. Its diagonal is 1.

    Its rows and columns are the unknowns in `order`. The column norms, `norms`, are in the caller's
    order.
    """

    norms: Array
    order: Array
    factor_seconds: float  # the cost of factoring all of H

    def times(self, vector: Array) -> Array:
        """H·vector"""
        raise NotImplementedError

    def solver(self, kept: Array, diagonal: Array, deadline: Deadline) -> Solve:
        """Factors a submatrix of H with `diagonal` added, and returns a function that solves.

        `kept` lists its rows and columns, in rising order. Raises `Indefinite` on failure.
        """
        raise NotImplementedError


def dense_factor_seconds(n: int) -> float:
    """The cost of copying and factoring a dense Gram matrix of order n."""
    return _PYTHON_SECONDS_PER_FACTOR + FLOP_SECONDS * n**3 / 2 + 3 * COPY_SECONDS * n * n


class DenseGram(Gram):
    """H as a dense array, of which only the upper triangle is used."""

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        problem.matrix.list_entries(deadline)
        self._upper = upper = np.asfortranarray(gram_matrix(problem, deadline))
        norms = np.sqrt(upper.diagonal() + problem.damp**2)
        self.norms, self.order = np.where(norms > 0, norms, 1), np.arange(problem.n)
        upper /= self.norms
        upper /= self.norms[:, None]
        np.fill_diagonal(upper, 1)
        self.factor_seconds = dense_factor_seconds(problem.n)

    def times(self, vector: Array) -> Array:
        return linalg.blas.dsymv(1.0, self._upper, vector)

    def factor(self, kept: Array, diagonal: Array | float, deadline: Deadline) -> Array:
        """The upper Cholesky factor of the submatrix of `solver`. Its lower part holds junk."""
        deadline.check()
        is_whole = len(kept) == len(self.order)
        upper = self._upper.copy("F") if is_whole else self._upper.T[np.ix_(kept, kept)].T
        np.fill_diagonal(upper, 1 + diagonal)
        R = stepwise.cholesky(upper, deadline)
        if R is None or not np.isfinite(R.diagonal()).all():
            raise Indefinite
        return R

    def solver(self, kept: Array, diagonal: Array, deadline: Deadline) -> Solve:
        R = np.asfortranarray(self.factor(kept, diagonal, deadline))
        return lambda vector: linalg.blas.dtrsv(R, linalg.blas.dtrsv(R, vector, trans=1))


class SparseUnitGram(Gram):
    """H as a sparse matrix, plus a term of low rank for the dense rows of A.

    The elimination order is found once, for all of H. In that order, no submatrix has more fill
    than H has.
    """

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self._problem, self._gram = problem, sparse_gram_matrix(problem, deadline)
        self.factor_seconds = sparse_factor_cost(problem, deadline).seconds
        tree = self._gram.elimination.tree(problem, deadline, math.inf)
        assert tree
        self._tree, self._matrix = tree, self._gram.sparse_part.as_rows(problem.n)
        norms = np.sqrt(self._gram.diagonal + problem.damp**2)
        self.norms, self.order = np.where(norms > 0, norms, 1), np.arange(problem.n)
        # What the damping adds to the diagonal. A zero column gets a 1 there, as all others have.
        self._added = np.where(norms > 0, (problem.damp / self.norms) ** 2, 1)

    def times(self, vector: Array) -> Array:
        x, D = vector / self.norms, self._gram.dense_rows
        image = self._matrix @ x
        if len(D):
            image += np.einsum("ij,i->j", D, np.einsum("ij,j->i", D, x))
        return image / self.norms + self._added * vector

    def solver(self, kept: Array, diagonal: Array, deadline: Deadline) -> Solve:
        problem, matrix, tree = self._problem, self._gram.sparse_part, self._tree
        scales = np.zeros(problem.n)
        scales[kept] = 1 / self.norms[kept]
        entries = self._gram.sparse_diagonal * scales**2 + self._added
        entries[kept] += diagonal
        # The compiled backend gets an elimination tree for the kept unknowns alone. The fallback
        # leaves out the zeros by itself, and would be slow to find a new tree.
        if problem.backend.IS_NATIVE and len(kept) < problem.n:
            order = tree.order[scales[tree.order] > 0]
            tree = problem.backend.elimination_tree(*matrix[1:], order, deadline.check)
        inverse = CholeskyInverse(problem, matrix, tree, scales, entries, 0.0, deadline)
        if len(inverse.dropped):
            raise Indefinite
        inverse.add_rows(self._gram.dense_rows, deadline)

        def solve(vector: Array) -> Array:
            whole = np.zeros((problem.n, 1))
            whole[kept, 0] = vector * self.norms[kept]
            return inverse.solve(whole)[kept, 0] * self.norms[kept]

        return solve
