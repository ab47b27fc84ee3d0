"""Timing contenders side by side, checking their answers and measuring their memory."""

import contextlib
import ctypes
import dataclasses
import math
import re
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

# Idle BLAS threads spin for about 0.1 s after a call, and slow whoever runs next.
PAUSE_SECONDS = 0.13
ROUNDS = 3
BURST_SECONDS = 0.05
SLOW_SECONDS = 1.5


@dataclasses.dataclass
class Contender:
    """`run()` returns x, or something with an attribute `x`.

    A slow contender whose steps are all alike gives `brief`, a few of them, for the warm-up and
    the memory run.
    """

    name: str
    run: Callable[[], Any]
    brief: Callable[[], Any] | None = None
    blas_threads: int | None = None


@dataclasses.dataclass
class Measurement:
    """`seconds` is NaN if an answer was wrong, so that no ratio can rest on it."""

    seconds: float = math.inf
    answer: Any = None
    memory: int | None = None


@dataclasses.dataclass
class Bench:
    """The options of a run, and the wrong answers that it has met."""

    quick: bool = False
    only: str = ""
    matrices: Path | None = None
    failures: list[str] = dataclasses.field(default_factory=list)

    def size(self, full):
        return max(1, full // 10) if self.quick else full

    def wants(self, name):
        return self.only.lower().replace("x", "×") in name.lower().replace("x", "×")

    def compare(self, name, is_right, contenders, memory=False):
        """A Measurement for each contender: the best time of rounds in which they take turns."""
        print(f"  {name}", file=sys.stderr, flush=True)
        results = [Measurement() for _ in contenders]
        for round_ in range(1 if self.quick else ROUNDS):
            for contender, result in zip(contenders, results, strict=True):
                if round_ and not result.seconds < SLOW_SECONDS:
                    continue
                with _blas_threads(contender.blas_threads):
                    self._take_turn(contender, result, is_first=not round_, memory=memory)
                if not is_right(getattr(result.answer, "x", result.answer)):
                    result.seconds = math.nan
                    self.failures.append(f"{contender.name} on {name}")
        return results

    def _take_turn(self, contender, result, is_first, memory):
        if is_first:
            warm_up = contender.brief or contender.run
            if memory:
                result.memory = peak_memory(warm_up)
            else:
                warm_up()
        if not self.quick:
            time.sleep(PAUSE_SECONDS)
        end = time.perf_counter() + (0 if self.quick else BURST_SECONDS)
        while True:
            began = time.perf_counter()
            result.answer = contender.run()
            now = time.perf_counter()
            result.seconds = min(result.seconds, now - began)
            if now >= end:
                return


def _blas_threads(count):
    return threadpool_limits(count) if count else contextlib.nullcontext()


def peak_memory(run):
    """The most bytes that `run()` holds at once, beyond what was held before.

    tracemalloc misses what C code allocates for itself, and the resident size misses pages that
    are never touched, so this is the larger of the two.
    """
    before = _reset_resident_peak()
    tracemalloc.start()
    try:
        run()
        traced = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    return traced if before is None else max(traced, _resident_peak() - before)


def _reset_resident_peak():
    """The resident size, or None where its peak cannot be reset."""
    if sys.platform != "linux":
        return None
    try:
        # Freed memory that the allocator kept would be used again unseen.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (AttributeError, OSError):
        return None
    return _resident_peak()


def _resident_peak():
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
