"""The way back to the solution of least norm, from the one that scaled columns lead to.

With D the column norms, a preconditioned run on Au = 0 from u = z ends at the part of z in the
null space, split off orthogonally to the metric D². One such probe serves as the preconditioner of
conjugate gradients that minimise ‖x‖ over the null space. They need a step for each distinct scale
in it, and so a matrix of full rank takes one probe, and one with a single dependency takes two.
"""

import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._kernels.interface.least_squares import Thresholds
from ..._problem.factors.base import inverse_or_zero
from ..._problem.factors.variants import homogeneous
from ..._problem.system import System
from ..._support import Array
from ..base import Engine, Evidence, Goal
from .conjugate import ConjugateEngine

# A probe is taken for a null vector once A shortens it by this share of the accuracy wanted.
_NULL, _LOOSEST, _ITERATIONS_BETWEEN_LOOKS = 1e-2, 1e-4, 4
# The share of x that may be left in the null space, as a multiple of the accuracy. The bound that
# has to meet it is seldom near to the truth.
_LEFT_IN_NULL_SPACE = 30
# Restarts of a probe whose recurrence has lost touch with it, before the null space is given up.
_MOST_RESTARTS = 3


class LeastNorm(Engine):
    """Moves the x of `fitted` in place, and exits as EXHAUSTED when it is done.

    The residual hardly changes, so the evidence that has proven that x also proves this one.
    """

    def __init__(self, system: System, goal: Goal, fitted: Engine) -> None:
        problem = system.problem
        self.name, self._x, self.factor = fitted.name, fitted.solution(), fitted.factor
        self._problem, self._evidence = problem, fitted.evidence()
        # The damped solution has no part in the null space. Any other keeps that of x0.
        self._origin = np.zeros_like(self._x) if problem.damp else system.start()
        self._homogeneous = homogeneous(system)
        self._norms = problem.column_norms / problem.column_norms.max()
        self._accuracy = min(max(goal.tolerance, 1e3 * problem.epsilon), _LOOSEST)
        self._goal = goal._replace(thresholds=Thresholds(0, 0, 0, 0, 0, 4 * problem.epsilon))
        self._direction, self._previous = np.zeros_like(self._x), math.inf
        self._steps_left, self.has_succeeded, self.target = problem.n, False, 1.0
        self._start_probe()

    def _start_probe(self) -> None:
        moved = self._x - self._origin
        self._u = (moved * inverse_or_zero(self._norms) ** 2).astype(moved.dtype)
        # The part of x in the null space is at most the length of the probe's, in the metric D².
        self._short_enough = _LEFT_IN_NULL_SPACE * self._accuracy * self._problem.norm(moved)
        self._length = self._problem.norm(self._norms * self._u)
        self._restarts = self._since_look = 0
        self._probe = ConjugateEngine(self._homogeneous, self._goal, self._u, self.factor)
        self.step_seconds = self._probe.step_seconds

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        assert self.factor
        every = _ITERATIONS_BETWEEN_LOOKS if self.factor.is_diagonal else 1
        # The looks come after fixed numbers of iterations, wherever the driver ends its slices.
        done, reason = self._probe.advance(min(count, every - self._since_look), monitor)
        self._since_look = 0 if reason else (self._since_look + done) % every
        return done, Exit.RUNNING if self._since_look else self._look(reason)

    def _look(self, reason: Exit) -> Exit:
        self._length = length = self._problem.norm(self._norms * self._u)
        if length <= self._short_enough:
            self.has_succeeded = True
            return Exit.EXHAUSTED
        image = self._probe.residual_norm / self._problem.column_norms.max()
        if image > _NULL * self._accuracy * length and not reason:
            return Exit.RUNNING
        # The probe has shrunk so much that the rounding errors of its start may be all that is
        # left of it. Only its true residual can tell.
        self._probe.resume(Exit.EXHAUSTED, math.inf)
        image = self._probe.residual_norm / self._problem.column_norms.max()
        self._restarts += 1
        if image > 2 * _NULL * self._accuracy * length and self._restarts <= _MOST_RESTARTS:
            return Exit.RUNNING
        if not (self._steps_left and image <= _LOOSEST * length):
            return Exit.EXHAUSTED
        self._step(length * length)
        return Exit.RUNNING

    def _step(self, length2: float) -> None:
        backend, group = self._problem.backend, self._problem.group
        self._direction = p = self._u + length2 / self._previous * self._direction
        along, p2 = group.share(None, backend.inner(p, self._x - self._origin), backend.norm2(p))
        self._x -= along / p2 * p
        self._previous, self._steps_left = length2, self._steps_left - 1
        self._start_probe()

    def solution(self) -> Array:
        return self._x

    @property
    def estimate(self) -> float:
        return self._length / self._short_enough if self._short_enough else 0.0

    def evidence(self) -> Evidence | None:
        return self._evidence
