"""Tables of rows of the Gram matrix: all of them, or those in demand."""

import numpy as np

from ..._support import Array
from .nonempty_rows import NonemptyRows
from .products import Products, choose_products


class FullGram:
    """Filled a panel at a time, so that the driver can look at the clock in between."""

    def __init__(self, rows: NonemptyRows) -> None:
        self.table = np.empty((rows.m, rows.m), rows.stored.data.dtype)
        self.slots = np.arange(rows.m)
        self._products: Products | None = choose_products(rows)
        self._filled = 0

    def fill_panel(self) -> bool:
        """Returns False if the table was already complete."""
        if self._products is None:
            return False
        stop = min(self._products.panel_end(self._filled), len(self.table))
        self._products.extend(self.table, self._filled, stop)
        self._filled = stop
        if stop == len(self.table):
            self._products = None  # and its working memory
        return True


class GramCache:
    """A ring of Gram rows. One row alone costs a pass over A, and a batch costs little more."""

    def __init__(self, rows: NonemptyRows, capacity: int) -> None:
        self.table = np.empty((capacity, rows.m), rows.stored.data.dtype)
        self.slots = np.full(rows.m, -1, np.intp)
        self._owners, self._next = np.full(capacity, -1, np.intp), 0
        self._products, self._weights = choose_products(rows), rows.weights

    def fetch(self, needed: Array, r: Array, most_steps: float) -> None:
        """Compute the needed row, with the uncached ones that are likeliest to be chosen next."""
        # Large under the rule by residual, the rule by distance, or both.
        likelihood = np.abs(r).astype(float, copy=False) ** 2
        distances = np.divide(
            likelihood, self._weights, where=self._weights > 0, out=0 * likelihood
        )
        likelihood = likelihood / (likelihood.max() or 1) + distances / (distances.max() or 1)
        likelihood[self.slots >= 0] = -1
        likelihood[needed] = np.inf
        start = self._next % len(self.table)
        size = min(self._products.batch, most_steps, len(self.table) - start)
        size = max(1, min(int(size), int(np.count_nonzero(likelihood > 0))))
        batch = np.argpartition(np.nan_to_num(likelihood, nan=0), -size)[-size:]
        evicted = self._owners[start : start + size]
        self.slots[evicted[evicted >= 0]] = -1
        evicted[:] = -1
        self._products.fill_rows(batch, self.table[start : start + size])
        evicted[:] = batch
        self.slots[batch] = np.arange(start, start + size)
        self._next = start + size
