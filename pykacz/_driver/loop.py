"""Runs all right-hand sides, and makes one `Result` of them."""

import time

from .._input.request import Request
from .._methods import Method
from .._problem.problem import Problem
from .._result import ConvergenceWarning, Result, Status
from .._support.lockstep import alone, is_in_lockstep
from .._support.scaling import is_zero
from .._support.warn import warn_caller
from .columns import Columns
from .history import NoRecorder, Recorder, merge_history
from .outcome import Outcome, combine
from .progress import ProgressBar
from .shared_factor import merged, settled_columns, without
from .short_solve import short_columns
from .waves import in_lockstep, in_turn, plan_waves


def drive(
    method: Method, problem: Problem, request: Request, began: float, tries_short: bool = False
) -> Result:
    settled = short_columns(method, problem, request) if tries_short else {}
    settled = settled or settled_columns(method, problem, request, began)
    outcomes, recorders = _run_all(method, problem, without(settled, request), began)
    outcomes = merged(settled, outcomes)
    # Only a residual that passed, and that was computed from a nonzero x, shows that A is finite.
    passed = (Status.CONVERGED, Status.LEAST_SQUARES)
    is_A_sound = any(each.status in passed and not is_zero(each.x) for each in outcomes)
    is_over = all(not each.is_unwanted for each in outcomes)
    if not (is_A_sound and is_over) and (checked := problem.checked()) is not problem:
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
    if not request.columns:
        return [], []
    if is_in_lockstep():  # this solve is part of a caller's function, in another solve
        return alone(lambda: _run_all(method, problem, request, began))
    count, waves = len(request.columns), plan_waves(method, problem, request)
    bar = ProgressBar(method._name, count) if request.progress else None
    try:
        columns = Columns(method, problem, request, began, bar)
        if waves.size == 1:
            columns.finish(waves, in_turn)
        else:
            with in_lockstep(waves, columns.deadline) as together:
                columns.finish(waves, together)
    finally:
        if bar:
            bar.close()
    recorders = [columns.recorders[k] for k in sorted(columns.recorders)]
    return [columns.outcomes[k] for k in range(count)], recorders
