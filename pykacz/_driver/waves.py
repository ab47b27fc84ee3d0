"""Waves: groups of right-hand sides that run at the same time, and share their passes over A."""

import time

from .._engines.base import Iteration
from .._problem.block_products import BlockProducts
from .._problem.deadline import Deadline
from .._problem.gathering import together
from .._problem.passes import Work, alone
from .._result import Status
from .run import BATCH_SECONDS, Run


class Wave:
    """A wave of a single run, which shares no passes. It is also the base of `SharingWave`."""

    def __init__(self, runs: dict[int, Run]) -> None:
        self.runs = runs  # by the number of the right-hand side; a run is removed once it ends

    @property
    def iteration(self) -> int:
        return min([run.iteration for run in self.runs.values()])

    def advance(self, until: float, seconds: float) -> None:
        """Iterate for about `seconds`, but not past iteration `until`."""
        for run in self.runs.values():
            alone(run.advance(until, seconds))

    def stop(self, status: Status) -> None:
        for run in self.runs.values():
            alone(run.stop(status))


class SharingWave(Wave):
    """A wave of several runs that share their passes.

    All its runs are at the same iteration whenever `advance` returns before the deadline. So a
    pause for a callback or for the clock holds up no run that would otherwise have gone ahead. Each
    pass then serves the same runs with or without the pause, and x has the same bits.
    """

    def __init__(
        self, runs: dict[int, Run], kind: Iteration, products: BlockProducts, deadline: Deadline
    ) -> None:
        super().__init__(runs)
        self._kind, self._products, self._deadline = kind, products, deadline

    def advance(self, until: float, seconds: float) -> None:
        runs = self.runs.values()
        if guides := [run.guide for run in runs if run.guide and not run.guide.outcome]:
            together([self._reach(each, each.iteration + 1) for each in guides], self._products)
            return
        # One iteration may take more passes in one run than in another. A watcher can make the runs
        # wait for each other after any iteration, which changes how their passes are grouped. So
        # such methods wait after every iteration, with or without a watcher.
        count = 1
        if self._kind != Iteration.PASS:
            count += int(seconds / max(1e-8, *(run.step_seconds for run in runs)))
        last = min(until, self.iteration + count)
        together([self._reach(run, last) for run in runs], self._products)

    def _reach(self, run: Run, iteration: float) -> Work[None]:
        """Advance the run until it reaches `iteration`, ends, or meets the deadline."""
        while not run.outcome and run.iteration < iteration:
            yield from run.advance(iteration, BATCH_SECONDS)
            if time.perf_counter() >= self._deadline.moment:
                return

    def stop(self, status: Status) -> None:
        together([run.stop(status) for run in self.runs.values()], self._products)
