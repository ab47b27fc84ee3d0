"""Runs the stages of a plan on one right-hand side.

The executor starts an engine for each stage, called the leaf, and passes the driver's calls on to
it. The next stage begins when the leaf has used up its allowance, or when the driver finds that
the leaf has stalled. Four things complicate this:

- Bounds are ignored for as long as x stays strictly inside them. When x leaves them, the executor
  makes a new plan, with bounds.
- Sweeps can diverge on noisy data. The x from before them is kept, in case it is the better one.
- Unit columns lead to a solution that need not have the minimum norm. That x is provisional, and a
  `MinimumNorm` leaf corrects it.
- For an ill-posed A, the last plain iterate is kept. It is called the smooth iterate, and a run
  that fails returns it in place of amplified noise.
"""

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
from ..least_squares.minimum_norm import MinimumNorm
from . import routes
from .allowance import Allowance
from .facts import Facts
from .plan import UNSUITABLE, PlannedStage, may_factor, plan
from .routes import ITERATIVE, Handover
from .stage_log import StageLog
from .wishes import Wishes

# An x that is this many times longer than the smooth iterate is mostly amplified noise. A smaller
# ratio would discard good solutions, and a larger one would return noise without a warning.
# tests/engines/least_squares/test_preconditioning.py covers it.
_MOSTLY_NOISE_NORM_RATIO = 100
# A regularising stage goes on past its target while the last few steps have lowered ‖r‖² by more
# than this fraction of what is left, for at most these steps. Going further fits more noise, and
# stopping sooner leaves signal unfitted. tests/engines/auto/test_predictable.py covers both.
_FAST_FALL_FRACTION = 0.5
_MOST_STEPS_PAST_TARGET = 12
# `MinimumNorm` gets this many times the iterations of the fit, before its pace is judged. A
# larger value delays the factor that a large null space needs. A smaller value pays for a factor
# that was not needed. The `real` benchmark runs it, on the fixed effects.
_PROBES_ALLOWED = 6
# With a tolerance below the first value and no cheap proof, a run is expected to go on until its
# relative gradient is the rounding cutoff divided by the second. Both only predict the length of a
# run. Larger values turn to a direct route sooner. The `real` benchmark runs them.
_TOLERANCE_THAT_NEEDS_PROOF = 1e-4
_PROOF_MARGIN_BELOW_CUTOFF = 20

_NOTE_NEARLY_SINGULAR = (
    "x may not have the least norm: A is so nearly singular that shortening x would spoil the fit."
)
_NOTE_AMPLIFIED_NOISE = "A is ill-posed, and x is mostly amplified noise: try stop='noise' or damp."
_NOTE_NULL_SPACE_UNKNOWN = (
    "x may not have the least norm: the null space of A could not be resolved."
)


