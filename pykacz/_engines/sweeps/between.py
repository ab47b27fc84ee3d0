"""Engines that let another one sweep, and move its x after each sweep."""

import copy
from collections.abc import Callable

import numpy as np

from ..._input.arrays import converted, require_finite, returned_like_x
from ..._kernels.interface.control import Exit, Monitor
from ..._problem.passes import Work
from ..._problem.system import System
from ..._support import Array
from ..base import Engine, Goal

_PYTHON_SECONDS_PER_SWEEP = 1e-5


class BetweenSweeps(Engine):
    """The inner engine's `solution` must be the vector that it goes on from, so it is a leaf.

    Its calls for a check wait until the sweep has ended, since x has yet to be moved.
    """

    def __init__(self, inner: Engine) -> None:
        self._inner, self._left, self._reason = inner, inner.epoch, Exit.RUNNING
        self.name, self.epoch, self.step_seconds = inner.name, inner.epoch, inner.step_seconds
        self.leaves_rows_out, self.target = inner.leaves_rows_out, inner.target
        self.step_seconds += _PYTHON_SECONDS_PER_SWEEP / inner.epoch

    def _move(self, x: Array) -> Exit:
        raise NotImplementedError

    @property
    def _is_within_sweep(self) -> bool:
        return self._left < self.epoch

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, Exit]]:
        done = 0
        while True:
            steps, reason = yield from self._inner.iterate(min(count - done, self._left), monitor)
            done, self._left, self._reason = (
                done + steps,
                self._left - steps,
                self._reason or reason,
            )
            if not (self._left and steps):
                self._inner.settle()
                reason = self._move(self._inner.solution()) or self._reason
                self._left, self._reason = self.epoch, Exit.RUNNING
                if reason:
                    return done, reason
            if done == count or monitor.late():
                return done, Exit.RUNNING

    def solution(self) -> Array:
        return self._inner.solution()

    @property
    def estimate(self) -> float:
        return self._inner.estimate

    def resume(self, reason: Exit, ratio: float) -> None:
        self._inner.resume(reason, ratio)
        self.target = self._inner.target


class WithProx(BetweenSweeps):
    """x ← prox(x), and then back within the bounds."""

    def __init__(
        self, inner: Engine, prox: Callable[[Array], object], system: System, goal: Goal
    ) -> None:
        super().__init__(inner)
        self._prox, self._system, self._goal = prox, system, goal
        self._previous = inner.solution().copy()

    def _move(self, x: Array) -> Exit:
        x[:] = moved = self._proximal(x)
        previous, self._previous = self._previous, moved
        is_over = not self._goal.is_fixed_count and self._is_at_rest(moved, previous)
        return Exit.EXHAUSTED if is_over else Exit.RUNNING

    def _is_at_rest(self, x: Array, previous: Array) -> bool:
        """The smaller the residual, the smaller the steps that may still remove it."""
        problem, b_norm = self._system.problem, self._system.b_norm or 1.0
        share = self._goal.residual / b_norm * min(self.estimate / b_norm, 1)
        return problem.norm(x - previous) <= max(share, 2 * problem.epsilon) * problem.norm(x)

    def best_solution(self) -> Array:
        """A sweep that is cut short gets its prox too."""
        x = self._inner.solution()
        return self._proximal(x) if self._is_within_sweep else x

    def _proximal(self, x: Array) -> Array:
        """A new vector."""
        system, given = self._system, self._system.caller_x(x)
        if not np.isfinite(given).all():
            return x.copy()  # the method has diverged, which is not the fault of prox
        x = system.own_x(_checked(self._prox(given), given))
        return x.copy() if system.lower is None else np.clip(x, system.lower, system.upper)


def _checked(returned: object, given: Array) -> Array:
    x = returned_like_x("prox", "x", "the new x", returned, given)
    require_finite("prox(x)", x := converted(x, given.dtype))
    return x


def without_bounds(system: System) -> System:
    unbounded = copy.copy(system)
    unbounded.lower = unbounded.upper = None
    return unbounded


class WithinBounds(BetweenSweeps):
    """Dykstra's projection onto the bounds, for an engine that projects onto damped equations.

    What a clip takes from x is given back before the next clip. So the iterates converge to the
    point of least norm that meets both, which is the bounded optimum. Clipping alone would stop at
    any point that meets both, and [A, damp·I]·(x, y) = b has one for every x.
    """

    def __init__(self, inner: Engine, system: System) -> None:
        super().__init__(inner)
        self._lower, self._upper = system.lower, system.upper
        self._taken = np.zeros_like(inner.solution())
        self._move(inner.solution())

    def _move(self, x: Array) -> Exit:
        self._taken += x
        np.clip(self._taken, self._lower, self._upper, out=x)
        self._taken -= x
        return Exit.RUNNING

    def solution(self) -> Array:
        x = self._inner.solution()
        return np.clip(x + self._taken, self._lower, self._upper) if self._is_within_sweep else x
