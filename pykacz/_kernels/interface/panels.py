"""Passes over A that serve many vectors at once."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..._support import Array
from .matrix import Matrix

Vectors = Sequence[Array]


def inverses(sums: Array, dtype: np.dtype) -> Array:
    """1 / sums, for the row or column sums of |A|. A sum too small to divide by gives 0."""
    usable = sums >= np.sqrt(np.finfo(dtype).tiny)
    return np.divide(1, sums, out=np.zeros_like(sums), where=usable)


class Panels(Protocol):
    """The passes of a `Matrix` for several vectors, of which `width` are served by one pass."""

    def __init__(self, A: Matrix, width: int) -> None: ...
    def residual(self, xs: Vectors, bs: Vectors | None, rs: Vectors) -> list[float]: ...
    def normal(
        self,
        xs: Vectors,
        bs: Vectors | None,
        rs: Vectors,
        totals: Vectors,
        row_factors: Array | None = None,
    ) -> list[float]: ...
    def adjoint(self, rs: Vectors, totals: Vectors) -> None: ...
    def project(
        self,
        xs: Vectors,
        bs: Vectors,
        lowers: Vectors | None,
        uppers: Vectors | None,
        rows: Array,
        relaxation: float,
        damp: float,
        row_scales: Array | None = None,
        in_pairs: bool = False,
    ) -> tuple[list[float], float, int]: ...
    def average(
        self,
        xs: Vectors,
        bs: Vectors,
        lowers: Vectors | None,
        uppers: Vectors | None,
        rows: Array,
        edges: Array,
        relaxation: float,
    ) -> list[float]: ...
