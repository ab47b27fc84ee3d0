"""The public function: it checks the arguments, picks a route, and proves the best solution."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from .._input.arrays import as_numbers
from .._input.labels import Labels
from .._input.loading import check_system_matrix
from .._input.objective import check_objective, check_penalty, nonnegative_values
from .._input.request import Request, check_request
from .._input.settings import Settings
from .._methods import Auto
from .._model.model import Model
from .._model.products import lengths, times
from .._path_result import DampingPath
from .._problem.deadline import Deadline, OutOfTime
from .._problem.problem import Problem
from .._result import ConvergenceWarning, Plan, Result, Stage, Status
from .._support import Array
from .._support.machine import format_bytes
from .._support.scaling import shifted
from .._support.warn import warn_caller
from . import choice, factored
from .choice import Solutions
from .krylov import krylov_path, largest_singular_value
from .solves import path_by_solves, solve_from, with_strength

# A solve for each strength is dear, so that route takes every other one of the default strengths.
_STRIDE_OF_SOLVES = 2
_ENTRIES_AT_ONCE = 2**20


def damping_path(
    A: Any,
    b: Any,
    strengths: Any = None,
    *,
    penalty: Any = None,
    row_weights: Any = None,
    real: bool = False,
    backend: str = "auto",
    workers: int | None = None,
    max_memory: float | None = None,
    rtol: float = 1e-5,
    maxiter: int | None = None,
    max_time: float | None = None,
) -> DampingPath:
    """Solve with ``damp=s``, or ``damp=s*penalty``, for each strength s, and choose the best.

    The choice is made by generalised cross-validation, which needs no estimate of the noise. Up to
    about a thousand unknowns, one factorisation serves all strengths. A larger A or an operator
    takes one Krylov run, or with a penalty a solve for each strength.

    Parameters
    ----------
    A : array_like, sparse or operator, shape (m, n)
    b : array_like, shape (m,)
    strengths : array_like, optional
        Numbers >= 0, in any order. By default up to 50, falling from above the largest singular
        value to where damping no longer matters, or to just beyond the best.
    penalty : array_like of shape (n,), or a matrix or operator with n columns, optional
        L, as `solve` takes it for `damp`. By default the identity.
    row_weights, real, backend, workers, max_memory, rtol, maxiter, max_time
        As in `solve`.

    Returns
    -------
    DampingPath

    Warns
    -----
    ConvergenceWarning
        If a limit has left some strength short of the tolerance.

    Examples
    --------
    >>> path = damping_path([[1, 0], [0, 1], [1, 1]], [1.1, 1.9, 3.2], [0.01, 1, 10])
    >>> path.x.shape, path.best_strength
    ((2, 3), 0.01)
    """
    began = time.perf_counter()
    with np.errstate(all="ignore"):
        settings, labels = Settings(0.0, backend, workers, max_memory), Labels(A, row_weights)
        labels.compare("b", b)
        A = check_system_matrix(A, settings, Auto(), began, max_time)
        if not min(A.shape):
            raise ValueError(f"A must have rows and columns, but its shape is {A.shape}")
        objective = check_objective(A.shape, 0.0, row_weights, real, settings)
        L = None if penalty is None else check_penalty(penalty, A.shape[1], settings, "penalty")
        settings.damp, objective = float(L is None), objective._replace(penalty=L)
        limits = {"rtol": rtol, "maxiter": maxiter, "max_time": max_time}
        request = check_request(A.shape, objective.dtype_with(A.dtype), b, real, **limits)
        if not request.is_vector:
            raise ValueError(
                f"b must have shape ({A.shape[0]},): damping_path takes one right-hand side"
            )
        model = Model(A, objective, settings, request.dtype)
        return _path(model, request, _check_strengths(strengths), began)


def _check_strengths(strengths: Any) -> Array | None:
    if strengths is None:
        return None
    values = np.atleast_1d(as_numbers("strengths", strengths))
    if values.ndim != 1 or not len(values):
        raise ValueError(
            f"strengths must list at least one number, but its shape is {values.shape}"
        )
    return nonnegative_values("strengths", values)


def _path(model: Model, request: Request, given: Array | None, began: float) -> DampingPath:
    deadline, data, penalty = (
        Deadline(began + request.max_time),
        model.undamped().pose(),
        model.pose_penalty(),
    )
    if inexact := data.inexact_adjoint or (penalty and penalty.inexact_adjoint):
        raise ValueError(f"damping_path needs an exact adjoint. {inexact}")
    falling, places = (
        (None, slice(None)) if given is None else np.unique(-given, return_inverse=True)
    )
    try:
        found = _solutions(
            model, request, data, penalty, None if falling is None else -falling, deadline
        )
    except OutOfTime:
        strengths = np.ones(1) if falling is None else -falling
        x, zeros = np.zeros((data.n, len(strengths))), np.zeros(len(strengths))
        found = Solutions(strengths, x, zeros, zeros > 0, "no route", 0)
    strengths, unknowns, converged = found.strengths, found.unknowns, found.converged
    x = found.x.astype(data.dtype)
    converged = converged & np.isfinite(x).all(axis=0)
    x[~np.isfinite(x)] = 0
    b, b_exponent = data.right_hand_side(request.b[0])
    residual_norms = _norms(data, x, shifted(b.astype(np.result_type(b, float)), b_exponent))
    observations = model.observations()
    candidates = np.flatnonzero(converged) if converged.any() else np.arange(len(strengths))
    figures = strengths[candidates], residual_norms[candidates], unknowns[candidates]
    k = int(candidates[choice.choose(*figures, observations)])
    best = _best(model, request, found._replace(x=x, converged=converged), k, began, deadline)
    x[:, k] = best.x
    if not (best.converged and converged.all()):
        warn_caller(best.message, ConvergenceWarning)
    return DampingPath(
        strengths=strengths[places] if given is None else given,
        x=np.ascontiguousarray(x[:, places]),
        residual_norms=residual_norms[places],
        penalty_norms=(_norms(penalty, x, np.zeros(1)) if penalty else lengths(x))[places],
        effective_unknowns=unknowns[places],
        gcv=choice.scores(residual_norms, unknowns, observations)[places],
        converged=converged[places],
        best_index=k if given is None else int(np.argmax(places == k)),
        best=best,
        method=found.method,
        is_estimated=found.method in ("krylov", "solves"),
    )


def _norms(problem: Problem, x: Array, b: Array) -> Array:
    """‖b − Ax‖ for each column of x, in the caller's units. A is the problem's whole matrix."""
    width, norms = 1 + _ENTRIES_AT_ONCE // max(problem.m, 1), []
    for start in range(0, x.shape[1], width):
        part = x[:, start : start + width]
        images = times(problem.matrix, part, Deadline()) if part.any() else 0 * part[:1]
        norms.append(lengths(b[:, None] - images * np.ldexp(1.0, problem.exponent)))
    return np.concatenate(norms)


def _solutions(
    model: Model,
    request: Request,
    data: Problem,
    penalty: Problem | None,
    strengths: Array | None,
    deadline: Deadline,
) -> Solutions:
    """In the caller's units, for falling strengths."""
    # In the units of the problems' matrices, a strength is 2**-exponent times the caller's.
    exponent, is_default = data.exponent - (penalty.exponent if penalty else 0), strengths is None
    b, b_exponent = data.right_hand_side(request.b[0])
    size = math.frexp(float(np.abs(b).max()))[1]
    b, b_exponent = shifted(b, -size), b_exponent + size
    scaled = None if strengths is None else np.ldexp(strengths, -exponent)
    if factored.suits(data, penalty):
        found = factored.factored_path(data, penalty, b, scaled, deadline)
    else:
        is_split = data.rows_per_equation > 1
        probes = choice.probes(model.objective.row_weights, model.A.shape[0], model.dtype, is_split)
        if penalty:
            if strengths is None:
                norms = [largest_singular_value(each, deadline) for each in (data, penalty)]
                # A smoothness penalty is weak on smooth x, so the strengths start higher.
                top = choice.ABOVE_LARGEST**2 * np.ldexp(norms[0] / (norms[1] or 1), exponent)
                strengths = choice.grid(top, top / choice.ITERATIVE_SPAN)[::_STRIDE_OF_SOLVES]
            return path_by_solves(model, request, strengths, is_default, probes, deadline)
        _require_room(data, choice.GRID_SIZE if strengths is None else len(strengths))
        rows, limits = probes.view(data.dtype), (request.rtol, request.maxiter)
        found = krylov_path(data, b, scaled, rows, model.observations(), *limits, deadline)
    x = shifted(np.ascontiguousarray(found.x), b_exponent - data.exponent)
    if strengths is None:
        strengths = np.ldexp(found.strengths, exponent)
    return found._replace(strengths=strengths, x=x)


