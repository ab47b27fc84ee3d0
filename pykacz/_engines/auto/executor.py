"""Runs the stages of a plan on one right-hand side. A stage that fails hands over to the next."""

import math

import numpy as np

from ..._kernels.interface.control import Exit
from ..._kernels.interface.least_squares import Thresholds
from ..._problem.factors.costs import rounding_cutoff
from ..._problem.system import System
from ..._support import Array
from ..._support.scaling import is_zero
from ..base import DEFAULT_TOLERANCE, Engine, Evidence, Goal, StageRecord
from ..least_squares.conjugate import ConjugateEngine
from ..least_squares.direct import DirectEngine
from ..least_squares.least_norm import LeastNorm
from . import routes
from .allowance import Allowance
from .facts import Facts
from .plan import UNSUITABLE, Stage, may_factor, plan
from .routes import ITERATIVE, Handover
from .stage_log import StageLog
from .wishes import Wishes

# An exact x that is this many times longer than the smooth one is mostly amplified noise.
_MOSTLY_NOISE = 100
# ‖r‖² falls fast if the last few steps have taken off more than this share of what is left.
_FAST_FALL, _MOST_STEPS_PAST_TARGET = 0.5, 12
_PROBES_ALLOWED = 6
_FIT_WINS = (
    "x may not have the least norm: A is so nearly singular that shortening x would spoil the fit."
)
_AMPLIFIED = "A is ill-posed, and x is mostly amplified noise: try stop='noise' or damp."
_NORM_UNKNOWN = "x may not have the least norm: the null space of A could not be resolved."


