"""What engines may ask of a matrix, however it is held."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._kernels.interface.least_squares import Products
from .._support import Array
from .deadline import Deadline

GOLDEN_SECTION = (math.sqrt(5) - 1) / 2


class Listing(NamedTuple):
    """The nominal cost of finding the entries of a matrix that does not store them."""

    seconds: float = 0.0
    memory: float = 0.0


class LinearMap:
    """This process's rows of a matrix. A form of the problem is a map that wraps another."""

    m: int
    n: int
    dtype: np.dtype
    pass_seconds: float  # nominal, so that no choice depends on the clock
    sample: list[float]  # squared norms of a few rows from all over it, the same ones every time
    entries = 0  # how many `blocks` lists
    is_sparse = False
    is_stored = True  # or else A is known by its products, and its rows are dear
    has_dear_passes = False  # each pass reads A from a store, so the fewer the better
    listing = Listing()
    fuses_products = False  # `kernel.normal` costs less than its two products
    can_sweep = False
    epsilon = 0.0  # the precision of its products, where that is below its dtype's

    @property
    def kernel(self) -> Products:
        return self

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        raise NotImplementedError

    def adjoint(self, r: Array, total: Array) -> None:
        raise NotImplementedError

    def normal(self, x: Array, b: Array | None, r: Array, total: Array) -> float:
        squared = self.residual(x, b, r)
        self.adjoint(r, total)
        return squared

    def sweep(
        self, x: Array, b: Array, ranges: Array, lower: Array | None, upper: Array | None
    ) -> tuple[float, float, int]:
        """As `Matrix.sweep`, if it `can_sweep`."""
        raise NotImplementedError

    def column_weights(self) -> Array:
        """The squared column norms, in double precision. An operator's are estimates."""
        raise NotImplementedError

    def list_entries(self, deadline: Deadline) -> None:
        """Pay for `listing`, which `blocks` would otherwise do without heeding the time."""

    def blocks(self, height: int) -> Iterator[Any]:
        """All rows, about `height` at a time, as arrays or CSR arrays not to be written to."""
        raise NotImplementedError

    def some_rows(self, count: int) -> Any:
        """A new array or CSR array with up to `count` different rows from all over the matrix."""
        raise NotImplementedError


class GivenMatrix(LinearMap):
    """A matrix of the caller's, in which rows can be addressed and weighted."""

    def column_weights(self, row_scales: Array | None = None) -> Array:
        """With each row times its entry of `row_scales`, if those are given."""
        raise NotImplementedError

    def rows_at(self, rows: Array) -> Any:
        """A new array or CSR array."""
        raise NotImplementedError

    def weights_at(self, rows: Array) -> Array:
        """The squared norms of those rows, or estimates."""
        raise NotImplementedError

    def some_rows(self, count: int) -> Any:
        return self.rows_at(spread(count, self.m))


def spread(count: int, length: int) -> Array:
    """An index from each of `count` equal spans, at no fixed place, as data is often periodic."""
    count = min(count, length)
    edges = np.arange(count + 1) * length // max(count, 1)
    offsets = np.arange(count) * GOLDEN_SECTION % 1 * np.diff(edges)
    return edges[:-1] + offsets.astype(np.intp)
