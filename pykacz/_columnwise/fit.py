"""The entry point for least squares in which each right-hand side has its own row weights."""

import contextlib
import functools
import itertools
import time
from collections.abc import Iterator

import numpy as np

from .._driver.loop import drive_quietly
from .._input.request import Request
from .._methods import Method
from .._model.columns import Collector, end_unfinished, one_column
from .._model.model import Model
from .._model.products import residual, safe_norms
from .._problem.deadline import Deadline, OutOfTime
from .._result import Plan, Result, Stage
from .._support import Array
from .groups import solve_in_groups


def fit_columns(
    model: Model, method: Method, weights: Array, request: Request, began: float
) -> tuple[Result, bool]:
    """Return the result, and whether it deserves a warning.

    `weights` has a row for each right-hand side. A small system is first solved in groups, by QR.
    Each right-hand side that is left then gets an ordinary solve, one after another. A callback
    sees all of x, with the other right-hand sides as they stand at that time.
    """
    deadline, plain = Deadline(began + request.max_time), model.undamped().pose()
    if plain.inexact_adjoint:
        raise ValueError(
            f"row_weights for each column need an exact adjoint. {plain.inexact_adjoint}"
        )
    is_unwanted = False

    def norm_of(k: int, x: Array) -> float:
        return float(safe_norms(residual(plain, x, request.b[k])[weights[k] > 0]))

    def report(k: int, iterations: Iterator[int], x: Array) -> None:
        """Record x and call back. The inner solve's own history would count the gaps in b."""
        if request.history:
            collector.record(k, next(iterations), x, norm_of(k, x))
        collector.call_back(k, x)

    with Collector(model, method, request, began) as collector:
        for k in range(request.count if request.history else 0):
            collector.record(k, 0, collector.x[k], norm_of(k, collector.x[k]))
        with contextlib.suppress(OutOfTime):
            solve_in_groups(model, method, plain, weights, request, collector, deadline)
        for k in np.flatnonzero(collector.is_stored & bool(request.history)).tolist():
            collector.record(k, 1, collector.x[k], collector.residual_norm[k])
        if collector.is_stored.any() and request.report_every == 1:
            with contextlib.suppress(StopIteration):
                collector.call_back()
        for k in np.flatnonzero(~collector.is_stored).tolist():
            if collector.is_stopped or (now := time.perf_counter()) >= deadline.moment:
                break
            iterations = itertools.count(request.report_every, request.report_every)
            is_watched = request.callback or request.history
            callback = functools.partial(report, k, iterations) if is_watched else None
            own_request = one_column(request, k, callback=callback, max_time=deadline.moment - now)
            problem = model.with_weights(weights[k]).pose()
            result, has_failed = drive_quietly(method, problem, own_request, now)
            is_unwanted |= has_failed
            collector.x[k], collector.residual_norm[k] = result.x, norm_of(k, result.x)
            if result.history:
                collector.record(k, result.iterations, result.x, collector.residual_norm[k])
                collector.rows[k] = result.history.rows
            plan = result.plan or Plan([Stage(result.method, "no iteration was needed", 0, 0.0)])
            collector.store(np.array([k]), result.status, plan, result.message)
        is_unwanted |= end_unfinished(collector, plain, request, weights > 0)
        return collector.result(time.perf_counter() - began), is_unwanted
