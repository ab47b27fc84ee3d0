"""One right-hand side of a robust fit: its residuals, and its weighted least-squares solves.

With the caller's row weights ω, a residual here is √ω·(b − Ax), on the rows with ω > 0.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._driver.hints import hint_from_factors
from .._driver.loop import drive_quietly
from .._input.request import Request
from .._methods import Method
from .._model.model import Model
from .._model.products import residual, safe_norms
from .._problem.deadline import Deadline, OutOfTime
from .._problem.problem import Problem
from .._result import Status
from .._support import Array

# The rtol of a solve, and of a rough solve whose error later steps will correct. They matter only
# where the solver iterates, since a direct route gives all its digits anyway. Smaller values cost
# iterations in each solve. Larger ones cost outer iterations, or spoil the proof. The `judging`
# benchmark times these solves, but only on a dense A with 50 columns.
_SOLVE_RTOL = 1e-11
_ROUGH_SOLVE_RTOL = 1e-5
# The floor of Huber's threshold is this many rounding errors of a residual, but at most this
# fraction of a typical entry of b. With a lower floor, rounding errors would count as outliers.
# With a higher one, real outliers would pull at x. tests/judging/test_robust.py covers both.
_LEAST_THRESHOLD_IN_ROUNDING_ERRORS = 3e4
_LEAST_THRESHOLD_FRACTION_OF_B = 1e-8


class Point(NamedTuple):
    """An x with its weighted residual r."""

    x: Array
    r: Array
    penalised: Array  # Lx
    is_least: bool = False  # x is proven to solve the weighted problem that it came from

    @property
    def penalty(self) -> float:
        """‖Lx‖²"""
        return float(safe_norms(self.penalised)) ** 2


Solve = Callable[[Point, Array], Point]


class RobustSystem:
    """Evaluates points and makes weighted solves, for one right-hand side.

    `model` and `request` are in double precision. `plain` is A without weights or damping.
    `penalty` is the matrix L, or None if the damping is a scalar.
    """

    def __init__(
        self,
        model: Model,
        method: Method,
        request: Request,
        plain: Problem,
        penalty: Problem | None,
        deadline: Deadline,
    ) -> None:
        self._model, self._method, self._request, self.deadline = model, method, request, deadline
        self._plain, self._penalty, self._b = plain, penalty, request.b[0]
        weights = model.objective.row_weights
        self.rows = slice(None) if weights is None else np.flatnonzero(weights)
        self._weights = 1.0 if weights is None else weights[self.rows]
        self._roots = np.sqrt(self._weights)
        sizes = np.abs(self._b[self.rows]) * self._roots
        self.typical_b = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
        self._typical_root = np.median(self._roots) if len(sizes) else 0.0
        # The rounding error of the heaviest row, as a multiple of that of a typical row.
        self.unevenness = float(np.max(self._roots, initial=0) / (self._typical_root or 1))
        self.is_free = not (model.is_damped or request.has_bounds)
        self.has_bounds, self.is_damped = request.has_bounds, model.is_damped
        self.routes = dict[str, None]()  # those that the solves have used, as an ordered set
        self.hint = ""  # on the rank and the condition, from the latest solve with even weights

    def point(self, x: Array, is_least: bool = False) -> Point:
        r = residual(self._plain, x, self._b)[self.rows] * self._roots
        if self._penalty:
            return Point(x, r, -residual(self._penalty, x, np.zeros(1)), is_least)
        return Point(x, r, self._model.settings.damp * x, is_least)

    def rounding(self, at: Point) -> float:
        """Estimate the error in a typical entry of r that comes from rounding x and Ax."""
        if not len(at.r):
            return 0.0
        plain = self._plain
        terms = np.ldexp(safe_norms(plain.column_norms * at.x), plain.exponent)
        typical = self.typical_b + self._typical_root * terms / math.sqrt(plain.m)
        return plain.epsilon * float(typical)

    def least_threshold(self, at: Point) -> float:
        """Return the floor of Huber's threshold, which would fall to 0 if most rows fit exactly."""
        return max(
            min(
                _LEAST_THRESHOLD_IN_ROUNDING_ERRORS * self.rounding(at),
                _LEAST_THRESHOLD_FRACTION_OF_B * self.typical_b,
            ),
            1e-300,
        )

    def solver(self, weights: Array | float, is_rough: bool = False) -> Solve:
        """Return a function `solve(point, change)` for these weights w.

        It returns the new point, within the bounds, that minimises Σ w·|change − Δ|² + ‖Lx‖². Here
        Δ is the move of √ω·Ax from `point`. So `change = point.r` gives plain weighted least
        squares. All calls of one such function share a factor.
        """
        whole = np.zeros(len(self._b))
        whole[self.rows] = weights * self._weights
        if not whole.max(initial=0) < math.inf:
            raise FloatingPointError
        problem = self._model.with_weights(whole).pose(trust_sample=True)
        rtol = _ROUGH_SOLVE_RTOL if is_rough and not self.is_damped else _SOLVE_RTOL
        return functools.partial(self._solve, problem, rtol, not np.ndim(weights))

    def _solve(
        self, problem: Problem, rtol: float, is_even: bool, at: Point, change: Array
    ) -> Point:
        """Make one solve of `solver`. `is_even` says that all rows have the same robust weight.

        Without damping, the unknown is the move of x, so that a large b costs no digits. With
        damping, the unknown is x itself, since the penalty applies to x.
        """
        request, b = self._request, np.zeros(len(self._b), self._b.dtype)
        b[self.rows] = change / self._roots
        origin, lower, upper = at.x, request.lower, request.upper
        if self.is_damped:
            origin = np.zeros_like(origin)
            b += self._b - residual(self._plain, at.x, self._b)
        elif lower is not None and upper is not None:
            lower, upper = lower - origin, upper - origin
        if not np.isfinite(b).all():
            raise FloatingPointError
        self.deadline.check()
        now = time.perf_counter()
        inner = dataclasses.replace(
            request.without_hooks(),
            b=b[None],
            x0=None,
            lower=lower,
            upper=upper,
            rtol=rtol,
            atol=0.0,
            maxiter=None,
            max_time=self.deadline.moment - now,
        )
        result, _ = drive_quietly(self._method, problem, inner, now)
        if result.status == Status.MAX_TIME:
            raise OutOfTime
        self.hint = hint_from_factors(problem) if is_even else self.hint
        self.routes |= dict.fromkeys(result.method.split("+"))
        x = origin + result.x
        if request.lower is not None and request.upper is not None:
            x = np.clip(x, request.lower[0], request.upper[0])
            # An entry that reached its shifted bound goes exactly onto the caller's bound.
            for moved, bound in (lower, request.lower), (upper, request.upper):
                x = np.where(result.x == moved, bound, x)[0]
        return self.point(x, result.converged)
