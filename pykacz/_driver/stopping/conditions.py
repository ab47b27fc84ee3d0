"""The inequalities that the stopping tests are made of, each written once.

The functions take norms, not vectors. A norm is a float for one right-hand side, or an array with
an entry for each right-hand side of a block. The package docstring defines the notation.
"""

import math
from typing import Any

from ..._kernels.interface.least_squares import Thresholds
from ..._support.masks import larger, smaller

# The next two constants decide only when a kernel returns for a check. Smaller values cost
# iterations. Larger values cost checks that fail, and their proofs. The `real` and `auto`
# benchmarks show both.
#
# A square or wide system usually has an exact solution, so a small relative gradient may only mean
# that A is ill-conditioned. The threshold for the relative gradient is multiplied by this factor
# for such a system.
_GRADIENT_FACTOR_IF_NOT_TALL = 1e-3
# The relative gradient can also be small while ‖r‖ is still falling. So the kernel goes on until
# the recent relative decrease of ‖r‖² is below this fraction of the gradient's threshold.
_DECREASE_PER_GRADIENT_THRESHOLD = 0.01

# The next three constants trade safety. tests/driver/stopping/test_verdicts.py and
# test_structured.py cover them.
#
# A residual of up to this many times the rounding error of b − Ax counts as rounding. With a
# smaller value, a consistent system could be reported as having no exact solution. With a larger
# value, faint real noise would be taken for rounding.
_ROUNDING_ERRORS_IN_A_RESIDUAL = 8
# The promise is F(x) ≤ (1 + this·tolerance)·min F. docs/stopping-tests.md gives the value.
_PROMISE_PER_TOLERANCE = 100
# A proof may use only this fraction of the √excess that the promise allows. The remainder is a
# margin for errors in the proof itself. A smaller value costs iterations.
_USABLE_FRACTION_OF_PROMISE = 0.9


def meets(measure: Any, tolerance: Any, residual_norm: Any) -> Any:
    """Whether the measure is within its tolerance, and the residual is finite."""
    return (measure <= tolerance) & (residual_norm < math.inf)


def is_mere_rounding(residual_norm: Any, x_size: Any, b_norm: Any, epsilon: float) -> Any:
    """Whether the rounding errors of computing b − Ax can explain a residual of this norm.

    Those errors are about ε·(`x_size` + ‖b‖). `x_size` is the norm of x on unit columns,
    ‖(‖Aⱼ‖·xⱼ)ⱼ‖, or an upper bound for that norm.
    """
    return residual_norm <= _ROUNDING_ERRORS_IN_A_RESIDUAL * epsilon * (x_size + b_norm)


def is_stationary(
    gradient_norm: Any,
    residual_norm: Any,
    x_norm: Any,
    b_norm: Any,
    matrix_norm: float,
    tolerance: Any,
    epsilon: float,
) -> Any:
    """Whether ‖g‖ ≤ tolerance·‖A‖·‖r‖, which is LSQR's test, or ‖g‖ is as small as rounding allows.

    Rounding even the exact solution to its dtype changes r by about ε·(‖A‖‖x‖ + ‖b‖), and g by ‖A‖
    times as much. A gradient of that size passes too. The allowance for r is capped at
    tolerance·‖b‖, so that a huge x cannot excuse a large gradient.
    """
    rounding = smaller(epsilon * (matrix_norm * x_norm + b_norm), tolerance * b_norm)
    return gradient_norm <= larger(tolerance * residual_norm, rounding) * matrix_norm


def allowed_excess_fraction(tolerance: float) -> float:
    """Return the largest √excess / F(x) that a proof accepts: 0.04 at the default tolerance.

    The promise is F(x) ≤ p·min F, with p = 1 + 100·tolerance. Since min F² = F(x)² − excess, the
    promise holds exactly if √excess ≤ √(1 − 1/p²)·F(x). The result is that factor, less a margin.
    """
    promised_ratio = 1 + _PROMISE_PER_TOLERANCE * min(tolerance, 1)
    return _USABLE_FRACTION_OF_PROMISE * math.sqrt(1 - 1 / promised_ratio**2)


def residual_thresholds(
    b_norm: float, residual_target: float, tolerance: float, may_be_solvable: bool, epsilon: float
) -> Thresholds:
    """Return the thresholds at which a least-squares kernel returns to the driver for a check.

    The kernel returns when ‖r‖ reaches `residual_target`, or when the relative gradient reaches
    `tolerance` and ‖r‖ has stopped falling. The last two thresholds are the levels of ‖r‖ and of
    the relative gradient below which rounding prevents progress. `may_be_solvable` says that the
    shape of A makes an exact solution likely.
    """
    relative_gradient = tolerance * (_GRADIENT_FACTOR_IF_NOT_TALL if may_be_solvable else 1)
    decrease = _DECREASE_PER_GRADIENT_THRESHOLD * relative_gradient
    return Thresholds(
        residual_target, math.inf, relative_gradient, decrease, 0.5 * epsilon * b_norm, 4 * epsilon
    )
