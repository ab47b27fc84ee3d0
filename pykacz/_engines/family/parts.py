"""The description of a row or block method, from which `Stepper` builds a kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._kernels.interface.family import Motion
from ..._support import Array
from ..greedy.engine import Update
from ..sweeps.simultaneous import Partition

CustomStep = Callable[[Array, Array, Array], ArrayLike]


class Parts(NamedTuple):
    """Which rows a method takes, what step it takes with them, and what follows the step.

    A *greedy rule* chooses from the whole residual. A *row rule* needs no kept residual: it goes
    through the rows in turn, draws them, or reads a sample of them.
    """

    rule: Any  # a `RowRule` if `rows` is given, and otherwise a greedy `Rule` or a `Select`
    update: Update  # the kind of step
    motion: Motion  # relaxation, momentum and shrinkage
    rows: Array | None = None  # the rows that a row rule may take
    rows_read: int = 0  # how many rows a row rule reads for each choice
    partition: Partition | None = None  # if given, the row rule draws one of its blocks
    custom_step: CustomStep | None = None  # the caller's function, which replaces `update`

    @property
    def is_greedy(self) -> bool:
        return self.rows is None

    def leaves_rows_out(self, weights: Array) -> bool:
        """Whether the rule may never take some nonzero row."""
        return self.rows is not None and bool(np.delete(weights, self.rows).any())