def _require_room(data: Problem, count: int) -> None:
    """The solutions are the result, and do not count. A direction for each of them does."""
    if not data.settings.allows(needed := count * data.n * data.dtype.itemsize):
        raise ValueError(
            f"{count} strengths need {format_bytes(needed)}, more than max_memory "
            f"({format_bytes(data.settings.max_memory)}): raise it, or give fewer strengths"
        )


def _best(
    model: Model, request: Request, found: Solutions, k: int, began: float, deadline: Deadline
) -> Result:
    """The solver's own stopping test judges the path's x, and improves on it if it fails."""
    strength, seconds = float(found.strengths[k]), time.perf_counter() - began
    result = solve_from(with_strength(model, strength), request, found.x[:, k], deadline)
    count, short = len(found.strengths), np.count_nonzero(~found.converged)
    stage = Stage(found.method, f"it serves all {count} strengths", found.iterations, seconds)
    message = f"{result.message} Cross-validation chose the strength {strength:.4g}."
    if count > 2 and k in (0, count - 1) and strength and not short:
        message += f" No {'weaker' if k else 'stronger'} one was tried."
    status = result.status
    if short:
        is_late = time.perf_counter() >= deadline.moment
        status = Status.MAX_TIME if is_late else status
        message += (
            f" But {short} of the {count} strengths have not converged, and had no part in the "
            f"choice. Raise {'max_time' if is_late else 'maxiter'}, or leave out the weakest."
        )
    return dataclasses.replace(
        result,
        converged=result.converged and status == result.status,
        status=status,
        message=message,
        iterations=found.iterations + result.iterations,
        method=f"{found.method}+{result.method}" if result.iterations else found.method,
        elapsed=time.perf_counter() - began,
        plan=Plan([stage, *result.plan]),
    )
