"""The record of the stages that have run, for `Result.plan` and `Result.method`.

It holds measured times, so no decision may depend on it.
"""

import time

from ..base import StageRecord


class StageLog:
    def __init__(self) -> None:
        self.records: list[StageRecord] = []
        self.method_name = "cgls"  # the stages that have iterated, joined by "+"
        self._current, self._noted_at = 0, time.perf_counter()

    def _lap(self) -> float:
        """The seconds since the last call."""
        earlier, self._noted_at = self._noted_at, time.perf_counter()
        return self._noted_at - earlier

    def begin(self, name: str, reason: str) -> None:
        """Opens the record of a stage. The time since the last entry counts as its set-up."""
        self._current = len(self.records)
        self.records.append(StageRecord(name, reason, 0, self._lap()))

    def note_failure(self, name: str, reason: str) -> None:
        """Records a stage that could not start. The stage before it remains the current one."""
        self.records.append(StageRecord(name, reason, 0, self._lap()))

    def count(self, iterations: int) -> None:
        """Adds iterations, and the time since the last entry, to the current stage."""
        name, reason, earlier, seconds = self.records[self._current]
        now = StageRecord(name, reason, earlier + iterations, seconds + self._lap())
        self.records[self._current] = now
        if iterations and not earlier:
            self.method_name = "+".join({each.name: 0 for each in self.records if each.iterations})
