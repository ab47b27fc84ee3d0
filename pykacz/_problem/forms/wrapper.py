"""What a form keeps of the matrix that it wraps."""

import copy
from collections.abc import Callable
from typing import Any

from ..deadline import Deadline
from ..linear_map import LinearMap


class Wrapper(LinearMap):
    """A form's products work along the last axis, so that they serve a vector and a block alike.

    A block has a row for each right-hand side, and its products return an array of squared norms.
    """

    def __init__(self, inner: LinearMap) -> None:
        self._wrapped = inner
        self.m, self.n, self.dtype, self.epsilon = inner.m, inner.n, inner.dtype, inner.epsilon
        self.entries, self.is_sparse, self.is_stored = (
            inner.entries,
            inner.is_sparse,
            inner.is_stored,
        )
        self.pass_seconds, self.listing = inner.pass_seconds, inner.listing
        self.sample, self.has_dear_passes = inner.sample, inner.has_dear_passes
        # Processes must agree on this, whatever forms each of them holds.
        self.fuses_products = inner.fuses_products

    def around(self, replacement: Callable[[LinearMap], Any]) -> Any:
        """A copy of this form, with a replacement for each matrix that it wraps."""
        form = copy.copy(self)
        form._wrapped = replacement(self._wrapped)
        return form

    def list_entries(self, deadline: Deadline) -> None:
        self._wrapped.list_entries(deadline)
