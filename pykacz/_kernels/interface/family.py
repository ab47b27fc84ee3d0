"""The kernels of the composed methods, which one loop runs from their parts.

`Equations` say what the residual r is. A `Keeper` brings r up to date. `Blocks` make one step from
several rows. A `Mover` turns the step into a move of x. `Composed` is the loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ..._support import Array
from .control import Monitor
from .greedy import Selection, Step
from .matrix import Matrix
from .sweeps import RowRule


class Motion(NamedTuple):
    """How a step g becomes a move Δ of x: Δ ← relaxation·g + momentum·Δ.

    With the defaults, the step is added to x as it is.
    """

    relaxation: float = 1.0
    momentum: float = 0.0
    is_adaptive: bool = False  # the two numbers above are chosen anew at each step
    shrink: float = 0.0  # if positive, the moves add up in z, and x is z soft-thresholded by this

    @property
    def remembers(self) -> bool:
        """Whether the last move of x takes part in the next one."""
        return self.is_adaptive or self.momentum > 0


class Blocks(NamedTuple):
    """How several rows make one step.

    `step` is a step of the greedy kernels, and works on a system of its own. The loop fills `start`
    and `wanted` as that system's x and right-hand side, so `step` never touches the run's.
    """

    step: Step | None  # None if `call` gives every step
    start: Array  # n entries: the x that `step` moves
    wanted: Array  # m entries: the right-hand side that `step` aims at
    # m entries, or None. If given, a block step finds the η of x += Aᴴη, and writes it here instead
    # of moving `start`.
    coefficients: Array | None
    call: Callable[[Array], None] | None = None  # the caller's step: given rows, it fills `start`
    # If given, a row rule draws the number k of a block, and that is rows[edges[k]:edges[k + 1]].
    rows: Array | None = None
    edges: Array | None = None


class Equations(Protocol):
    """r = b − Ax − damp²y."""

    def __init__(self, A: Matrix, x: Array, b: Array, damp: float, y: Array | None) -> None: ...


class Inequalities(Equations, Protocol):
    """r = clip(Ax, lower, upper) − Ax."""

    def __init__(self, A: Matrix, x: Array, lower: Array, upper: Array) -> None: ...


class FittedEquations(Equations, Protocol):
    """r = A·fit − Ax, for an extended method."""

    def __init__(self, A: Matrix, x: Array, fit: Array) -> None: ...


class Keeper(Protocol):
    """Recomputes r after each move, by a pass over A."""


class GramKeeper(Keeper, Protocol):
    """Updates r from the rows of the Gram matrix AAᴴ."""

    def __init__(self, table: Array) -> None: ...


class ColumnKeeper(Keeper, Protocol):
    """Updates r from the columns of a sparse A that the step's rows touch."""

    def __init__(self, columns: Matrix) -> None: ...


class ChangeKeeper(Keeper, Protocol):
    """Updates r from the columns of A whose entries of x have changed."""

    def __init__(self, columns: Matrix) -> None: ...


class Mover(Protocol):
    """Moves x by a step, with relaxation, momentum, shrinkage and bounds."""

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
    """The loop: choose rows, find the step, move x, and bring r up to date."""

    estimate: float  # of ‖r‖
    steps: int  # finished so far, and right even after a step has raised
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
