"""The driver's entry point: solves all right-hand sides, and makes one `Result` of them."""

import math
import time

from .._input.request import Request
from .._methods import Method
from .._problem.deadline import Deadline
from .._problem.problem import Problem
from .._result import ConvergenceWarning, Result
from .._support.warn import warn_caller
from .columns import WaveScheduler
from .direct_first import take_direct_route
from .history import Recorder, merge_history
from .outcome import Outcomes
from .progress import ProgressBar
from .wave_size import plan_waves


def drive(method: Method, problem: Problem, request: Request, began: float) -> Result:
    """Solve, and warn if the result falls short. The call began at `perf_counter()` = `began`."""
    result, is_unwanted = drive_quietly(method, problem, request, began)
    if is_unwanted:
        warn_caller(result.message, ConvergenceWarning)
    return result


def drive_quietly(
    method: Method, problem: Problem, request: Request, began: float
) -> tuple[Result, bool]:
    """Solve without warning. Return the result, and whether it deserves a `ConvergenceWarning`.

    If the plan starts with a direct route, all right-hand sides take that route first. Each one
    that is still unsolved then gets a `Run`.
    """
    # MPI processes must all take the same steps, so none may stop by its own clock. For them the
    # deadline is infinite, and they compare the time with max_time together.
    _, seconds = problem.group.batch_limits(min(request.max_time, 1e12), math.inf, 0)
    deadline, waves = Deadline(began + seconds), plan_waves(method, problem, request)
    outcomes = Outcomes(problem, request)
    recorders: dict[int, Recorder] = {}
    bar = ProgressBar(method._name, request.count) if request.progress else None
    try:
        take_direct_route(method, problem, request, outcomes, deadline, waves.memory)
        direct_seconds = time.perf_counter() - began
        if bar:
            bar.show_ended(outcomes.iterations > 0)
        if request.callback or not outcomes.is_complete:
            scheduler = WaveScheduler(
                method, problem, request, outcomes, began, deadline, waves, bar
            )
            scheduler.finish()
            recorders = scheduler.recorders
    except RuntimeError as error:
        # The caller's prox or operator runs inside a generator, where Python replaces a
        # StopIteration with this error. The caller gets back the exception that they raised.
        if isinstance(error.__cause__, StopIteration) and str(error).startswith("generator"):
            raise error.__cause__ from None
        raise
    finally:
        if bar:
            bar.close()
    # Some methods check only a sample of A for NaN and for range, to save a pass. Unless the
    # outcomes show A to be sound, check all of A now, and solve again if that changes the problem.
    is_sound = problem.is_checked or (not outcomes.is_unwanted and outcomes.prove_A_finite())
    if not is_sound and (checked := problem.checked()) is not problem:
        return drive_quietly(method, checked, request, began)
    history = None
    if request.history:
        history = merge_history(recorders, outcomes, problem, request, method, direct_seconds)
    result = outcomes.result(method._name, time.perf_counter() - began, history)
    return result, outcomes.is_unwanted
