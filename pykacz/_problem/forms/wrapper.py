"""The base class of the forms."""

import copy
from collections.abc import Callable
from typing import Any

from ..deadline import Deadline
from ..linear_map import LinearMap


class Wrapper(LinearMap):
    """A matrix that wraps another. It starts with the shape and the costs of the wrapped one.

    A form's products must work along the last axis of their arguments. The same code then serves
    one vector, and a block with a row for each right-hand side. For a block, the products return an
    array of squared norms.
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
        self.sample, self.has_expensive_passes = inner.sample, inner.has_expensive_passes
        # Always inherited: under MPI the processes may hold different forms, but must agree on
        # this.
        self.fuses_products = inner.fuses_products

    def with_wrapped(self, replacement: Callable[[LinearMap], Any]) -> Any:
        """A copy of this form, in which each wrapped matrix is replaced with replacement(matrix).

        `BlockProducts` uses this to put block products inside a form.
        """
        form = copy.copy(self)
        form._wrapped = replacement(self._wrapped)
        return form

    def list_entries(self, deadline: Deadline) -> None:
        self._wrapped.list_entries(deadline)
