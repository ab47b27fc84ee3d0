"""Any number of rows of Ax ≈ b, reduced to n rows that pose the same least-squares problem.

New rows are copied into a work array, a few at a time; we call each such copy a slab. LAPACK's
tpqrt finds the Householder reflectors that merge a slab into the triangle R. Its tpmqrt applies
them to the right-hand sides, and they are then discarded. So the memory does not grow with the
number of rows. `one_pass` and `Stream` are built on this.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._support import Array
from ..deadline import Deadline
from .base import NO_DEADLINE
from .stepwise.routines import call, integers
from .stepwise.steps import count_in_a_step

# These constants affect only speed. `python -m benchmarks.chunks` shows them.
# A slab has this many entries. A larger slab would leave the cache, and a smaller one would need
# more calls.
_ENTRIES_IN_A_SLAB = 2**16
# But a slab has at least this many rows, because merging a slab reads all of R.
_LEAST_ROWS_IN_A_SLAB = 192
# Reflectors are applied in groups, called panels. A wider panel makes faster products, and is
# slower to set up. The width is n/_PANELS_IN_R columns, within the two limits.
_PANELS_IN_R = 16
_LEAST_PANEL_WIDTH = 8
_LARGEST_PANEL_WIDTH = 32


class Reduction(NamedTuple):
    """The problem Rx ≈ c, which has the same solutions as the rows of Ax ≈ b added so far.

    For every x and each of the k columns of b, ‖b − Ax‖² = ‖c − Rx‖² + leftover².

    R comes from a QR factorisation, so it has the condition number of A and not its square. The
    arrays are in double precision and in Fortran order, and are never written to.
    """

    R: Array  # n × n, upper triangular
    c: Array  # n × k
    leftover: Array  # for each column of b, the norm of the part that the reduction has left out

    @classmethod
    def empty(cls, n: int, k: int) -> "Reduction":
        return cls(np.zeros((n, n), order="F"), np.zeros((n, k), order="F"), np.zeros(k))

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)

    def with_rows(
        self, A: Any, b: Array, scales: Array | None = None, deadline: Deadline = NO_DEADLINE
    ) -> "Reduction":
        """Return a new reduction that also has the rows of Ax ≈ b.

        A is an array or a CSR array, and b has k columns. If `scales` is given, each row of A and b
        is multiplied by its scale.
        """
        (m, n), k = A.shape, self.c.shape[1]
        dtype = np.result_type(self.R.dtype, A.dtype, b.dtype)
        R, c = (np.array(part, dtype, order="F") for part in self[:2])
        leftover, height = self.leftover, slab_height(R)
        panel = min(max(n // _PANELS_IN_R, _LEAST_PANEL_WIDTH), _LARGEST_PANEL_WIDTH, n)
        couplings = np.empty((panel, n), dtype, order="F")
        work, info = np.empty(panel * max(n, k), dtype), integers(1)
        space = np.empty(min(height, m) * (n + k), dtype)
        form = "C" if dtype.kind == "c" else "T"
        for start in range(0, m, height):
            deadline.check()
            rows, count = slice(start, start + height), min(height, m - start)
            slab = space[: count * (n + k)].reshape((count, n + k), order="F")
            left, right = slab[:, :n], slab[:, n:]
            left[:] = A[rows].toarray() if sparse.issparse(A) else A[rows]
            right[:] = b[rows]
            if scales is not None:
                slab *= scales[rows, None]
            call("tpqrt", dtype, count, n, 0, panel, R, left, couplings, work, info)
            if k:
                sizes = count, k, n, 0, panel
                call("tpmqrt", dtype, "L", form, *sizes, left, couplings, c, right, work, info)
                leftover = np.hypot(leftover, safe_column_norms(right))
        return Reduction(R, c, leftover)

    def merged(self, other: "Reduction") -> "Reduction":
        """Return the reduction of the rows of both."""
        both = self.with_rows(other.R, other.c)
        return both._replace(leftover=np.hypot(both.leftover, other.leftover))


def slab_height(R: Array) -> int:
    """Return the rows in a slab, few enough that the deadline is checked in time."""
    n = len(R)
    return min(
        max(_ENTRIES_IN_A_SLAB // n, _LEAST_ROWS_IN_A_SLAB), count_in_a_step(2 * n * n, 0, R)
    )


def safe_column_norms(block: Array) -> Array:
    """Return the norm of each column, even where the squares would overflow or underflow."""
    sizes = np.abs(block)
    largest = sizes.max(axis=0, initial=0)
    sizes /= np.where(largest > 0, largest, 1)
    return largest * np.sqrt(np.einsum("ij,ij->j", sizes, sizes))
