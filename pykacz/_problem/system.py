"""A checked system with one right-hand side, in units in which no square leaves the range."""

import math
from typing import Any

import numpy as np
from scipy import linalg

from .._input.request import Column
from .._support import Array
from .._support.cached import cached_property
from .._support.scaling import (
    exponent_of,
    is_zero,
    largest_part,
    safe_exponent,
    shifted,
    shifted_number,
)
from .deadline import Deadline
from .lookahead import Lookahead
from .problem import Problem

_UNSQUARABLE = 1e-150


class System:
    """The caller's b is b · 2**b_exponent here, and their x is x · 2**x_exponent.

    b and all residuals are those of the whole objective, unless they are called the caller's.
    """

    sides: tuple[Array, Array] | None = None  # if the rows are inequalities
    lookahead: Lookahead | None = None  # while other columns are checked along with this one

    def __init__(
        self,
        problem: Problem,
        column: Column,
        deadline: Deadline,
        shares_passes: bool = False,
        reserved_memory: float = 0.0,
    ) -> None:
        """The last two tell of the call's other columns. See `Goal` for `reserved_memory`."""
        self.problem, self.deadline, self.caller_b = problem, deadline, column.b
        self.shares_passes, self.reserved_memory = shares_passes, reserved_memory
        b, exponent = problem.right_hand_side(column.b)
        self.b_norm = problem.norm(b, over_rows=True)
        shift = self._choose_exponent(column, problem.exponent - exponent)
        self.b_exponent = exponent + shift
        self.x_exponent = self.b_exponent - problem.exponent
        self.b = shifted(b, -shift)
        if shift:
            self.b_norm = problem.norm(self.b, over_rows=True)
        self.x0, self.x_true, self.lower, self.upper = (
            None if vector is None else shifted(vector, -self.x_exponent)
            for vector in (column.x0, column.x_true, column.lower, column.upper)
        )
        self._column = column
        self._kept: tuple[Array, Array] | None = None  # a residual, or b, and Aᴴ times it

    def _choose_exponent(self, column: Column, matrix_exponent: int) -> int:
        safe = safe_exponent(self.problem.dtype)
        b_size = exponent_of(min(self.b_norm, 1e308))
        sizes = [b_size] if self.b_norm else []
        start = _within(column.x0, column.lower, column.upper)
        if start is not None and (largest := largest_part(start)):
            sizes.append(exponent_of(largest) + matrix_exponent)
        size = max(sizes, default=0)
        if self.b_norm and size - b_size > 3 * safe + (20 if safe < 100 else 550):
            raise ValueError("x0 or bounds are too large beside b to be used in floating point")
        return size if abs(size) > safe else 0

    @cached_property
    def rng(self) -> np.random.Generator:
        return self._column.rng or np.random.default_rng()

    def start(self) -> Array:
        """A new vector with the first iterate."""
        start = _within(self.x0, self.lower, self.upper)
        return np.zeros(self.problem.n, self.problem.dtype) if start is None else start.copy()

    def residual(self, x: Array) -> Array:
        if self.lookahead and (r := self.lookahead.residual(self, x)) is not None:
            return r
        r = np.empty_like(self.b)
        self.problem.matrix.kernel.residual(x, self.b, r)
        return r

    def residual_of(self, x: Array, with_gradient: bool = False) -> Array:
        """As `residual`, but it may be b itself. With `with_gradient`, `adjoint` will follow."""
        problem = self.problem
        if is_zero(x):
            return self.b
        # In single precision, only the residual's own pass sums in double.
        fuses = problem.matrix.fuses_products and problem.epsilon < 1e-10 and not self.lookahead
        if not (with_gradient and fuses):
            return self.residual(x)
        r, total = np.empty_like(self.b), np.empty_like(x)
        problem.matrix.kernel.normal(x, self.b, r, total)
        problem.group.add(total)
        self._kept = r, total
        return r

    def linearised(self, x: Array, with_gradient: bool = True) -> tuple[Array, Array]:
        """The residual and the gradient. Without `with_gradient`, the residual stands for both."""
        r = self.residual_of(x, with_gradient)
        return r, self.gradient(x, r) if with_gradient else r

    def size_on_unit_columns(self, x: Array) -> Any:
        """The norm of x with each entry times the length of its column."""
        return self.problem.norm(self.problem.column_norms * x)

    def residual_norm(self, x: Array) -> float:
        return self.problem.norm(self.residual(x), over_rows=True)

    def error_norm(self, x: Array, is_shared: bool = True) -> float:
        """A norm that steers nothing need not be shared among the processes."""
        if self.x_true is None:
            return math.nan
        error = x - self.x_true
        return (
            self.problem.norm(error) if is_shared else float(linalg.norm(error, check_finite=False))
        )

    def agreed(self, x: Array) -> Array:
        """x, overwritten with the leader's copy, from which rounding may have moved the others."""
        self.problem.group.share(x)
        return x

    def adjoint(self, r: Array) -> Array:
        """It may be known from `residual_of`. And a damped run from zero asks twice for Aᴴb."""
        kept, self._kept = self._kept, None
        if kept and kept[0] is r:
            return kept[1].copy()  # a copy of this system may hold it too
        total = self.lookahead.adjoint(self, r) if self.lookahead else None
        if total is None:
            total = np.empty(self.problem.n, self.problem.dtype)
            self.problem.matrix.kernel.adjoint(r, total)
            self.problem.group.add(total)
        if r is self.b and self.problem.is_damped and self.x0 is None:
            self._kept = r, total.copy()
        return total

    def gradient(self, x: Array, r: Array) -> Array:
        """Aᴴr − damp²x, in which direction the objective falls fastest."""
        direction = self.adjoint(r)
        if self.problem.damp:
            direction -= self.problem.damp**2 * x
        return direction

    def descent(self, x: Array, r: Array) -> Array:
        """The gradient, without the parts that would leave the bounds."""
        return self.feasible(x, self.gradient(x, r))

    def feasible(self, x: Array, direction: Array) -> Array:
        if self.lower is None or self.upper is None:
            return direction
        blocked = np.where(direction < 0, x <= self.lower, x >= self.upper)
        return np.where(blocked, 0, direction)

    def rounding_level(self, x: Array) -> float:
        """A residual norm that rounding alone can explain."""
        problem = self.problem
        x_error = problem.epsilon * problem.norm(x) + problem.least_weight
        return 20 * (problem.frobenius * x_error + problem.epsilon * self.b_norm) + _UNSQUARABLE

    def representable(self, x: Array) -> Array:
        """x as the caller will get it, since a shift can overflow or underflow."""
        return shifted(shifted(x, self.x_exponent), -self.x_exponent)

    def caller_x(self, x: Array) -> Array:
        """A new vector in the caller's units."""
        if not self.x_exponent:
            return x.copy()
        column = self._column
        x = shifted(x, self.x_exponent)
        return x if column.lower is None else np.clip(x, column.lower, column.upper)

    def own_x(self, x: Array) -> Array:
        """The inverse of `caller_x`. It may be the same vector."""
        return shifted(x, -self.x_exponent)

    def caller_residual(self, x: Array, norm: float | None = None) -> float:
        """The plain ‖b − Ax‖ in the caller's units. `norm` is `residual_norm(x)`, if known."""
        problem = self.problem
        if problem.has_plain_residual:
            return shifted_number(self.residual_norm(x) if norm is None else norm, self.b_exponent)
        lookahead = None if self.x_exponent + problem.plain_exponent else self.lookahead
        if lookahead and (r := lookahead.caller_residual(self, x)) is not None:
            return problem.norm(r, over_rows=True)
        return problem.plain_residual_norm(x, self.x_exponent, self.caller_b)


def _within(x: Array | None, lower: Array | None, upper: Array | None) -> Array | None:
    """x, or zero for None, moved within the bounds. None stands for zero in the result too."""
    if lower is None:
        return x
    return np.clip(np.zeros_like(lower) if x is None else x, lower, upper)
