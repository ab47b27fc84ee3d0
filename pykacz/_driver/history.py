"""The record of a run, and the `History` of all the right-hand sides."""

import math
import time
from typing import Any

import numpy as np

from .._engines.base import Engine, Iteration
from .._input.request import Request, rows_of
from .._kernels.interface.control import Monitor
from .._methods import Method
from .._problem.problem import Problem
from .._problem.system import System
from .._result import History
from .._support import Array
from .._support.scaling import shifted
from .first_iterates import first_iterates
from .outcome import Outcomes


class NoRecorder:
    """What a run tells the history, for a run that has none."""

    wants_x = False  # a record is due, for which the run has to pass its x to `record`

    def last_iteration_of_slice(self, engine: Engine, iteration: int) -> float:
        return math.inf

    def begin_slice(self) -> None:
        """The engine is about to advance."""

    def end_slice(self, engine: Engine, monitor: Monitor, iteration: int) -> None:
        """The engine has advanced to `iteration`."""

    def count_time(self) -> None:
        """The driver has had work to do between slices, which belongs to the run's time."""

    def leave_out(self, seconds: float) -> None:
        """That time was the caller's own."""

    def record(self, iteration: int, x: Array, residual_norm: float | None = None) -> None:
        """A true check, or an x that is to get one."""


class Recorder(NoRecorder):
    """Its clock starts with the call, and stands still while it records."""

    def __init__(self, system: System, request: Request, kind: Iteration, began: float) -> None:
        self._system, self._every, self._kind = system, request.report_every, kind
        self._is_alone = request.count == 1
        self._origin, self._slice_began = began, 0.0
        self._stopped_at = 0.0  # where only the record has made the kernel come back
        self._figures: list[Array] = []  # rows of (iteration, time, residual, error)
        self._rows: list[Array] = []
        self._block_sizes: list[Array] = []

    def _reads_monitor(self, engine: Engine) -> bool:
        return engine.keeps_residual and self._system.problem.has_plain_residual

    def last_iteration_of_slice(self, engine: Engine, iteration: int) -> float:
        return (
            math.inf
            if self._reads_monitor(engine)
            else (iteration // self._every + 1) * self._every
        )

    def begin_slice(self) -> None:
        now = time.perf_counter()
        if self._stopped_at and self._kind != Iteration.PASS:
            self._origin = now - self._stopped_at
        self._slice_began, self._stopped_at = now - self._origin, 0.0

    def end_slice(self, engine: Engine, monitor: Monitor, iteration: int) -> None:
        now = time.perf_counter()
        entries, rows, recording_time = monitor.record()
        residual, error, elapsed, sizes = entries.T
        self._rows.append(engine.caller_rows(rows) // self._system.problem.rows_per_equation)
        self._block_sizes.append(sizes.astype(np.intp))
        if self._reads_monitor(engine):
            steps = np.arange(iteration - len(entries), iteration) + 1
            residual = shifted(residual.copy(), self._system.b_exponent)
            table = np.column_stack([steps, self._slice_began + elapsed, residual, error])
            self._figures.append(table[steps % self._every == 0])
        self._origin += recording_time + time.perf_counter() - now
        if len(entries) and not self._reads_monitor(engine) and self._is_alone:
            self._stopped_at = self._slice_began + elapsed[-1]
            self._origin = time.perf_counter() - self._stopped_at
        self.wants_x = not self._reads_monitor(engine) and iteration % self._every == 0

    def count_time(self) -> None:
        self._stopped_at = 0.0

    def leave_out(self, seconds: float) -> None:
        self._origin += seconds

    def record(self, iteration: int, x: Array, residual_norm: float | None = None) -> None:
        now, system, self.wants_x = time.perf_counter(), self._system, False
        norm = system.caller_residual(x, residual_norm)
        error = system.error_norm(x, is_shared=False)
        self._figures.append(np.array([[iteration, now - self._origin, norm, error]]))
        self._origin += time.perf_counter() - now

    def figures(self) -> Array:
        """In the caller's units. Of two records of an iteration, the later one is a true check."""
        figures = np.concatenate(self._figures)
        figures = figures[np.append(figures[1:, 0] > figures[:-1, 0], True)]
        with np.errstate(over="ignore", under="ignore"):
            figures[:, 3] = np.ldexp(figures[:, 3], self._system.x_exponent)
        return figures

    def rows(self) -> Any:
        """Those of each iteration."""
        iterations = int(self._figures[-1][-1, 0])
        if self._kind == Iteration.PASS:
            return [_every_row(self._system.problem)] * iterations
        rows = np.concatenate([np.empty(0, np.intp), *self._rows])
        # A custom rule may take single rows or blocks, and its history has the form of either.
        if self._kind == Iteration.ROW and len(rows) <= iterations:
            return rows
        if not iterations:
            return []
        blocks = np.split(rows, np.concatenate(self._block_sizes).cumsum()[:-1])
        # A block may hold both the real and the imaginary part of a row.
        return blocks if self._system.problem.rows_per_equation == 1 else [*map(np.unique, blocks)]


def merge_history(
    recorders: dict[int, Recorder],
    outcomes: Outcomes,
    problem: Problem,
    request: Request,
    method: Method,
    seconds: float,
) -> History:
    """A column without a recorder was never begun, or a direct route settled it after `seconds`."""
    figures = {column: each.figures() for column, each in recorders.items()}
    unrecorded = np.delete(np.arange(request.count), list(recorders))
    settled = unrecorded[outcomes.iterations[unrecorded] > 0]
    own_iterations = [own[:, 0] for own in figures.values()]
    iteration = np.unique(np.concatenate([np.arange(2 if len(settled) else 1), *own_iterations]))
    table = np.zeros((len(iteration), 4, request.count))
    for some, first, norms in first_iterates(unrecorded, problem, request):
        table[0, 2, some], table[1:, 2, some] = norms, outcomes.residual_norm[some]
        if request.x_true is not None:
            x_true = rows_of(request.x_true, some)
            table[0, 3, some] = np.hypot.reduce(abs(first - x_true), axis=1, initial=0)
            table[1:, 3, some] = np.hypot.reduce(abs(outcomes.x[some] - x_true), axis=1, initial=0)
    table[1:, 1, settled] = seconds
    rows: list[Any] = [np.empty(0, np.intp) if method._iteration == Iteration.ROW else []]
    rows *= request.count
    one_pass = [_every_row(problem)] if len(settled) else []
    for column in settled.tolist():
        rows[column] = one_pass
    for column, own in figures.items():
        table[:, :, column] = own[np.searchsorted(own[:, 0], iteration, "right") - 1]
        rows[column] = recorders[column].rows()
    residual, error = (table[:, j, 0] if request.is_vector else table[:, j] for j in (2, 3))
    has_error = request.count and request.x_true is not None
    return History(
        iteration=iteration.astype(np.intp),
        time=np.maximum.accumulate(table[:, 1].max(axis=1, initial=0)),
        residual_norm=residual.copy(),
        error_norm=error.copy() if has_error else None,
        rows=rows[0] if len(rows) == 1 else rows,
        method=method,
        damp=problem.settings.damp,
    )


def _every_row(problem: Problem) -> Array:
    rows = np.arange(problem.plain.m)
    rows.flags.writeable = False
    return rows
