"""The test of stop="noise": which iterate is best, and whether what follows it only fits noise.

Cross-validation needs the degrees of freedom that an iterate has left unfitted. To estimate them, a
twin run gets b plus a little white noise, and shows how much of that it takes up. So the test needs
no entries of A, and allows for bounds and for prox.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._engines.auto.ill_posed import looks_ill_posed
from ..._engines.base import Engine
from ..._problem.passes import Look, Product, Work
from ..._problem.system import System
from ..._support import Array
from .duality import duality_gap

# The twin's added noise, as a share of b. Much less would drown in the rounding of float32, and in
# the different turns that the two runs take at the bounds.
_ADDED_NOISE = 1e-2
_SEED = 0x7717  # unusual, since noise that a caller has simulated must not be the same
# Cross-validation finds the best fit of Ax, which comes later than the best x, and much later if A
# is only a model. So a relative change of x has to gain this share of b as well, or at most this
# share of r. Both were set on simulated and measured scans.
_PRICE_OF_CHANGE_IN_B, _PRICE_OF_CHANGE_IN_R = 4e-3, 0.6
_LEAST_FREEDOM = 8  # for an estimate of the noise's variance
_PROVEN_SHARE = 0.75  # of ‖r‖², that is the most that could still be fitted
# A new best has to gain this much to renew the wait for a better one.
_GAIN, _CLEARLY_WORSE = 0.995, 1.02
_LEVEL = 0.95  # a residual above this share of the one halfway through the run has levelled off
_SCORES_PER_DOUBLING, _LEAST_SWEEPS_TO_WAIT = 8, 4
# Fitting noise uses up freedom, and lowers the residual slowly and in proportion.
_LEAST_FREEDOM_USED, _GAIN_PER_FREEDOM = 10, (0.3, 2.5)
_LEAST_SQUARES_LEFT, _LEAST_VARIANCE_LEFT = 0.09, 0.6
_LEAST_SPREAD, _LEAST_ITERATIONS = 0.05, 10
# The wait is longer if r is most of b, far below the twin's noise, or too small a sample to trust.
_USUAL_NOISE, _USUAL_FREEDOM, _LEAST_ITERATIONS_IF_SUSPECT = (5e-3, 0.5), 150, 60


class Scored(NamedTuple):
    """An iterate, and its score: the lower, the nearer to the truth it is taken to be."""

    iteration: int
    x: Array
    score: float
    residual_norm: float = math.nan
    freedom: float = math.nan
    penalty: float = 0.0  # damp·‖x‖
    spread: float = 0.0  # about the share of the rows that hold the residual

    @property
    def may_be_bias(self) -> bool:
        """Whether damping could have left that residual on clean data."""
        return self.residual_norm <= self.penalty


class BestIterate:
    """Says when to score next, keeps the best iterate, and tells when to stop waiting."""

    def __init__(self, first: Scored, epoch: int, patience: float) -> None:
        """The wait for a better iterate is `patience` times as long as the way to the best."""
        self.best = self.latest = self._last_gain = first
        self._trail = [(0, first.residual_norm, first.freedom)]
        self._epoch, self._patience, self.next = epoch, patience, epoch

    def add(self, scored: Scored) -> None:
        if scored.score < self.best.score:
            self.best = scored
        self.latest = scored
        self._trail.append((scored.iteration, scored.residual_norm, scored.freedom))
        if scored.score < _GAIN * self._last_gain.score:
            self._last_gain = scored
        sweeps = scored.iteration // self._epoch
        self.next = self._epoch * (sweeps + max(1, sweeps // _SCORES_PER_DOUBLING))

    def halfway(self) -> tuple[float, float]:
        """The residual and the freedom; of that the least of three, as its estimates scatter."""
        earlier = [each for each in self._trail if 2 * each[0] <= self.latest.iteration]
        return earlier[-1][1], min(freedom for _, _, freedom in earlier[-3:])

    @property
    def is_past(self) -> bool:
        wait = self._patience * self._last_gain.iteration + _LEAST_SWEEPS_TO_WAIT * self._epoch
        return self.latest.iteration >= self._last_gain.iteration + wait

    @property
    def has_levelled_off(self) -> bool:
        """Whether the later half of a run, and not of a short one, has hardly lowered ‖r‖."""
        is_long = self.latest.iteration - self.best.iteration >= _LEAST_ITERATIONS
        is_long |= self.latest.iteration >= _LEAST_ITERATIONS_IF_SUSPECT
        return is_long and self.latest.residual_norm > _LEVEL * self.halfway()[0]

    @property
    def has_clearly_worsened(self) -> bool:
        """Since an iterate other than the first, so that runs resumed from the best do advance."""
        is_worse = self.latest.score > _CLEARLY_WORSE * self.best.score
        return self.is_past and is_worse and self.best.iteration > 0


def fits_only_noise(system: System, iterates: BestIterate) -> bool:
    """Whether conjugate gradients have spent the last half of the run as they would on white noise.

    On clean data they may be slow too. But then ‖r‖² does not fall in proportion to the freedom,
    or they are fitting nothing at all, or a few rows hold all of r.
    """
    best, latest, least = iterates.best, iterates.latest, _LEAST_ITERATIONS
    is_usual = _USUAL_NOISE[0] < best.residual_norm / (system.b_norm or 1) < _USUAL_NOISE[1]
    if not is_usual or best.freedom < _USUAL_FREEDOM:
        least = max(_LEAST_ITERATIONS_IF_SUSPECT, 3 * best.iteration)
    if (
        latest.iteration - best.iteration < least
        or best.spread < _LEAST_SPREAD
        or latest.may_be_bias
    ):
        return False
    if _falls_like_noise(*iterates.halfway(), latest):
        return True
    # A small scan has too little freedom left for that, so all the way since the best counts.
    is_imaging = system.problem.shared(looks_ill_posed)
    return is_imaging and _falls_like_noise(best.residual_norm, best.freedom, latest)


def _falls_like_noise(residual_norm: float, freedom: float, later: Scored) -> bool:
    used, left = freedom - later.freedom, (later.residual_norm / (residual_norm or math.inf)) ** 2
    return (
        used >= _LEAST_FREEDOM_USED
        and later.freedom >= 1
        and _GAIN_PER_FREEDOM[0] <= (1 - left) * freedom / used <= _GAIN_PER_FREEDOM[1]
        and left * freedom >= _LEAST_VARIANCE_LEFT * later.freedom
        and left >= _LEAST_SQUARES_LEFT
    )


def cannot_be_fitted(system: System, x: Array) -> bool:
    """Whether the bounds are proven to keep every x from a residual far below this one's."""
    if system.lower is None or system.problem.is_damped or system.problem.inexact_adjoint:
        return False
    r = system.residual(x)
    return duality_gap(system, x, r) < _PROVEN_SHARE * system.problem.norm(r, over_rows=True) ** 2


