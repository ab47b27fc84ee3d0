"""Turns a solution that was found on unit columns into the minimum-norm solution.

If A has a null space, scaling its columns leaves a part of x in that space. This module removes the
part without knowing a basis of the null space.

Its tool is a probe. Let D hold the column norms. A probe runs preconditioned CGLS on Au = 0 from
u = D⁻²x. It ends at the projection of that start onto the null space, orthogonal in the metric D².
The probe serves as the preconditioner of an outer run of conjugate gradients, which minimises ‖x‖
over the null space.

The outer run needs a step for each distinct scale in the null space, and a last probe to see that
nothing is left. So a matrix of full rank takes one probe, and one with a single dependency two.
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

# These trade the accuracy of the minimum norm against iterations.
# tests/engines/auto/test_awkward.py checks the accuracy, and the `real` benchmark shows the time,
# on the fixed effects.
# The accuracy is the run's tolerance, but no looser than this, and no tighter than this many ε.
_LOOSEST_ACCURACY = 1e-4
_TIGHTEST_ACCURACY_EPSILONS = 1e3
# A probe u counts as a null vector once ‖Au‖/‖Du‖ is below this fraction of the accuracy. A larger
# value lets the outer steps spoil the fit, and a smaller value makes each probe longer.
_NULL_VECTOR_FRACTION = 1e-2
# The fraction of x that may stay in the null space is this many times the accuracy. It is above 1
# because only an upper bound for that part is known, and the bound is usually far too high.
_LEFT_IN_NULL_SPACE_RATIO = 30
# How often a probe with a diagonal preconditioner is checked. More iterations overshoot the end of
# the probe, and fewer spend more on Python. With any other factor, each iteration is checked.
_ITERATIONS_BETWEEN_CHECKS = 4
# How often a probe is restarted because its recurrence has drifted from the true Au. More restarts
# are wasted on a null space that rounding hides, and fewer give up on one that could be resolved.
# tests/engines/auto/test_predictable.py has probes that restart.
_MOST_RESTARTS = 3


class MinimumNorm(Engine):
    """Moves the x of the engine `fitted` in place, and exits as EXHAUSTED when it is done.

    `has_succeeded` then says whether x has the minimum norm. An iteration is a step of a probe.
    The residual hardly changes, so the evidence of `fitted` also serves for the new x.
    """

    def __init__(self, system: System, goal: Goal, fitted: Engine) -> None:
        problem = system.problem
        self.name, self._x, self.factor = fitted.name, fitted.solution(), fitted.factor
        self._problem, self._evidence = problem, fitted.evidence()
        # A damped solution has no part in the null space. An undamped one keeps the part of x0.
        self._origin = np.zeros_like(self._x) if problem.damp else system.start()
        self._homogeneous = homogeneous(system)
        self._norms = problem.column_norms / problem.column_norms.max()
        self._accuracy = min(
            max(goal.tolerance, _TIGHTEST_ACCURACY_EPSILONS * problem.epsilon), _LOOSEST_ACCURACY
        )
        # A probe ends by itself only when its relative gradient is at the rounding level.
        self._goal = goal._replace(thresholds=Thresholds(0, 0, 0, 0, 0, 4 * problem.epsilon))
        self._direction, self._previous_length2 = np.zeros_like(self._x), math.inf
        self._steps_left, self.has_succeeded, self.target = problem.n, False, 1.0
        self._start_probe()

    def _start_probe(self) -> None:
        moved = self._x - self._origin
        self._u = (moved * inverse_or_zero(self._norms) ** 2).astype(moved.dtype)
        # ‖Du‖ only falls during a probe, and bounds the part of `moved` in the null space.
        self._short_enough = _LEFT_IN_NULL_SPACE_RATIO * self._accuracy * self._problem.norm(moved)
        self._length = self._problem.norm(self._norms * self._u)
        self._restarts = self._since_check = 0
        self._probe = ConjugateEngine(self._homogeneous, self._goal, self._u, self.factor)
        self.step_seconds = self._probe.step_seconds

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        assert self.factor
        every = _ITERATIONS_BETWEEN_CHECKS if self.factor.is_diagonal else 1
        # The checks come after fixed numbers of iterations, wherever the driver ends its batches.
        done, reason = self._probe.advance(min(count, every - self._since_check), monitor)
        self._since_check = 0 if reason else (self._since_check + done) % every
        return done, Exit.RUNNING if self._since_check else self._check_probe(reason)

    def _check_probe(self, reason: Exit) -> Exit:
        """Ends the run if the probe has vanished. Takes an outer step if it is a null vector."""
        self._length = length = self._problem.norm(self._norms * self._u)
        if length <= self._short_enough:
            self.has_succeeded = True
            return Exit.EXHAUSTED
        image = self._probe.residual_norm / self._problem.column_norms.max()
        if image > _NULL_VECTOR_FRACTION * self._accuracy * length and not reason:
            return Exit.RUNNING
        # By its recurrence, u is a null vector. But u may have shrunk so much that only the
        # rounding errors of its start are left. A restart computes the true Au, which tells.
        self._probe.resume(Exit.EXHAUSTED, math.inf)
        image = self._probe.residual_norm / self._problem.column_norms.max()
        self._restarts += 1
        if (
            image > 2 * _NULL_VECTOR_FRACTION * self._accuracy * length
            and self._restarts <= _MOST_RESTARTS
        ):
            return Exit.RUNNING
        if not (self._steps_left and image <= _LOOSEST_ACCURACY * length):
            return Exit.EXHAUSTED
        self._outer_step(length * length)
        return Exit.RUNNING

    def _outer_step(self, length2: float) -> None:
        """Takes a step of conjugate gradients on ‖x − origin‖, and starts the next probe."""
        backend, group = self._problem.backend, self._problem.group
        self._direction = p = self._u + length2 / self._previous_length2 * self._direction
        along, p2 = group.share(None, backend.inner(p, self._x - self._origin), backend.norm2(p))
        self._x -= along / p2 * p
        self._previous_length2, self._steps_left = length2, self._steps_left - 1
        self._start_probe()

    def solution(self) -> Array:
        return self._x

    @property
    def estimate(self) -> float:
        """The bound for the part of x in the null space, over what may stay. The target is 1."""
        return self._length / self._short_enough if self._short_enough else 0.0

    def evidence(self) -> Evidence | None:
        return self._evidence
