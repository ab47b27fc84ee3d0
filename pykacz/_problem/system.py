"""`System`: a problem with one right-hand side, scaled so that squared norms stay in range."""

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

# A residual norm below this counts as rounding, since its square is about to underflow in double
# precision. The value follows from that range, and is not tuned.
_LEAST_SQUARABLE_NORM = 1e-150
# A residual norm counts as rounding up to this multiple of its estimated rounding error. A larger
# factor would end runs that could still gain digits, and a smaller one would let runs go on that
# cannot. The tests in tests/driver run through it, but none is aimed at the value.
_ROUNDING_SAFETY_FACTOR = 20
# The first iterate x is refused if Ax would exceed b by more than this many powers of two. Once Ax
# is scaled to about 1, such a b is close to underflow, which begins at 2⁻¹²⁶ in single precision
# and at 2⁻¹⁰²² in double. Larger limits would lose digits of b, and smaller ones would refuse more
# problems. tests/driver/test_columns.py meets the refusal.
_MOST_START_EXCESS_BITS_SINGLE = 104
_MOST_START_EXCESS_BITS_DOUBLE = 910


class System:
    """A `Problem` together with one right-hand side, its first iterate and its bounds.

    Vectors here are scaled by powers of two, so that their squared norms neither overflow nor
    underflow. The right-hand side in the caller's units is b · 2**b_exponent, and the caller's x is
    x · 2**x_exponent. For data of ordinary size, both exponents are 0.

    `b` and the residuals belong to the whole objective: they include the row weights, and they have
    entries for the rows of a penalty. Only the names that begin with `caller_` refer to the
    caller's own b, x and b − Ax.
    """

    sides: tuple[Array, Array] | None = None  # lower and upper, in an `IntervalSystem`
    # Set while other right-hand sides are checked together with this one, to share the passes.
    lookahead: Lookahead | None = None

    def __init__(
        self,
        problem: Problem,
        column: Column,
        deadline: Deadline,
        shares_passes: bool = False,
        reserved_memory: float = 0.0,
    ) -> None:
        """Scale the vectors of `column` to the units of the problem.

        `shares_passes` says that this right-hand side runs together with others. `reserved_memory`
        is the bytes of `max_memory` that the running right-hand sides take, and that a factor
        therefore cannot have.
        """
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
        # A pair (r, Aᴴr) that the next call of `adjoint` may reuse. r is a residual, or b.
        self._known_adjoint: tuple[Array, Array] | None = None

    def _choose_exponent(self, column: Column, matrix_exponent: int) -> int:
        """The power of two by which to divide b, or 0 if b needs no scaling.

        The scale follows the larger of b and Ax, for the first iterate x. The size of Ax is
        estimated as the largest entry of x times 2**matrix_exponent.
        """
        safe = safe_exponent(self.problem.dtype)
        b_size = exponent_of(min(self.b_norm, 1e308))
        sizes = [b_size] if self.b_norm else []
        start = _within(column.x0, column.lower, column.upper)
        if start is not None and (largest := largest_part(start)):
            sizes.append(exponent_of(largest) + matrix_exponent)
        size = max(sizes, default=0)
        is_single = self.problem.dtype.char in "fF"
        most = _MOST_START_EXCESS_BITS_SINGLE if is_single else _MOST_START_EXCESS_BITS_DOUBLE
        if self.b_norm and size - b_size > most:
            raise ValueError("x0 or bounds are too large beside b to be used in floating point")
        return size if abs(size) > safe else 0

    @cached_property
    def rng(self) -> np.random.Generator:
        return self._column.rng or np.random.default_rng()

    def start(self) -> Array:
        """The first iterate as a new vector: x0 or zero, moved within the bounds."""
        start = _within(self.x0, self.lower, self.upper)
        return np.zeros(self.problem.n, self.problem.dtype) if start is None else start.copy()

    def residual(self, x: Array) -> Array:
        """b − Ax, as a new vector."""
        if self.lookahead and (r := self.lookahead.residual(self, x)) is not None:
            return r
        r = np.empty_like(self.b)
        self.problem.matrix.kernel.residual(x, self.b, r)
        return r

    def read_only_residual(self, x: Array, with_gradient: bool = False) -> Array:
        """b − Ax, which must not be modified: for x = 0 it is b itself, and takes no pass.

        Pass `with_gradient` if `adjoint` or `gradient` of this residual will follow. Where it can,
        the same pass then computes Aᴴr too.
        """
        problem = self.problem
        if is_zero(x):
            return self.b
        # In single precision, `residual` sums in double but the fused pass `normal` does not.
        fuses = problem.matrix.fuses_products and problem.is_double and not self.lookahead
        if not (with_gradient and fuses):
            return self.residual(x)
        r, total = np.empty_like(self.b), np.empty_like(x)
        problem.matrix.kernel.normal(x, self.b, r, total)
        problem.group.add(total)
        self._known_adjoint = r, total
        return r

    def linearised(self, x: Array, with_gradient: bool = True) -> tuple[Array, Array]:
        """The residual and the `gradient` at x. Without `with_gradient`, the residual twice."""
        r = self.read_only_residual(x, with_gradient)
        return r, self.gradient(x, r) if with_gradient else r

    def size_on_unit_columns(self, x: Array) -> Any:
        """The norm that x would have if A had unit columns: that of xⱼ times column j's norm."""
        return self.problem.norm(self.problem.column_norms * x)

    def residual_norm(self, x: Array) -> float:
        return self.problem.norm(self.residual(x), over_rows=True)

    def error_norm(self, x: Array, is_shared: bool = True) -> float:
        """‖x − x_true‖, or NaN if there is no x_true.

        Under MPI, `is_shared` gives all processes the same bits, at the cost of a collective. Turn
        it off only if the norm decides nothing.
        """
        if self.x_true is None:
            return math.nan
        error = x - self.x_true
        return (
            self.problem.norm(error) if is_shared else float(linalg.norm(error, check_finite=False))
        )

    def agreed(self, x: Array) -> Array:
        """Overwrite x with the first process's copy, and return x.

        Under MPI each process updates its own copy of x, and rounding can move them apart.
        """
        self.problem.group.share(x)
        return x

    def adjoint(self, r: Array) -> Array:
        """Aᴴr as a new vector, summed over all processes.

        No pass is needed if `read_only_residual` has just computed Aᴴr along with r. Aᴴb is kept
        for one more call too, because a damped run from x = 0 asks for it twice.
        """
        kept, self._known_adjoint = self._known_adjoint, None
        if kept and kept[0] is r:
            return kept[1].copy()  # a copy of this system may hold it too
        total = self.lookahead.adjoint(self, r) if self.lookahead else None
        if total is None:
            total = np.empty(self.problem.n, self.problem.dtype)
            self.problem.matrix.kernel.adjoint(r, total)
            self.problem.group.add(total)
        if r is self.b and self.problem.is_damped and self.x0 is None:
            self._known_adjoint = r, total.copy()
        return total

    def gradient(self, x: Array, r: Array) -> Array:
        """Aᴴr − damp²x, where r = b − Ax. This points downhill: the objective falls along it."""
        direction = self.adjoint(r)
        if self.problem.damp:
            direction -= self.problem.damp**2 * x
        return direction

    def descent(self, x: Array, r: Array) -> Array:
        """The `gradient`, with zero in each entry that would take x out of its bounds."""
        return self.feasible(x, self.gradient(x, r))

    def feasible(self, x: Array, direction: Array) -> Array:
        """The direction, with zero in each entry that points out through a bound that x is on."""
        if self.lower is None or self.upper is None:
            return direction
        blocked = np.where(direction < 0, x <= self.lower, x >= self.upper)
        return np.where(blocked, 0, direction)

    def rounding_level(self, x: Array) -> float:
        """The largest residual norm at x that rounding alone can explain."""
        problem = self.problem
        x_error = problem.epsilon * problem.norm(x) + problem.tiny
        r_error = problem.frobenius * x_error + problem.epsilon * self.b_norm
        return _ROUNDING_SAFETY_FACTOR * r_error + _LEAST_SQUARABLE_NORM

    def representable(self, x: Array) -> Array:
        """x after a round trip to the caller's units, in which it may overflow or underflow."""
        return shifted(shifted(x, self.x_exponent), -self.x_exponent)

    def caller_x(self, x: Array) -> Array:
        """x in the caller's units and within the caller's bounds, as a new vector."""
        if not self.x_exponent:
            return x.copy()
        column = self._column
        x = shifted(x, self.x_exponent)
        return x if column.lower is None else np.clip(x, column.lower, column.upper)

    def own_x(self, x: Array) -> Array:
        """The caller's x in this system's units. Without scaling, that is the same array."""
        return shifted(x, -self.x_exponent)

    def caller_residual(self, x: Array, norm: float | None = None) -> float:
        """The caller's ‖b − Ax‖: in their units, and without row weights or a penalty.

        x is in this system's units. Pass `residual_norm(x)` as `norm` if it is known, which can
        save a pass.
        """
        problem = self.problem
        if problem.has_plain_residual:
            return shifted_number(self.residual_norm(x) if norm is None else norm, self.b_exponent)
        lookahead = None if self.x_exponent + problem.plain_exponent else self.lookahead
        if lookahead and (r := lookahead.caller_residual(self, x)) is not None:
            return problem.norm(r, over_rows=True)
        return problem.plain_residual_norm(x, self.x_exponent, self.caller_b)


def _within(x: Array | None, lower: Array | None, upper: Array | None) -> Array | None:
    """x clipped to the bounds. None stands for a zero vector, as x and as the result."""
    if lower is None:
        return x
    return np.clip(np.zeros_like(lower) if x is None else x, lower, upper)
