"""The view of A that the greedy engine works on: A without its empty sparse rows.

An empty row allows no step, but every step would scan it, and a Gram matrix would store it.
"""

import numpy as np

from ..._kernels.interface.matrix import Matrix
from ..._kernels.stored import Stored
from ..._problem.problem import Problem
from ..._support import Array
from ..._support.cached import cached_property


class NonemptyRows:
    """The rows of A that have entries, numbered from 0 to m − 1.

    It uses A's own data and indices, since leaving out empty rows changes only indptr. No row is
    left out of a dense A. With damping none is left out either, since no row of [A, damp·I] is
    empty.
    """

    _drops_empty_rows = True

    def __init__(self, problem: Problem) -> None:
        self.backend, self.damp, self._workers = problem.backend, problem.damp, problem.workers
        self.stored: Stored
        self.stored, self.kernel, self.weights = (
            problem.rows.stored,
            problem.rows.kernel,
            problem.rows.weights,
        )
        self.original_rows: Array | None = None  # their numbers in A, or None if all are here
        data, indices, indptr, _ = self.stored
        if indptr is not None and self._drops_empty_rows and not problem.damp:
            has_entries = indptr[1:] > indptr[:-1]
            if not has_entries.all():
                self.original_rows = kept = np.flatnonzero(has_entries)
                shape = (len(kept), problem.n)
                indptr = np.append(indptr[kept], indptr[-1])
                self.stored = self.stored._replace(indptr=indptr, shape=shape)
                self.kernel = self.backend.Matrix(data, indices, indptr, shape, problem.workers)
                self.weights = self.weights[kept]
        self.m, self.n = self.stored.shape

    @cached_property
    def columns(self) -> Array:
        """The indices of the nonempty columns of a sparse A. If A is over half full, of all."""
        if 2 * self.stored.data.size > self.m * self.n:
            return np.arange(self.n)
        return self.backend.nonempty_columns(self.kernel)

    def leading(self, count: int) -> Matrix:
        """The first `count` rows of a sparse A, over the same memory."""
        data, indices, indptr, _ = self.stored
        assert indices is not None
        assert indptr is not None
        end, shape = indptr[count], (count, self.n)
        return self.backend.Matrix(
            data[:end], indices[:end], indptr[: count + 1], shape, self._workers
        )

    def split(self, vector: Array) -> tuple[Array, float]:
        """A vector's entries on the nonempty rows, and the norm of the others."""
        if self.original_rows is None:
            return vector, 0.0
        return vector[self.original_rows], self.backend.norm2(
            np.delete(vector, self.original_rows)
        ) ** 0.5

    def caller_rows(self, rows: Array) -> Array:
        """The numbers that these rows have in A."""
        return rows if self.original_rows is None else self.original_rows[rows]


class AllRows(NonemptyRows):
    """The same interface with no row left out, for an engine that keeps A's numbering."""

    _drops_empty_rows = False
