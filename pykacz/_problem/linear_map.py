"""`LinearMap`, the interface through which engines use a matrix, however the matrix is held."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._kernels.interface.least_squares import Products
from .._support import Array
from .deadline import Deadline

GOLDEN_SECTION = (math.sqrt(5) - 1) / 2


class Listing(NamedTuple):
    """The extra cost of getting at the entries of a matrix that does not hold them in memory.

    A factor needs the entries. An operator yields them through n products, and a store through
    passes. The seconds are estimated, and the memory is in bytes.
    """

    seconds: float = 0.0
    memory: float = 0.0


class LinearMap:
    """A matrix of m rows and n columns. Under MPI, it is the rows that this process holds.

    `residual`, `adjoint` and `normal` write into arrays that the caller provides. Call them on
    `kernel`, since a stored matrix has them only there.
    """

    m: int
    n: int
    dtype: np.dtype
    # The estimated seconds of one pass. It is never measured, so no choice depends on the clock.
    pass_seconds: float
    # The squared norms of a few rows from all over the matrix. Every run samples the same rows.
    sample: list[float]
    entries = 0  # how many entries `blocks` yields in all
    is_sparse = False
    is_stored = True  # False for an operator, which is known only by its products
    has_expensive_passes = False  # each pass reads A from a store, so passes should be few
    listing = Listing()
    fuses_products = False  # `kernel.normal` reads A once, not once for each of its two products
    can_sweep = False  # whether `sweep` is available
    # The relative rounding error of the products, if they are less precise than `dtype`. An
    # operator may compute in float32 and return float64, for example.
    epsilon = 0.0

    @property
    def kernel(self) -> Products:
        """The object that computes the products: this matrix, or a backend's `Matrix`."""
        return self

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        """Set r = b − Ax, or r = Ax if b is None. Return ‖r‖²."""
        raise NotImplementedError

    def adjoint(self, r: Array, total: Array) -> None:
        """Set total = Aᴴr."""
        raise NotImplementedError

    def normal(self, x: Array, b: Array | None, r: Array, total: Array) -> float:
        """Set r as `residual` does, and total = Aᴴr. Return ‖r‖²."""
        squared = self.residual(x, b, r)
        self.adjoint(r, total)
        return squared

    def sweep(
        self, x: Array, b: Array, ranges: Array, lower: Array | None, upper: Array | None
    ) -> tuple[float, float, int]:
        """Project x in place onto the rows in `ranges`, in turn. This needs `can_sweep`.

        `ranges` holds pairs (start, stop). With wᵢ the squared norm of row i, the result is
        Σ|rᵢ|²/wᵢ, Σwᵢ and the number of nonzero rows.
        """
        raise NotImplementedError

    def column_weights(self) -> Array:
        """The squared column norms, in double precision. For an operator they are estimates."""
        raise NotImplementedError

    def list_entries(self, deadline: Deadline) -> None:
        """Compute an operator's entries now, checking the deadline. Other matrices do nothing.

        Without this call, `blocks` computes the entries when it is first used, with no deadline.
        """

    def blocks(self, height: int) -> Iterator[Any]:
        """Yield all rows, about `height` at a time, as arrays or CSR arrays. Do not modify them."""
        raise NotImplementedError

    def some_rows(self, count: int) -> Any:
        """Up to `count` different rows from all over the matrix, as a new array or CSR array."""
        raise NotImplementedError


class GivenMatrix(LinearMap):
    """A matrix that the caller passed, as opposed to a form that wraps one.

    Its rows can be picked by number, and `WeightedRows` can scale them.
    """

    def column_weights(self, row_scales: Array | None = None) -> Array:
        """The squared column norms of A, or of diag(row_scales)·A."""
        raise NotImplementedError

    def rows_at(self, rows: Array) -> Any:
        """The rows with these numbers, as a new array or CSR array."""
        raise NotImplementedError

    def weights_at(self, rows: Array) -> Array:
        """The squared norms of the rows with these numbers. Only a `StoredMatrix` is exact."""
        raise NotImplementedError

    def some_rows(self, count: int) -> Any:
        return self.rows_at(spread_indices(count, self.m))


def spread_indices(count: int, length: int) -> Array:
    """Up to `count` ascending indices that are spread evenly over range(length).

    The range is cut into `count` equal spans, and each span gives one index. The place within the
    span moves on by the golden section each time, because data is often periodic and a fixed place
    could meet only one kind of row.
    """
    count = min(count, length)
    edges = np.arange(count + 1) * length // max(count, 1)
    offsets = np.arange(count) * GOLDEN_SECTION % 1 * np.diff(edges)
    return edges[:-1] + offsets.astype(np.intp)
