"""Conjugate gradients on a small system, without setting up a run.

A run takes longer to set up than lsqr takes to solve such a system. This takes the steps that the
run would take, for as long as the run would do nothing else, and answers only if the residual test
is then met. In any other case, bad input included, the run starts afresh.
"""

import math
import time
from typing import Any

import numpy as np
from scipy import sparse

from .._engines.least_squares.conjugate import step_seconds
from .._engines.least_squares.forecast import NEGLIGIBLE_SECONDS, Forecast, Progress
from .._engines.least_squares.when_to_sweep import are_uneven
from .._input.matrix import check_matrix
from .._input.request import Request
from .._input.settings import Settings
from .._kernels.group import ALONE
from .._kernels.interface import Backend
from .._methods import Method
from .._problem.linear_map import LinearMap
from .._problem.magnitudes import is_in_range
from .._problem.problem import Problem
from .._problem.stored_matrix import StoredMatrix
from .._result import Result, Status
from .._support import Array
from .._support.scaling import limits
from .messages import converged
from .outcome import Outcome
from .stopping.conditions import meets, residual_thresholds
from .stopping.criteria import ResidualCriterion
from .wave_size import plan_waves

# With more entries or rows the set-up is the smaller part. A tighter solve may end with a factor.
_MOST_ENTRIES, _TIGHTEST = 2**14, 1e-10
# If ‖r‖² has lately fallen by less than this share, the residual test is unlikely to be met soon.
_LEAST_FALL = 0.1
_TYPES = (np.ndarray, sparse.csr_array, sparse.csr_matrix)


def short_solve(A: Any, b: Any, rtol: Any, settings: Settings, began: float) -> Result | None:
    """For the caller's own arguments, none of which has been checked yet."""
    is_plain = type(A) in _TYPES and type(b) is np.ndarray and A.ndim == 2
    if not (is_plain and b.shape == A.shape[:1] and A.dtype == b.dtype == float):
        return None
    backend, entries = settings.backend, np.size(A if type(A) is np.ndarray else A.data)
    if not (_is_loose(rtol) and backend.IS_NATIVE and 0 < entries <= _MOST_ENTRIES):
        return None
    matrix = StoredMatrix(check_matrix(A, settings), backend, 1)
    if not (_suits(matrix) and (outcome := _outcome(matrix, backend, np.array(b), rtol))):
        return None
    x, status, message, iterations, norm, ran, _ = outcome
    elapsed = time.perf_counter() - began
    return Result(x, True, status, message, iterations, norm, ran, backend.NAME, elapsed, None)


def short_columns(method: Method, problem: Problem, request: Request) -> dict[int, Outcome]:
    """The outcomes of the first columns, up to one that needs a run.

    Such a column ends the attempts on this problem, whose answers are the same either way.
    """
    if not (method._minimises and request.is_plain and _is_loose(request.rtol)):
        return {}
    matrix = problem.matrix
    is_bare = matrix is problem.plain and not (problem.is_damped or problem.exponent)
    if not (is_bare and problem.sweeps_are_fast) or problem.settings.names_preconditioner:
        return {}
    if short_columns in problem.work or not _suits(matrix):
        return {}
    # Columns that share their passes round otherwise than those that run in turn.
    if plan_waves(method, problem, request).size > 1:
        return {}
    outcomes = {}
    for k, b in enumerate(request.b):
        if not (outcome := _outcome(matrix, problem.backend, b, request.rtol)):
            problem.work[short_columns] = False
            break
        outcomes[k] = outcome
    return outcomes


def _is_loose(rtol: Any) -> bool:
    return type(rtol) is float and _TIGHTEST <= rtol < 1


def _suits(matrix: LinearMap) -> bool:
    if not (max(matrix.entries, matrix.m) <= _MOST_ENTRIES and matrix.dtype == float):
        return False
    return is_in_range(sum(matrix.sample), 0, matrix.dtype) and not are_uneven(matrix.sample)


def _outcome(matrix: LinearMap, backend: Backend, b: Array, rtol: float) -> Outcome | None:
    if not is_in_range(b_norm2 := backend.norm2(b), 0, b.dtype):
        return None
    b_norm, x, kernel = math.sqrt(b_norm2), np.zeros(matrix.n), matrix.kernel
    target, epsilon = rtol * b_norm, limits(b.dtype).epsilon
    thresholds = residual_thresholds(b_norm, target, rtol, False, epsilon)
    thresholds = thresholds._replace(slope=math.inf, decrease=_LEAST_FALL)
    steps = backend.ConjugateGradients(kernel, x, b, 0.0, None, True, ALONE)
    steps.restart(True)
    monitor = backend.Monitor(None, -1, False)
    monitor.start(math.inf)
    seconds = step_seconds(matrix.pass_seconds, True, backend)
    forecast = Forecast(b_norm, seconds, True)
    done, reason = steps.advance(forecast.next_review, monitor, thresholds)
    while not reason:
        now = Progress(done, math.sqrt(steps.residual2), steps.slope)
        (left,) = forecast.iterations_left(now, target, (0.0,), 0.0)
        # The run adds up its seconds in pieces, so it may round to just over the limit.
        if not (done + left) * seconds < 0.999 * NEGLIGIBLE_SECONDS:
            return None
        forecast.schedule_after(done)
        more, reason = steps.advance(forecast.next_review - done, monitor, thresholds)
        done += more
    if not math.sqrt(steps.residual2) <= target:
        return None
    kernel.residual(x, b, steps.r)
    norm = math.sqrt(backend.norm2(steps.r))
    if not meets(norm, target, norm):
        return None
    message = converged(ResidualCriterion.label, norm, target)
    return Outcome(x, Status.CONVERGED, message, done, norm, "cgls", False)
