"""Advances the runs of all right-hand sides in step, and makes one `Result` of them."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .._input.request import Request
from .._methods import Method
from .._problem.deadline import Deadline
from .._problem.problem import Problem
from .._problem.system import System
from .._result import ConvergenceWarning, Result, Status
from .._support.scaling import is_zero
from .._support.warn import warn_caller
from .history import NoRecorder, Recorder, merge_history
from .outcome import Outcome, combine, side_by_side
from .progress import ProgressBar
from .run import SLICE_SECONDS, Run

_INTERRUPTIONS = (None, Status.MAX_TIME, Status.STOPPED)


def drive(method: Method, problem: Problem, request: Request, began: float) -> Result:
    outcomes, recorders = _run_all(method, problem, request, began)
    # Only a residual that passed, and that was computed from a nonzero x, vouches for A's entries.
    vouches = any(each.status == Status.CONVERGED and not is_zero(each.x) for each in outcomes)
    vouches |= any(each.status == Status.LEAST_SQUARES and each.iterations > 1 for each in outcomes)
    is_over = all(not each.is_unwanted for each in outcomes)
    if not (vouches and is_over) and (checked := problem.checked()) is not problem:
        return drive(method, checked, request, began)
    history = None
    if request.history:
        kept = [each for each in recorders if isinstance(each, Recorder)]
        history = merge_history(kept, request, method, problem.settings.damp)
    elapsed = time.perf_counter() - began
    result = combine(outcomes, method._name, problem, request, elapsed, history)
    if not is_over:
        warn_caller(result.message, ConvergenceWarning)
    return result


def _run_all(
    method: Method, problem: Problem, request: Request, began: float
) -> tuple[list[Outcome], list[NoRecorder]]:
    bar, pool = ProgressBar(method._name) if request.progress else None, None
    # Processes must take the same steps, so they look at the clock only where they agree on it.
    _, seconds = problem.group.slice_limits(min(request.max_time, 1e12), math.inf, 0)
    deadline = Deadline(began + seconds)
    try:
        if len(request.columns) > 1:
            threads = min(method._column_threads(problem), len(request.columns))
            if threads > 1:
                problem = problem.with_workers(problem.workers // threads)
                pool = ThreadPoolExecutor(threads, "pykacz")
        with np.errstate(all="ignore"):
            systems = [System(problem, column, deadline) for column in request.columns]
            recorders = [
                Recorder(each, request, method._iteration, began)
                if request.history
                else NoRecorder()
                for each in systems
            ]
            runs = [
                Run(method, system, request, recorder)
                for system, recorder in zip(systems, recorders, strict=True)
            ]
        _iterate(runs, recorders, problem, request, began, deadline, pool.map if pool else map, bar)
    finally:
        if pool:
            deadline.moment = -math.inf  # so that a thread leaves its factor unfinished
            pool.shutdown(cancel_futures=True)
        if bar:
            bar.close()
    return [run.outcome for run in runs if run.outcome], recorders


def _iterate(
    runs: list[Run],
    recorders: list[NoRecorder],
    problem: Problem,
    request: Request,
    began: float,
    deadline: Deadline,
    for_each: Callable[..., Any],
    bar: ProgressBar | None,
) -> None:
    next_call = request.report_every if request.callback else math.inf

    def advance(run: Run) -> None:
        if (left := deadline.moment - time.perf_counter()) > 0:
            with np.errstate(all="ignore"):
                run.advance(next_call, min(SLICE_SECONDS, left))

    going = [run for run in runs if not run.outcome]
    while going:
        list(for_each(advance, [run for run in going if run.iteration < next_call]))
        going = [run for run in going if not run.outcome]
        is_late = time.perf_counter() >= began + request.max_time
        interruption, error = Status.MAX_TIME if is_late else None, None
        if request.callback and all(
            run.iteration == next_call for run in going or [max(runs, key=_iterations)]
        ):
            next_call += request.report_every
            try:
                _call_back(runs, recorders, request)
            except StopIteration:
                interruption = Status.STOPPED
            except BaseException as raised:
                error = raised
        if request.callback or request.max_time < math.inf:
            stop = problem.group.agree(_INTERRUPTIONS.index(interruption), error)
            interruption = _INTERRUPTIONS[stop]
        if bar:
            bar.show(min(run.fraction_done() for run in runs), max(map(_iterations, runs)))
        while interruption and going:
            with np.errstate(all="ignore"):
                going.pop().stop(interruption)


def _iterations(run: Run) -> int:
    return run.iteration


def _call_back(runs: list[Run], recorders: list[NoRecorder], request: Request) -> None:
    assert request.callback
    now = time.perf_counter()
    try:
        request.callback(side_by_side([run.current_x() for run in runs], request))
    finally:
        spent = time.perf_counter() - now
        for recorder in recorders:
            recorder.leave_out(spent)
