"""A without its empty sparse rows, which a greedy step would otherwise scan and store."""

import numpy as np

from ..._kernels.interface.matrix import Matrix
from ..._kernels.stored import Stored
from ..._problem.problem import Problem
from ..._support import Array


class NonemptyRows:
    """Shares A's data and indices: leaving out empty rows changes only indptr."""

    def __init__(self, problem: Problem) -> None:
        self.backend, self.damp, self._workers = problem.backend, problem.damp, problem.workers
        self.stored: Stored
        self.stored, self.kernel, self.weights = (
            problem.rows.stored,
            problem.rows.kernel,
            problem.rows.weights,
        )
        self._kept: Array | None = None
        data, indices, indptr, _ = self.stored
        if indptr is not None and not problem.damp:
            filled = indptr[1:] > indptr[:-1]
            if not filled.all():
                self._kept = kept = np.flatnonzero(filled)
                shape = (len(kept), problem.n)
                indptr = np.append(indptr[kept], indptr[-1])
                self.stored = self.stored._replace(indptr=indptr, shape=shape)
                self.kernel = self.backend.Matrix(data, indices, indptr, shape, problem.workers)
                self.weights = self.weights[kept]
        self.m, self.n = self.stored.shape

    def leading(self, count: int) -> Matrix:
        """The first rows of a sparse matrix."""
        data, indices, indptr, _ = self.stored
        assert indices is not None
        assert indptr is not None
        end, shape = indptr[count], (count, self.n)
        return self.backend.Matrix(
            data[:end], indices[:end], indptr[: count + 1], shape, self._workers
        )

    def split(self, vector: Array) -> tuple[Array, float]:
        """A vector's entries on the filled rows, and the norm of the others."""
        if self._kept is None:
            return vector, 0.0
        return vector[self._kept], self.backend.norm2(np.delete(vector, self._kept)) ** 0.5

    def caller_rows(self, rows: Array) -> Array:
        return rows if self._kept is None else self._kept[rows]
