"""Timing a run without the one-off costs that a first run pays."""

import time
from collections.abc import Callable
from typing import Protocol, TypeVar

# A run is repeated until there are this many, or this much time has passed. Larger values give
# steadier times, and make `pykacz compare` take longer. No test depends on them.
_MOST_RUNS = 5
_SECONDS_FOR_REPEATS = 0.5


class _Timed(Protocol):
    @property
    def elapsed(self) -> float: ...


Run = TypeVar("Run", bound=_Timed)


def fastest(run: Callable[[], Run]) -> Run:
    """Call `run` one or more times, and return the outcome with the least `elapsed`.

    A quick run is repeated, since the first call also pays for cold caches and new threads.
    """
    began, best = time.perf_counter(), run()
    for _ in range(_MOST_RUNS - 1):
        if time.perf_counter() - began > _SECONDS_FOR_REPEATS:
            break
        best = min(best, run(), key=lambda outcome: outcome.elapsed)
    return best
