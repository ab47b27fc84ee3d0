"""The test of stop="noise": which iterate is best, and whether what follows it only fits noise.

Cross-validation needs the degrees of freedom that an iterate has left unfitted. To estimate them, a
twin run gets b plus a little white noise, and shows how much
of that noise it takes up. So the test needs no entries of A, and allows for bounds and for prox.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._engines.base import Engine
from ..._problem.system import System
from ..._support import Array
from .duality import duality_gap

# The twin's added noise, as a share of b. Much less would drown in the rounding of float32, and in
# the different turns that the two runs take at the bounds.
_ADDED_NOISE = 1e-2
_SEED = 0x7717  # unusual, since noise that a caller has simulated must not be the same
# Mallows' price of a degree of freedom is 2. That finds the best fit of Ax, which comes later than
# the best x. So the price is higher, and noise in x counts too. Both were set on simulated scans.
_PRICE_OF_FREEDOM, _POWER_OF_AMPLIFICATION = 2.3, 0.03
_LEAST_FREEDOM = 8  # for an estimate of the noise's variance
_PROVEN_SHARE = 0.75  # of ‖r‖², that is the most that could still be fitted
# A new best has to gain this much to renew the wait for a better one.
_GAIN = 0.995
_LOOKS_PER_DOUBLING, _LEAST_SWEEPS_TO_WAIT = 8, 4
# Fitting noise uses up freedom, and lowers the residual slowly and in proportion.
_LEAST_FREEDOM_USED, _LEAST_RESIDUAL_LEFT, _VARIANCE_LEFT = 10, 0.3, (0.6, 1.3)
_LEAST_SPREAD, _LEAST_ITERATIONS = 0.05, 10
# The wait is longer if r is most of b, far below the twin's noise, or too small a sample to trust.
_USUAL_NOISE, _USUAL_FREEDOM, _LEAST_ITERATIONS_IF_SUSPECT = (5e-3, 0.5), 150, 60


class Look(NamedTuple):
    """An iterate, and its score: the lower, the nearer to the truth it is taken to be."""

    iteration: int
    x: Array
    score: float
    residual_norm: float = math.nan
    freedom: float = math.nan
    penalty: float = 0.0  # damp·‖x‖
    spread: float = 0.0  # about the share of the rows that hold the residual
    amplification: float = 0.0  # the norm that noise of unit variance has in x

    @property
    def may_be_bias(self) -> bool:
        """Whether damping could have left that residual on clean data."""
        return self.residual_norm <= self.penalty


class BestIterate:
    """Says when to look next, keeps the best iterate, and tells when to stop waiting."""

    def __init__(self, first: Look, epoch: int, patience: float) -> None:
        """The wait for a better iterate is `patience` times as long as the way to the best."""
        self.best = self.latest = self._last_gain = first
        self.freedom_at_best = first.freedom
        self._epoch, self._patience, self.next = epoch, patience, epoch

    def add(self, look: Look) -> None:
        if look.score < self.best.score:
            # A score that is low by chance comes from too large an estimate of the freedom.
            self.best, self.freedom_at_best = look, min(look.freedom, self.latest.freedom)
        self.latest = look
        if look.score < _GAIN * self._last_gain.score:
            self._last_gain = look
        sweeps = look.iteration // self._epoch
        self.next = self._epoch * (sweeps + max(1, sweeps // _LOOKS_PER_DOUBLING))

    @property
    def is_past(self) -> bool:
        wait = self._patience * self._last_gain.iteration + _LEAST_SWEEPS_TO_WAIT * self._epoch
        return self.latest.iteration >= self._last_gain.iteration + wait


def fits_only_noise(iterates: BestIterate, b_norm: float) -> bool:
    """Whether conjugate gradients have gone on from the best iterate as they would on white noise.

    On clean data they may be slow too. But then the estimate ‖r‖²/freedom of the noise's variance
    does not hold still, or they are fitting nothing at all, or a few rows hold all of r.
    """
    best, latest, freedom = iterates.best, iterates.latest, iterates.freedom_at_best
    least = _LEAST_ITERATIONS
    is_usual = _USUAL_NOISE[0] * b_norm < best.residual_norm < _USUAL_NOISE[1] * b_norm
    if not is_usual or freedom < _USUAL_FREEDOM:
        least = max(_LEAST_ITERATIONS_IF_SUSPECT, 3 * best.iteration)
    if latest.iteration - best.iteration < least or latest.freedom < 1 or not best.residual_norm:
        return False
    left = latest.residual_norm / best.residual_norm
    return (
        freedom - latest.freedom >= _LEAST_FREEDOM_USED
        and left >= _LEAST_RESIDUAL_LEFT
        and _VARIANCE_LEFT[0] <= left * left * freedom / latest.freedom <= _VARIANCE_LEFT[1]
        and best.spread >= _LEAST_SPREAD
        and not latest.may_be_bias
    )


def cannot_be_fitted(system: System, x: Array) -> bool:
    """Whether the bounds are proven to keep every x from a residual far below this one's."""
    if system.lower is None or system.problem.is_damped:
        return False
    r = system.residual(x)
    return duality_gap(system, x, r) < _PROVEN_SHARE * system.problem.norm(r, over_rows=True) ** 2


def _risk_ratio(later: Look, earlier: Look) -> float:
    """The root of the ratio of their ‖r‖² + price·variance·(freedom used since the earlier one)."""
    if later.freedom < _LEAST_FREEDOM or not earlier.residual_norm:
        return math.inf
    used = max(earlier.freedom / later.freedom - 1, 0)
    ratio = later.residual_norm / earlier.residual_norm * math.sqrt(1 + _PRICE_OF_FREEDOM * used)
    growth = later.amplification / earlier.amplification if earlier.amplification else 1
    return ratio * max(growth, 1) ** _POWER_OF_AMPLIFICATION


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
        self._back_projection = system.adjoint(noise)
        twin = copy.copy(system)
        twin.b, twin.rng = system.b + self._size * noise, copy.deepcopy(system.rng)
        self._system, self._twin, self._iteration = system, make_engine(twin), 0
        self._monitor = problem.backend.Monitor(None, -1.0, False)

    def look(self, iteration: int, x: Array, best: Look | None, seconds: float) -> Look:
        """The score follows from that of `best`. The twin's kernels return every `seconds`."""
        system, problem = self._system, self._system.problem
        self._catch_up(iteration, seconds)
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
        look = Look(
            iteration, x, 1.0, residual_norm, freedom, penalty, spread, problem.norm(change)
        )
        return look._replace(score=best.score * _risk_ratio(look, best)) if best else look

    def _catch_up(self, iteration: int, seconds: float) -> None:
        twin, group = self._twin, self._system.problem.group
        while self._iteration < iteration:
            self._system.deadline.check()
            most, limit = group.slice_limits(seconds, twin.step_seconds + 1e-8, self._iteration)
            self._monitor.start(limit)
            done, _ = twin.advance(int(min(iteration - self._iteration, most)), self._monitor)
            self._iteration = self._iteration + done if done else iteration
