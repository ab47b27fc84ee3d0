"""The inequalities lower ≤ Ax ≤ upper, whose residual is clip(Ax, lower, upper) − Ax."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._input.request import Column
from .._support import Array
from .._support.scaling import shifted
from .deadline import Deadline
from .problem import Problem
from .system import System


class RowFit(NamedTuple):
    """The change d of x that minimises ‖r − Ad‖ over some rows, with x + d within the bounds."""

    move: Array
    is_least: bool  # d is proven to be the minimiser, and the minimum is not zero


# `fit_rows(system, row_mask, r, x, rtol)` finds a `RowFit`. That takes a whole solve, so the driver
# provides the function.
FitRows = Callable[[System, Array, Array, Array, float], RowFit]


class IntervalSystem(System):
    """A `System` of inequalities. `sides` holds lower and upper, in the system's units.

    `b` is the residual at x = 0. `b_norm`, which `rtol` multiplies, is the larger of the residual
    norms at x = 0 and at the first iterate.
    """

    sides: tuple[Array, Array]

    def __init__(
        self,
        problem: Problem,
        column: Column,
        deadline: Deadline,
        sides: tuple[Array, Array],
        fit_rows: FitRows,
    ) -> None:
        for is_refused, feature in (
            (problem.is_damped, "damp"),
            (problem.is_weighted, "row_weights"),
            (problem.inexact_adjoint, "an operator whose rmatvec is not its adjoint"),
        ):
            if is_refused:
                raise ValueError(f"an Interval in place of b does not go with {feature}")
        super().__init__(problem, column, deadline)
        self.sides = shifted(sides[0], -self.b_exponent), shifted(sides[1], -self.b_exponent)
        self.fit_rows = fit_rows
        if self.x0 is not None or self.lower is not None:
            self.b_norm = max(self.b_norm, self.residual_norm(self.start()))

    def products(self, x: Array) -> Array:
        """Ax, as a new vector."""
        products = np.empty_like(self.b)
        self.problem.matrix.kernel.residual(x, None, products)
        return products

    def gaps_to_sides(self, x: Array) -> tuple[Array, Array]:
        """lower − Ax and upper − Ax. `nearest_zero` turns the two into the residual."""
        lower, upper = self.sides
        if self.problem.is_double:
            products = self.products(x)
            return lower - products, upper - products
        # In single precision, rounding Ax could hide a violation. The kernel computes side − Ax in
        # double before it rounds, so take a pass for each side.
        below, above = np.empty_like(lower), np.empty_like(upper)
        for side, gap in ((lower, below), (upper, above)):
            is_open = np.isinf(side)
            self.problem.matrix.kernel.residual(x, np.where(is_open, 0, side), gap)
            gap[is_open] += side[is_open]
        return below, above

    def residual(self, x: Array) -> Array:
        return nearest_zero(*self.gaps_to_sides(x))

    def read_only_residual(self, x: Array, with_gradient: bool = False) -> Array:
        return self.residual(x)


def nearest_zero(below: Array, above: Array) -> Array:
    """For each row, the number in [below, above] that is nearest to zero."""
    return np.maximum(below, 0) + np.minimum(above, 0)
