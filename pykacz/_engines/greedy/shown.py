"""The x that a callback or a history sees while a greedy run defers its steps.

Such a run holds its iterate as x + Aᴴ·deferred. Forming that sum anew for each callback would cost
a pass over A each time.
"""

import numpy as np

from ..._support import Array
from .nonempty_rows import NonemptyRows

# If more than this fraction of `deferred` has changed, a pass over A is quicker than copying those
# rows out. A larger value would copy too many rows, and a smaller one would take passes where a few
# rows would do. No benchmark shows it.
_MOST_FRACTION_OF_ROWS_PICKED = 0.1


class ShownSolution:
    """Keeps x + Aᴴ·deferred up to date, from the entries of `deferred` that have changed.

    It writes to neither x nor `deferred`, so the run has the same bits however often it is watched.
    """

    def __init__(self, rows: NonemptyRows, x: Array) -> None:
        self._kernel, self._A = rows.kernel, rows.stored.as_array()
        self._x, self._shown, self._deferred = x.copy(), x.copy(), np.zeros(rows.m, x.dtype)

    def of(self, x: Array, deferred: Array) -> Array:
        """x + Aᴴ·deferred, in an array that the next call overwrites."""
        moved = np.flatnonzero(deferred != self._deferred)
        if len(moved) > _MOST_FRACTION_OF_ROWS_PICKED * len(deferred) or not np.array_equal(
            x, self._x
        ):
            self._kernel.adjoint(deferred, self._shown)
            self._shown += x
            self._x[:] = x
        else:
            self._shown += (deferred[moved] - self._deferred[moved]) @ self._A[moved].conj()
        self._deferred[:] = deferred
        return self._shown
