"""Runs all right-hand sides, and makes one `Result` of them."""

import time

from .._input.request import Request
from .._methods import Method
from .._problem.problem import Problem
from .._result import ConvergenceWarning, Result
from .._support.warn import warn_caller
from .columns import Columns
from .history import Recorder, merge_history
from .outcome import Outcomes
from .progress import ProgressBar
from .shared_factor import settled_columns
from .short_solve import short_columns


def drive(
    method: Method, problem: Problem, request: Request, began: float, tries_short: bool = False
) -> Result:
    outcomes = Outcomes(problem, request)
    settled = short_columns(method, problem, request) if tries_short else {}
    settled = settled or settled_columns(method, problem, request, began)
    for column, outcome in settled.items():
        outcomes.store(column, outcome)
    recorders = {}
    if len(settled) < request.count:
        recorders = _run_pending(method, problem, request, outcomes, began)
    is_sound = problem.is_checked or (not outcomes.is_unwanted and outcomes.prove_A_finite())
    if not is_sound and (checked := problem.checked()) is not problem:
        return drive(method, checked, request, began)
    history = None
    if request.history:
        history = merge_history(recorders, outcomes, request, method, problem.settings.damp)
    result = outcomes.result(method._name, time.perf_counter() - began, history)
    if outcomes.is_unwanted:
        warn_caller(result.message, ConvergenceWarning)
    return result


def _run_pending(
    method: Method, problem: Problem, request: Request, outcomes: Outcomes, began: float
) -> dict[int, Recorder]:
    """Gives an outcome to each column that has none. Returns the records, by column."""
    bar = ProgressBar(method._name, request.count) if request.progress else None
    try:
        columns = Columns(method, problem, request, outcomes, began, bar)
        columns.finish()
    except RuntimeError as error:
        # The caller's prox or operator runs inside a generator, where Python replaces a
        # StopIteration with this error. The caller gets back the exception that they raised.
        if isinstance(error.__cause__, StopIteration) and str(error).startswith("generator"):
            raise error.__cause__ from None
        raise
    finally:
        if bar:
            bar.close()
    return columns.recorders
