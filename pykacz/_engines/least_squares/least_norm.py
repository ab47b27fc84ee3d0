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
from ..._problem.factors.base import Factor, inverse_or_zero
from ..._problem.factors.variants import homogeneous
from ..._problem.system import System
from ..._support import Array
from ..base import Engine, Goal
from .conjugate import ConjugateEngine

# A probe is taken for a null vector once A shortens it by this share of the accuracy wanted.
_NULL, _LOOSEST, _ITERATIONS_BETWEEN_LOOKS = 1e-2, 1e-4, 4


class LeastNorm(Engine):
    """Moves `x` in place, and exits as EXHAUSTED when it is done. Its residual hardly changes."""

    is_provisional = True

    def __init__(self, system: System, goal: Goal, x: Array, factor: Factor) -> None:
        problem = system.problem
        self.name, self._x, self._factor, self._problem = factor.name, x, factor, problem
        # The damped solution has no part in the null space. Any other keeps that of x0.
        self._origin = np.zeros_like(x) if problem.damp else system.start()
        self._homogeneous, self._norms = homogeneous(system), problem.column_norms
        self._accuracy = min(max(goal.tolerance, 1e3 * problem.epsilon), _LOOSEST)
        self._goal = goal._replace(thresholds=Thresholds(0, 0, 0, 0, 0, 4 * problem.epsilon))
        self._direction, self._previous = np.zeros_like(x), math.inf
        self._steps_left = problem.n
        self._start_probe()

    def _start_probe(self) -> None:
        norms = self._norms / self._norms.max()
        self._u = ((self._x - self._origin) * inverse_or_zero(norms) ** 2).astype(self._x.dtype)
        self._first_length = self._length()
        self._probe = ConjugateEngine(self._homogeneous, self._goal, self._u, self._factor)
        self.step_seconds = self._probe.step_seconds

    def _length(self) -> float:
        return self._problem.norm(self._norms * self._u)

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        most = _ITERATIONS_BETWEEN_LOOKS if self._factor.is_diagonal else 1
        done, reason = self._probe.advance(min(count, most), monitor)
        length = self._length()
        if not length > self._accuracy * self._first_length:
            return done, Exit.EXHAUSTED
        is_null = self._probe.residual_norm <= _NULL * self._accuracy * length
        if not (is_null or reason):
            return done, Exit.RUNNING
        if not self._steps_left or self._probe.residual_norm > _LOOSEST * length:
            return done, Exit.EXHAUSTED
        self._step(length * length)
        return done, Exit.RUNNING

    def _step(self, length2: float) -> None:
        backend, group = self._problem.backend, self._problem.group
        self._direction = p = self._u + length2 / self._previous * self._direction
        along, p2 = group.share(None, backend.inner(p, self._x - self._origin), backend.norm2(p))
        self._x -= along / p2 * p
        self._previous, self._steps_left = length2, self._steps_left - 1
        self._start_probe()

    def solution(self) -> Array:
        return self._x
