"""The kernel that minimises ‖b − Ax‖² + damp²‖x‖², and the thresholds at which it comes back."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..._support import Array
from ..group import Group
from .control import Exit, Monitor


class Products(Protocol):
    """The three passes that conjugate gradients need. A `Matrix` or an operator provides them."""

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        """r = b − Ax, or Ax without b. Returns ‖r‖²."""

    def normal(self, x: Array, b: Array | None, r: Array, total: Array) -> float:
        """As `residual`, and total = Aᴴr."""

    def adjoint(self, r: Array, total: Array) -> None:
        """total = Aᴴr"""


class Thresholds(NamedTuple):
    """The values at which a least-squares kernel comes back, so that the driver can check x.

    The stopping test sets them all, and `reached` shows how they combine.
    """

    residual: float = 0.0  # for ‖r‖
    gradient: float = math.inf  # for ‖Aᴴr‖
    relative_gradient: float = math.inf  # for ‖Aᴴr‖/(‖A‖‖r‖), after preconditioning
    decrease: float = math.inf  # for the fall of ‖r‖² over the last steps, as a fraction of ‖r‖²
    residual_floor: float = 0.0  # a smaller ‖r‖ is mere rounding
    relative_gradient_floor: float = 0.0  # a smaller relative gradient is mere rounding

    def reached(
        self, residual: float, gradient: float, relative_gradient: float, decrease: float
    ) -> Exit:
        if residual <= self.residual:
            return Exit.TARGET
        if (
            gradient <= self.gradient
            and relative_gradient <= self.relative_gradient
            and decrease <= self.decrease
        ):
            return Exit.STATIONARY
        if residual <= self.residual_floor or not relative_gradient > self.relative_gradient_floor:
            return Exit.EXHAUSTED
        return Exit.RUNNING


class ConjugateGradients(Protocol):
    """CGLS. The fallback describes the methods. A name that ends in 2 is a squared norm."""

    r: Array
    residual2: float
    gradient2: float
    relative_gradient: float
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
