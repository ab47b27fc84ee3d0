"""Each row times the root of its weight."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._kernels.interface import Backend
from ..._support import Array
from ..._support.cached import cached_property
from ..._support.scaling import safe_exponent
from ..linear_map import GivenMatrix, spread
from ..stored_matrix import StoredMatrix, scaled_rows
from .wrapper import Wrapper

_SAMPLE_SIZE, _LEAST_KEPT_IN_SAMPLE = 64, 8


class WeightedRows(Wrapper):
    """diag(scales)·A. A right-hand side has to be zero where the scale is."""

    def __init__(self, inner: GivenMatrix, scales: Array, backend: Backend) -> None:
        super().__init__(inner)
        self._inner, self._backend, self._wide_scales = inner, backend, scales
        self._scales = scales.astype(np.finfo(self.dtype).dtype, copy=False)
        # Dropped rows get their share of the sample, but never all of it.
        share = np.count_nonzero(scales) / max(self.m, 1)
        rows = self._kept_rows(max(round(_SAMPLE_SIZE * share), _LEAST_KEPT_IN_SAMPLE))
        self.sample = (inner.weights_at(rows) * scales[rows] * scales[rows]).tolist()
        self.sample += [0.0] * (min(_SAMPLE_SIZE, self.m) - len(rows))
        self._weights: Array | None = None  # if the passes of a stored A can apply them
        least = scales.min(initial=1, where=scales > 0)
        bound = 2.0 ** safe_exponent(self.dtype)
        if isinstance(inner, StoredMatrix) and 1 / bound < least and scales.max(initial=0) < bound:
            self._weights, self.can_sweep = scales * scales, True

    def _kept_rows(self, count: int) -> Array:
        if self._wide_scales.all():
            return spread(count, self.m)
        kept = np.flatnonzero(self._wide_scales)
        return kept[spread(count, len(kept))]

    @cached_property
    def _divisors(self) -> Array:
        return self._scales if self._scales.all() else np.where(self._scales > 0, self._scales, 1)

    def _unscaled(self, b: Array | None) -> Array | None:
        return None if b is None else b / self._divisors

    def _norm2(self, r: Array) -> Any:
        norm2 = self._backend.norm2
        return norm2(r) if r.ndim == 1 else np.array([norm2(row) for row in r])

    def _scale(self, r: Array) -> float:
        r *= self._scales
        return self._norm2(r)

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        if b is None or self._weights is not None:
            self._wrapped.kernel.residual(x, self._unscaled(b), r)
            return self._scale(r)
        self._wrapped.kernel.residual(x, None, r)
        r *= self._scales
        return self._norm2(np.subtract(b, r, out=r))

    def normal(self, x: Array, b: Array | None, r: Array, total: Array) -> float:
        if self._weights is None:
            return super().normal(x, b, r, total)
        stored: Any = self._wrapped
        stored.kernel.normal(x, self._unscaled(b), r, total, self._weights)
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
