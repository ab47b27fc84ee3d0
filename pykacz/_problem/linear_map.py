"""What engines may ask of a matrix, however it is held."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._kernels.interface.least_squares import Products
from .._support import Array


class LinearMap:
    """This process's rows of a matrix. A form of the problem is a map that wraps another."""

    m: int
    n: int
    dtype: np.dtype
    kernel: Products
    pass_seconds: float  # nominal, so that no choice depends on the clock
    sample: list[float]  # squared norms of a few rows from all over it, the same ones every time
    entries = 0  # how many are stored
    is_sparse = False
    has_entries = False  # `blocks` can list them, so the matrix can be factored
    fuses_products = False  # `kernel.normal` costs less than its two products

    def column_weights(self) -> Array:
        """The squared column norms, in double precision."""
        raise NotImplementedError

    def blocks(self, height: int) -> Iterator[Any]:
        """All rows, about `height` at a time, as arrays or CSR arrays not to be written to."""
        raise NotImplementedError

    def some_rows(self, count: int) -> Any:
        """A new array or CSR array with up to `count` different rows from all over the matrix."""
        raise NotImplementedError

    def with_workers(self, workers: int) -> "LinearMap":
        """The same matrix, with passes on that many threads."""
        return self
