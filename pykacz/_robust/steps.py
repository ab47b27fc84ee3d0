"""One right-hand side as the robust fits see it, and the weighted solves that they are made of.

A residual here is √ω·(b − Ax), on the rows with a weight ω above 0.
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
from .._model.products import lengths, residual
from .._problem.deadline import Deadline, OutOfTime
from .._problem.problem import Problem
from .._result import Status
from .._support import Array

# The tolerance of a solve, and of a move that later steps will correct. They matter only where the
# solver iterates, since a direct route gives all its digits anyway.
_RTOL, _ROUGH_RTOL = 1e-11, 1e-5


class Point(NamedTuple):
    x: Array
    r: Array
    penalised: Array  # Lx
    is_least: bool = False  # x is proven to solve the weighted problem that it came from

    @property
    def penalty(self) -> float:
        return float(lengths(self.penalised)) ** 2


Solve = Callable[[Point, Array], Point]


class Steps:
    """`model` and `request` are in double precision. `plain` is A alone, and `penalty` is L."""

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
        # How many times the typical rounding error that of the heavy rows is.
        self.unevenness = float(np.max(self._roots, initial=0) / (self._typical_root or 1))
        self.is_free = not (model.is_damped or request.has_bounds)
        self.has_bounds, self.is_damped = request.has_bounds, model.is_damped
        self.routes = dict[str, None]()
        self.hint = ""  # on the rank and the condition, from the latest solve with even weights

    def point(self, x: Array, is_least: bool = False) -> Point:
        r = residual(self._plain, x, self._b)[self.rows] * self._roots
        if self._penalty:
            return Point(x, r, -residual(self._penalty, x, np.zeros(1)), is_least)
        return Point(x, r, self._model.settings.damp * x, is_least)

    def rounding(self, at: Point) -> float:
        """About the error in a typical residual that comes from rounding x and Ax."""
        if not len(at.r):
            return 0.0
        plain = self._plain
        terms = np.ldexp(lengths(plain.column_norms * at.x), plain.exponent)
        typical = self.typical_b + self._typical_root * terms / math.sqrt(plain.m)
        return plain.epsilon * float(typical)

    def solver(self, weights: Array | float, is_rough: bool = False) -> Solve:
        """A function of a point and a change that minimises Σ w·|change − ΔAx|² + ‖Lx‖².

        ΔAx is how far √ω·Ax moves from that point, and x stays within the bounds. The calls of one
        such function share a factor.
        """
        whole = np.zeros(len(self._b))
        whole[self.rows] = weights * self._weights
        if not whole.max(initial=0) < math.inf:
            raise FloatingPointError
        problem = self._model.with_weights(whole).pose(trust_sample=True)
        rtol = _ROUGH_RTOL if is_rough and not self.is_damped else _RTOL
        return functools.partial(self._solve, problem, rtol, not np.ndim(weights))

    def _solve(
        self, problem: Problem, rtol: float, is_even: bool, at: Point, change: Array
    ) -> Point:
        """Without damping the unknown is the move of x, so that a large b costs no digits."""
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
            for moved, bound in (lower, request.lower), (upper, request.upper):
                x = np.where(result.x == moved, bound, x)[0]  # exactly, whatever the sum rounds to
        return self.point(x, result.converged)
