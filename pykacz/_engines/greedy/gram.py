"""Tables of rows of the Gram matrix AAᴴ: the whole matrix, or a cache of some rows.

In both, `table[slots[i]]` is A·aᵢᴴ. `slots[i]` is −1 if the table lacks row i.
"""

import numpy as np

from ..._support import Array
from .nonempty_rows import NonemptyRows
from .products import Products, choose_products


class FullGram:
    """The whole Gram matrix.

    It is filled one panel of rows at a time, so that the driver can check the clock in between.
    """

    def __init__(self, rows: NonemptyRows) -> None:
        self.table = np.empty((rows.m, rows.m), rows.stored.data.dtype)
        self.slots = np.arange(rows.m)
        self._products: Products | None = choose_products(rows)
        self._filled = 0

    def fill_panel(self) -> bool:
        """Fill the next panel. Returns False if the table was complete before the call."""
        if self._products is None:
            return False
        stop = min(self._products.panel_end(self._filled), len(self.table))
        self._products.extend(self.table, self._filled, stop)
        self._filled = stop
        if stop == len(self.table):
            self._products = None  # frees its working memory
        return True


class GramCache:
    """A fixed number of Gram rows. New rows replace the oldest ones.

    Computing one row costs a pass over A, and several rows at once cost little more. So a fetch
    also computes the rows that the rule is likely to choose next.
    """

    def __init__(self, rows: NonemptyRows, capacity: int) -> None:
        self.table = np.empty((capacity, rows.m), rows.stored.data.dtype)
        self.slots = np.full(rows.m, -1, np.intp)
        self._row_in_slot, self._next_slot = np.full(capacity, -1, np.intp), 0
        self._products, self._weights = choose_products(rows), rows.weights

    def fetch(self, needed: Array, r: Array, most_steps: float) -> None:
        """Compute the rows `needed`, and the missing rows that are likeliest to be chosen next.

        `most_steps` is the run's limit on its steps. Fetching more rows than that would be in vain.
        """
        # Some rules rank the rows by |rᵢ|², and others by the distance |rᵢ|²/wᵢ. The cache serves
        # both, so it adds the two, each relative to its largest value.
        likelihood = np.abs(r).astype(float, copy=False) ** 2
        distances = np.divide(
            likelihood, self._weights, where=self._weights > 0, out=0 * likelihood
        )
        likelihood = likelihood / (likelihood.max() or 1) + distances / (distances.max() or 1)
        likelihood[self.slots >= 0] = -1
        likelihood[needed] = np.inf
        start = self._next_slot % len(self.table)
        size = min(self._products.rows_at_once, most_steps, len(self.table) - start)
        size = max(1, min(int(size), int(np.count_nonzero(likelihood > 0))))
        fetched = np.argpartition(np.nan_to_num(likelihood, nan=0), -size)[-size:]
        evicted = self._row_in_slot[start : start + size]
        self.slots[evicted[evicted >= 0]] = -1
        evicted[:] = -1
        self._products.fill_rows(fetched, self.table[start : start + size])
        evicted[:] = fetched
        self.slots[fetched] = np.arange(start, start + size)
        self._next_slot = start + size
