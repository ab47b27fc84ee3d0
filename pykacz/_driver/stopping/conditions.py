"""The conditions that the stopping tests are made of, each written once.

They take norms, either of one right-hand side or as arrays with an entry for each of many.
"""

import math
from typing import Any

from ..._kernels.interface.least_squares import Thresholds
from ..._support.masks import larger, smaller

# A square or wide system that looks inconsistent may only be ill-conditioned, so CG goes further.
_TIGHTER_IF_NOT_TALL = 1e-3
# LSQR's test also passes while the residual of an ill-conditioned system is still falling. A check
# waits until ‖r‖² has lately fallen by less than this share of the tolerance.
_SETTLED = 0.01
# How many times the rounding errors of Ax a residual must be to count as real.
_CLEAR_OF_ROUNDING = 8
# The objective is promised to within this many times the tolerance: 0.1% by default.
_PROMISE_PER_TOLERANCE = 100


def meets(measure: Any, tolerance: Any, residual: Any) -> Any:
    """The measure is within its tolerance, and comes from a finite residual."""
    return (measure <= tolerance) & (residual < math.inf)


def is_mere_rounding(residual: Any, size: Any, b: Any, epsilon: float) -> Any:
    """`size` is the norm of x with each entry times the length of its column, or a bound on it."""
    return residual <= _CLEAR_OF_ROUNDING * epsilon * (size + b)


def is_stationary(
    gradient: Any, residual: Any, x: Any, b: Any, matrix: float, tolerance: Any, epsilon: float
) -> Any:
    """LSQR's test, with what rounding x to its dtype adds to the gradient."""
    rounding = smaller(epsilon * (matrix * x + b), tolerance * b)
    return gradient <= larger(tolerance * residual, rounding) * matrix


def allowed_share(tolerance: float) -> float:
    """The √(F(x)² − min F²), as a share of F(x), that keeps the promise with a margin."""
    return 0.9 * math.sqrt(1 - 1 / (1 + _PROMISE_PER_TOLERANCE * min(tolerance, 1)) ** 2)


def residual_thresholds(
    b: float, residual: float, tolerance: float, may_be_solvable: bool, epsilon: float
) -> Thresholds:
    """Where a kernel should come back: at that residual, or at that relative tolerance's slope."""
    slope = tolerance * (_TIGHTER_IF_NOT_TALL if may_be_solvable else 1)
    return Thresholds(residual, math.inf, slope, _SETTLED * slope, 0.5 * epsilon * b, 4 * epsilon)
