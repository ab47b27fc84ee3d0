"""How long the engine of a stage may run, and when it is looked at."""

import math

from ..base import Engine
from .pace import Pace
from .plan import Stage

# In overtime, and while bounds are ignored, a run is looked at each time it has grown so much.
_GROWTH_BETWEEN_LOOKS = 1.4


class Allowance:
    """It counts the iterations of one engine, which several stages in a row may keep going."""

    def __init__(self, leaf: Engine, first_estimate: float, looks_often: bool) -> None:
        self._leaf, self._pace, self._looks_often = leaf, Pace(first_estimate), looks_often
        self.done = 0
        self._end = self._overtime = self._next_look = 0.0

    @property
    def until_next_look(self) -> float:
        return self._next_look - self.done

    def extend(self, stage: Stage) -> None:
        step = self._leaf.step_seconds + 1e-9
        length = max(stage.iterations - self.done, stage.seconds / step, 1)
        self._end = self.done + (math.ceil(length) if length < math.inf else length)
        self._overtime = stage.overtime / step
        self._schedule_look()

    def look_after(self, iterations: int) -> None:
        self._next_look = self.done + iterations

    def _schedule_look(self) -> None:
        soon = math.ceil(_GROWTH_BETWEEN_LOOKS * self.done + 0.5)
        if self.done >= self._end:
            self._next_look = soon
        elif self._looks_often:
            self._next_look = min(soon, self._end)
        elif 0 < self._overtime < math.inf and 2 * self.done + 1 < self._end < math.inf:
            self._next_look = self._end // 2  # the pace is that of the later half
        else:
            self._next_look = self._end

    def is_used_up(self, target: float, slope: float, has_second_run: bool) -> bool:
        """At a look. The run ends at that `target` for its estimate, or at that slope."""
        self._pace.mark(self.done, self._leaf.estimate, self._leaf.slope)
        self._schedule_look()
        if self.done < self._end:
            return False
        needed = self._pace.iterations_left(target, slope)
        if has_second_run:
            needed += (self.done + needed) / 2
        # Half of the overtime may go by before the pace has to promise a nearer end.
        return not needed < min(self._overtime, 1.5 * self._overtime - (self.done - self._end))
