"""The default solver's first few iterations on a small system, without setting up a run.

A run takes longer to set up than lsqr takes to solve such a system. This takes the steps that the
run would take before its first decision, and answers only if the residual test is then met. In any
other case, bad input included, the run starts afresh.
"""

import math
import time
from typing import Any

import numpy as np
from scipy import sparse

from .._engines.least_squares.when_to_sweep import are_uneven
from .._input.matrix import check_matrix
from .._input.settings import Settings
from .._kernels.group import ALONE
from .._problem.magnitudes import is_in_range
from .._problem.stored_matrix import StoredMatrix
from .._result import Result, Status
from .._support.scaling import limits
from .messages import converged
from .stopping.conditions import meets, residual_thresholds
from .stopping.criteria import ResidualCriterion

# Past so many iterations the set-up is the smaller part. A run decides nothing before then.
_MOST_ENTRIES, _MOST_ITERATIONS, _TIGHTEST = 2**13, 12, 1e-10
_TYPES = (np.ndarray, sparse.csr_array, sparse.csr_matrix)


def short_solve(A: Any, b: Any, rtol: Any, settings: Settings, began: float) -> Result | None:
    is_plain = type(A) in _TYPES and type(b) is np.ndarray and A.ndim == 2
    if not (is_plain and b.shape == A.shape[:1]):
        return None
    if not 0 < np.size(A if type(A) is np.ndarray else A.data) <= _MOST_ENTRIES:
        return None
    if not (type(rtol) is float and _TIGHTEST <= rtol < 1 and A.dtype == b.dtype == float):
        return None
    backend, b = settings.backend, np.array(b)
    if not backend.IS_NATIVE:
        return None
    matrix = StoredMatrix(check_matrix(A, settings), backend, 1)
    b_norm2, dtype = backend.norm2(b), b.dtype
    if not (is_in_range(b_norm2, 0, dtype) and is_in_range(sum(matrix.sample), 0, dtype)):
        return None
    if are_uneven(matrix.sample):
        return None
    b_norm, x, kernel = math.sqrt(b_norm2), np.zeros(matrix.n), matrix.kernel
    thresholds = residual_thresholds(
        b_norm, rtol * b_norm, rtol, matrix.m <= matrix.n, limits(dtype).epsilon
    )
    steps = backend.ConjugateGradients(kernel, x, b, 0.0, None, True, ALONE)
    steps.restart(True)
    monitor = backend.Monitor(None, -1, False)
    monitor.start(math.inf)
    iterations, _ = steps.advance(_MOST_ITERATIONS, monitor, thresholds)
    norm = math.sqrt(kernel.residual(x, b, steps.r))
    if not meets(norm, thresholds.residual, norm):
        return None
    message = converged(ResidualCriterion.label, norm, thresholds.residual)
    elapsed = time.perf_counter() - began
    return Result(
        x, True, Status.CONVERGED, message, iterations, norm, "cgls", backend.NAME, elapsed, None
    )
