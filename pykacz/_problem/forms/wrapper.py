"""What a form keeps of the matrix that it wraps."""

from ..deadline import Deadline
from ..linear_map import LinearMap


class Wrapper(LinearMap):
    def __init__(self, inner: LinearMap) -> None:
        self._wrapped = inner
        self.m, self.n, self.dtype, self.epsilon = inner.m, inner.n, inner.dtype, inner.epsilon
        self.entries, self.is_sparse, self.is_stored = (
            inner.entries,
            inner.is_sparse,
            inner.is_stored,
        )
        self.pass_seconds, self.listing = inner.pass_seconds, inner.listing
        self.sample = inner.sample
        # Processes must agree on this, whatever forms each of them holds.
        self.fuses_products = inner.fuses_products

    def list_entries(self, deadline: Deadline) -> None:
        self._wrapped.list_entries(deadline)
