"""The engine of the single-row methods that keep no residual."""

import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._kernels.interface.sweeps import RowRule
from ..._methods import RK, SKM, Cyclic, Quantile, SweepMethod
from ..._problem.system import System
from ..._support import Array
from ..base import Engine, Goal, Iteration
from ..damping import row_method_start

_LEAST_WINDOW = 64


def usable_rows(method: SweepMethod, weights: Array) -> Array:
    """The nonzero rows that the method may take, in its order."""
    if isinstance(method, Cyclic) and isinstance(method.order, tuple):
        order = np.array(method.order, np.intp)
        return order[weights[order] > 0]
    if isinstance(method, RK) and method.p is not None:
        return np.flatnonzero((weights > 0) & (np.array(method.p) > 0))
    return np.flatnonzero(weights > 0)


def _row_rule(method: SweepMethod, system: System, rows: Array) -> tuple[RowRule, int]:
    """The rule, and how many rows it reads for one choice."""
    backend, weights, rng = system.operator.backend, system.operator.weights, system.rng
    if isinstance(method, Cyclic):
        return backend.InTurn(rows, rng, method.order == "shuffle"), 0
    if isinstance(method, RK):
        p = (weights if method.p is None else np.array(method.p))[rows]
        return backend.Drawn(rows, rng, np.cumsum(p / p.max())), 0
    assert isinstance(method, SKM | Quantile)
    size = min(method.sample_size, len(rows))
    if isinstance(method, SKM):
        return backend.LargestOfSample(rows, rng, size), size
    return backend.BelowQuantile(rows, rng, size, quantile_rank(method.q, size), weights), size


def quantile_rank(q: float, count: int) -> int:
    """The place, counted from 0, of the least value that a share q of `count` do not exceed."""
    return max(0, math.ceil(q * count - 1e-9) - 1)


class SweepEngine(Engine):
    iteration = Iteration.ROW

    def __init__(self, method: SweepMethod, system: System, goal: Goal, rows: Array) -> None:
        operator, backend = system.operator, system.operator.backend
        rule, rows_read = _row_rule(method, system, rows)
        self._x, b = row_method_start(system)
        self.name, self.target = method._name, goal.residual
        is_restricted = isinstance(getattr(method, "order", getattr(method, "p", None)), tuple)
        self.leaves_rows_out = is_restricted and bool(np.delete(operator.weights, rows).any())
        self.epoch = min(len(rows), operator.n) if rows_read else len(rows)
        row_seconds = operator.pass_seconds / operator.m + 1e-8
        self.step_seconds = (3 + rows_read) * row_seconds + backend.STEP_OVERHEAD * (
            1 + rows_read / 10
        )
        self._longest_window = max(len(rows), _LEAST_WINDOW)
        self._kernel = backend.Sweeper(
            operator.kernel,
            self._x,
            b,
            rule,
            getattr(method, "relaxation", 1.0),
            operator.damp,
            system.lower,
            system.upper,
            operator.weights,
            operator.total_weight,
            min(len(rows), max(2 * operator.n, _LEAST_WINDOW)),
        )

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        monitor.target = self.target
        done, reason = self._kernel.advance(count, monitor)
        return done, Exit(reason)

    def solution(self) -> Array:
        return self._x

    @property
    def estimate(self) -> float:
        return self._kernel.estimate

    def resume(self, reason: Exit, ratio: float) -> None:
        self._recalibrate(ratio)
        if reason:  # a false alarm costs a pass, so judge from more rows next time
            self._kernel.window = min(2 * self._kernel.window, self._longest_window)
