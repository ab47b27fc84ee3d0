"""The caller's row weights as a form: each row of A is scaled by the square root of its weight."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._kernels.interface import Backend
from ..._support import Array
from ..._support.cached import cached_property
from ..._support.scaling import safe_exponent
from ..linear_map import GivenMatrix, spread_indices
from ..stored_matrix import SAMPLED_ROWS, StoredMatrix, scaled_rows
from .wrapper import Wrapper

# A row with scale 0 is dropped. However many are dropped, the sample has this many of the other
# rows. More would overstate the norm of a matrix with few rows left, and fewer would make the
# sample less reliable. The `stacking` benchmark drops no rows, so nothing measures this.
_LEAST_KEPT_IN_SAMPLE = 8


class WeightedRows(Wrapper):
    """The matrix diag(scales)·A.

    Its products take a b that is scaled in the same way, and so is zero where the scale is zero.
    """

    def __init__(self, inner: GivenMatrix, scales: Array, backend: Backend) -> None:
        super().__init__(inner)
        self._inner, self._backend, self._wide_scales = inner, backend, scales
        self._scales = scales.astype(np.finfo(self.dtype).dtype, copy=False)
        # Dropped rows appear in the sample as zeros, in proportion to their number.
        kept_fraction = np.count_nonzero(scales) / max(self.m, 1)
        rows = self._kept_rows(max(round(SAMPLED_ROWS * kept_fraction), _LEAST_KEPT_IN_SAMPLE))
        self.sample = (inner.weights_at(rows) * scales[rows] * scales[rows]).tolist()
        self.sample += [0.0] * (min(SAMPLED_ROWS, self.m) - len(rows))
        # The squared scales, if the kernel of A can apply them during its own pass. That needs a
        # stored A, and scales that are safe to square and to divide by.
        self._squared_scales: Array | None = None
        least = scales.min(initial=1, where=scales > 0)
        bound = 2.0 ** safe_exponent(self.dtype)
        if isinstance(inner, StoredMatrix) and 1 / bound < least and scales.max(initial=0) < bound:
            self._squared_scales, self.can_sweep = scales * scales, True

    def _kept_rows(self, count: int) -> Array:
        """Up to `count` evenly spread rows among those whose scale is not zero."""
        if self._wide_scales.all():
            return spread_indices(count, self.m)
        kept = np.flatnonzero(self._wide_scales)
        return kept[spread_indices(count, len(kept))]

    @cached_property
    def _divisors(self) -> Array:
        return self._scales if self._scales.all() else np.where(self._scales > 0, self._scales, 1)

    def _unscaled(self, b: Array | None) -> Array | None:
        """b divided by the scales, which makes it a right-hand side for the unscaled A."""
        return None if b is None else b / self._divisors

    def _norm2(self, r: Array) -> Any:
        """The squared norm of a vector, or of each vector in a block."""
        norm2 = self._backend.norm2
        return norm2(r) if r.ndim == 1 else np.array([norm2(row) for row in r])

    def _scale(self, r: Array) -> float:
        """Multiply r by the scales in place, and return ‖r‖²."""
        r *= self._scales
        return self._norm2(r)

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        if b is None or self._squared_scales is not None:
            self._wrapped.kernel.residual(x, self._unscaled(b), r)
            return self._scale(r)
        self._wrapped.kernel.residual(x, None, r)
        r *= self._scales
        return self._norm2(np.subtract(b, r, out=r))

    def normal(self, x: Array, b: Array | None, r: Array, total: Array) -> float:
        if self._squared_scales is None:
            return super().normal(x, b, r, total)
        stored: Any = self._wrapped
        stored.kernel.normal(x, self._unscaled(b), r, total, self._squared_scales)
        return self._scale(r)

    def adjoint(self, r: Array, total: Array) -> None:
        self._wrapped.kernel.adjoint(r * self._scales, total)

    def sweep(
        self, x: Array, b: Array, ranges: Array, lower: Array | None, upper: Array | None
    ) -> tuple[float, float, int]:
        stored: Any = self._wrapped
        return stored.kernel.sweep(x, b, ranges, lower, upper, self._wide_scales)

    def column_weights(self) -> Array:
        return self._inner.column_weights(self._wide_scales)

    def blocks(self, height: int) -> Iterator[Any]:
        start = 0
        for block in self._inner.blocks(height):
            yield scaled_rows(block, self._scales[start : (start := start + block.shape[0])])

    def some_rows(self, count: int) -> Any:
        rows = self._kept_rows(count)
        return scaled_rows(self._inner.rows_at(rows), self._scales[rows])
