"""A penalty ‖Lx‖² as further rows below those of A."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..._support import Array
from ..deadline import Deadline
from ..linear_map import LinearMap, Listing
from .wrapper import Wrapper


class Stacked(Wrapper):
    """The matrix [A; L], where A is `top` and L is `bottom`."""

    def __init__(self, top: LinearMap, bottom: LinearMap) -> None:
        super().__init__(top)
        self._bottom = bottom
        self._upper, self._lower = np.s_[..., : top.m], np.s_[..., top.m :]
        self.m, self.entries = top.m + bottom.m, top.entries + bottom.entries
        self.pass_seconds += bottom.pass_seconds
        self.listing = Listing(*np.add(top.listing, bottom.listing).tolist())
        self.epsilon = max(top.epsilon, bottom.epsilon)
        # A and L contribute to the sample about in proportion to their numbers of rows.
        self.sample = top.sample + bottom.sample[: len(top.sample) * bottom.m // max(top.m, 1) + 1]

    def with_wrapped(self, replacement: Callable[[LinearMap], Any]) -> Any:
        form = super().with_wrapped(replacement)
        form._bottom = replacement(self._bottom)
        return form

    def _halves(self, vector: Any) -> tuple[Any, Any]:
        """Views of the entries that belong to the rows of A, and to those of L."""
        return (None, None) if vector is None else (vector[self._upper], vector[self._lower])

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        upper, lower = self._halves(b)
        squared = self._wrapped.kernel.residual(x, upper, r[self._upper])
        return squared + self._bottom.kernel.residual(x, lower, r[self._lower])

    def normal(self, x: Array, b: Array | None, r: Array, total: Array) -> float:
        (upper, lower), part = self._halves(b), np.empty_like(total)
        squared = self._wrapped.kernel.normal(x, upper, r[self._upper], total)
        squared += self._bottom.kernel.normal(x, lower, r[self._lower], part)
        total += part
        return squared

    def adjoint(self, r: Array, total: Array) -> None:
        part = np.empty_like(total)
        self._wrapped.kernel.adjoint(r[self._upper], total)
        self._bottom.kernel.adjoint(r[self._lower], part)
        total += part

    def column_weights(self) -> Array:
        return self._wrapped.column_weights() + self._bottom.column_weights()

    def list_entries(self, deadline: Deadline) -> None:
        super().list_entries(deadline)
        self._bottom.list_entries(deadline)

    def blocks(self, height: int) -> Iterator[Any]:
        yield from self._wrapped.blocks(height)
        yield from self._bottom.blocks(height)

    def some_rows(self, count: int) -> Any:
        """Rows of A only, since those tell what kind of problem this is."""
        return self._wrapped.some_rows(count)


def diagonal_matrix(diagonal: Array) -> Any:
    """diag(diagonal) without its zero rows, as a CSR array."""
    columns = np.flatnonzero(diagonal)
    entries = diagonal[columns], columns, np.arange(len(columns) + 1)
    return sparse.csr_array(entries, (len(columns), len(diagonal)))
