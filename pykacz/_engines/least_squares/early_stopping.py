"""Where a caller may count on plain conjugate gradients to fit the signal before the noise."""

import numpy as np

from ..._problem.problem import Problem
from ..base import Goal

_LEAST_PIXELS, _MOST_ROWS_PER_PIXEL, _ROWS_LOOKED_AT = 32, 16, 16
# A larger maxiter is taken for a safety limit, and not for a number of iterations to stop at.
_LONGEST_EARLY_STOP = 1000


def is_like_imaging(problem: Problem) -> bool:
    """A blur or a scan averages, so it has no negative entries, and it is not very tall.

    A matrix whose entries cannot be seen is taken for one.
    """
    if problem.n < _LEAST_PIXELS or problem.total_rows > _MOST_ROWS_PER_PIXEL * problem.n:
        return False
    if not problem.matrix.is_stored:
        return True
    rows = problem.matrix.some_rows(_ROWS_LOOKED_AT)
    values = (rows if isinstance(rows, np.ndarray) else rows.data).real
    is_signed = values.min(initial=0) < -1e-3 * values.max(initial=0)
    return not problem.group.summarise(float(is_signed))[0]


def may_stop_early(problem: Problem, goal: Goal) -> bool:
    is_limited = goal.may_be_stopped or goal.is_fixed_count or goal.maxiter <= _LONGEST_EARLY_STOP
    return goal.stops_at_noise or (is_limited and problem.shared(is_like_imaging))
