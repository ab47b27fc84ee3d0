"""Whether an iteration that has used up its stage is about to arrive."""

import math
from typing import NamedTuple


class _Mark(NamedTuple):
    """The least values up to that iteration."""

    iteration: int
    estimate: float
    slope: float


class Pace:
    """An iteration arrives when its estimate or its slope is small enough: the sooner counts."""

    def __init__(self, estimate: float) -> None:
        self._marks = [_Mark(0, estimate, 1.0)]

    def mark(self, iteration: int, estimate: float, slope: float) -> None:
        last = self._marks[-1]
        self._marks.append(_Mark(iteration, min(estimate, last.estimate), min(slope, last.slope)))

    def iterations_left(self, estimate: float, slope: float) -> float:
        """To either of those targets, at the rate of the later half of the iterations."""
        now = self._marks[-1]
        then = next(
            each for each in reversed(self._marks) if 2 * each.iteration <= now.iteration + 1
        )
        spans = _spans(then.estimate, now.estimate, estimate), _spans(then.slope, now.slope, slope)
        return max(now.iteration - then.iteration, 1) * min(spans)


def _spans(earlier: float, value: float, target: float) -> float:
    """How many more times the value has to fall by the factor by which it has just fallen."""
    if value <= target:
        return 0.0
    if not (value < earlier < math.inf and target > 0):
        return math.inf
    return math.log(value / target) / math.log(earlier / value)
