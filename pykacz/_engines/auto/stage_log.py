"""The record of the stages that have run. It reads the clock, so no decision may read it."""

import time

from ..base import StageRecord


class StageLog:
    def __init__(self) -> None:
        self.records: list[StageRecord] = []
        self.ran = "cgls"  # the names of the stages that have iterated, for `Result.method`
        self._current, self._noted_at = 0, time.perf_counter()

    def _lap(self) -> float:
        earlier, self._noted_at = self._noted_at, time.perf_counter()
        return self._noted_at - earlier

    def begin(self, name: str, reason: str) -> None:
        """The time since the last note has gone into setting this stage up."""
        self._current = len(self.records)
        self.records.append(StageRecord(name, reason, 0, self._lap()))

    def note_failure(self, name: str, reason: str) -> None:
        """The stage before it remains the current one."""
        self.records.append(StageRecord(name, reason, 0, self._lap()))

    def count(self, iterations: int) -> None:
        name, reason, earlier, seconds = self.records[self._current]
        now = StageRecord(name, reason, earlier + iterations, seconds + self._lap())
        self.records[self._current] = now
        if iterations and not earlier:
            self.ran = "+".join({each.name: 0 for each in self.records if each.iterations})
