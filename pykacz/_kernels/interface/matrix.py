"""A stored matrix, and passes over it."""

from typing import Protocol

from ..._support import Array

# The bytes in one row of a panel, which is an array with a column for each of several vectors. It
# must equal PK_PANEL_BYTES in compiled/simd/vector_ops.h.
PANEL_BYTES = 128


class Matrix(Protocol):
    """A dense or CSR matrix, from the arrays of a `Stored`. The fallback describes the methods."""

    def __init__(
        self,
        data: Array,
        indices: Array | None,
        indptr: Array | None,
        shape: tuple[int, int],
        workers: int,
    ) -> None: ...
    def residual(self, x: Array, b: Array | None, r: Array) -> float: ...
    def normal(
        self, x: Array, b: Array | None, r: Array, total: Array, row_factors: Array | None = None
    ) -> float: ...
    def adjoint(self, r: Array, total: Array) -> None: ...
    def products_with(self, rows: Array, scratch: Array, out: Array) -> None: ...
    def weights(self) -> Array: ...
    def weights_of(self, rows: Array) -> Array: ...
    def sweep(
        self,
        x: Array,
        b: Array,
        ranges: Array,
        lower: Array | None,
        upper: Array | None,
        row_scales: Array | None = None,
    ) -> tuple[float, float, int]: ...
