"""How work that is longer than a slice still heeds `max_time` and Ctrl-C."""

import math
import time


class OutOfTime(Exception):
    """The driver ends the run as MAX_TIME, with the x that the engine then has."""


class Deadline:
    def __init__(self, moment: float = math.inf) -> None:
        self.moment = moment  # on `time.perf_counter`

    def check(self) -> None:
        if time.perf_counter() >= self.moment:
            raise OutOfTime
