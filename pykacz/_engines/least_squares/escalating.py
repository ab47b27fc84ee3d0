"""Conjugate gradients that turn to a preconditioner when the work ahead exceeds what it costs."""

import math
from typing import NamedTuple

from ..._kernels.interface.control import Exit
from ..._problem.factors.base import Factor
from ..._problem.factors.costs import rounding_cutoff
from ..._problem.factors.recipes import GRAM_FACTORS, ROW_SAMPLE, Recipe
from ..._problem.system import System
from ..._support import Array
from ..._support.cached import cached_property
from ..base import Engine, Evidence, Goal
from .conjugate import ConjugateEngine
from .early_stopping import is_mostly_noise, may_have_amplified_noise
from .forecast import LEAST_ITERATIONS, NEGLIGIBLE_SECONDS, SHORT_RUN, Forecast, Progress
from .least_norm import LeastNorm
from .phases import Phased
from .regularised import Regularised
from .when_to_factor import SMALL_SECONDS, Candidates, least_factor_seconds

# A small problem's factor costs no more than a proof, and gives x all the digits that there are.
# It finishes a least-squares or very tight solve if its condition number is above this.
_WORTH_FINISHING, _VERY_TIGHT, _ITERATIONS_TO_FINISH = 100, 1e-11, 8


class _NeededBefore(NamedTuple):
    """An earlier call on this problem needed that factor, at that tolerance."""

    recipe: Recipe
    tolerance: float
    call: object


