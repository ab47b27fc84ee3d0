"""Predicts how many more iterations a run needs, from its recent rate of convergence."""

import math
from typing import NamedTuple


class _Mark(NamedTuple):
    """The least estimate and the least relative gradient that were noted up to an iteration."""

    iteration: int
    estimate: float
    relative_gradient: float


class Pace:
    """The progress of one engine, in its `estimate` and in its relative gradient.

    A run converges as soon as either is small enough. The residual gets there on a consistent
    system, and the relative gradient on an inconsistent one.
    """

    def __init__(self, estimate: float) -> None:
        self._marks = [_Mark(0, estimate, 1.0)]

    def mark(self, iteration: int, estimate: float, relative_gradient: float) -> None:
        """Notes the two measures after that many iterations."""
        last = self._marks[-1]
        least = min(estimate, last.estimate), min(relative_gradient, last.relative_gradient)
        self._marks.append(_Mark(iteration, *least))

    def iterations_left(self, estimate: float, relative_gradient: float) -> float:
        """The iterations until the first of the two measures is down to the given target.

        Each is assumed to keep falling at the rate of the later half of the run so far.
        """
        now = self._marks[-1]
        then = next(
            each for each in reversed(self._marks) if 2 * each.iteration <= now.iteration + 1
        )
        periods = min(
            _periods_left(then.estimate, now.estimate, estimate),
            _periods_left(then.relative_gradient, now.relative_gradient, relative_gradient),
        )
        return max(now.iteration - then.iteration, 1) * periods


def _periods_left(earlier: float, value: float, target: float) -> float:
    """The periods until `target`, if one period has taken a measure from `earlier` to `value`."""
    if value <= target:
        return 0.0
    if not (value < earlier < math.inf and target > 0):
        return math.inf
    return math.log(value / target) / math.log(earlier / value)
