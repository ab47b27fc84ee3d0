"""Some columns of a matrix, each scaled to length 1, without a copy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._problem.deadline import Deadline
from .._problem.factors.base import inverse_or_zero
from .._problem.linear_map import LinearMap
from .._problem.problem import Problem
from .._support import Array


class UnitColumnMatrix(LinearMap):
    """The columns that the mask `kept` selects, each multiplied by its entry of `scales`.

    An operator's column norms are estimates, so its columns have only about unit length.
    """

    def __init__(self, problem: Problem, kept: Array) -> None:
        self._inner = inner = problem.matrix
        self._kept = slice(None) if kept.all() else np.flatnonzero(kept)
        self.scales = inverse_or_zero(problem.column_norms[kept])
        self.m, self.n, self.dtype, self.sample = inner.m, len(self.scales), inner.dtype, []
        self.entries = inner.entries if inner.is_sparse else self.m * self.n
        self.is_sparse, self.is_stored = inner.is_sparse, inner.is_stored
        self.pass_seconds, self.listing = inner.pass_seconds, inner.listing

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        whole = np.zeros(self._inner.n, self.dtype)
        whole[self._kept] = x * self.scales
        return self._inner.kernel.residual(whole, b, r)

    def adjoint(self, r: Array, total: Array) -> None:
        whole = np.empty(self._inner.n, self.dtype)
        self._inner.kernel.adjoint(r, whole)
        total[:] = whole[self._kept] * self.scales

    def column_weights(self) -> Array:
        return (self.scales > 0).astype(float)

    def list_entries(self, deadline: Deadline) -> None:
        self._inner.list_entries(deadline)

    def blocks(self, height: int) -> Iterator[Any]:
        for block in self._inner.blocks(height):
            part = block if isinstance(self._kept, slice) else block[:, self._kept]
            if isinstance(part, np.ndarray):
                yield part * self.scales
            else:
                data = part.data * self.scales[part.indices]
                yield sparse.csr_array((data, part.indices, part.indptr), part.shape)
