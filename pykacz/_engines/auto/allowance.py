"""Decides when a stage is over.

A review is a point at which the executor pauses the engine and judges its pace. Reviews fall on
fixed iteration counts, so neither the clock nor a callback can change what they decide.
"""

import math

from ..base import Engine
from .pace import Pace
from .plan import PlannedStage

# The `real` benchmark shows these three, on the problems where CGLS comes before a factor.
# In overtime, and while bounds are ignored, each review comes after this many times the iterations
# of the one before. A larger value notices a slow run later. A smaller value spends more on Python.
_GROWTH_BETWEEN_REVIEWS = 1.4
# The whole of the overtime may be this many times `PlannedStage.overtime`. So the first half of
# `overtime` is free, and only then must the predicted end come nearer. A larger value waits longer
# for a run that keeps slowing down. A smaller value abandons runs that are slightly late.
_MOST_OVERTIME_RATIO = 1.5
# The way back to the minimum-norm solution is expected to take this fraction of the iterations of
# the fit. A larger value leaves unit columns for a factor sooner, and a smaller value later.
_SECOND_RUN_FRACTION = 0.5


class Allowance:
    """The iterations that one engine has done and may do. Several stages in a row can add to it."""

    def __init__(self, leaf: Engine, first_estimate: float, reviews_often: bool) -> None:
        self._leaf, self._pace, self._reviews_often = leaf, Pace(first_estimate), reviews_often
        self.done = 0
        # All three count iterations. Overtime begins at `_end`.
        self._end = self._overtime_iterations = self._next_review = 0.0

    @property
    def until_next_review(self) -> float:
        return self._next_review - self.done

    def extend(self, stage: PlannedStage) -> None:
        """Adds the limits of a stage, converted from seconds to iterations of this engine."""
        step_seconds = self._leaf.step_seconds + 1e-9
        length = max(stage.iterations - self.done, stage.seconds / step_seconds, 1)
        self._end = self.done + (math.ceil(length) if length < math.inf else length)
        self._overtime_iterations = stage.overtime / step_seconds
        self._schedule_review()

    def review_after(self, iterations: int) -> None:
        self._next_review = self.done + iterations

    def _schedule_review(self) -> None:
        soon = math.ceil(_GROWTH_BETWEEN_REVIEWS * self.done + 0.5)
        if self.done >= self._end:
            self._next_review = soon
        elif self._reviews_often:
            self._next_review = min(soon, self._end)
        elif 0 < self._overtime_iterations < math.inf and 2 * self.done + 1 < self._end < math.inf:
            self._next_review = self._end // 2  # `Pace` needs a mark halfway
        else:
            self._next_review = self._end

    def is_used_up(self, target: float, relative_gradient: float, has_second_run: bool) -> bool:
        """Makes a review, and returns whether the stage is over.

        The run would converge with its estimate at `target`, or at that `relative_gradient`.
        `has_second_run` says that x must then still be brought back to the minimum-norm solution.
        """
        self._pace.mark(self.done, self._leaf.estimate, self._leaf.relative_gradient)
        self._schedule_review()
        if self.done < self._end:
            return False
        needed = self._pace.iterations_left(target, relative_gradient)
        if has_second_run:
            needed += _SECOND_RUN_FRACTION * (self.done + needed)
        left = _MOST_OVERTIME_RATIO * self._overtime_iterations - (self.done - self._end)
        return not needed < min(self._overtime_iterations, left)
