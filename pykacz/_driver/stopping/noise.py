"""The test of stop="noise": which iterate is best, and whether later iterates only fit noise.

On noisy data, the iterates first approach the true x and then move away, as they begin to fit the
noise. ‖r‖ falls all along, so it cannot show the turning point. Cross-validation can, by weighing
the fall of ‖r‖ against the degrees of freedom that were used for it.

The freedom of an iterate is the number of measurements less the degrees of freedom that the iterate
has fitted. Those are the trace of the derivative of Ax by b. A twin run estimates the trace. The
twin is the same method on b + s·e, where e holds random signs and s is small. Then

    freedom ≈ measurements − ⟨e, A(x_twin − x)⟩ / s.

The estimate needs no entries of A, and allows for bounds and for prox.

`CrossValidation` scores iterates, and `BestIterate` keeps the best. Once the best is long past,
`fits_only_noise` and `cannot_be_fitted` tell noisy data from slow convergence on clean data. The
runs that use all this are in `_driver/noise_runs.py`.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._engines.auto.ill_posed import looks_ill_posed
from ..._engines.base import Engine
from ..._problem.passes import Product, UpcomingCheck, Work
from ..._problem.system import System
from ..._support import Array
from .duality import duality_gap

# The constants here trade the quality of x. A stop that comes too early, or on clean data, leaves
# signal unfitted. A stop that comes too late costs iterations, or returns amplified noise.
# tests/driver/test_noise.py covers both. No benchmark uses stop="noise".

# The norm of the twin's added noise, as a fraction of ‖b‖. Much less would drown in the rounding of
# float32, and in the different turns that the two runs take at the bounds. Much more would no
# longer measure a derivative.
_ADDED_NOISE_FRACTION = 1e-2
# An unusual seed, because the added noise must differ from any noise that a caller has simulated.
_SEED = 0x7717

# Scoring an iterate.
#
# Cross-validation finds the best fit of Ax. That comes later than the best x, and much later if A
# is only a model of the measurement. So the score charges for each relative change of x: the
# smaller of these fractions of ‖b‖ and of ‖r‖. Larger values stop earlier. Both were set on
# simulated and measured scans.
_CHANGE_CHARGE_PER_B = 4e-3
_CHANGE_CHARGE_PER_R = 0.6
# An iterate with less freedom cannot estimate the variance of the noise, and is never the best.
# Larger values stop earlier on small systems.
_LEAST_FREEDOM_TO_SCORE = 8
# About how many iterates are scored while the iteration count doubles. More find the best iterate
# more exactly, and each costs a pass.
_SCORES_PER_DOUBLING = 8

# Waiting for a better iterate. A larger value of any of these makes the run wait longer.
#
# The wait starts anew when the score falls below this fraction of the score at its last start.
_GAIN_RATIO = 0.995
# The wait lasts at least this many epochs.
_LEAST_EPOCHS_TO_WAIT = 4
# A score of this many times the best is clearly worse.
_CLEARLY_WORSE_RATIO = 1.02
# ‖r‖ has levelled off if it is above this fraction of ‖r‖ halfway through the run.
_LEVELLED_OFF_RATIO = 0.95
# Noise is declared only this many iterations after the best. The second value applies to a suspect
# case, as defined below.
_LEAST_ITERATIONS_AFTER_BEST = 10
_LEAST_ITERATIONS_IF_SUSPECT = 60

# Telling noise from slow convergence. A wider range, or a lower "least" value, declares noise more
# readily. A narrower range or a higher value lets more noisy runs go on.
#
# A case is suspect if ‖r‖/‖b‖ at the best iterate is outside this range: r is then far below the
# twin's added noise, or most of b.
_USUAL_NOISE_RANGE = 5e-3, 0.5
# A case is also suspect with less freedom than this, since r is then too small a sample.
_LEAST_USUAL_FREEDOM = 150
# Noise is spread over many rows, so `Scored.spread` must be at least this.
_LEAST_SPREAD = 0.05
# The four conditions of `_falls_like_noise`, which explains them.
_LEAST_FREEDOM_USED = 10
_GAIN_PER_FREEDOM_RANGE = 0.3, 2.5
_LEAST_VARIANCE_LEFT = 0.6
_LEAST_SQUARED_NORM_LEFT = 0.09

# With bounds, r counts as noise if less than this fraction of ‖r‖² could still be fitted. A larger
# value declares noise more readily.
_MOST_FITTABLE_FRACTION = 0.75


class Scored(NamedTuple):
    """An iterate and its score. A lower score means that x is taken to be nearer to the truth."""

    iteration: int
    x: Array
    score: float
    residual_norm: float = math.nan  # over the measured rows
    freedom: float = math.nan
    penalty: float = 0.0  # damp·‖x‖, or the norm of the penalty's rows of r
    spread: float = 0.0  # (‖r‖₁/‖r‖₂)² / rows: about the fraction of the rows that hold r

    @property
    def may_be_bias(self) -> bool:
        """Whether damping alone could have left a residual of this size on clean data."""
        return self.residual_norm <= self.penalty


class BestIterate:
    """Keeps the best iterate, and says when to score next and when to stop waiting for a better.

    `next` is the iteration to score next. Scores come after whole epochs, at growing intervals.
    """

    def __init__(self, first: Scored, epoch: int, patience: float) -> None:
        """After a gain at iteration k, the wait lasts `patience`·k iterations and a few epochs."""
        self.best = self.latest = self._last_gain = first
        self._trail = [(0, first.residual_norm, first.freedom)]
        self._epoch, self._patience, self.next = epoch, patience, epoch

    def add(self, scored: Scored) -> None:
        if scored.score < self.best.score:
            self.best = scored
        self.latest = scored
        self._trail.append((scored.iteration, scored.residual_norm, scored.freedom))
        if scored.score < _GAIN_RATIO * self._last_gain.score:
            self._last_gain = scored
        epochs = scored.iteration // self._epoch
        self.next = self._epoch * (epochs + max(1, epochs // _SCORES_PER_DOUBLING))

    def halfway(self) -> tuple[float, float]:
        """Return ‖r‖ and the freedom halfway through the run.

        The freedom is the least of three successive estimates, because the estimates scatter.
        """
        earlier = [each for each in self._trail if 2 * each[0] <= self.latest.iteration]
        return earlier[-1][1], min(freedom for _, _, freedom in earlier[-3:])

    @property
    def has_waited_enough(self) -> bool:
        wait = self._patience * self._last_gain.iteration + _LEAST_EPOCHS_TO_WAIT * self._epoch
        return self.latest.iteration >= self._last_gain.iteration + wait

    @property
    def has_levelled_off(self) -> bool:
        """Whether the run is long enough to tell, and its second half has hardly lowered ‖r‖."""
        is_long = self.latest.iteration - self.best.iteration >= _LEAST_ITERATIONS_AFTER_BEST
        is_long |= self.latest.iteration >= _LEAST_ITERATIONS_IF_SUSPECT
        return is_long and self.latest.residual_norm > _LEVELLED_OFF_RATIO * self.halfway()[0]

    @property
    def has_clearly_worsened(self) -> bool:
        """Whether the wait is over, and the latest iterate is clearly worse than the best.

        The first iterate does not count as the best here. Otherwise a run that is resumed from its
        result could return its own x0 again and again.
        """
        is_worse = self.latest.score > _CLEARLY_WORSE_RATIO * self.best.score
        return self.has_waited_enough and is_worse and self.best.iteration > 0


def fits_only_noise(system: System, iterates: BestIterate) -> bool:
    """Whether conjugate gradients have behaved as on white noise in the second half of the run.

    Conjugate gradients can be slow on clean data too. But then ‖r‖² does not fall in proportion to
    the freedom, or no freedom is used at all, or a few rows hold all of r.
    """
    best, latest, least = iterates.best, iterates.latest, _LEAST_ITERATIONS_AFTER_BEST
    is_usual = (
        _USUAL_NOISE_RANGE[0] < best.residual_norm / (system.b_norm or 1) < _USUAL_NOISE_RANGE[1]
    )
    if not is_usual or best.freedom < _LEAST_USUAL_FREEDOM:
        least = max(_LEAST_ITERATIONS_IF_SUSPECT, 3 * best.iteration)
    if (
        latest.iteration - best.iteration < least
        or best.spread < _LEAST_SPREAD
        or latest.may_be_bias
    ):
        return False
    if _falls_like_noise(*iterates.halfway(), latest):
        return True
    # A small scan has too little freedom left in the second half. So for an ill-posed A, the whole
    # stretch since the best iterate is tried too.
    is_imaging = system.problem.shared(looks_ill_posed)
    return is_imaging and _falls_like_noise(best.residual_norm, best.freedom, latest)


def _falls_like_noise(residual_norm: float, freedom: float, later: Scored) -> bool:
    """Whether the way from an earlier ‖r‖ and freedom to `later` looks like fitting white noise.

    For white noise, ‖r‖² ≈ variance·freedom throughout. The conditions are:

    - Enough freedom was used to tell, and some is left.
    - The relative fall of ‖r‖², divided by the relative fall of the freedom, is near 1.
    - The estimated variance ‖r‖²/freedom has kept most of its value.
    - ‖r‖² has not collapsed, as it does when a run converges.
    """
    used, left = freedom - later.freedom, (later.residual_norm / (residual_norm or math.inf)) ** 2
    return (
        used >= _LEAST_FREEDOM_USED
        and later.freedom >= 1
        and _GAIN_PER_FREEDOM_RANGE[0] <= (1 - left) * freedom / used <= _GAIN_PER_FREEDOM_RANGE[1]
        and left * freedom >= _LEAST_VARIANCE_LEFT * later.freedom
        and left >= _LEAST_SQUARED_NORM_LEFT
    )


def cannot_be_fitted(system: System, x: Array) -> bool:
    """Whether the bounds are proven to keep every x from a residual far below that of this x."""
    if system.lower is None or system.problem.is_damped or system.problem.inexact_adjoint:
        return False
    r = system.residual(x)
    return (
        duality_gap(system, x, r)
        < _MOST_FITTABLE_FRACTION * system.problem.norm(r, over_rows=True) ** 2
    )


class CrossValidation:
    """Scores the iterates of a run, with the help of a twin run.

    Create it before the run draws any random number. The twin copies the run's generator, and must
    draw the same rows.
    """

    def __init__(self, system: System, make_engine: Callable[[System], Engine]) -> None:
        problem, group = system.problem, system.problem.group
        signs = np.random.default_rng([_SEED, group.rank]).choice([-1, 1], len(system.b))
        # An exact zero in b is not a noisy measurement. Its row is a ray that misses the object,
        # has no weight, or belongs to the penalty.
        self._is_measured = system.b != 0
        noise = (signs * self._is_measured).astype(system.b.dtype)
        (self._measurements,) = group.add(None, float(np.count_nonzero(noise)))
        self._noise_size = (
            _ADDED_NOISE_FRACTION * system.b_norm / math.sqrt(self._measurements or 1) or 1.0
        )
        twin = copy.copy(system)
        twin.b, twin.rng = system.b + self._noise_size * noise, copy.deepcopy(system.rng)
        twin.lookahead = None
        self._system, self._twin_system, self._make_engine = system, twin, make_engine
        self._noise: Array | None = noise  # until the twin has started
        self._iteration, self._monitor = 0, problem.backend.Monitor(None, -1.0)

    def _start_twin(self, noise: Array) -> Work[None]:
        """Compute Aᴴe, which turns ⟨e, A·change⟩ into an inner product, and start the twin."""
        problem, twin = self._system.problem, self._twin_system
        self._back_projection = np.empty(problem.n, problem.dtype)
        yield Product(problem.matrix, "adjoint", (noise, self._back_projection))
        problem.group.add(self._back_projection)
        yield UpcomingCheck(twin, twin.start(), 0)
        self._twin, self._noise = self._make_engine(twin), None

    def score(self, iteration: int, x: Array, best: Scored | None, seconds: float) -> Work[Scored]:
        """Advance the twin to `iteration`, and score the run's x of that iteration.

        The first iterate, for which `best` is None, scores 1. A later one scores that of `best`
        times `_risk_ratio`. `seconds` is the length of the twin's batches.
        """
        system, problem = self._system, self._system.problem
        if self._noise is not None:
            yield from self._start_twin(self._noise)
        yield from self._catch_up(iteration, seconds)
        yield UpcomingCheck(system, x, iteration)
        change = (self._twin.solution() - x) / self._noise_size
        (fitted,) = problem.group.share(None, problem.backend.inner(self._back_projection, change))
        freedom, r = self._measurements - max(fitted, 0), system.residual(x)
        sizes = np.abs(r) * self._is_measured
        residual_norm = problem.norm(sizes.astype(r.dtype), over_rows=True)
        (total,) = problem.group.add(None, float(sizes.sum()))
        spread = (total / residual_norm) ** 2 / self._measurements if residual_norm else 0.0
        penalty = problem.damp * problem.norm(x)
        if problem.has_penalty:
            penalty = problem.norm(r * ~self._is_measured, over_rows=True)
        scored = Scored(iteration, x, 1.0, residual_norm, freedom, penalty, spread)
        return (
            scored._replace(score=best.score * self._risk_ratio(scored, best)) if best else scored
        )

    def _risk_ratio(self, later: Scored, earlier: Scored) -> float:
        """Return the estimated error of `later` as a multiple of that of `earlier`.

        Mallows' Cₚ estimates the squared prediction error as ‖r‖² + 2·variance·(freedom used), up
        to a constant. Here the freedom used is counted from `earlier`, and the variance is
        ‖r‖²/freedom of `later`. The charge for the change of x is added to the square root.
        """
        if later.freedom < _LEAST_FREEDOM_TO_SCORE or not earlier.residual_norm:
            return math.inf
        norm, residual_norm = self._system.problem.norm, later.residual_norm
        used = max(earlier.freedom / later.freedom - 1, 0)
        change = norm(later.x - earlier.x) / (max(norm(later.x), norm(earlier.x)) or 1)
        charge = min(
            _CHANGE_CHARGE_PER_B * self._system.b_norm, _CHANGE_CHARGE_PER_R * residual_norm
        )
        return (residual_norm * math.sqrt(1 + 2 * used) + charge * change) / earlier.residual_norm

    def _catch_up(self, iteration: int, seconds: float) -> Work[None]:
        """Advance the twin to `iteration`."""
        twin, group = self._twin, self._system.problem.group
        while self._iteration < iteration:
            self._system.deadline.check()
            most, limit = group.batch_limits(seconds, twin.step_seconds + 1e-8, self._iteration)
            leaf, length = twin.next_batch(iteration - self._iteration)
            self._monitor.start(limit)
            done, reason = yield from leaf.iterate(int(min(length, most)), self._monitor)
            reason = twin.end_batch(done, reason)
            # A twin that cannot move any more stays where it is.
            self._iteration = iteration if reason and not done else self._iteration + done
