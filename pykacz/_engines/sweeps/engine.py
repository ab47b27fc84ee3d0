"""The engine of the single-row methods that keep no residual: `cyclic`, `rk`, `skm`, `quantile`.

A step on row i computes rᵢ anyway. So ‖r‖² is estimated as the mean of |rᵢ|²/wᵢ over a *window* of
steps, times Σwᵢ, where wᵢ is the squared norm of row i. When the estimate reaches the target, the
driver checks the true residual, which costs a pass. Each failed check doubles the window, up to
about one sweep.
"""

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

# The first window has 2n steps, but at least this many, and at most one sweep. A shorter window
# would cause more failed checks, and a longer one would notice convergence later. It matters only
# if n < 32, or if A has fewer rows than this. No benchmark shows it.
LEAST_WINDOW_ROWS = 64


def quantile_rank(q: float, count: int) -> int:
    """The index of the q-quantile among `count` sorted values.

    That is the first value which a fraction q of the values do not exceed.
    """
    return max(0, math.ceil(q * count - 1e-9) - 1)


class SweepEngine(RowActionEngine):
    """One run of a single-row method. An iteration is the projection onto one row."""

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
        self._longest_window = max(len(rows), LEAST_WINDOW_ROWS)
        window = min(len(rows), max(2 * problem.n, LEAST_WINDOW_ROWS))
        # With a fixed count the estimate cannot end the run, so the window may be a whole sweep.
        shared_window = len(rows) if goal.is_fixed_count else window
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
        if reason:  # the estimate misled, which cost a pass, so take it from more rows next time
            self._kernel.window = min(2 * self._kernel.window, self._longest_window)