class Executor(Engine):
    """Each stage has a leaf, an engine that takes the iterations. This class takes none itself."""

    _allowance: Allowance

    def __init__(self, system: System, goal: Goal, wishes: Wishes) -> None:
        self._system, self._problem, self._goal, self._wishes = system, system.problem, goal, wishes
        self._facts = Facts(system.problem, system.deadline)
        self._x = system.start()  # of the last leaf that has iterated
        self._leaf: Engine | None = None
        self._matrix_norm, self._iterations, self._is_proving = 0.0, 0, False
        self._before_sweeps: Array | None = None
        self._smooth: Array | None = None  # an ill-posed A's last plain iterate
        self._log, self._note, self._is_past_target = StageLog(), "", False
        self.name = self._log.ran
        self.step_seconds = routes.CGLS.cost(self._facts, wishes).seconds
        if wishes.has_bounds:
            self.step_seconds = routes.PROJECTED.cost(self._facts, wishes).seconds
        self.target = goal.thresholds.gradient if self._problem.is_damped else goal.residual
        # Bounds that x never reaches must change nothing. So they are ignored until x leaves them.
        self._inside: Array | None = None  # the last x that was seen within the ignored bounds
        if wishes.has_bounds and self._is_inside(self._x) and may_factor(self._facts, wishes):
            self._inside, wishes = self._x.copy(), wishes._replace(has_bounds=False)
        self._stages = plan(self._facts, wishes)
        self._is_stage_over = True
        self._stage = self._next_stage_or_last()
        if self._stage.route.rank == ITERATIVE:  # so that the columns share its first passes
            self._begin(self._stage)

    def next_leg(self, count: int) -> tuple[Engine, int]:
        if self._leaf is None:
            self._begin(self._stage)
        while self._is_stage_over:
            self._begin(self._next_stage_or_last())
        assert self._leaf
        return self._leaf.next_leg(int(min(count, self._allowance.until_next_look)))

    def end_leg(self, done: int, reason: Exit) -> Exit:
        leaf = self._leaf
        assert leaf
        reason = leaf.end_leg(done, reason)
        self._x, self._iterations = leaf.solution(), self._iterations + done
        self._allowance.done += done
        self._log.count(done)
        self.name, is_look = self._log.ran, self._allowance.until_next_look <= 0
        if (reason or is_look) and self._inside is not None and self._has_left_bounds():
            return Exit.RUNNING
        if reason == Exit.EXHAUSTED and self._stage.route is routes.SWEEPS:
            return self._after_sweeps(leaf)
        if reason == Exit.TARGET and self._stage.is_trial:
            assert self._smooth is not None
            self._wishes = self._wishes._replace(exact_x_fits=True)
            self._plan_again(self._smooth)
            return Exit.RUNNING
        if self._is_regularising and reason == Exit.TARGET and self._goes_past_target(leaf):
            return Exit.RUNNING
        if self._is_past_target and is_look:
            return reason or Exit.TARGET
        if reason and isinstance(leaf, LeastNorm):
            return self._after_least_norm(leaf)
        if is_look:
            target = 0 if self._is_proving else leaf.target
            has_second_run = self.is_provisional and not isinstance(leaf, LeastNorm)
            self._is_stage_over = self._allowance.is_used_up(
                target, self._last_slope, has_second_run
            )
        return reason

    def _after_sweeps(self, sweeps: Engine) -> Exit:
        """They have stopped gaining. The next leaf begins now, so that columns share its set-up."""
        self._stages = (stage for stage in self._stages if stage.route is not routes.SWEEPS)
        self._is_stage_over = True
        if self._iterations < self._goal.maxiter:
            self._begin(self._next_stage_or_last())
        has_arrived = self._leaf is not sweeps and self.estimate <= self.target
        return Exit.TARGET if has_arrived else Exit.RUNNING

    def _goes_past_target(self, leaf: Engine) -> bool:
        """A shifted factor leaves all of r in the weakest directions, where it means a large error.

        While r still falls fast it is signal and not noise, so the steps go on until it slows.
        """
        if self._is_past_target:
            return False
        slowed = Thresholds(
            decrease=_FAST_FALL, residual_floor=self._goal.thresholds.residual_floor
        )
        leaf.retarget(self._goal._replace(thresholds=slowed))
        self._is_past_target = True
        self._allowance.look_after(_MOST_STEPS_PAST_TARGET)
        return True

    def _next_stage_or_last(self) -> Stage:
        return next(self._stages, None) or self._stage._replace(iterations=math.inf)

    def _begin(self, stage: Stage) -> bool:
        """Returns whether the stage has a leaf of its own."""
        if self._leaf and self._only_extends(stage):
            self._extend(stage)
            return False
        if not self._is_sound():
            return False
        system, leaf, before_sweeps = self._system, self._leaf, self._before_sweeps
        if leaf:
            self._matrix_norm = max(self._matrix_norm, leaf.matrix_norm)
        # A direct route may fail to arrive, and the x that it started from is then still needed.
        x = self._x if stage.route.rank == ITERATIVE else self._x.copy()
        if stage.route is routes.SWEEPS:
            self._before_sweeps = x.copy()
        elif (stage.reach or stage.is_trial) and self._smooth is None:
            self._smooth = self._x.copy()
        given = Handover(system, self._goal, x, self._matrix_norm, stage.reach, stage.sample)
        if (leaf := stage.route.start(given)) is None:
            self._log.note_failure(stage.route.name, UNSUITABLE)
            self._is_stage_over = True
            if self._problem.checked() is not self._problem:
                self._give_up_on_range()
            return False
        if before_sweeps is not None and stage.route is not routes.SWEEPS:
            self._before_sweeps = None
            # Noise in short rows can carry the sweeps further away than they began.
            if leaf.estimate < math.inf and leaf.estimate > self._residual_norm(before_sweeps):
                self._x = before_sweeps
                leaf = stage.route.start(given._replace(x=before_sweeps)) or leaf
        self._stage = stage
        self._enter(leaf, stage.reason)
        keeps_norm = stage.sample or stage.may_leave_row_space or self._heeds_bounds
        self.is_provisional = bool(leaf.factor and not (leaf.factor.keeps_row_space or keeps_norm))
        return True

    def _only_extends(self, stage: Stage) -> bool:
        """A stage of iterating goes on with the factor that an earlier stage has left, if any."""
        route, current = stage.route, self._stage.route
        if route.rank > ITERATIVE:
            return route is current and stage.reach == self._stage.reach
        return route is current or current.rank > ITERATIVE

    def _is_sound(self) -> bool:
        """A run that has met NaN or an overflow ends by itself, and the driver looks into A."""
        if self._leaf and math.isnan(self._leaf.estimate) and self._before_sweeps is None:
            self._extend(self._stage._replace(iterations=math.inf))
            return False
        return True

    def _give_up_on_range(self) -> None:
        """Entries of A are out of range. Once this run has failed, the driver rescales them."""
        plain = routes.PROJECTED if self._heeds_bounds else routes.CGLS
        self._stages = iter([Stage(plain, "A has to be rescaled", math.inf)])

    @property
    def _heeds_bounds(self) -> bool:
        return self._wishes.has_bounds and self._inside is None

    def _enter(self, leaf: Engine, reason: str) -> None:
        self._leaf, self.restarts_at_checks, self._note = leaf, leaf.restarts_at_checks, ""
        self._log.begin(leaf.name, reason)
        first_estimate = leaf.estimate if leaf.estimate < math.inf else self._system.b_norm
        self._allowance = Allowance(leaf, first_estimate, looks_often=self._inside is not None)
        self._is_past_target = False
        self._extend(self._stage)

    def _extend(self, stage: Stage) -> None:
        self._allowance.extend(stage)
        self._is_stage_over = False

    @property
    def _last_slope(self) -> float:
        """At which a least-squares answer will be proven. With no factor, only a tiny one does."""
        slope, stage = self._goal.tolerance, self._stage
        has_proof = stage.sample or stage.route.rank > ITERATIVE or self._facts.has_cheap_proof
        if slope < 1e-4 and (self._is_proving or not has_proof):
            return min(slope, rounding_cutoff(self._problem) / 20)
        return slope

    def _is_inside(self, x: Array) -> bool:
        return bool((self._system.lower < x).all() and (x < self._system.upper).all())

    def _has_left_bounds(self) -> bool:
        """If so, the plan for bounds takes over from the last x that was within them."""
        assert self._inside is not None
        if self._is_inside(self._x):
            self._inside[:] = self._x
            return False
        self._plan_again(self._inside)
        return True

    def _plan_again(self, x: Array) -> None:
        self._x, self._inside, self._before_sweeps, self._smooth = x, None, None, None
        self._stages, self._leaf = plan(self._facts, self._wishes), None
        self._stage, self.is_provisional = next(self._stages), False
        self._is_stage_over = True

    def _residual_norm(self, x: Array) -> float:
        return self._system.b_norm if is_zero(x) else self._system.residual_norm(x)

    def finish(self) -> None:
        """x fits, but scaled columns have led to it. So its part in the null space is removed."""
        assert self._leaf
        if isinstance(self._leaf, LeastNorm):
            return
        leaf, self._is_proving = LeastNorm(self._system, self._goal, self._leaf), False
        # Each probe takes about as long as the fit did, and its pace says nothing of the next.
        iterations = _PROBES_ALLOWED * self._allowance.done
        self._enter(leaf, "scaled columns may have left a part of x in the null space")
        self._extend(self._stage._replace(iterations=iterations))

    def _after_least_norm(self, leaf: LeastNorm) -> Exit:
        if not leaf.has_succeeded and self._begin_stronger_stage():
            return Exit.RUNNING
        self.is_provisional, self._note = False, "" if leaf.has_succeeded else _NORM_UNKNOWN
        return Exit.EXHAUSTED

    def _begin_stronger_stage(self, only_if_cheap: bool = False) -> bool:
        """The plan puts a stage of iterating before each route that is dear."""
        for stage in self._stages:
            if self._only_extends(stage) or stage.route is routes.SWEEPS:
                if only_if_cheap:
                    break
            elif self._begin(stage):
                return True
        self._extend(self._stage._replace(iterations=math.inf))
        return False

    def escalate(self, needs_proof: bool) -> bool:
        leaf = self._leaf
        assert leaf
        if self._goal.tolerance < self._problem.epsilon and self._stage.route.rank > ITERATIVE:
            return False
        if self._begin_stronger_stage(only_if_cheap=leaf.has_all_digits and not needs_proof):
            return True
        if self.is_provisional:
            self.finish()
            return True
        unprojected = leaf.factor and leaf.factor.unprojected()
        if not unprojected or self._asks_too_much_of_an_image():
            return False
        leaf = DirectEngine(self._system, self._goal, unprojected, self._matrix_norm)
        self._enter(leaf, "removing the null space has spoilt the fit")
        self._note = _FIT_WINS
        return True

    def retarget(self, goal: Goal) -> None:
        self._goal = goal
        self.target = goal.thresholds.gradient if self._problem.is_damped else goal.residual
        if self._leaf:
            self._leaf.retarget(goal)

    def _skip_regularised_stages(self, reason: Exit) -> None:
        """The run is at a minimum, so no x meets the tolerance, and the exact one is wanted."""
        if reason in (Exit.STATIONARY, Exit.EXHAUSTED) and self._is_regularising:
            self._stages = (stage for stage in self._stages if not stage.reach)
            self._is_stage_over = True

    @property
    def _is_regularising(self) -> bool:
        return bool(self._stage.reach) and not self._heeds_bounds

    def resume(self, reason: Exit, ratio: float) -> None:
        leaf = self._leaf
        if isinstance(leaf, LeastNorm) and not self.is_provisional:
            # Removing the null part has cost a little of the fit, which a few steps restore.
            note, norm = self._note, self._matrix_norm
            steps = ConjugateEngine(self._system, self._goal, self._x, leaf.factor, norm)
            self._enter(steps, "the fit has to be restored")
            self._note = note
        elif leaf:
            leaf.resume(reason, ratio)
            self._skip_regularised_stages(reason)

    def tighten(self, reason: Exit, ratio: float) -> None:
        assert self._leaf
        self._leaf.tighten(reason, ratio)
        self._skip_regularised_stages(reason)
        self._is_proving = True

    def evidence(self) -> Evidence | None:
        if not (self._leaf and (evidence := self._leaf.evidence())):
            return None
        stage, factor = self._stage, evidence.factor
        if self._is_regularising:
            factor = None  # with its shift it is above H, and a proof needs a lower bound
        elif stage.sample and not (factor and not factor.is_diagonal):
            factor = stage.sample
        if factor and factor.unprojected() and self._asks_too_much_of_an_image():
            return None
        return evidence._replace(factor=factor, may_factor=stage.may_factor_to_prove)

    def _within_bounds(self, x: Array) -> Array:
        return x if self._inside is None else np.clip(x, self._system.lower, self._system.upper)

    def solution(self) -> Array:
        return self._within_bounds(self._x)

    def _is_mostly_noise(self) -> bool:
        if self._smooth is None:
            return False
        return self._problem.norm(self._x) > _MOSTLY_NOISE * self._problem.norm(self._smooth) > 0

    def _asks_too_much_of_an_image(self) -> bool:
        """A blur has singular values all the way down to rounding.

        Its least residual then depends on where they are cut off, by far more than a tight
        tolerance promises. Such a run stalls, and returns its smooth iterate.
        """
        return self._goal.tolerance < DEFAULT_TOLERANCE / 10 and self._is_mostly_noise()

    def best_solution(self) -> Array:
        x, earlier = self._x, self._before_sweeps
        if earlier is not None and not self._residual_norm(x) <= self._residual_norm(earlier):
            x = earlier
        elif self._smooth is not None and self._is_mostly_noise():
            x = self._smooth  # an image that is not the answer is of more use without the noise
        return self._within_bounds(x)

    @property
    def estimate(self) -> float:
        return self._leaf.estimate if self._leaf else math.inf

    @property
    def note(self) -> str:  # type: ignore[override]
        return f"{self._note} {_AMPLIFIED}".strip() if self._is_mostly_noise() else self._note

    def stages(self) -> list[StageRecord]:
        return self._log.records
