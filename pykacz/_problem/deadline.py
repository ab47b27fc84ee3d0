"""The time limit of a solve, for long work that does not return to the driver meanwhile.

A factorisation, for example, calls `Deadline.check` between its steps. Python also notices Ctrl-C
at those points.
"""

import math
import time


class OutOfTime(Exception):
    """Raised when `max_time` has passed. The run ends as MAX_TIME, with its current x."""


class Deadline:
    """A moment on the clock `time.perf_counter`. The default moment never comes."""

    def __init__(self, moment: float = math.inf) -> None:
        self.moment = moment

    def check(self) -> None:
        if time.perf_counter() >= self.moment:
            raise OutOfTime
