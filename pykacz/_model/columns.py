"""Builds one `Result` from right-hand sides that a feature fits one after another.

In this module a column is a column of b, that is, a right-hand side.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .._driver.progress import ProgressBar
from .._input.request import Request, rows_of
from .._methods import Method
from .._problem.deadline import Deadline
from .._problem.problem import Problem
from .._result import WORST_FIRST, History, Plan, Result, Status
from .._support import Array
from .model import Model
from .products import safe_norms, times

_CONVERGED = Status.CONVERGED, Status.LEAST_SQUARES, Status.NOISE_LEVEL
# `end_unfinished` computes residuals for as many columns at once as have this many entries in x and
# r. More take more memory, and fewer take more passes. No benchmark times this.
_VECTOR_ENTRIES_AT_ONCE = 2**18


def one_column(request: Request, k: int, **changes: Any) -> Request:
    """The request for right-hand side k alone, with any further fields set by `changes`."""
    b, x0, x_true, lower, upper, rng = request.column(k)
    vectors = {"b": b, "x0": x0, "x_true": x_true, "lower": lower, "upper": upper}
    rows: dict[str, Any] = {name: None if v is None else v[None] for name, v in vectors.items()}
    alone: dict[str, Any] = {"rng": rng, "count": 1, "is_vector": True, "progress": False}
    return dataclasses.replace(request, **rows | alone | changes)


def _starting_points(request: Request, n: int) -> Array:
    """The first iterates, one row for each right-hand side: x0 or zero, within the bounds."""
    x = np.zeros(
        (request.count, n), np.finfo(request.dtype).dtype if request.is_real else request.dtype
    )
    if request.x0 is not None:
        x[:] = request.x0
    return np.clip(x, request.lower, request.upper) if request.has_bounds else x


class Collector:
    """Collects how each column ended, and runs the callback, the history and the progress bar.

    A feature writes a column's answer into `x` and `residual_norm`, and then calls `store`. Until
    then, the column's row of `x` is its first iterate. `end_unfinished` stores the columns that are
    left, and `result` makes the `Result`. Use a collector in a `with` statement, which closes the
    progress bar.
    """

    def __init__(self, model: Model, method: Method, request: Request, began: float) -> None:
        self._model, self._method, self._request, self._began = model, method, request, began
        count = request.count
        self.x = _starting_points(request, model.A.shape[1])
        self.residual_norm, self.iterations = np.zeros(count), np.zeros(count, int)
        self.is_stored, self.is_stopped = np.zeros(count, bool), False
        # Each column's status, as its index in WORST_FIRST.
        self._status_indices = np.zeros(count, int)
        # The result quotes the message of the first column with the worst status. `_quoted` holds
        # that status index and that column.
        self._quoted, self._message = (len(WORST_FIRST) - 1, count), "b has no columns."
        # The plan of the column with the most iterations, and the names of all stages that ran.
        self._plan, self._names = Plan(), dict[str, None]()
        # For each column, records of the iteration, the time, the residual norm and the error.
        self._records: list[list[tuple[Any, ...]]] = [
            [] for _ in range(count if request.history else 0)
        ]
        # For the history: the rows that each iteration used, by column. A column without an entry
        # used all rows in every iteration.
        self.rows: dict[int, Any] = {}
        self._bar = ProgressBar(method._name, count) if request.progress else None

    def __enter__(self) -> "Collector":
        return self

    def __exit__(self, *details: object) -> None:
        if self._bar:
            self._bar.close()

    def as_given(self, rows: Array) -> Array:
        """An array with a row for each right-hand side, in the layout of the caller's b."""
        return rows[0] if self._request.is_vector else np.ascontiguousarray(rows.T)

    def call_back(self, k: int | None = None, x: Array | None = None) -> None:
        """Call the caller's callback with the x of all columns, and with this x for column k.

        If the callback raises StopIteration, `is_stopped` is set and the exception goes on.
        """
        if not (callback := self._request.callback):
            return
        shown, now = self.x.copy(), time.perf_counter()
        if k is not None:
            shown[k] = x
        try:
            callback(self.as_given(shown))
        except StopIteration:
            self.is_stopped = True
            raise
        finally:
            self._began += time.perf_counter() - now  # the history's times leave out callbacks

    def record(self, k: int, iteration: int, x: Array, residual_norm: float) -> None:
        """Add a record to column k's history. It replaces a last record of the same iteration."""
        if not self._request.history:
            return
        x_true, records = rows_of(self._request.x_true, k), self._records[k]
        error = 0.0 if x_true is None else safe_norms(x - x_true)
        if records and records[-1][0] == iteration:
            records.pop()
        records.append((iteration, time.perf_counter() - self._began, residual_norm, error))

    def store(
        self, columns: Array, status: Status, plan: Plan, message: str | Callable[[int], str]
    ) -> None:
        """Note that these columns have ended with this status and plan.

        The columns must be in ascending order, and their `x` and `residual_norm` must be set.
        `message` may be a function that makes the message from the number of a column.
        """
        if not len(columns):
            return
        status_index, count = WORST_FIRST.index(status), sum(stage.iterations for stage in plan)
        if count >= self.iterations.max():
            self._plan = plan
        self.is_stored[columns], self._status_indices[columns], self.iterations[columns] = (
            True,
            status_index,
            count,
        )
        self._names |= {stage.name: None for stage in plan if stage.iterations}
        if (status_index, first := int(columns[0])) < self._quoted:
            self._quoted = status_index, first
            self._message = message if isinstance(message, str) else message(first)
        for k in columns.tolist() if self._bar else ():
            assert self._bar
            self._bar.show(k, 1.0, count)

    def result(self, elapsed: float, robust_weights: Array | None = None) -> Result:
        """The `Result` of all columns. It has the worst of their statuses."""
        (status_index, column), message, request = self._quoted, self._message, self._request
        if request.count > 1:
            alike = np.count_nonzero(self._status_indices == status_index)
            message = f"Column {column} ({alike} of {request.count} ended this way): {message}"
        return Result(
            x=self.as_given(self.x),
            converged=WORST_FIRST[status_index] in _CONVERGED,
            status=WORST_FIRST[status_index],
            message=message,
            iterations=int(self.iterations.max(initial=0)),
            residual_norm=self.residual_norm.item() if request.is_vector else self.residual_norm,
            method="+".join(self._names) or self._method._name,
            backend=self._model.settings.backend.NAME,
            elapsed=elapsed,
            history=self._history() if request.history else None,
            plan=self._plan,
            robust_weights=None if robust_weights is None else self.as_given(robust_weights),
        )

    def _history(self) -> History:
        """Merge the columns' records into one `History`.

        At an iteration for which a column has no record, it keeps the values of its latest one.
        """
        request, own = self._request, [np.array(records, float) for records in self._records]
        iteration = np.unique(np.concatenate([[0], *(records[:, 0] for records in own)]))
        table = np.zeros((len(iteration), 4, request.count))
        for k, records in enumerate(own):
            table[:, :, k] = records[np.searchsorted(records[:, 0], iteration, "right") - 1]
        residual, error = (table[:, j, 0] if request.is_vector else table[:, j] for j in (2, 3))
        every_row, is_full = np.arange(self._model.A.shape[0]), request.history is True
        rows = [self.rows.get(k, [every_row] * count) for k, count in enumerate(self.iterations)]
        return History(
            iteration=iteration.astype(np.intp),
            time=np.maximum.accumulate(table[:, 1].max(axis=1, initial=0)),
            residual_norm=residual.copy() if is_full else None,
            error_norm=None if request.x_true is None else error.copy(),
            rows=(rows[0] if len(rows) == 1 else rows) if is_full else None,
            method=self._method,
            damp=self._model.settings.damp,
        )


