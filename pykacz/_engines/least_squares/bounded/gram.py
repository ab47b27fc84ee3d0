"""The Gram matrix of unit columns, dense or sparse, and factors of its principal submatrices."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from ...._problem.deadline import Deadline
from ...._problem.factors import superlu
from ...._problem.factors.cholesky import gram_matrix, upper_factor
from ...._problem.factors.costs import COPY, FLOP
from ...._problem.problem import Problem
from ...._support import Array
from .model import Indefinite

Solve = Callable[[Array], Array]


class Gram:
    """Its rows and columns are the unknowns in `order`. `norms` has the caller's order."""

    norms: Array
    order: Array
    factor_seconds: float

    def times(self, vector: Array) -> Array:
        raise NotImplementedError

    def solver(self, kept: Array, diagonal: Array, deadline: Deadline) -> Solve:
        """For the rows and columns `kept`, in rising order, with `diagonal` added."""
        raise NotImplementedError


def dense_factor_seconds(n: int) -> float:
    return 3e-5 + FLOP * n**3 / 2 + 3 * COPY * n * n


class DenseGram(Gram):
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
        """R, with anything below its diagonal."""
        deadline.check()
        is_whole = len(kept) == len(self.order)
        upper = self._upper.copy("F") if is_whole else self._upper.T[np.ix_(kept, kept)].T
        np.fill_diagonal(upper, 1 + diagonal)
        R = upper_factor(upper, dense_factor_seconds(len(kept)), deadline)
        if R is None or not np.isfinite(R.diagonal()).all():
            raise Indefinite
        return R

    def solver(self, kept: Array, diagonal: Array, deadline: Deadline) -> Solve:
        R = np.asfortranarray(self.factor(kept, diagonal, deadline))
        return lambda vector: linalg.blas.dtrsv(R, linalg.blas.dtrsv(R, vector, trans=1))


class SparseGram(Gram):
    """In the order found for the whole matrix, no submatrix has more fill than that has."""

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self._matrix, self.order, (scales, _), self._cost = superlu.analysis_of_gram(
            problem, deadline
        )
        self.norms = np.divide(1, scales, out=np.ones(problem.n), where=scales > 0)
        self.factor_seconds = self._cost.seconds

    def times(self, vector: Array) -> Array:
        return self._matrix @ vector - superlu.LEAST_SHIFT * vector

    def solver(self, kept: Array, diagonal: Array, deadline: Deadline) -> Solve:
        matrix = self._matrix if len(kept) == len(self.order) else self._matrix[:, kept][kept]
        matrix = sparse.csc_array(matrix + sparse.diags_array(diagonal - superlu.LEAST_SHIFT))
        factors = superlu.factorise(matrix, self._cost, deadline, **superlu.WITHOUT_PIVOTING)
        if not (factors and 0 < factors.solve(np.ones(len(kept))).sum() < math.inf):
            raise Indefinite
        return factors.solve
