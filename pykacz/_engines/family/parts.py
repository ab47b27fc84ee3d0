"""What a row or block method consists of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._kernels.interface.family import Motion
from ..._support import Array
from ..greedy.engine import Update
from ..sweeps.simultaneous import Blocks

CustomStep = Callable[[Array, Array, Array], ArrayLike]


class Parts(NamedTuple):
    rule: Any  # a `RowRule` if there are `rows`, and otherwise a greedy `Rule` or a `Select`
    update: Update
    motion: Motion
    rows: Array | None = None  # that a row rule may take
    rows_read: int = 0  # by a row rule, for each choice
    partition: Blocks | None = None  # if the row rule draws the numbers of these blocks
    custom_step: CustomStep | None = None  # in place of `update`

    @property
    def is_greedy(self) -> bool:
        return self.rows is None

    def leaves_rows_out(self, weights: Array) -> bool:
        return self.rows is not None and bool(np.delete(weights, self.rows).any())
