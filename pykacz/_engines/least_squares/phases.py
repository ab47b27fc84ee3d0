"""An engine that hands its work to one engine after another."""

from ..._kernels.interface.control import Exit
from ..._support import Array
from ..base import Engine, Evidence


class Phased(Engine):
    def __init__(self, first: Engine) -> None:
        self._names: dict[str, None] = {}
        self._enter(first)
        self.step_seconds, self.target = first.step_seconds, first.target

    def _enter(self, phase: Engine) -> None:
        self._phase, self.restarts_at_checks = phase, phase.restarts_at_checks

    def next_leg(self, count: int) -> tuple[Engine, int]:
        return self._phase.next_leg(count)

    def end_leg(self, done: int, reason: Exit) -> Exit:
        phase = self._phase
        outcome = phase.end_leg(done, reason)
        self._names.update(dict.fromkeys(phase.name.split("+")))
        self.name, self.is_provisional = "+".join(self._names), phase.is_provisional
        return outcome

    def solution(self) -> Array:
        return self._phase.solution()

    def best_solution(self) -> Array:
        return self._phase.best_solution()

    @property
    def estimate(self) -> float:
        return self._phase.estimate

    def evidence(self) -> Evidence | None:
        return self._phase.evidence()

    def resume(self, reason: Exit, ratio: float) -> None:
        self._phase.resume(reason, ratio)

    def tighten(self, reason: Exit, ratio: float) -> None:
        self._phase.tighten(reason, ratio)

    def escalate(self) -> bool:
        return self._phase.escalate()
