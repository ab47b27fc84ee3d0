"""How work that is longer than a slice still heeds `max_time` and Ctrl-C."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Value = TypeVar("Value")

_LONGEST_BLOCKING_SECONDS, _POLL_SECONDS = 0.2, 0.02


class OutOfTime(Exception):
    """The driver ends the run as MAX_TIME, with the x that the engine then has."""


class Deadline:
    def __init__(self, moment: float = math.inf) -> None:
        self.moment = moment  # on `time.perf_counter`

    def check(self) -> None:
        if time.perf_counter() >= self.moment:
            raise OutOfTime

    def wait_for(self, call: Callable[[], Value], seconds: float) -> Value:
        """A library call of that nominal length, which releases the GIL but cannot be stopped.

        A long one runs in a thread, where it finishes unused if the wait is cut short.
        """
        self.check()
        if seconds < _LONGEST_BLOCKING_SECONDS:
            return call()
        pool = ThreadPoolExecutor(1, "pykacz")
        future = pool.submit(call)
        pool.shutdown(wait=False)
        while wait([future], _POLL_SECONDS).not_done:
            self.check()
        return future.result()