def end_unfinished(
    collector: Collector, plain: Problem, request: Request, is_counted: Array | None
) -> bool:
    """Store the columns that were never begun, as STOPPED or as MAX_TIME.

    Returns whether `max_time` cut any column off. `plain` is the problem of the caller's A.
    `is_counted` masks the entries of b that belong in a residual norm, and None means all.
    """
    columns = np.flatnonzero(~collector.is_stored)
    width = 1 + _VECTOR_ENTRIES_AT_ONCE // max(plain.m + plain.n, 1)
    for start in range(0, len(columns), width):
        some = columns[start : start + width]
        r, x = request.b[some].T, collector.x[some].T
        if x.any():
            images = times(plain.plain, x.astype(plain.plain.dtype), Deadline())
            r = r - images * np.ldexp(1.0, plain.plain_exponent)
        collector.residual_norm[some] = safe_norms(
            r if is_counted is None else r * is_counted[some].T
        )
    for k in columns.tolist() if request.history else ():
        collector.record(k, 0, collector.x[k], collector.residual_norm[k])
    if collector.is_stopped:
        collector.store(columns, Status.STOPPED, Plan(), "The callback stopped the run.")
        return False
    collector.store(columns, Status.MAX_TIME, Plan(), "Reached max_time before it began. Raise it.")
    return bool(len(columns))
