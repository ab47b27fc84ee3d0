"""The engine of the single-row methods that keep no residual."""

import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._kernels.interface.sweeps import RowRule, Sweeper
from ..._problem.passes import Work
from ..._problem.system import System
from ..._support import Array
from ..._support.cached import cached_property
from ..base import Goal, RowActionEngine
from ..damping import row_method_start
from .gathered import GatheredSweeper, gathering_pays

_LEAST_WINDOW = 64


def quantile_rank(q: float, count: int) -> int:
    """The place, counted from 0, of the least value that a share q of `count` do not exceed."""
    return max(0, math.ceil(q * count - 1e-9) - 1)


class SweepEngine(RowActionEngine):
    def __init__(
        self,
        name: str,
        rule: RowRule,
        rows: Array,
        rows_read: int,
        relaxation: float,
        system: System,
        goal: Goal,
    ) -> None:
        """`rule` chooses among `rows`, and reads `rows_read` of them for each choice."""
        problem, backend = system.problem, system.problem.backend
        self._x, b = row_method_start(system)
        self.name, self.target = name, goal.residual
        self._rows, self._weights = rows, problem.rows.weights
        self.epoch = min(len(rows), problem.n) if rows_read else len(rows)
        row_seconds = problem.pass_seconds / problem.m + 1e-8
        self.step_seconds = (3 + rows_read) * row_seconds + backend.STEP_OVERHEAD * (
            1 + rows_read / 10
        )
        self._longest_window = max(len(rows), _LEAST_WINDOW)
        window = min(len(rows), max(2 * problem.n, _LEAST_WINDOW))
        shared_window = len(rows) if goal.is_fixed_count else window  # then it ends no run
        self._kernel: Sweeper | GatheredSweeper
        if system.shares_passes and not rows_read and gathering_pays(problem, shared_window):
            self._kernel = GatheredSweeper(system, self._x, b, rule, relaxation, shared_window)
            return
        self.notes_x = True
        self._kernel = backend.Sweeper(
            problem.rows.unscaled.own_kernel,
            self._x,
            b,
            rule,
            relaxation,
            problem.damp,
            system.lower,
            system.upper,
            problem.rows.weights,
            problem.rows.total_weight,
            window,
            problem.rows.scales,
        )

    @cached_property
    def leaves_rows_out(self) -> bool:  # type: ignore[override]
        return bool(np.delete(self._weights, self._rows).any())

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, Exit]]:
        monitor.target = self.target
        if isinstance(self._kernel, GatheredSweeper):
            done, reason = yield from self._kernel.iterate(count, monitor)
        else:
            done, reason = self._kernel.advance(count, monitor)
        return done, Exit(reason)

    @property
    def estimate(self) -> float:
        return self._kernel.estimate

    def settle(self) -> None:
        if not isinstance(self._kernel, GatheredSweeper):
            self._kernel.settle()

    def resume(self, reason: Exit, ratio: float) -> None:
        self.settle()
        super().resume(reason, ratio)
        if reason:  # a false alarm costs a pass, so judge from more rows next time
            self._kernel.window = min(2 * self._kernel.window, self._longest_window)
