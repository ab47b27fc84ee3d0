"""Advances the runs of all right-hand sides in step, and makes one `Result` of them."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .._input.request import Request
from .._methods import Auto, Method
from .._problem.problem import Operator
from .._result import ConvergenceWarning, Result, Status
from .._support import Array
from .._support.warn import warn_caller
from .history import merge_history
from .progress import ProgressBar
from .run import Run

# Kernels come back this often, which is when Python sees Ctrl-C.
_SLICE_SECONDS = 0.05
_LEAST_PASS_SECONDS_FOR_COLUMN_THREADS = 3e-5
_WORST_FIRST = (
    Status.STALLED,
    Status.MAX_TIME,
    Status.MAX_ITER,
    Status.STOPPED,
    Status.LEAST_SQUARES,
    Status.CONVERGED,
)
_INTERRUPTIONS = (None, Status.MAX_TIME, Status.STOPPED)


def drive(method: Method, operator: Operator, request: Request, began: float) -> Result:
    bar, pool = ProgressBar(method._name) if request.progress else None, None
    try:
        if len(request.columns) > 1 and (threads := _column_threads(method, operator, request)) > 1:
            operator = operator.with_workers(operator.workers // threads)
            pool = ThreadPoolExecutor(threads, "pykacz")
        with np.errstate(all="ignore"):
            runs = [Run(method, operator, column, request, began) for column in request.columns]
        _iterate(runs, operator, request, began, pool.map if pool else map, bar)
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
        if bar:
            bar.close()
    result = _result(method, runs, operator, request, began)
    if any(run.is_unwanted for run in runs):
        warn_caller(result.message, ConvergenceWarning)
    return result


def _column_threads(method: Method, operator: Operator, request: Request) -> int:
    """A sweep is serial, so `auto` does better to give each thread a column of its own."""
    if (
        not isinstance(method, Auto)
        or operator.group.size > 1
        or operator.backend.NAME != "compiled"
    ):
        return 1
    if operator.pass_seconds < _LEAST_PASS_SECONDS_FOR_COLUMN_THREADS:
        return 1
    return min(operator.workers, len(request.columns))


def _iterate(
    runs: list[Run],
    operator: Operator,
    request: Request,
    began: float,
    for_each: Callable[..., Any],
    bar: ProgressBar | None,
) -> None:
    deadline, group = began + request.max_time, operator.group
    next_call = request.report_every if request.callback else math.inf

    def advance(run: Run) -> None:
        # Processes must take the same steps, so they look at the clock only where they agree.
        left = math.inf if group.size > 1 else deadline - time.perf_counter()
        if left > 0:
            with np.errstate(all="ignore"):
                run.advance(next_call, min(_SLICE_SECONDS, left))

    going = [run for run in runs if not run.status]
    while going:
        list(for_each(advance, [run for run in going if run.iteration < next_call]))
        going = [run for run in going if not run.status]
        interruption, error = Status.MAX_TIME if time.perf_counter() >= deadline else None, None
        if request.callback and all(
            run.iteration == next_call for run in going or [max(runs, key=_iterations)]
        ):
            next_call += request.report_every
            try:
                _call_back(runs, request)
            except StopIteration:
                interruption = Status.STOPPED
            except BaseException as raised:
                error = raised
        if request.callback or deadline < math.inf:
            interruption = _INTERRUPTIONS[group.agree(_INTERRUPTIONS.index(interruption), error)]
        if bar:
            bar.show(min(run.fraction_done() for run in runs), max(map(_iterations, runs)))
        while interruption and going:
            with np.errstate(all="ignore"):
                going.pop().stop(interruption)


def _iterations(run: Run) -> int:
    return run.iteration


def _call_back(runs: list[Run], request: Request) -> None:
    assert request.callback
    now = time.perf_counter()
    try:
        request.callback(_side_by_side([run.current_x() for run in runs], request))
    finally:
        spent = time.perf_counter() - now
        for run in runs:
            run.clock_origin += spent


def _side_by_side(vectors: list[Array], request: Request) -> Array:
    return vectors[0] if request.is_vector else np.stack(vectors, axis=1)


def _result(
    method: Method, runs: list[Run], operator: Operator, request: Request, began: float
) -> Result:
    if runs:
        worst = min(runs, key=lambda run: _WORST_FIRST.index(run.status))
        x, status, message = _side_by_side([run.x for run in runs], request), worst.status, ""
        if len(runs) > 1:
            alike = sum(run.status == status for run in runs)
            message = f"Column {runs.index(worst)} ({alike} of {len(runs)} ended this way): "
        message += worst.message
    else:
        operator.finish_check()
        x, status = np.empty((operator.n, 0), operator.dtype), Status.CONVERGED
        message = "b has no columns."
    assert status
    history = None
    if request.history:
        records = [run.history() for run in runs]
        has_error = any(column.x_true is not None for column in request.columns)
        figures, rows = [record[0] for record in records], [record[1] for record in records]
        history = merge_history(
            figures, rows, request.is_vector, has_error, method, operator.settings.damp
        )
    norms = [run.residual_norm for run in runs]
    names = [name for run in runs if run.iteration for name in run.method_name.split("+")]
    return Result(
        x=x,
        converged=status in (Status.CONVERGED, Status.LEAST_SQUARES),
        status=status,
        message=message,
        iterations=max(map(_iterations, runs), default=0),
        residual_norm=norms[0] if request.is_vector else np.array(norms),
        method="+".join(dict.fromkeys(names)) or (runs[0].method_name if runs else method._name),
        backend=operator.backend.NAME,
        elapsed=time.perf_counter() - began,
        history=history,
    )
