"""Engines that wrap a single-row engine, and move its x after each sweep.

`WithProx` applies the caller's `prox`. `WithinBounds` enforces bounds on a damped system.
"""

import copy
from collections.abc import Callable

import numpy as np

from ..._input.arrays import converted, require_finite, returned_like_x
from ..._kernels.interface.control import Exit, Monitor
from ..._problem.passes import Work
from ..._problem.system import System
from ..._support import Array
from ..base import Engine, Goal

# The estimated seconds that the wrapper adds to a sweep. It enters only `step_seconds`, so a larger
# value lowers the default limits of a run, and a smaller one raises them. No benchmark shows it.
_PYTHON_SECONDS_PER_SWEEP = 1e-5


class BetweenSweeps(Engine):
    """Runs an inner engine for one sweep at a time, and calls `_after_sweep` after each.

    The move is written into the inner engine's `solution()`, which must therefore be the very
    vector that the inner engine goes on from. If the inner engine asks for a check in the middle of
    a sweep, the request waits until x has been moved.
    """

    def __init__(self, inner: Engine) -> None:
        self._inner, self._steps_left_in_sweep, self._reason = inner, inner.epoch, Exit.RUNNING
        self.name, self.epoch, self.step_seconds = inner.name, inner.epoch, inner.step_seconds
        self.leaves_rows_out, self.target = inner.leaves_rows_out, inner.target
        self.step_seconds += _PYTHON_SECONDS_PER_SWEEP / inner.epoch

    def _after_sweep(self, x: Array) -> Exit:
        """Move x in place. Returns an exit for the driver, or RUNNING."""
        raise NotImplementedError

    @property
    def _is_within_sweep(self) -> bool:
        return self._steps_left_in_sweep < self.epoch

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, Exit]]:
        done = 0
        while True:
            steps, reason = yield from self._inner.iterate(
                min(count - done, self._steps_left_in_sweep), monitor
            )
            done, self._steps_left_in_sweep, self._reason = (
                done + steps,
                self._steps_left_in_sweep - steps,
                self._reason or reason,
            )
            if not (self._steps_left_in_sweep and steps):
                self._inner.settle()
                reason = self._after_sweep(self._inner.solution()) or self._reason
                self._steps_left_in_sweep, self._reason = self.epoch, Exit.RUNNING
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
    """After each sweep, x ← prox(x), and then x is clipped to the bounds if there are any.

    The iterates can settle at an x that does not fit b. The engine then exits as EXHAUSTED.
    """

    def __init__(
        self, inner: Engine, prox: Callable[[Array], object], system: System, goal: Goal
    ) -> None:
        super().__init__(inner)
        self._prox, self._system, self._goal = prox, system, goal
        self._previous = inner.solution().copy()

    def _after_sweep(self, x: Array) -> Exit:
        x[:] = moved = self._proximal(x)
        previous, self._previous = self._previous, moved
        is_over = not self._goal.is_fixed_count and self._is_at_rest(moved, previous)
        return Exit.EXHAUSTED if is_over else Exit.RUNNING

    def _is_at_rest(self, x: Array, previous: Array) -> bool:
        """Whether a sweep and its prox have moved x too little to be worth going on.

        The limit on the relative move is the relative tolerance times the relative residual. The
        second factor is there because a small residual can still be removed by small moves.
        """
        problem, b_norm = self._system.problem, self._system.b_norm or 1.0
        fraction = self._goal.residual / b_norm * min(self.estimate / b_norm, 1)
        return problem.norm(x - previous) <= max(fraction, 2 * problem.epsilon) * problem.norm(x)

    def best_solution(self) -> Array:
        """The current x, with prox applied if its sweep was cut short."""
        x = self._inner.solution()
        return self._proximal(x) if self._is_within_sweep else x

    def _proximal(self, x: Array) -> Array:
        """prox(x), clipped to the bounds, as a new vector."""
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
    """A copy of the system for the inner engine of `WithinBounds`, which must not clip."""
    unbounded = copy.copy(system)
    unbounded.lower = unbounded.upper = None
    return unbounded


class WithinBounds(BetweenSweeps):
    """Dykstra's method for bounds, around an engine that projects onto damped equations.

    The damped equations [A, damp·I]·(x, y) = b can be met for every x. So plain clipping would
    settle at some x within the bounds that need not be the optimum. Dykstra's method remembers what
    each clip took from x, and adds that correction back before the next clip. The iterates then
    converge to the minimum-norm (x, y) that meets the equations and the bounds, and its x is the
    bounded optimum.
    """

    def __init__(self, inner: Engine, system: System) -> None:
        super().__init__(inner)
        self._lower, self._upper = system.lower, system.upper
        self._correction = np.zeros_like(inner.solution())
        self._after_sweep(inner.solution())

    def _after_sweep(self, x: Array) -> Exit:
        self._correction += x
        np.clip(self._correction, self._lower, self._upper, out=x)
        self._correction -= x
        return Exit.RUNNING

    def solution(self) -> Array:
        x = self._inner.solution()
        return (
            np.clip(x + self._correction, self._lower, self._upper) if self._is_within_sweep else x
        )
