"""Sends a solve to the features built on the core, and combines their results.

The features are robust losses, row weights for each right-hand side, and the diagnosis.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._columnwise import fit_columns
from ._diagnosis import check_entries, diagnose, on_bounds, side_by_side
from ._findings import Diagnosis
from ._input.request import Request
from ._methods import Method
from ._model.model import Model
from ._model.products import residual, safe_norms
from ._problem.deadline import Deadline, OutOfTime
from ._problem.problem import Problem
from ._result import ConvergenceWarning, Result
from ._robust import check_loss, fit_robustly, robust_noise
from ._support import Array
from ._support.warn import warn_caller

NO_TIME_TO_DIAGNOSE = "max_time left no time for the diagnosis, so it is None. Raise max_time."


class Extras(NamedTuple):
    """The arguments of `solve` that the core does not handle itself."""

    loss: Any  # as the caller gave it, not yet checked
    diagnose: Any  # likewise
    column_weights: Array | None  # row weights for each right-hand side, shaped as b
    names: tuple[Any, ...] | None  # of A's columns


def solve_with_extras(
    model: Model,
    method: Method,
    request: Request,
    began: float,
    extras: Extras,
    least_squares: Callable[[], tuple[Result, Problem]],
) -> Result:
    """Solve with the loss and weights of `extras`, and add a diagnosis if one is wanted.

    `least_squares` runs the core's own solve. It returns the `Problem` beside the result, so that
    the diagnosis can reuse the problem's factors.
    """
    loss, problem, needs_warning = extras.loss, None, False
    indices = check_entries(extras.diagnose, model.A.shape[1], extras.names)
    weights = (
        None if extras.column_weights is None else np.ascontiguousarray(extras.column_weights.T)
    )
    if not (isinstance(loss, str) and loss == "squares"):
        check_loss(loss, method, request)
        result, needs_warning = fit_robustly(loss, model, method, weights, request, began)
    elif weights is not None:
        result, needs_warning = fit_columns(model, method, weights, request, began)
    else:
        result, problem = least_squares()
    if needs_warning:
        warn_caller(result.message, ConvergenceWarning)
    if indices is None:
        return result
    deadline, diagnosis, message = Deadline(began + request.max_time), None, result.message
    try:
        diagnosis = _diagnosis(model, request, result.x, extras, indices, problem, deadline)
    except OutOfTime:
        message += f" {NO_TIME_TO_DIAGNOSE}"
        if result.converged:  # otherwise there has been a warning already
            warn_caller(NO_TIME_TO_DIAGNOSE, ConvergenceWarning)
    elapsed = time.perf_counter() - began
    return dataclasses.replace(result, message=message, elapsed=elapsed, diagnosis=diagnosis)


def _diagnosis(
    model: Model,
    request: Request,
    x: Array,
    extras: Extras,
    indices: Array,
    problem: Problem | None,
    deadline: Deadline,
) -> Diagnosis:
    problem = problem.checked() if problem else None
    plain, at_bound = problem or model.pose(), on_bounds(x, request.lower, request.upper)

    def noise_of(weights: Array | None, first: int, freedom: Array) -> Array:
        """Estimate the noise in the right-hand sides from number `first` on.

        `freedom` has the degrees of freedom of each.
        """
        noise = np.empty(len(freedom))
        for place, k in enumerate(range(first, first + len(freedom))):
            deadline.check()
            r = residual(plain, x if x.ndim == 1 else x[:, k], request.b[k])
            r = r if weights is None else (r * np.sqrt(weights))[weights > 0]
            if extras.loss == "squares":
                noise[place] = safe_norms(r) / np.sqrt(freedom[place])
            else:
                noise[place] = robust_noise(extras.loss, r, freedom[place])
        return noise

    common: dict[str, Any] = {"indices": indices, "deadline": deadline, "names": extras.names}
    if extras.column_weights is None or not request.count:
        shared = functools.partial(noise_of, model.objective.row_weights, 0)
        return diagnose(model, x, at_bound, shared, problem=problem, **common)
    parts = []
    for k, weights in enumerate(extras.column_weights.T):
        own = functools.partial(noise_of, weights, k)
        parts.append(diagnose(model.with_weights(weights), x[:, k], at_bound[:, k], own, **common))
    return side_by_side(parts)
