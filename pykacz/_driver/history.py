"""The record of a run, and the `History` of all the right-hand sides."""

from typing import Any

import numpy as np

from .._engines.base import Iteration
from .._methods import Method
from .._problem.system import System
from .._result import History
from .._support import Array


class Recorder:
    def __init__(self, system: System) -> None:
        self._system = system
        self._figures: list[Array] = []  # rows of (iteration, time, residual, error)
        self._rows: list[Array] = []
        self._block_sizes: list[Array] = []

    def add(self, iteration: Any, time: Any, residual: Any, error: Any) -> None:
        """One record or arrays of them, in the system's units."""
        self._figures.append(np.column_stack([iteration, time, residual, error]))

    def add_rows(self, rows: Array, block_sizes: Array) -> None:
        self._rows.append(rows)
        self._block_sizes.append(block_sizes.astype(np.intp))

    def figures(self) -> Array:
        """In the caller's units. Of two records of an iteration, the later one is a true check."""
        figures = np.concatenate(self._figures)
        figures = figures[np.append(figures[1:, 0] > figures[:-1, 0], True)]
        with np.errstate(over="ignore", under="ignore"):
            figures[:, 2] = np.ldexp(figures[:, 2], self._system.b_exponent)
            figures[:, 3] = np.ldexp(figures[:, 3], self._system.x_exponent)
        return figures

    def rows(self, kind: Iteration, iterations: int) -> Any:
        if kind == Iteration.PASS:
            every_row = np.arange(self._system.operator.m)
            every_row.flags.writeable = False
            return [every_row] * iterations
        rows = np.concatenate([np.empty(0, np.intp), *self._rows])
        if kind == Iteration.ROW:
            return rows
        return np.split(rows, np.concatenate(self._block_sizes).cumsum()[:-1]) if iterations else []


def merge_history(
    figures: list[Array],
    rows: list[Any],
    is_vector: bool,
    has_error: bool,
    method: Method,
    damp: float,
) -> History:
    iteration = np.unique(np.concatenate([np.zeros(1), *(own[:, 0] for own in figures)]))
    table = np.zeros((len(iteration), 4, len(figures)))
    for column, own in enumerate(figures):
        table[:, :, column] = own[np.searchsorted(own[:, 0], iteration, "right") - 1]
    residual, error = (table[:, j, 0] if is_vector else table[:, j] for j in (2, 3))
    return History(
        iteration=iteration.astype(np.intp),
        time=np.maximum.accumulate(table[:, 1].max(axis=1, initial=0)),
        residual_norm=residual.copy(),
        error_norm=error.copy() if has_error else None,
        rows=rows[0] if len(rows) == 1 else rows,
        method=method,
        damp=damp,
    )