class Executor(Engine):
    """The engine of `auto`. It takes no iterations itself, and hands each batch to its leaf."""

    _allowance: Allowance

    def __init__(self, system: System, goal: Goal, wishes: Wishes) -> None:
        self._system, self._problem, self._goal, self._wishes = system, system.problem, goal, wishes
        self._facts = Facts(system.problem, system.deadline)
        self._x = system.start()  # of the last leaf that has iterated
        self._leaf: Engine | None = None
        self._matrix_norm, self._iterations = 0.0, 0
        self._is_proving = False  # x has passed its test, and the run goes on only for the proof
        self._before_sweeps: Array | None = None
        self._smooth_iterate: Array | None = None
        self._log, self._note, self._is_past_target = StageLog(), "", False
        self.name = self._log.method_name
        self.step_seconds = routes.CGLS.cost(self._facts, wishes).seconds
        if wishes.has_bounds:
            self.step_seconds = routes.PROJECTED.cost(self._facts, wishes).seconds
        self.target = goal.thresholds.gradient if self._problem.is_damped else goal.residual
        # Bounds that x never touches must change nothing. So they are ignored until x leaves them.
        self._last_inside_bounds: Array | None = None  # None unless bounds are being ignored
        if wishes.has_bounds and self._is_inside(self._x) and may_factor(self._facts, wishes):
            self._last_inside_bounds, wishes = self._x.copy(), wishes._replace(has_bounds=False)
        self._stages = plan(self._facts, wishes)
        self._is_stage_over = True
        self._stage = self._next_stage_or_last()
        # An engine that starts here shares its first passes with the other right-hand sides.
        if self._stage.route.strength == ITERATIVE:
            self._begin(self._stage)

    def next_batch(self, count: int) -> tuple[Engine, int]:
        if self._leaf is None:
            self._begin(self._stage)
        while self._is_stage_over:
            self._begin(self._next_stage_or_last())
        assert self._leaf
        return self._leaf.next_batch(int(min(count, self._allowance.until_next_review)))

    def end_batch(self, done: int, reason: Exit) -> Exit:
        leaf = self._leaf
        assert leaf
        reason = leaf.end_batch(done, reason)
        self._x, self._iterations = leaf.solution(), self._iterations + done
        self._allowance.done += done
        self._log.count(done)
        self.name = self._log.method_name
        is_review = self._allowance.until_next_review <= 0
        ignores_bounds = self._last_inside_bounds is not None
        if (reason or is_review) and ignores_bounds and self._has_left_bounds():
            return Exit.RUNNING
        if reason == Exit.EXHAUSTED and self._stage.route is routes.SWEEPS:
            return self._after_sweeps(leaf)
        if reason == Exit.TARGET and self._stage.is_trial:
            # The exact minimum may fit the noise. Go back, and approach it by regularised steps.
            assert self._smooth_iterate is not None
            self._wishes = self._wishes._replace(exact_x_fits=True)
            self._plan_again(self._smooth_iterate)
            return Exit.RUNNING
        if self._is_regularising and reason == Exit.TARGET and self._goes_past_target(leaf):
            return Exit.RUNNING
        if self._is_past_target and is_review:
            return reason or Exit.TARGET
        if reason and isinstance(leaf, MinimumNorm):
            return self._after_minimum_norm(leaf)
        if is_review:
            target = 0 if self._is_proving else leaf.target
            has_second_run = self.is_provisional and not isinstance(leaf, MinimumNorm)
            self._is_stage_over = self._allowance.is_used_up(
                target, self._final_relative_gradient, has_second_run
            )
        return reason

    def _after_sweeps(self, sweeps: Engine) -> Exit:
        """Moves on from sweeps that have stopped gaining, and drops their remaining stages.

        The next leaf starts at once, so that the right-hand sides share its first passes.
        """
        self._stages = (stage for stage in self._stages if stage.route is not routes.SWEEPS)
        self._is_stage_over = True
        if self._iterations < self._goal.maxiter:
            self._begin(self._next_stage_or_last())
        has_converged = self._leaf is not sweeps and self.estimate <= self.target
        return Exit.TARGET if has_converged else Exit.RUNNING

    def _goes_past_target(self, leaf: Engine) -> bool:
        """Lets a regularising leaf go on a little past its target. Returns False the second time.

        A shifted factor leaves all of r along the smallest singular values, where even a small r
        means a large error in x. While r still falls fast, it is signal and not noise.
        """
        if self._is_past_target:
            return False
        slowed = Thresholds(
            decrease=_FAST_FALL_FRACTION, residual_floor=self._goal.thresholds.residual_floor
        )
        leaf.retarget(self._goal._replace(thresholds=slowed))
        self._is_past_target = True
        self._allowance.review_after(_MOST_STEPS_PAST_TARGET)
        return True

    def _next_stage_or_last(self) -> PlannedStage:
        """The next stage. When the plan has run out, the current stage without a limit."""
        return next(self._stages, None) or self._stage._replace(iterations=math.inf)

    def _begin(self, stage: PlannedStage) -> bool:
        """Begins a stage, and returns whether that has started a new leaf.

        It has not if the stage only gives the current leaf more time, or if its route fails.
        """
        if self._leaf and self._only_extends(stage):
            self._extend(stage)
            return False
        if not self._may_replace_leaf():
            return False
        system, leaf, before_sweeps = self._system, self._leaf, self._before_sweeps
        if leaf:
            self._matrix_norm = max(self._matrix_norm, leaf.matrix_norm)
        # A direct route gets a copy of x, because the original is still needed if the route fails.
        x = self._x if stage.route.strength == ITERATIVE else self._x.copy()
        if stage.route is routes.SWEEPS:
            self._before_sweeps = x.copy()
        elif (stage.relative_damp or stage.is_trial) and self._smooth_iterate is None:
            self._smooth_iterate = self._x.copy()
        handover = Handover(
            system, self._goal, x, self._matrix_norm, stage.relative_damp, stage.sample
        )
        if (leaf := stage.route.start(handover)) is None:
            self._log.note_failure(stage.route.name, UNSUITABLE)
            self._is_stage_over = True
            if self._problem.checked() is not self._problem:
                self._abandon_plan_for_rescaling()
            return False
        if before_sweeps is not None and stage.route is not routes.SWEEPS:
            self._before_sweeps = None
            # Noise in rows of small norm can leave x worse after the sweeps than before them.
            if leaf.estimate < math.inf and leaf.estimate > self._residual_norm(before_sweeps):
                self._x = before_sweeps
                leaf = stage.route.start(handover._replace(x=before_sweeps)) or leaf
        self._stage = stage
        self._set_leaf(leaf, stage.reason)
        needs_no_correction = stage.sample or stage.may_leave_row_space or self._heeds_bounds
        self.is_provisional = bool(
            leaf.factor and not (leaf.factor.keeps_row_space or needs_no_correction)
        )
        return True

    def _only_extends(self, stage: PlannedStage) -> bool:
        """Whether the stage only gives the current leaf more time.

        An iterative stage after a direct one does so too: it goes on with the factor at hand.
        """
        route, current = stage.route, self._stage.route
        if route.strength > ITERATIVE:
            return route is current and stage.relative_damp == self._stage.relative_damp
        return route is current or current.strength > ITERATIVE

    def _may_replace_leaf(self) -> bool:
        """Whether another leaf may start. Not after a NaN, unless sweeps have produced it.

        A leaf that has met a NaN gets no limit. It ends by itself, and the driver then examines A.
        """
        if self._leaf and math.isnan(self._leaf.estimate) and self._before_sweeps is None:
            self._extend(self._stage._replace(iterations=math.inf))
            return False
        return True

    def _abandon_plan_for_rescaling(self) -> None:
        """Replaces the plan by plain iterations, because the entries of A are out of range.

        Once those have failed, the driver rescales A and starts again.
        """
        plain = routes.PROJECTED if self._heeds_bounds else routes.CGLS
        self._stages = iter([PlannedStage(plain, "A has to be rescaled", math.inf)])

    @property
    def _heeds_bounds(self) -> bool:
        return self._wishes.has_bounds and self._last_inside_bounds is None

    def _set_leaf(self, leaf: Engine, reason: str) -> None:
        """Makes `leaf` the current engine, with a new allowance and a new record in the log."""
        self._leaf, self.restarts_at_checks, self._note = leaf, leaf.restarts_at_checks, ""
        self._log.begin(leaf.name, reason)
        first_estimate = leaf.estimate if leaf.estimate < math.inf else self._system.b_norm
        self._allowance = Allowance(
            leaf, first_estimate, reviews_often=self._last_inside_bounds is not None
        )
        self._is_past_target = False
        self._extend(self._stage)

    def _extend(self, stage: PlannedStage) -> None:
        self._allowance.extend(stage)
        self._is_stage_over = False

    @property
    def _final_relative_gradient(self) -> float:
        """The relative gradient at which a least-squares answer is expected to be proven.

        With a factor that is the tolerance. Without one, it has to be near the rounding level.
        """
        tolerance, stage = self._goal.tolerance, self._stage
        has_proof = stage.sample or stage.route.strength > ITERATIVE or self._facts.has_cheap_proof
        if tolerance < _TOLERANCE_THAT_NEEDS_PROOF and (self._is_proving or not has_proof):
            return min(tolerance, rounding_cutoff(self._problem) / _PROOF_MARGIN_BELOW_CUTOFF)
        return tolerance

    def _is_inside(self, x: Array) -> bool:
        return bool((self._system.lower < x).all() and (x < self._system.upper).all())

    def _has_left_bounds(self) -> bool:
        """Whether x has left the ignored bounds. If so, plans again from the last x inside them."""
        assert self._last_inside_bounds is not None
        if self._is_inside(self._x):
            self._last_inside_bounds[:] = self._x
            return False
        self._plan_again(self._last_inside_bounds)
        return True

    def _plan_again(self, x: Array) -> None:
        """Starts again from x with a new plan. That plan heeds any bounds."""
        self._x = x
        self._last_inside_bounds = self._before_sweeps = self._smooth_iterate = None
        self._stages, self._leaf = plan(self._facts, self._wishes), None
        self._stage, self.is_provisional = next(self._stages), False
        self._is_stage_over = True

    def _residual_norm(self, x: Array) -> float:
        return self._system.b_norm if is_zero(x) else self._system.residual_norm(x)

    def finish(self) -> None:
        """Starts to remove the part of x in the null space, which unit columns may have left."""
        assert self._leaf
        if isinstance(self._leaf, MinimumNorm):
            return
        leaf, self._is_proving = MinimumNorm(self._system, self._goal, self._leaf), False
        # Each probe takes about as long as the fit did. The pace of one says nothing of the next.
        iterations = _PROBES_ALLOWED * self._allowance.done
        self._set_leaf(leaf, "scaled columns may have left a part of x in the null space")
        self._extend(self._stage._replace(iterations=iterations))

    def _after_minimum_norm(self, leaf: MinimumNorm) -> Exit:
        """Ends the run, unless the null space was not resolved and a stronger stage is left."""
        if not leaf.has_succeeded and self._begin_stronger_stage():
            return Exit.RUNNING
        self.is_provisional = False
        self._note = "" if leaf.has_succeeded else _NOTE_NULL_SPACE_UNKNOWN
        return Exit.EXHAUSTED

    def _begin_stronger_stage(self, only_if_cheap: bool = False) -> bool:
        """Skips to the next stage that starts a new leaf, and returns whether there was one.

        With `only_if_cheap`, it gives up at a stage that only iterates. The plan puts such a stage
        before each expensive route. After giving up, the current leaf goes on without a limit.
        """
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
        if self._goal.tolerance < self._problem.epsilon and self._stage.route.strength > ITERATIVE:
            return False  # no other factor can meet a tolerance below the precision
        if self._begin_stronger_stage(only_if_cheap=leaf.has_all_digits and not needs_proof):
            return True
        if self.is_provisional:
            self.finish()
            return True
        # The last resort is to give up the minimum norm for the sake of the fit.
        unprojected = leaf.factor and leaf.factor.unprojected()
        if not unprojected or self._is_tolerance_too_tight_for_image():
            return False
        leaf = DirectEngine(self._system, self._goal, unprojected, self._matrix_norm)
        self._set_leaf(leaf, "removing the null space has spoilt the fit")
        self._note = _NOTE_NEARLY_SINGULAR
        return True

    def retarget(self, goal: Goal) -> None:
        self._goal = goal
        self.target = goal.thresholds.gradient if self._problem.is_damped else goal.residual
        if self._leaf:
            self._leaf.retarget(goal)

    def _skip_regularised_stages(self, reason: Exit) -> None:
        """Drops the regularising stages if the leaf has come to a minimum.

        No x meets the residual test then, so the answer is the exact least-squares solution.
        """
        if reason in (Exit.STATIONARY, Exit.EXHAUSTED) and self._is_regularising:
            self._stages = (stage for stage in self._stages if not stage.relative_damp)
            self._is_stage_over = True

    @property
    def _is_regularising(self) -> bool:
        """Whether the leaf is CGLS with a shifted factor."""
        return bool(self._stage.relative_damp) and not self._heeds_bounds

    def resume(self, reason: Exit, ratio: float) -> None:
        leaf = self._leaf
        if isinstance(leaf, MinimumNorm) and not self.is_provisional:
            # Removing the part in the null space has raised ‖r‖ a little. A few steps undo that.
            note, norm = self._note, self._matrix_norm
            steps = ConjugateEngine(self._system, self._goal, self._x, leaf.factor, norm)
            self._set_leaf(steps, "the fit has to be restored")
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
            factor = None  # a proof needs a lower bound for AᴴA, and a shifted factor is above it
        elif stage.sample and not (factor and not factor.is_diagonal):
            factor = stage.sample
        if factor and factor.unprojected() and self._is_tolerance_too_tight_for_image():
            return None
        return evidence._replace(factor=factor, may_factor=stage.may_factor_to_prove)

    def _within_bounds(self, x: Array) -> Array:
        if self._last_inside_bounds is None:
            return x
        return np.clip(x, self._system.lower, self._system.upper)

    def solution(self) -> Array:
        return self._within_bounds(self._x)

    def _is_mostly_noise(self) -> bool:
        if self._smooth_iterate is None:
            return False
        norm = self._problem.norm
        return norm(self._x) > _MOSTLY_NOISE_NORM_RATIO * norm(self._smooth_iterate) > 0

    def _is_tolerance_too_tight_for_image(self) -> bool:
        """Whether x is mostly noise, and the tolerance is below a tenth of the default.

        A blur has singular values all the way down to rounding. Its least residual depends on where
        they are cut off, by far more than a tight tolerance allows. Such a run is left to stall,
        and returns its smooth iterate.
        """
        return self._goal.tolerance < DEFAULT_TOLERANCE / 10 and self._is_mostly_noise()

    def best_solution(self) -> Array:
        x, earlier = self._x, self._before_sweeps
        if earlier is not None and not self._residual_norm(x) <= self._residual_norm(earlier):
            x = earlier
        elif self._smooth_iterate is not None and self._is_mostly_noise():
            x = self._smooth_iterate  # neither is the answer, and this one is a usable image
        return self._within_bounds(x)

    @property
    def estimate(self) -> float:
        return self._leaf.estimate if self._leaf else math.inf

    @property
    def note(self) -> str:  # type: ignore[override]
        if self._is_mostly_noise():
            return f"{self._note} {_NOTE_AMPLIFIED_NOISE}".strip()
        return self._note

    def stages(self) -> list[StageRecord]:
        return self._log.records
