"""The public function. It checks the arguments, picks a route, and tests the chosen solution."""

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
from .._model.products import safe_norms, times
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

# A solve for each strength is expensive, so that route takes only every second default strength. A
# larger stride would be quicker, but could miss the best strength by more. No benchmark runs that
# route; tests/judging/test_damping_path.py covers its choice.
_STRIDE_OF_SOLVES = 2
# The residuals of several strengths are computed together, up to this many entries in all. More
# would take more memory, and fewer would take more passes over A. The `judging` benchmark shows it.
_RESIDUAL_ENTRIES_AT_ONCE = 2**20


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
    """Solve a damped least-squares problem for many strengths of damping, and choose the best.

    For each strength s, this finds the x that minimises::

        ||b - Ax||^2 + s^2 ||Lx||^2

    where L is `penalty`, or the identity. That is the x of ``solve(A, b, damp=s)``, or of
    ``solve(A, b, damp=s*penalty)``. The best strength is chosen by generalised cross-validation,
    which needs no estimate of the noise in b.

    Parameters
    ----------
    A : array_like, sparse array or LinearOperator, shape (m, n)
        The matrix, real or complex. An operator needs an `rmatvec` that is the exact adjoint of
        its `matvec`.
    b : array_like, shape (m,)
        One right-hand side.
    strengths : float or array_like of shape (k,), optional
        The strengths s >= 0, in any order. By default there are up to 50, in falling order and
        evenly spaced in log(s). They begin where x is nearly 0. They end where damping no longer
        matters or, on a large problem, a little below the best strength.
    penalty : array_like of shape (n,), or a matrix or operator with n columns, optional
        L. A vector stands for a diagonal matrix, and must not be negative. A matrix of differences
        between neighbouring entries, for example, asks for a smooth x. By default L is the
        identity.
    row_weights : array_like, shape (m,), optional
        A weight w_i >= 0 for each row, so that the first term becomes sum(w_i |b - Ax|_i^2).
    real : bool, default False
        Whether x has to be real, even if A or b is complex.
    backend : {"auto", "compiled", "python"}, default "auto"
        The compiled kernels, or their NumPy versions. "auto" takes the compiled ones if they are
        installed.
    workers : int, optional
        The number of threads. By default it is the number of cores that the process may use, or
        ``OMP_NUM_THREADS`` if that is less.
    max_memory : float, optional
        The bytes that may be allocated beyond A, the vectors and the solutions. By default it is a
        quarter of the available memory.
    rtol : float, default 1e-5
        The relative tolerance of the stopping test, as in `solve`.
    maxiter : int, optional
        A limit on the iterations of the Krylov run, and of each solve. By default it is generous.
    max_time : float, optional
        A limit in seconds for the whole call. By default there is none.

    Returns
    -------
    DampingPath
        It prints as a table. ``path.best_strength`` is the chosen strength, and ``path.best`` is
        the `Result` for it, so ``path.best.x`` is the chosen solution. Column j of ``path.x`` is
        the solution for ``path.strengths[j]``. ``path.residual_norms`` and ``path.penalty_norms``
        make the L-curve, ``path.gcv`` holds the scores, and ``path.converged`` tells which
        strengths have met the tolerance.

    Raises
    ------
    ValueError
        If a shape does not fit, a strength is negative, an operator's adjoint is found to be
        inexact, or a Krylov run for so many strengths does not fit in `max_memory`.

    Warns
    -----
    ConvergenceWarning
        If some strength has not met the tolerance, usually because of `maxiter` or `max_time`.
        Such a strength takes no part in the choice, unless none has converged.

    See Also
    --------
    solve : Solves for one strength, and also takes bounds on x.
    pykacz.plot.l_curve : Draws a path.

    Notes
    -----
    The score of a strength is m ||b - Ax||^2 / (m - t)^2, where t is the trace of the matrix that
    takes b to Ax. It estimates how well the fit would predict a row that was left out, provided
    that the noise is independent from row to row. The least score wins, unless a stronger damping
    has a local minimum that is higher only by chance. With fewer than about 100 noisy rows the
    choice is sometimes too weak, so look at the L-curve too.

    ``path.method`` names the way in which the solutions were found:

    - "eigh", "svd" or "gsvd": one dense factorisation serves all strengths. This is for up to about
      1200 columns or, without a penalty, for few rows. An operator is factorised only if there is a
      penalty.
    - "krylov": one LSQR run serves all strengths. This is for a larger A, or an operator, without a
      penalty.
    - "solves": one solve for each strength. This is for a larger A with a penalty.

    The last two estimate t from random vectors, which are the same in every call.

    Examples
    --------
    >>> path = damping_path([[1, 0], [0, 1], [1, 1]], [1.1, 1.9, 3.2], [0.01, 1, 10])
    >>> path.x.shape, path.best_strength
    ((2, 3), 0.01)
    >>> path.best.x.round(2)
    array([1.17, 1.97])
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
    """The whole path, for the strengths that the caller has `given`, or for the default ones."""
    deadline, data, penalty = (
        Deadline(began + request.max_time),
        model.undamped().pose(),
        model.pose_penalty(),
    )
    if inexact := data.inexact_adjoint or (penalty and penalty.inexact_adjoint):
        raise ValueError(f"damping_path needs an exact adjoint. {inexact}")
    # The routes take distinct strengths in falling order. `negated` holds their negatives, and
    # `places` puts the results back in the caller's order.
    negated, places = (
        (None, slice(None)) if given is None else np.unique(-given, return_inverse=True)
    )
    try:
        found = _solutions(
            model, request, data, penalty, None if negated is None else -negated, deadline
        )
    except OutOfTime:
        strengths = np.ones(1) if negated is None else -negated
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
    k = int(candidates[choice.choose_strength(*figures, observations)])
    best = _best(model, request, found._replace(x=x, converged=converged), k, began, deadline)
    x[:, k] = best.x
    if not (best.converged and converged.all()):
        warn_caller(best.message, ConvergenceWarning)
    return DampingPath(
        strengths=strengths[places] if given is None else given,
        x=np.ascontiguousarray(x[:, places]),
        residual_norms=residual_norms[places],
        penalty_norms=(_norms(penalty, x, np.zeros(1)) if penalty else safe_norms(x))[places],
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
    width, norms = 1 + _RESIDUAL_ENTRIES_AT_ONCE // max(problem.m, 1), []
    for start in range(0, x.shape[1], width):
        part = x[:, start : start + width]
        images = times(problem.matrix, part, Deadline()) if part.any() else 0 * part[:1]
        norms.append(safe_norms(b[:, None] - images * np.ldexp(1.0, problem.exponent)))
    return np.concatenate(norms)


def _solutions(
    model: Model,
    request: Request,
    data: Problem,
    penalty: Problem | None,
    strengths: Array | None,
    deadline: Deadline,
) -> Solutions:
    """Pick a route, and return its solutions in the caller's units.

    `strengths` are in falling order, or None for the default ones.
    """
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
    """Raise unless a Krylov run's search directions, one for each strength, fit in `max_memory`.

    The solutions are the result of the call, and do not count against the limit.
    """
    if not data.settings.allows(needed := count * data.n * data.dtype.itemsize):
        raise ValueError(
            f"{count} strengths need {format_bytes(needed)}, more than max_memory "
            f"({format_bytes(data.settings.max_memory)}): raise it, or give fewer strengths"
        )


def _best(
    model: Model, request: Request, found: Solutions, k: int, began: float, deadline: Deadline
) -> Result:
    """The `Result` for strength k.

    It is a solve that starts from the path's x. So the usual stopping test judges that x, and the
    solver improves it if it fails.
    """
    strength, seconds = float(found.strengths[k]), time.perf_counter() - began
    result = solve_from(with_strength(model, strength), request, found.x[:, k], deadline)
    count, unconverged = len(found.strengths), np.count_nonzero(~found.converged)
    stage = Stage(found.method, f"it serves all {count} strengths", found.iterations, seconds)
    message = f"{result.message} Cross-validation chose the strength {strength:.4g}."
    if count > 2 and k in (0, count - 1) and strength and not unconverged:
        message += f" No {'weaker' if k else 'stronger'} one was tried."
    status = result.status
    if unconverged:
        is_late = time.perf_counter() >= deadline.moment
        status = Status.MAX_TIME if is_late else status
        message += (
            f" But {unconverged} of the {count} strengths have not converged, and had no part in "
            f"the choice. Raise {'max_time' if is_late else 'maxiter'}, or leave out the weakest."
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