class Escalating(Phased):
    """An exact factor starts again from x0, so that its answer does not depend on when it came."""

    def __init__(self, system: System, goal: Goal, x: Array, spent: float = 0.0) -> None:
        self._system, self._problem, self._goal = system, system.problem, goal
        self._plain = ConjugateEngine(system, goal, x)
        super().__init__(self._plain)
        self._factor: Factor | None = None
        self._recipe: Recipe | None = None
        self._proof: Factor | None = None
        self._spent, self._done, self._plain_done = spent, 0, 0
        self._needs_proof = self._needs_least_norm = self._has_regularised = False
        self._follow(self._plain)
        if spent == math.inf:
            self._forecast.next_review = 0

    @cached_property
    def _candidates(self) -> Candidates:
        return Candidates(self._system)

    def _follow(self, engine: ConjugateEngine) -> None:
        self._enter(engine)
        self._iterating, self._in_phase = engine, 0
        self._forecast = Forecast(engine.residual_norm, engine.step_seconds, engine is self._plain)

    def next_leg(self, count: int) -> tuple[Engine, int]:
        if self._phase is not self._iterating:
            return super().next_leg(count)
        if self._in_phase >= self._forecast.next_review:
            self._review()
        return super().next_leg(min(count, self._forecast.next_review - self._in_phase))

    def end_leg(self, done: int, reason: Exit) -> Exit:
        reason = super().end_leg(done, reason)
        if self._phase is not self._iterating:
            self._done += done
            if reason != Exit.EXHAUSTED:
                return reason
            self._return_to_factor()
            return Exit.RUNNING
        self._in_phase, self._done = self._in_phase + done, self._done + done
        self._spent += done * self._phase.step_seconds
        self.is_provisional = self._needs_least_norm
        return Exit.RUNNING if reason and self._goes_on_after(reason) else reason

    @property
    def _is_finite(self) -> bool:
        """If not, A has a NaN or entries out of range, and the driver will look into it."""
        return self._plain.gradient_norm < math.inf

    def _review(self) -> None:
        self._forecast.schedule_after(self._in_phase)
        if not self._is_finite:
            return
        needed = self._problem.work.get(_NeededBefore)
        if (
            needed
            and needed.call is not self._system.deadline
            and self._goal.tolerance <= needed.tolerance
            and not self._recipe
            and self._turn_to(needed.recipe)
        ):
            return
        if not self._in_phase and (columns := self._candidates.unit_columns_first()):
            self._spent = 0.0
            self._precondition(columns, self.solution())
            self._needs_least_norm = False
            return
        ahead = self._seconds_ahead()
        if not ahead or self._turn_to_factor(self._spent, ahead):
            return
        if not self._factor and (columns := self._candidates.unit_columns(ahead)):
            self._precondition(columns, self.solution())

    def _seconds_ahead(self) -> float:
        """Without a factor, a least-squares answer needs a sample of rows or a tiny slope.

        Returns 0 if the work is too little to think about.
        """
        if not self._in_phase:
            return math.inf
        problem, step = self._problem, self._phase.step_seconds
        residual, tolerance = self._goal.residual, self._goal.tolerance
        proving = min(tolerance, rounding_cutoff(problem) / 20) if tolerance < 1e-4 else tolerance
        now = Progress(self._in_phase, self._iterating.residual_norm, self._iterating.slope)
        near, far = self._forecast.iterations_left(
            now, residual, (tolerance, proving), self._goal.thresholds.decrease
        )
        if self._needs_proof:
            return far * step
        if self._in_phase + near < SHORT_RUN or self._spent + far * step < NEGLIGIBLE_SECONDS:
            return 0.0
        return min(far * step, near * step + ROW_SAMPLE.seconds(problem))

    def _turn_to_factor(self, spent: float, ahead: float) -> bool:
        while recipe := self._candidates.worth_making(spent, ahead):
            if self._turn_to(recipe):
                return True
            spent = math.inf if recipe.analysed_cost is None else spent  # so A is ill-conditioned
        return False

    def _turn_to(self, recipe: Recipe) -> bool:
        if not (factor := self._candidates.take(recipe)):
            return False
        is_first = not self._recipe
        x = self._system.start() if is_first or self._needs_least_norm else self.solution()
        self._recipe, self._plain_done = recipe, self._plain_done or self._done
        self._precondition(factor, factor.start(self._system, x))
        return True

    def _precondition(self, factor: Factor, x: Array) -> None:
        if not self._factor:
            self._matrix_norm = self._iterating.matrix_norm
        goal, thresholds = self._goal, self._goal.thresholds
        if factor.is_exact:
            thresholds = thresholds._replace(decrease=math.inf)
        if factor.is_exact and self._is_small:
            residual = 0.0 if goal.tolerance < _VERY_TIGHT else thresholds.residual
            thresholds = thresholds._replace(
                residual=min(residual, thresholds.residual), slope=1e-13
            )
        self._factor, self._needs_least_norm = factor, not factor.keeps_row_space
        goal = goal._replace(thresholds=thresholds)
        self._follow(ConjugateEngine(self._system, goal, x, factor, self._matrix_norm))

    @cached_property
    def _is_small(self) -> bool:
        problem = self._problem
        return (
            problem.pass_seconds < SMALL_SECONDS and least_factor_seconds(problem) < SMALL_SECONDS
        )

    def _goes_on_after(self, reason: Exit) -> bool:
        """Whether there is more to do, though x may pass the stopping test."""
        if not self._is_finite:
            return False
        if not self._factor:
            is_fit = reason == Exit.TARGET and self._goal.tolerance >= _VERY_TIGHT
            has_room = self._goal.maxiter - self._done >= _ITERATIONS_TO_FINISH
            return not is_fit and has_room and self._is_small and self._finish_small()
        if self._needs_least_norm:
            self._enter(LeastNorm(self._system, self._goal, self.solution(), self._factor))
            return True
        if self._regularise():
            return True
        if self._recipe and not self._has_regularised:
            needed = _NeededBefore(self._recipe, self._goal.tolerance, self._system.deadline)
            self._problem.work.setdefault(_NeededBefore, needed)
        return False

    def _finish_small(self) -> bool:
        while self._candidates.cheapest()[1] < math.inf:
            recipe = self._candidates.cheapest()[0]
            factor = recipe.factor(self._system)
            if factor and self._problem.group.share(None, factor.condition)[0] < _WORTH_FINISHING:
                self._proof = factor
                return False
            if self._turn_to(recipe):
                return True
        return False

    def _regularise(self) -> bool:
        """If a factor may have met the residual test with noise, go back to before it."""
        plain, residual = self._plain, self._iterating.residual_norm
        if not self._recipe or self._has_regularised:
            return False
        earlier = plain.solution(), plain.residual_norm
        if not may_have_amplified_noise(
            self._system, self._goal, self.solution(), residual, *earlier
        ):
            return False
        recipe = self._recipe
        if recipe not in GRAM_FACTORS:
            recipe = Candidates(self._system).cheapest_analysed(GRAM_FACTORS)
        self._has_regularised = True
        self._enter(Regularised(self._system, self._goal, plain, self._plain_done, recipe))
        return True

    def _return_to_factor(self) -> None:
        assert self._factor
        self._precondition(self._factor, self.solution())
        self._needs_least_norm = self.is_provisional = False

    def best_solution(self) -> Array:
        """An image that is not the answer is of more use without the noise that a factor adds."""
        x, plain = self.solution(), self._plain.solution()
        return plain if self._recipe and is_mostly_noise(self._problem, x, plain) else x

    def evidence(self) -> Evidence | None:
        evidence = super().evidence()
        return evidence._replace(factor=evidence.factor or self._proof) if evidence else None

    def tighten(self, reason: Exit, ratio: float) -> None:
        super().tighten(reason, ratio)
        self._needs_proof, self._forecast.next_review = True, max(self._in_phase, LEAST_ITERATIONS)

    def escalate(self) -> bool:
        if self._goal.tolerance < self._problem.epsilon and self._factor:
            return False
        if not self._is_finite:
            return False
        if self._turn_to_factor(math.inf, math.inf):
            return True
        # In extreme units rounding blurs the null space, and the fit matters more than the norm.
        unprojected = self._factor and self._factor.unprojected()
        if unprojected and self.best_solution() is self.solution():
            self._precondition(unprojected, self.solution())
            return True
        if self._factor or not (columns := self._candidates.unit_columns(math.inf)):
            return False
        self._precondition(columns, self.solution())
        return True
