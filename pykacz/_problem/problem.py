"""A checked matrix in one dtype, with all the work on it that solves can share."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._input.arrays import not_finite
from .._input.matrix import refuse_large_copy
from .._input.settings import Settings
from .._kernels.group import ALONE, Group
from .._kernels.stored import Stored
from .._support import Array
from .._support.cached import cached_property
from .._support.scaling import (
    exponent_of,
    first_not_finite,
    largest_part,
    safe_exponent,
    shifted,
    shifted_number,
)

GOLDEN_SECTION = (math.sqrt(5) - 1) / 2
_SAMPLE_PLACES = np.sort(np.arange(64) * GOLDEN_SECTION % 1)
_SECONDS_PER_DENSE_ENTRY, _SECONDS_PER_SPARSE_ENTRY = 3e-10, 6e-10

Work = TypeVar("Work")


@functools.cache
def _limits(dtype: np.dtype) -> tuple[float, float]:
    limits = np.finfo(dtype)
    return float(limits.eps), float(limits.tiny)


class UncheckedEntries(Exception):
    """The deferred check of A found entries that need scaling, so the solve must start again."""


class Operator:
    """A · 2**-exponent, where the exponent is 0 unless squares of A would leave the range.

    With `defer`, A is checked only by a sample of rows until its row norms are needed.
    That is safe because a NaN or infinity in A spoils every residual that is computed from it.
    """

    def __init__(
        self, stored: Stored, settings: Settings, group: Group = ALONE, defer: bool = False
    ) -> None:
        self.settings, self.backend, self.group = settings, settings.backend, group
        self.workers = settings.workers
        self.m, self.n = stored.shape
        self.dtype = stored.data.dtype
        self.epsilon, self.least_weight = _limits(self.dtype)
        self.exponent, self.damp = 0, settings.damp
        self._adopt(stored)
        rows, entries = group.add(None, self.m, stored.data.size)
        self.total_rows, self.total_entries = int(rows), int(entries)
        per_entry = _SECONDS_PER_SPARSE_ENTRY if stored.is_sparse else _SECONDS_PER_DENSE_ENTRY
        (self.pass_seconds,) = group.summarise(per_entry * stored.data.size + 2e-9 * self.m)
        self._shared: dict[Any, Any] = {}
        self._weights: Array | None = None
        if not (defer and self._in_range(sum(self.sample))):
            self._inspect(may_rescale=True)

    def _adopt(self, stored: Stored) -> None:
        self.stored = stored
        self.kernel = self.backend.Matrix(*stored, self.workers)
        rows = (_SAMPLE_PLACES * self.m).astype(np.intp) if self.m > 64 else np.arange(self.m)
        # Squared norms of a few rows from all over A, the same ones every time.
        self.sample: list[float] = self.kernel.weights_of(rows).tolist()

    def _in_range(self, largest_weight: float) -> bool:
        bound = 2.0 ** safe_exponent(self.dtype)
        largest = math.sqrt(largest_weight)
        return largest < bound and 1 / bound < max(largest, self.damp) < bound

    def _inspect(self, may_rescale: bool) -> Array:
        with np.errstate(all="ignore"):
            weights = self.kernel.weights()
        if not self._in_range(*self.group.summarise(float(weights.max(initial=0)))):
            exponent = self._exponent_needed()
            if exponent and not may_rescale:
                raise UncheckedEntries
            if exponent:
                data = self.stored.data
                refuse_large_copy(data, data.nbytes, "to a safe scale", self.settings)
                self.exponent, self.damp = exponent, shifted_number(self.damp, -exponent)
                self._adopt(self.stored._replace(data=shifted(data, -exponent)))
                with np.errstate(all="ignore"):
                    weights = self.kernel.weights()
        self._weights = weights
        return weights

    def _exponent_needed(self) -> int:
        data = self.stored.data
        (largest,) = self.group.summarise(largest_part(data))
        if math.isfinite(largest):
            return exponent_of(max(largest, self.damp))
        entry = first_not_finite(data)
        if entry < 0:
            self.group.agree(0, None)  # raises the error of the process that holds the entry
        raise not_finite("A", self.stored.position(entry), data.flat[entry])

    def finish_check(self) -> Array:
        """Complete a deferred check, and return the squared row norms."""
        return self._inspect(may_rescale=False) if self._weights is None else self._weights

    @cached_property
    def weights(self) -> Array:
        """The squared row norms of [A, damp·I], and 0 for rows too small to divide by."""
        weights = self.finish_check()
        if self.damp:
            weights = weights + self.damp**2
        weights[weights < self.least_weight] = 0
        return weights

    @cached_property
    def total_weight(self) -> float:
        return self.group.add(None, float(self.weights.sum()))[0]

    @property
    def frobenius(self) -> float:
        return math.sqrt(self.total_weight)

    def norm(self, vector: Array, over_rows: bool = False) -> float:
        """The 2-norm, also where the squares are out of range. Vectors over rows span the group."""
        group = self.group if over_rows else ALONE
        (squared,) = group.add(None, self.backend.norm2(vector))
        if 1e-280 < squared < math.inf or math.isnan(squared):
            return math.sqrt(squared)
        exponent = exponent_of(*group.summarise(largest_part(vector)))
        (squared,) = group.add(None, self.backend.norm2(shifted(vector, -exponent)))
        return shifted_number(math.sqrt(squared), exponent)

    def shared(self, make: Callable[["Operator"], Work]) -> Work:
        """`make(self)`, worked out once."""
        if make not in self._shared:
            self._shared.setdefault(make, make(self))
        return self._shared[make]

    def with_workers(self, workers: int) -> "Operator":
        """The same matrix, for solves that share the threads among themselves."""
        other = copy.copy(self)
        other.workers = workers
        other._adopt(self.stored)
        return other
