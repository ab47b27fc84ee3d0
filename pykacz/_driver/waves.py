"""A wave: the right-hand sides that run at one time, and take each pass over A together."""

import time

from .._engines.base import Iteration
from .._problem.block_products import BlockProducts
from .._problem.deadline import Deadline
from .._problem.gathering import together
from .._problem.passes import Work, alone
from .._result import Status
from .run import SLICE_SECONDS, Run


class Wave:
    """A column on its own, whose kernels take their own passes."""

    def __init__(self, runs: dict[int, Run]) -> None:
        self.runs = runs  # by the numbers of their columns; each is taken out after its end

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
    """Its columns are at the same iteration whenever `advance` returns before the deadline.

    So a pause for a callback or for the clock holds up no column that would have gone ahead, and
    leaves each pass with the same columns.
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
        # An iteration may take more passes in one column than in another. If a watcher can make
        # the columns wait for each other after it, they have to wait without the watcher too.
        count = 1
        if self._kind != Iteration.PASS:
            count += int(seconds / max(1e-8, *(run.step_seconds for run in runs)))
        last = min(until, self.iteration + count)
        together([self._reach(run, last) for run in runs], self._products)

    def _reach(self, run: Run, iteration: float) -> Work[None]:
        while not run.outcome and run.iteration < iteration:
            yield from run.advance(iteration, SLICE_SECONDS)
            if time.perf_counter() >= self._deadline.moment:
                return

    def stop(self, status: Status) -> None:
        together([run.stop(status) for run in self.runs.values()], self._products)
