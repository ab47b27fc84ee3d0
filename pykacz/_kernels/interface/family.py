"""The parts of a composed method: what r is, how it is kept, the step, and what follows it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ..._support import Array
from .control import Monitor
from .greedy import Selection, Step
from .matrix import Matrix
from .sweeps import RowRule


class Motion(NamedTuple):
    """What becomes of a step. The defaults add it to x as it is."""

    relaxation: float = 1.0
    momentum: float = 0.0
    is_adaptive: bool = False  # the two numbers above are chosen anew at each step
    shrink: float = 0.0

    @property
    def remembers(self) -> bool:
        """Whether the last move of x takes part in the next one."""
        return self.is_adaptive or self.momentum > 0


class Blocks(NamedTuple):
    """How several rows make one step. The arrays are the step's own, and not the run's."""

    step: Step | None  # None if `call` gives every step
    start: Array  # n entries: the x that `step` moves
    wanted: Array  # m entries: the right-hand side that `step` aims at
    # m entries, or None. If given, x is not moved, and the η of x += Aᴴη is found in its place.
    coefficients: Array | None
    call: Callable[[Array], None] | None = None  # it gets the rows, and puts the move in `start`
    # If given, a row rule draws the number k of a block, and that is rows[edges[k]:edges[k + 1]].
    rows: Array | None = None
    edges: Array | None = None


class Equations(Protocol):
    def __init__(self, A: Matrix, x: Array, b: Array, damp: float, y: Array | None) -> None: ...


class Inequalities(Equations, Protocol):
    def __init__(self, A: Matrix, x: Array, lower: Array, upper: Array) -> None: ...


class FittedEquations(Equations, Protocol):
    def __init__(self, A: Matrix, x: Array, fit: Array) -> None: ...


class Keeper(Protocol): ...


class GramKeeper(Keeper, Protocol):
    def __init__(self, table: Array) -> None: ...


class ColumnKeeper(Keeper, Protocol):
    def __init__(self, columns: Matrix) -> None: ...


class ChangeKeeper(Keeper, Protocol):
    def __init__(self, columns: Matrix) -> None: ...


class Mover(Protocol):
    def __init__(
        self,
        A: Matrix,
        x: Array,
        z: Array,
        y: Array | None,
        damp: float,
        motion: Motion,
        lower: Array | None,
        upper: Array | None,
    ) -> None: ...


class Composed(Protocol):
    estimate: float  # of ‖r‖
    steps: int  # finished so far, which still holds if a step raises
    window: int

    def __init__(
        self,
        A: Matrix,
        weights: Array,
        total_weight: float,
        equations: Equations,
        rule: RowRule | Selection,
        blocks: Blocks | None,
        mover: Mover,
        r: Array,
        shown: Array,
        window: int,
    ) -> None: ...
    def extend(self, columns: Any, scale: float) -> None: ...
    def keep(self, keeper: Keeper, moves_x: bool) -> None: ...
    def refresh(self) -> None: ...
    def advance(self, count: int, monitor: Monitor) -> int: ...
