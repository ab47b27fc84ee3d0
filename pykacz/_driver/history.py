"""Records each run, and merges the records of all right-hand sides into a `History`."""

import math
import time
from typing import Any

import numpy as np

from .._engines.base import Engine, Iteration
from .._input.request import Request, rows_of
from .._kernels.interface.control import Monitor, Recording
from .._methods import Method
from .._problem.problem import Problem
from .._problem.system import System
from .._result import History
from .._support import Array
from .._support.scaling import shifted
from .first_iterates import first_iterates
from .kept_iterates import KeptIterates
from .outcome import Outcomes
from .row_log import RowLog, every_row

# A batch ends after this many steps whose rows are logged, or after this many records. Larger
# values let the kernel's buffers grow, and smaller ones return to Python more often. The `history`
# benchmark would show values below its 3000 steps.
_MOST_STEPS_WITH_ROWS = 2**16
_MOST_RECORDS = 2**16
# An interval between records that no run reaches, and that still fits in a C integer.
_NEVER = 2**62


class NoRecorder:
    """The interface through which a run reports to its history. This base records nothing."""

    wants_x = False  # a record is due, for which the run has to pass its x to `record`
    wants_residual = False  # records include ‖r‖, so `record` may take a pass over A

    def last_iteration_of_batch(self, engine: Engine, iteration: int) -> float:
        """Return the iteration at which a batch that starts at `iteration` must end."""
        return math.inf

    def begin_batch(self, engine: Engine, iteration: int) -> Recording | None:
        """Note that a batch starts at `iteration`, and return what the monitor should record."""
        return None

    def end_batch(self, engine: Engine, monitor: Monitor, iteration: int) -> None:
        """Take the monitor's records of a batch that has ended at `iteration`."""

    def count_time(self) -> None:
        """Keep the time since the last batch on the history's clock: a check has used it."""

    def leave_out(self, seconds: float) -> None:
        """Take `seconds` off the history's clock, because the caller's callback spent them."""

    def record(self, iteration: int, x: Array, residual_norm: float | None = None) -> None:
        """Record x. `residual_norm` is given if a check has computed it already."""


