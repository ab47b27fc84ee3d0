"""A stored matrix, and passes over it."""

from typing import Protocol

from ..._support import Array

PANEL_BYTES = 128  # PK_PANEL_BYTES of vector_ops.h


class Matrix(Protocol):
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
