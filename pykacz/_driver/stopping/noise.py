"""The test of stop="noise": which iterate is best, and whether what follows it only fits noise.

Generalised cross-validation needs the degrees of freedom that an iterate has left unfitted. They
are estimated as by Girard (1989): a twin run gets b plus a little white noise, and shows how much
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

# The twin's added noise, as a share of b: below any measurement's, and well above float32's.
_ADDED_NOISE = 3e-3
_SEED = 0x7717  # unusual, since noise that a caller has simulated must not be the same
# Cross-validation finds the best fit of Ax, which comes later than the best x. So freedom counts a
# little more than in its formula, and noise in x counts too. Both were chosen on simulated scans.
_POWER_OF_FREEDOM, _POWER_OF_AMPLIFICATION = 1.2, 0.04
# Fitting noise uses up freedom, and lowers the residual slowly and in proportion.
_LEAST_FREEDOM_USED, _LEAST_RESIDUAL_LEFT, _LEAST_VARIANCE_LEFT = 10, 0.5, 0.6
# A new best has to gain this much to renew the wait for a better one.
_GAIN = 0.995
_LOOKS_PER_DOUBLING, _LEAST_SWEEPS_TO_WAIT = 8, 4
# Iterations over which that has to hold. A b with no signal above its noise is suspect, and may as
# well come from a system that is merely hard.
_LEAST_ITERATIONS, _LEAST_ITERATIONS_WITHOUT_SIGNAL, _SIGNAL_FITTED = 10, 60, 0.5


class Look(NamedTuple):
    """An iterate, and its score: the lower, the nearer to the truth it is taken to be."""

    iteration: int
    x: Array
    score: float
    residual_norm: float = math.nan
    freedom: float = math.nan
    penalty: float = 0.0  # damp·‖x‖

    @property
    def may_be_bias(self) -> bool:
        """Whether damping could have left that residual on clean data."""
        return self.residual_norm <= self.penalty


class BestIterate:
    """Says when to look next, keeps the best iterate, and tells when to stop waiting."""

    def __init__(self, first: Look, epoch: int, patience: float) -> None:
        """The wait for a better iterate is `patience` times as long as the way to the best."""
        self.best = self.latest = self._last_gain = first
        self._epoch, self._patience, self.next = epoch, patience, epoch

    def add(self, look: Look) -> None:
        self.latest = look
        if look.score < self.best.score:
            self.best = look
        if look.score < _GAIN * self._last_gain.score:
            self._last_gain = look
        sweeps = look.iteration // self._epoch
        self.next = self._epoch * (sweeps + max(1, sweeps // _LOOKS_PER_DOUBLING))

    @property
    def is_past(self) -> bool:
        wait = self._patience * self._last_gain.iteration + _LEAST_SWEEPS_TO_WAIT * self._epoch
        return self.latest.iteration >= self._last_gain.iteration + wait


def fits_only_noise(earlier: Look, later: Look, b_norm: float) -> bool:
    """Whether conjugate gradients went from one to the other as they would on white noise.

    On clean data they may be slow, but then either the estimate ‖r‖²/freedom of the noise's
    variance goes on falling, or they are fitting nothing at all.
    """
    left = later.residual_norm / earlier.residual_norm if earlier.residual_norm else 0.0
    has_signal = earlier.residual_norm < _SIGNAL_FITTED * b_norm
    least = _LEAST_ITERATIONS if has_signal else _LEAST_ITERATIONS_WITHOUT_SIGNAL
    return (
        later.iteration - earlier.iteration >= least
        and earlier.freedom - later.freedom >= _LEAST_FREEDOM_USED
        and left >= _LEAST_RESIDUAL_LEFT
        and left * left * earlier.freedom >= _LEAST_VARIANCE_LEFT * later.freedom
        and not later.may_be_bias
    )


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
        self._first_amplification = 0.0

    def look(self, iteration: int, x: Array, seconds: float) -> Look:
        """The twin's kernels come back every `seconds`."""
        system, problem = self._system, self._system.problem
        self._catch_up(iteration, seconds)
        change = (self._twin.solution() - x) / self._size
        (fitted,) = problem.group.share(None, problem.backend.inner(self._back_projection, change))
        freedom, r = self._measurements - max(fitted, 0), system.residual(x)
        residual_norm = problem.norm(r * self._is_measured, over_rows=True)
        penalty = problem.damp * problem.norm(x)
        if problem.has_penalty:
            penalty = problem.norm(r * ~self._is_measured, over_rows=True)
        amplification = problem.norm(change)
        self._first_amplification = first = self._first_amplification or amplification
        score = math.inf
        if freedom >= 1:
            score = residual_norm / freedom**_POWER_OF_FREEDOM
            score *= max(amplification / (first or 1), 1) ** _POWER_OF_AMPLIFICATION
        return Look(iteration, x, score, residual_norm, freedom, penalty)

    def _catch_up(self, iteration: int, seconds: float) -> None:
        twin, group = self._twin, self._system.problem.group
        while self._iteration < iteration:
            self._system.deadline.check()
            most, limit = group.slice_limits(seconds, twin.step_seconds + 1e-8, self._iteration)
            self._monitor.start(limit)
            done, _ = twin.advance(int(min(iteration - self._iteration, most)), self._monitor)
            self._iteration = self._iteration + done if done else iteration