class Recorder(NoRecorder):
    """Records the iteration, the time, ‖r‖, the error and the rows of one run.

    A record is made in the cheapest of three ways:

    1. If the engine's kernel knows all that is wanted, the kernel's monitor notes it.
    2. If the kernel knows x but not ‖r‖, the monitor copies x. The residuals of a whole batch are
       then computed together.
    3. Otherwise the batch ends at each record, and the run passes its x to `record`.

    The history's clock is `perf_counter() - _origin`. It starts with the call. Time spent on
    recording is left out by moving `_origin` forward.
    """

    def __init__(self, system: System, request: Request, kind: Iteration, began: float) -> None:
        self._system, self._every, self._kind = system, min(request.report_every, _NEVER), kind
        self._is_alone, self.wants_residual = request.count == 1, request.history is True
        self._origin, self._batch_began = began, 0.0
        # If the last batch ended only for the sake of the history, this is the history's time at
        # that end, and the clock resumes from there. Otherwise it is 0.
        self._stopped_at = 0.0
        self._first_due = self._last_of_batch = 0
        self._figures: list[Array] = []  # rows of (iteration, time, residual, error)
        self._rows, self._iterates = RowLog(), KeptIterates(system)
        self._keeps_rows = self.wants_residual and kind != Iteration.PASS

    def _knows_residual(self, engine: Engine) -> bool:
        return engine.keeps_residual and self._system.problem.has_plain_residual

    def _copies_x(self, engine: Engine) -> bool:
        return self.wants_residual and engine.notes_x and not self._knows_residual(engine)

    def _is_in_kernel(self, engine: Engine) -> bool:
        return engine.notes_x or self._knows_residual(engine)

    def last_iteration_of_batch(self, engine: Engine, iteration: int) -> float:
        records = _MOST_RECORDS if self._is_in_kernel(engine) else 1
        if self._copies_x(engine):
            records = self._iterates.capacity
        last = (iteration // self._every + records) * self._every
        return min(last, iteration + _MOST_STEPS_WITH_ROWS) if self._keeps_rows else last

    def begin_batch(self, engine: Engine, iteration: int) -> Recording:
        now = time.perf_counter()
        if self._stopped_at and self._kind != Iteration.PASS:
            self._origin = now - self._stopped_at
        self._batch_began, self._stopped_at = now - self._origin, 0.0
        self._first_due = (iteration // self._every + 1) * self._every
        self._last_of_batch = int(self.last_iteration_of_batch(engine, iteration))
        recording = Recording(
            due_in=self._first_due - iteration,
            every=self._every,
            keeps_rows=self._keeps_rows,
            measures_error=self._is_in_kernel(engine) and self._system.x_true is not None,
            iterates=self._iterates.room() if self._copies_x(engine) else None,
        )
        self._origin += time.perf_counter() - now
        return recording

    def end_batch(self, engine: Engine, monitor: Monitor, iteration: int) -> None:
        now, system = time.perf_counter(), self._system
        entries, rows, sizes, recording_time = monitor.record()
        if self._keeps_rows:
            self._rows.extend(engine.caller_rows(rows) // system.problem.rows_per_equation, sizes)
        is_due = iteration % self._every == 0
        if len(entries) and self._is_in_kernel(engine):
            elapsed, residual, error = entries.T
            if self._copies_x(engine):
                residual = self._iterates.residual_norms(len(entries))
            else:
                residual = shifted(residual.copy(), system.b_exponent)
            steps = self._first_due + self._every * np.arange(len(entries), dtype=float)
            times = self._batch_began + elapsed
            self._figures.append(np.column_stack([steps, times, residual, error]))
        self._origin += recording_time + time.perf_counter() - now
        if len(entries) and is_due and iteration == self._last_of_batch and self._is_alone:
            self._stopped_at = self._batch_began + entries[-1, 0]
            self._origin = time.perf_counter() - self._stopped_at
        self.wants_x = is_due and not self._is_in_kernel(engine)

    def count_time(self) -> None:
        self._stopped_at = 0.0

    def leave_out(self, seconds: float) -> None:
        self._origin += seconds

    def record(self, iteration: int, x: Array, residual_norm: float | None = None) -> None:
        now, system, self.wants_x = time.perf_counter(), self._system, False
        norm = system.caller_residual(x, residual_norm) if self.wants_residual else math.nan
        error = system.error_norm(x, is_shared=False)
        self._figures.append(np.array([[iteration, now - self._origin, norm, error]]))
        self._iterates.release()
        self._origin += time.perf_counter() - now

    def figures(self) -> Array:
        """Return a row of (iteration, time, ‖r‖, error) for each record, in the caller's units.

        Of two records of one iteration, the later is kept, since it comes from a check.
        """
        figures = np.concatenate(self._figures)
        figures = figures[np.append(figures[1:, 0] > figures[:-1, 0], True)]
        with np.errstate(over="ignore", under="ignore"):
            figures[:, 3] = np.ldexp(figures[:, 3], self._system.x_exponent)
        return figures

    def rows(self) -> Any:
        """Return the rows of A that each iteration used, or None if they were not kept."""
        iterations, problem = int(self._figures[-1][-1, 0]), self._system.problem
        if not self.wants_residual:
            return None
        if self._kind == Iteration.PASS:
            return [every_row(problem)] * iterations
        # A custom rule may take single rows or blocks, and its history has the form of either.
        if self._kind == Iteration.ROW and not self._rows.has_blocks:
            return self._rows.all()
        blocks = self._rows.by_step()
        # A block may hold both the real and the imaginary part of a row.
        return blocks if problem.rows_per_equation == 1 else [*map(np.unique, blocks)]


def merge_history(
    recorders: dict[int, Recorder],
    outcomes: Outcomes,
    problem: Problem,
    request: Request,
    method: Method,
    seconds: float,
) -> History:
    """Return the `History` of all right-hand sides, on the union of their recorded iterations.

    A right-hand side repeats its latest record at the iterations for which it has none. One without
    a recorder either never began, or was solved by a direct route after `seconds`.
    """
    figures = {column: each.figures() for column, each in recorders.items()}
    unrecorded = np.delete(np.arange(request.count), list(recorders))
    solved_directly = unrecorded[outcomes.iterations[unrecorded] > 0]
    own_iterations = [own[:, 0] for own in figures.values()]
    iteration = np.unique(
        np.concatenate([np.arange(2 if len(solved_directly) else 1), *own_iterations])
    )
    table = np.zeros((len(iteration), 4, request.count))
    for some, first, norms in first_iterates(unrecorded, problem, request):
        table[0, 2, some], table[1:, 2, some] = norms, outcomes.residual_norm[some]
        if request.x_true is not None:
            x_true = rows_of(request.x_true, some)
            table[0, 3, some] = np.hypot.reduce(abs(first - x_true), axis=1, initial=0)
            table[1:, 3, some] = np.hypot.reduce(abs(outcomes.x[some] - x_true), axis=1, initial=0)
    table[1:, 1, solved_directly] = seconds
    rows: list[Any] = [np.empty(0, np.intp) if method._iteration == Iteration.ROW else []]
    rows *= request.count
    one_pass = [every_row(problem)] if len(solved_directly) else []
    for column in solved_directly.tolist():
        rows[column] = one_pass
    for column, own in figures.items():
        table[:, :, column] = own[np.searchsorted(own[:, 0], iteration, "right") - 1]
        rows[column] = recorders[column].rows()
    residual, error = (table[:, j, 0] if request.is_vector else table[:, j] for j in (2, 3))
    has_error = request.count and request.x_true is not None
    is_full = request.history is True
    return History(
        iteration=iteration.astype(np.intp),
        time=np.maximum.accumulate(table[:, 1].max(axis=1, initial=0)),
        residual_norm=residual.copy() if is_full else None,
        error_norm=error.copy() if has_error else None,
        rows=(rows[0] if len(rows) == 1 else rows) if is_full else None,
        method=method,
        damp=problem.settings.damp,
    )
