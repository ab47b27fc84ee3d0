"""The tests of `criteria` and the proof by a factor, for many right-hand sides within bounds.

Arrays have a row for each right-hand side. No excuse is made for rounding that only a run's last
check would make, so a column that fails here may still pass in a run of its own.
"""

from typing import NamedTuple

import numpy as np

from ..._engines.least_squares.bounded.many_columns import ManyColumns, row_norms
from ..._input.request import Request
from ..._problem.problem import Problem
from ..._support import Array
from ..._support.scaling import safe_exponent
from .conditions import allowed_share, is_mere_rounding, is_stationary, meets

_LEAST_SQUARABLE = 1e-150


class Verdicts(NamedTuple):
    is_converged: Array
    is_least_squares: Array
    residual_norm: Array
    measure: Array  # what the tolerance applies to
    relative: Array  # the tolerance, as a share of what rtol multiplies


def judge_columns(
    problem: Problem,
    request: Request,
    solver: ManyColumns,
    B: Array,
    X: Array,
    bounds: tuple[Array, Array],
) -> Verdicts:
    R, epsilon = solver.residuals(B, X), problem.epsilon
    G = solver.gradients(X, R)
    G[np.where(G < 0, bounds[0] >= X, bounds[1] <= X)] = 0
    b_norm, x_norm, norm, gradient = map(row_norms, (B, X, R, G))
    reference = row_norms(solver.gradients(0 * X, B)) if problem.is_damped else b_norm
    tolerance = np.maximum(request.rtol * reference, request.atol)
    relative = np.where(reference > 0, tolerance / reference, request.rtol)
    objective = np.hypot(norm, problem.damp * x_norm)
    share = allowed_share(max(relative.min(initial=1, where=relative > 0), epsilon))
    is_proven = (solver.excess(G) <= share * objective) & (relative > 0)
    # A column whose squares underflow looks like zero, except in the gradient.
    is_proven &= ~G[:, problem.column_norms < _LEAST_SQUARABLE].any(axis=1)
    is_valid = _is_in_range(problem, B, X, b_norm, norm) & (norm < np.inf)
    if problem.is_damped:
        is_converged = is_valid & meets(gradient, tolerance, norm) & is_proven
        return Verdicts(is_converged, np.zeros_like(is_valid), norm, gradient, relative)
    # Both are lower bounds for ‖A‖₂.
    stretch = np.max((b_norm - norm) / x_norm, initial=0, where=is_valid & (x_norm > 0))
    matrix_norm = max(stretch, problem.column_norms.max())
    is_least = is_stationary(gradient, norm, x_norm, b_norm, matrix_norm, relative, epsilon)
    is_least &= ~is_mere_rounding(norm, row_norms(problem.column_norms * X), b_norm, epsilon)
    is_least &= is_valid & is_proven
    fits = meets(norm, tolerance, norm)
    return Verdicts(is_valid & fits, is_least & ~fits, norm, norm, relative)


def _is_in_range(problem: Problem, B: Array, X: Array, b_norm: Array, norm: Array) -> Array:
    """Of the others, squares may have overflowed or underflowed."""
    limit = 2.0 ** safe_exponent(problem.dtype)
    is_in_range = (1 / limit < b_norm) & (b_norm < limit)
    others = np.flatnonzero(~is_in_range)
    is_x_in_range = ((1 / limit < norm) & (norm < limit))[others] | ~X[others].any(axis=1)
    is_in_range[others] = is_x_in_range & ~B[others].any(axis=1)
    return is_in_range
