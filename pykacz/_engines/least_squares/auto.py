"""The default solver: accelerated sweeps where they pay, and otherwise conjugate gradients."""

from ..._kernels.interface.control import Exit, Monitor
from ..._problem.system import System
from ..._support import Array
from ..._support.scaling import is_zero
from ..base import Engine, Evidence, Goal
from ..sweeps.accelerated import AcceleratedSweeps
from .conjugate import ConjugateEngine
from .projected import ProjectedEngine
from .when_to_sweep import TRIAL_GAIN, sweep_plan


def minimiser(system: System, goal: Goal, x: Array) -> Engine:
    """An engine that moves `x` in place to the least objective."""
    return (ConjugateEngine if system.lower is None else ProjectedEngine)(system, goal, x)


class Phased(Engine):
    """An engine that hands its work to one engine after another."""

    def __init__(self, first: Engine) -> None:
        self._names: dict[str, None] = {}
        self._enter(first)
        self.step_seconds, self.target = first.step_seconds, first.target

    def _enter(self, phase: Engine) -> None:
        self._phase, self.restarts_at_checks = phase, phase.restarts_at_checks

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        phase = self._phase
        outcome = phase.advance(count, monitor)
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


def auto_engine(system: System, goal: Goal) -> Engine:
    patience, trial, keeps_result = sweep_plan(system, goal)
    if not patience:
        return minimiser(system, goal, system.start())
    return SweepsFirst(system, goal, patience, trial, keeps_result)


class SweepsFirst(Phased):
    """Perhaps a trial of conjugate gradients, then sweeps while they pay, then the minimiser."""

    def __init__(
        self, system: System, goal: Goal, patience: int, trial: int, keeps_result: bool
    ) -> None:
        self._system, self._goal, self._patience, self._trial_left = system, goal, patience, trial
        self._keeps_result, self._is_sweeping = keeps_result, not trial
        self._before_sweeps: Array | None = None  # if that is not the start
        x = system.start()
        super().__init__(
            minimiser(system, goal, x) if trial else AcceleratedSweeps(system, goal, x, patience)
        )
        self._first_estimate = self.estimate

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        done, reason = super().advance(min(count, self._trial_left or count), monitor)
        if self._trial_left:
            self._trial_left = 0 if reason else self._trial_left - done
            slow = self.estimate > max(self._first_estimate / TRIAL_GAIN, self.target * TRIAL_GAIN)
            if slow and not (reason or self._trial_left):
                x, self._is_sweeping = self.solution(), True
                self._before_sweeps = x.copy()
                self._enter(AcceleratedSweeps(self._system, self._goal, x, self._patience))
        elif reason == Exit.EXHAUSTED and self._is_sweeping:
            self._hand_over()
            return done, Exit.TARGET if self.estimate <= self.target else Exit.RUNNING
        return done, reason

    def _earlier(self) -> tuple[Array, float]:
        system = self._system
        x = system.start() if self._before_sweeps is None else self._before_sweeps
        return x, system.b_norm if is_zero(x) else system.residual_norm(x)

    def _hand_over(self) -> None:
        system, x = self._system, self.solution()
        del self._phase  # and its vectors
        earlier, earlier_residual = self._earlier()
        self._is_sweeping, self._before_sweeps = False, None
        if self._keeps_result:
            self._enter(minimiser(system, self._goal, x))
            # Noise in short rows can carry the sweeps further away than they began.
            if self.estimate <= earlier_residual:
                return
            del self._phase
        self._enter(minimiser(system, self._goal, earlier))

    def best_solution(self) -> Array:
        x = super().best_solution()
        if not self._is_sweeping:
            return x
        earlier, earlier_residual = self._earlier()
        # Noise that the sweeps have magnified in an image hardly shows in its residual.
        gain = 1 if self._keeps_result else TRIAL_GAIN
        return x if gain * self._system.residual_norm(x) <= earlier_residual else earlier
