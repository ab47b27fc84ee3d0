"""The copies of x that a kernel makes for a history, and their residuals."""

import numpy as np

from .._problem.block_products import BlockProducts
from .._problem.system import System
from .._support import Array
from .._support.scaling import shifted

# The most entries in the copies of x, and again in their residuals. A larger value takes more
# memory, and a smaller one ends batches sooner. The `history` benchmark shows it, for `rk`.
_MOST_ENTRIES = 2**18
# The most residuals that one pass computes. More take more memory, and fewer take more passes. The
# same benchmark shows it.
_MOST_RESIDUALS = 64


class KeptIterates:
    """A buffer for the iterates of one batch, whose residuals are computed together afterwards.

    One pass over A gives many residuals for little more than the cost of one. `capacity` is the
    number of iterates that fit.
    """

    def __init__(self, system: System) -> None:
        self._system, self.capacity = system, max(1, _MOST_ENTRIES // max(system.problem.n, 1))
        self.release()

    def release(self) -> None:
        """Free the memory. It is taken again if it is needed."""
        self._iterates: Array | None = None
        self._products = BlockProducts()

    def room(self) -> Array:
        """Return the buffer, which has a row for each iterate."""
        if self._iterates is None:
            problem = self._system.problem
            self._iterates = np.empty((self.capacity, problem.n), problem.dtype)
        return self._iterates

    def residual_norms(self, count: int) -> Array:
        """Return ‖b − Ax‖, in the caller's units, for the first `count` iterates."""
        system, problem, iterates = self._system, self._system.problem, self.room()[:count]
        width = min(count, _MOST_RESIDUALS, _MOST_ENTRIES // max(problem.m, 1))
        is_plain = problem.has_plain_residual and system.sides is None
        if width < 2 or not (is_plain and problem.holds_all_rows):
            return np.array([system.caller_residual(x) for x in iterates])
        products, squares = self._products.of(problem.matrix), np.empty(count)
        residuals = np.empty((width, problem.m), problem.dtype)
        for first in range(0, count, width):
            some = iterates[first : first + width]
            squares[first : first + width] = products.residual(
                some, [system.b] * len(some), residuals[: len(some)]
            )
        norms = shifted(np.sqrt(squares), system.b_exponent)
        # A sum of squares that has overflowed or underflowed is taken again, with scaling.
        for k in np.flatnonzero(~((squares > 1e-280) & (squares < 1e300))):
            norms[k] = system.caller_residual(iterates[k])
        return norms
