"""Kernels that minimise the objective."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..._support import Array
from ..group import Group
from .control import Exit, Monitor


class Products(Protocol):
    """The passes of a `Matrix`, which any other object may offer too."""

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        """r = b − Ax, or Ax without b. Returns ‖r‖²."""

    def normal(self, x: Array, b: Array | None, r: Array, total: Array) -> float:
        """As `residual`, and total = Aᴴr."""

    def adjoint(self, r: Array, total: Array) -> None:
        """total = Aᴴr"""


class Thresholds(NamedTuple):
    """Where a minimising kernel comes back for a true check. The stopping tests set them all."""

    residual: float = 0.0
    gradient: float = math.inf
    slope: float = math.inf  # the gradient over ‖A‖‖r‖, both as the preconditioner sees them
    decrease: float = math.inf  # of ‖r‖² over the last steps, as a share of it
    residual_floor: float = 0.0  # what rounding leaves of the residual
    slope_floor: float = 0.0  # and of the slope

    def reached(self, residual: float, gradient: float, slope: float, decrease: float) -> Exit:
        if residual <= self.residual:
            return Exit.TARGET
        if gradient <= self.gradient and slope <= self.slope and decrease <= self.decrease:
            return Exit.STATIONARY
        if residual <= self.residual_floor or not slope > self.slope_floor:
            return Exit.EXHAUSTED
        return Exit.RUNNING


class ConjugateGradients(Protocol):
    r: Array
    residual2: float
    gradient2: float
    slope: float
    matrix_norm: float
    needs_gradient: bool

    def __init__(
        self,
        A: Products,
        x: Array,
        b: Array,
        damp: float,
        precondition: Callable[[Array, Array, Array], None] | None,
        fused: bool,
        group: Group,
    ) -> None: ...
    def vectors(self) -> tuple[Array, Array, Array | None, Array]: ...
    def restart(self, from_zero: bool) -> None: ...
    def begin(self) -> None: ...
    def move(self, curvature: float) -> bool: ...
    def turn(self, thresholds: Thresholds) -> int: ...
    def advance(self, count: int, monitor: Monitor, thresholds: Thresholds) -> tuple[int, int]: ...