class CrossValidation:
    """Scores the iterates of a run. Make it before the run has drawn any random number."""

    def __init__(self, system: System, make_engine: Callable[[System], Engine]) -> None:
        problem, group = system.problem, system.problem.group
        signs = np.random.default_rng([_SEED, group.rank]).choice([-1, 1], len(system.b))
        # An exact zero is not a noisy measurement: its row misses, has no weight or is a penalty.
        self._is_measured = system.b != 0
        noise = (signs * self._is_measured).astype(system.b.dtype)
        (self._measurements,) = group.add(None, float(np.count_nonzero(noise)))
        self._size = _ADDED_NOISE * system.b_norm / math.sqrt(self._measurements or 1) or 1.0
        twin = copy.copy(system)
        twin.b, twin.rng = system.b + self._size * noise, copy.deepcopy(system.rng)
        twin.lookahead = None
        self._system, self._twin_system, self._make_engine = system, twin, make_engine
        self._noise: Array | None = noise  # until the twin has started
        self._iteration, self._monitor = 0, problem.backend.Monitor(None, -1.0)

    def _start_twin(self, noise: Array) -> Work[None]:
        problem, twin = self._system.problem, self._twin_system
        self._back_projection = np.empty(problem.n, problem.dtype)
        yield Product(problem.matrix, "adjoint", (noise, self._back_projection))
        problem.group.add(self._back_projection)
        yield Look(twin, twin.start(), 0)
        self._twin, self._noise = self._make_engine(twin), None

    def score(self, iteration: int, x: Array, best: Scored | None, seconds: float) -> Work[Scored]:
        """The score follows from that of `best`. The twin's kernels return every `seconds`."""
        system, problem = self._system, self._system.problem
        if self._noise is not None:
            yield from self._start_twin(self._noise)
        yield from self._catch_up(iteration, seconds)
        yield Look(system, x, iteration)
        change = (self._twin.solution() - x) / self._size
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
        """By Mallows' ‖r‖² + 2·variance·(freedom used), with the later iterate's variance."""
        if later.freedom < _LEAST_FREEDOM or not earlier.residual_norm:
            return math.inf
        norm, residual_norm = self._system.problem.norm, later.residual_norm
        used = max(earlier.freedom / later.freedom - 1, 0)
        change = norm(later.x - earlier.x) / (max(norm(later.x), norm(earlier.x)) or 1)
        price = min(
            _PRICE_OF_CHANGE_IN_B * self._system.b_norm, _PRICE_OF_CHANGE_IN_R * residual_norm
        )
        return (residual_norm * math.sqrt(1 + 2 * used) + price * change) / earlier.residual_norm

    def _catch_up(self, iteration: int, seconds: float) -> Work[None]:
        twin, group = self._twin, self._system.problem.group
        while self._iteration < iteration:
            self._system.deadline.check()
            most, limit = group.slice_limits(seconds, twin.step_seconds + 1e-8, self._iteration)
            leaf, length = twin.next_leg(iteration - self._iteration)
            self._monitor.start(limit)
            done, reason = yield from leaf.iterate(int(min(length, most)), self._monitor)
            reason = twin.end_leg(done, reason)
            # A twin that cannot move any more stays where it is.
            self._iteration = iteration if reason and not done else self._iteration + done
