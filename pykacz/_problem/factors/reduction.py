"""Any number of rows of Ax ≈ b, reduced to n rows that pose the same least-squares problem."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._support import Array
from ..deadline import Deadline
from .stepwise.routines import call, integers
from .stepwise.steps import count_in_a_step

# Rows are taken in slabs of this many entries, which stay in the cache. But each slab also costs a
# pass over R, so it has at least so many rows.
_ENTRIES_IN_A_SLAB, _LEAST_HEIGHT = 2**16, 192
# Reflectors are applied in panels. A wider panel makes faster products, and is slower to set up.
_NARROW_PANEL, _WIDE_PANEL, _PANELS_IN_R = 8, 32, 16
NO_LIMIT = Deadline()


class Reduction(NamedTuple):
    """For every x and each column of b, ‖b − Ax‖² = ‖c − Rx‖² + leftover².

    R is that of a QR factorisation, so it has the condition number of A and not its square. The
    arrays are in double precision and in Fortran order, and are never written to.
    """

    R: Array  # n × n, upper triangular
    c: Array  # n × k
    leftover: Array  # k norms

    @classmethod
    def empty(cls, n: int, k: int) -> "Reduction":
        return cls(np.zeros((n, n), order="F"), np.zeros((n, k), order="F"), np.zeros(k))

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)

    def with_rows(
        self, A: Any, b: Array, scales: Array | None = None, deadline: Deadline = NO_LIMIT
    ) -> "Reduction":
        """A is an array or a CSR array, and b has k columns. Each row counts times its scale."""
        (m, n), k = A.shape, self.c.shape[1]
        dtype = np.result_type(self.R.dtype, A.dtype, b.dtype)
        R, c = (np.array(part, dtype, order="F") for part in self[:2])
        leftover, height = self.leftover, slab_height(R)
        panel = min(max(n // _PANELS_IN_R, _NARROW_PANEL), _WIDE_PANEL, n)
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
        both = self.with_rows(other.R, other.c)
        return both._replace(leftover=np.hypot(both.leftover, other.leftover))


def slab_height(R: Array) -> int:
    n = len(R)
    return min(max(_ENTRIES_IN_A_SLAB // n, _LEAST_HEIGHT), count_in_a_step(2 * n * n, 0, R))


def safe_column_norms(block: Array) -> Array:
    """They are right even where the squares would overflow or underflow."""
    sizes = np.abs(block)
    largest = sizes.max(axis=0, initial=0)
    sizes /= np.where(largest > 0, largest, 1)
    return largest * np.sqrt(np.einsum("ij,ij->j", sizes, sizes))
