"""The kernels of the greedy methods.

A `Selection` chooses rows, a `Step` moves x with them, and a `ResidualUpdate` brings r = b − Ax up
to date. `Greedy` is the loop over the three. A row's *weight* wᵢ is its squared norm, and its
*distance* is |rᵢ|²/wᵢ. A rule ranks the rows by a *key*, which is |rᵢ|² or the distance.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..._support import Array
from ..group import Group
from .control import Monitor
from .matrix import Matrix

# Keys that differ by less than this fraction count as equal. A key that equals the threshold in
# exact arithmetic can round to either side of it, and each backend rounds its sums in its own way.
# With a smaller value the backends could take different rows. A larger one would admit rows that
# are truly below the threshold. tests/engines/greedy/test_ties.py covers it.
TIE = 2.0**-46


class Pick(enum.IntEnum):
    """What a greedy rule takes from the rows that reach its threshold."""

    DRAW = 0  # one row at random: by |rᵢ|² if the key is the distance, and otherwise by distance
    FARTHEST = 1  # the row with the largest distance
    ALL = 2  # all of them, as a block


class Rule(NamedTuple):
    """A greedy rule, as a threshold on the keys and a `Pick` among the rows that reach it.

    The threshold is of_largest·max(key) + of_mean·mean(key), where the mean weights row i by wᵢ.
    """

    by_distance: bool  # the key is the distance, and not |rᵢ|²
    of_largest: float
    of_mean: float
    pick: Pick


class Selection(Protocol):
    """Chooses the rows of a step from r."""


class GreedyRule(Selection, Protocol):
    """Chooses by a `Rule`."""

    def __init__(
        self, r: Array, weights: Array, total_weight: float, rule: Rule, rng: np.random.Generator
    ) -> None: ...


class CalledRule(Selection, Protocol):
    """Takes the rows that the Python function `choose` returns."""

    def __init__(self, r: Array, weights: Array, choose: Callable[[], Array]) -> None: ...


class Step(Protocol):
    """The projection onto a single row."""


class AverageStep(Step, Protocol):
    """A weighted average of the projections onto a block's rows."""

    def __init__(
        self, A: Matrix, row_weights: Array | None, extrapolate: bool, group: Group
    ) -> None: ...


class BlockStep(Step, Protocol):
    """The projection onto all rows of a block. It may leave a block to `hard_block`."""

    def __init__(
        self,
        A: Matrix,
        max_memory: float,
        hard_block: Callable[[Array], None],
        check: Callable[[], None],
    ) -> None: ...


class ResidualUpdate(Protocol):
    """Recomputes r after each step, by a pass over A."""


class GramUpdate(ResidualUpdate, Protocol):
    """Updates r from Gram rows: table[slots[i]] is A·aᵢᴴ, and a slot of −1 marks a missing row."""

    def __init__(self, table: Array, slots: Array) -> None: ...


class ColumnUpdate(ResidualUpdate, Protocol):
    """Updates r from the columns of a sparse A. `columns` is Aᴴ."""

    def __init__(self, columns: Matrix, few_rows_change: bool) -> None: ...


class RoundedRows(Protocol):
    """A 16-bit copy of A. Making it calls `check`, which raises if the time is up."""

    def __init__(self, A: Matrix, weights: Array, check: Callable[[], None]) -> None: ...


class ScreenedUpdate(ResidualUpdate, Protocol):
    """Updates r roughly from the 16-bit copy, and exactly on the rows near a `Rule`'s threshold.

    If it `foresees`, it guesses the next rows, so that one pass over the copy serves several steps.
    A must then be dense float64.
    """

    screens: int  # how many steps have needed no exact pass over A
    foreseen: int  # how many of those steps were served by a guess

    def __init__(self, rounded: RoundedRows, foresees: bool) -> None: ...


class Cosines(Protocol):
    """The cosines between the rows of a real A, to about six decimals, in three bytes each."""

    def __init__(self, A: Matrix, weights: Array) -> None: ...
    @staticmethod
    def suit(dtype: np.dtype) -> bool:
        """Whether the cosines are quicker than the exact Gram matrix, on this processor."""

    def fill_some(self) -> bool:
        """Fill a piece of the table. Returns False if it was complete before the call."""


class CosineUpdate(ResidualUpdate, Protocol):
    """Updates r from the cosines within a known error, and exactly where that could matter."""

    screens: int  # how many steps have needed no exact pass over A

    def __init__(self, cosines: Cosines) -> None: ...


class Greedy(Protocol):
    """The loop: choose rows, take a step, and bring r up to date."""

    estimate: float  # ‖r‖
    steps: int  # finished so far, and right even after a step has raised
    rows_used: int  # by all the steps together
    keeps_all_of_r: bool  # all of r is exact after each step, and not only the rule's part

    def __init__(
        self,
        A: Matrix,
        x: Array,
        b: Array,
        r: Array,
        weights: Array,
        damp: float,
        outside: float,
        rule: Selection,
        step: Step,
        residual_update: ResidualUpdate,
        deferred: Array | None,
        gram: Array | None,
        group: Group,
    ) -> None: ...
    def refresh(self, recompute: bool) -> None: ...
    def current_rows(self) -> Array: ...
    def advance(self, count: int, monitor: Monitor) -> int: ...
