"""The x that a callback or a history sees, while a greedy run defers its steps."""

import numpy as np

from ..._support import Array
from .nonempty_rows import NonemptyRows

# If more than this share of the rows have moved, a pass over A is quicker than picking them out.
_MOST_ROWS_PICKED = 0.1


class ShownSolution:
    """Keeps x + Aᴴ·deferred up to date from the rows that have moved since the last look.

    It writes to neither vector, so the run has the same bits however often it is looked at.
    """

    def __init__(self, rows: NonemptyRows, x: Array) -> None:
        self._kernel, self._A = rows.kernel, rows.stored.as_array()
        self._x, self._shown, self._deferred = x.copy(), x.copy(), np.zeros(rows.m, x.dtype)

    def of(self, x: Array, deferred: Array) -> Array:
        moved = np.flatnonzero(deferred != self._deferred)
        if len(moved) > _MOST_ROWS_PICKED * len(deferred) or not np.array_equal(x, self._x):
            self._kernel.adjoint(deferred, self._shown)
            self._shown += x
            self._x[:] = x
        else:
            self._shown += (deferred[moved] - self._deferred[moved]) @ self._A[moved].conj()
        self._deferred[:] = deferred
        return self._shown
