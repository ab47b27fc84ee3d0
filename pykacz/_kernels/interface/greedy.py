"""The parts of a greedy method: which rows, what step, and how r is kept."""

import enum
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..._support import Array
from ..group import Group
from .control import Monitor
from .matrix import Matrix

# Keys that differ by less than this share count as equal. A key that equals the threshold in exact
# arithmetic can round to either side of it, and each backend rounds its sums in its own way.
TIE = 2.0**-46


class Pick(enum.IntEnum):
    """What a greedy rule takes from the rows that reach its threshold."""

    DRAW = 0
    FARTHEST = 1
    ALL = 2


class Rule(NamedTuple):
    """Rows reach the threshold if key >= of_largest * max(key) + of_mean * (weighted mean key)."""

    by_distance: bool
    of_largest: float
    of_mean: float
    pick: Pick


class Selection(Protocol): ...


class GreedyRule(Selection, Protocol):
    def __init__(
        self, r: Array, weights: Array, total_weight: float, rule: Rule, rng: np.random.Generator
    ) -> None: ...


class CalledRule(Selection, Protocol):
    def __init__(self, r: Array, weights: Array, choose: Callable[[], Array]) -> None: ...


class Step(Protocol): ...


class AverageStep(Step, Protocol):
    def __init__(
        self, A: Matrix, row_weights: Array | None, extrapolate: bool, group: Group
    ) -> None: ...


class BlockStep(Step, Protocol):
    def __init__(
        self,
        A: Matrix,
        max_memory: float,
        hard_block: Callable[[Array], None],
        check: Callable[[], None],
    ) -> None: ...


class ResidualUpdate(Protocol): ...


class GramUpdate(ResidualUpdate, Protocol):
    def __init__(self, table: Array, slots: Array) -> None: ...


class ColumnUpdate(ResidualUpdate, Protocol):
    def __init__(self, columns: Matrix, few_rows_change: bool) -> None: ...


class RoundedRows(Protocol):
    """A 16-bit copy of A. Making it calls `check`, which raises if the time is up."""

    def __init__(self, A: Matrix, weights: Array, check: Callable[[], None]) -> None: ...


class ScreenedUpdate(ResidualUpdate, Protocol):
    """Keeps r exact only on the rows that may reach the threshold of a GreedyRule.

    If it `foresees`, one pass over the copy serves several steps. A must then be dense float64.
    """

    screens: int  # the steps that it has followed without a pass over A
    foreseen: int  # those of them that took their products from a pass for several steps

    def __init__(self, rounded: RoundedRows, foresees: bool) -> None: ...


class Cosines(Protocol):
    """The cosines between the rows of a real A, to about six decimals, in three bytes each."""

    def __init__(self, A: Matrix, weights: Array) -> None: ...
    @staticmethod
    def suit(dtype: np.dtype) -> bool: ...
    def fill_some(self) -> bool: ...


class CosineUpdate(ResidualUpdate, Protocol):
    """Keeps r within a known error, and exact on the rows where that error could matter."""

    screens: int  # the steps that it has followed without a pass over A

    def __init__(self, cosines: Cosines) -> None: ...


class Greedy(Protocol):
    estimate: float  # ‖r‖
    steps: int  # finished so far, which still holds if a step raises
    rows_used: int
    keeps_all_of_r: bool  # exact after every step, and not only where the rule needs it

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
