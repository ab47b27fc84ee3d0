"""A without its empty sparse rows, which a greedy step would otherwise scan and store."""

import numpy as np

from ..._kernels.interface.matrix import Matrix
from ..._kernels.stored import Stored
from ..._problem.problem import Problem
from ..._support import Array
from ..._support.cached import cached_property


class NonemptyRows:
    """Shares A's data and indices: leaving out empty rows changes only indptr."""

    _drops_empty_rows = True

    def __init__(self, problem: Problem) -> None:
        self.backend, self.damp, self._workers = problem.backend, problem.damp, problem.workers
        self.stored: Stored
        self.stored, self.kernel, self.weights = (
            problem.rows.stored,
            problem.rows.kernel,
            problem.rows.weights,
        )
        self.kept: Array | None = None  # their numbers in A, if any row is left out
        data, indices, indptr, _ = self.stored
        if indptr is not None and self._drops_empty_rows and not problem.damp:
            has_entries = indptr[1:] > indptr[:-1]
            if not has_entries.all():
                self.kept = kept = np.flatnonzero(has_entries)
                shape = (len(kept), problem.n)
                indptr = np.append(indptr[kept], indptr[-1])
                self.stored = self.stored._replace(indptr=indptr, shape=shape)
                self.kernel = self.backend.Matrix(data, indices, indptr, shape, problem.workers)
                self.weights = self.weights[kept]
        self.m, self.n = self.stored.shape

    @cached_property
    def columns(self) -> Array:
        """Of a sparse matrix: all the nonempty columns, and perhaps a few more."""
        if 2 * self.stored.data.size > self.m * self.n:
            return np.arange(self.n)
        return self.backend.nonempty_columns(self.kernel)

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
        """A vector's entries on the nonempty rows, and the norm of the others."""
        if self.kept is None:
            return vector, 0.0
        return vector[self.kept], self.backend.norm2(np.delete(vector, self.kept)) ** 0.5

    def caller_rows(self, rows: Array) -> Array:
        return rows if self.kept is None else self.kept[rows]


class AllRows(NonemptyRows):
    """The same view of A, for an engine that keeps the caller's numbering."""

    _drops_empty_rows = False
