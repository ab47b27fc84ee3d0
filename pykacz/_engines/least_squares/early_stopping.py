"""Where a caller may count on plain conjugate gradients to fit the signal before the noise."""

from typing import Any

import numpy as np

from ..._problem.problem import Problem
from ..._problem.system import System
from ..._support import Array
from ..base import DEFAULT_TOLERANCE, LOOSE_TOLERANCE, Goal

_LEAST_PIXELS, _MOST_ROWS_PER_PIXEL, _ROWS_LOOKED_AT = 32, 16, 16
# A larger maxiter is taken for a safety limit, and not for a number of iterations to stop at.
LONGEST_EARLY_STOP = 1000
# A residual below this share of b shows that b has no noise, and a tolerance below it asks for none
# to be spared.
_NOISE_FREE = 1e-10
_LIKE_UNITS = 5
# No singular value of unit columns above this amplifies noise much.
HARMLESS_SINGULAR_VALUE = 0.1


def may_stand_for_noise(tolerance: Any) -> Any:
    """For a relative tolerance, or an array of them. Each is a quotient, and so is rounded."""
    return tolerance > 1.001 * DEFAULT_TOLERANCE


def stands_for_noise(tolerance: float) -> bool:
    """The projected iteration then soon ends by itself, with a smoother x than any factor's."""
    return tolerance >= 0.999 * LOOSE_TOLERANCE


def is_like_imaging(problem: Problem) -> bool:
    """A blur or a scan averages, so it has no negative entries, and it is not very tall.

    A matrix whose entries cannot be seen is taken for one.
    """
    if not _is_shaped_like_imaging(problem):
        return False
    if not problem.matrix.is_stored:
        return True
    rows = problem.matrix.some_rows(_ROWS_LOOKED_AT)
    values = (rows if isinstance(rows, np.ndarray) else rows.data).real
    is_signed = values.min(initial=0) < -1e-3 * values.max(initial=0)
    return not problem.group.summarise(float(is_signed))[0]


def may_stop_early(problem: Problem, goal: Goal) -> bool:
    is_limited = goal.may_be_stopped or goal.is_fixed_count or goal.maxiter <= LONGEST_EARLY_STOP
    return goal.stops_at_noise or (is_limited and problem.shared(is_like_imaging))


def may_factor(problem: Problem, goal: Goal) -> bool:
    """A fixed count asks for the plain iterates, and so may a run on an image that is cut short."""
    is_cut_short = goal.is_fixed_count or may_stop_early(problem, goal)
    return problem.settings.may_precondition and not is_cut_short


def may_have_amplified_noise(
    system: System, goal: Goal, x: Array, residual: float, plain_x: Array, plain_residual: float
) -> bool:
    """Whether an x that a factor has fitted to b is suspect, beside an earlier, plain iterate."""
    problem, b_norm = system.problem, system.b_norm
    if problem.is_damped or goal.tolerance <= _NOISE_FREE or not _is_shaped_like_imaging(problem):
        return False
    length, plain_length = problem.norm(x), problem.norm(plain_x)
    if residual > goal.residual + 100 * problem.epsilon * problem.rough_frobenius * length:
        return False  # no x passes the residual test, so the least-squares one is wanted
    if problem.total_rows > 1.1 * problem.n and residual <= _NOISE_FREE * b_norm:
        return False
    # A smoothing A has fitted nearly all of b with a part of this x that is clearly shorter.
    has_grown = plain_residual < 0.01 * b_norm and length > 1.1 * plain_length
    has_grown |= plain_residual < 0.1 * b_norm and length > 100 * plain_length
    return (has_grown or problem.shared(is_like_imaging)) and problem.shared(_is_in_like_units)


def is_mostly_noise(problem: Problem, x: Array, plain_x: Array) -> bool:
    is_far_longer = problem.norm(x) > 100 * problem.norm(plain_x) > 0
    return is_far_longer and problem.shared(is_like_imaging) and problem.shared(_is_in_like_units)


def _is_in_like_units(problem: Problem) -> bool:
    """Pixels have one unit, and so have measurements. Other weak directions come from scale."""
    longest_row = problem.norm_lower_bound**2
    mean_row = problem.frobenius**2 / problem.total_rows
    short, long = np.quantile(problem.column_norms[problem.column_norms > 0], [0.25, 0.95])
    is_even = mean_row < _LIKE_UNITS * longest_row < _LIKE_UNITS**3 * mean_row
    return bool(is_even and long < _LIKE_UNITS * short)


def _is_shaped_like_imaging(problem: Problem) -> bool:
    return problem.n >= _LEAST_PIXELS and problem.total_rows <= _MOST_ROWS_PER_PIXEL * problem.n
