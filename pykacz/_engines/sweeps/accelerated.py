"""Kaczmarz sweeps with an exact line search, which are the route "sweeps" of `auto`.

A pass over A is cut into *rounds*, and each round into *segments*. ‖r‖ is estimated after each
segment. After each round the engine judges its progress, and takes the line search.

Suppose that a round of projections takes x to z, and let d = z − x. If the system has a solution
x*, the component of the error along d is known (Gearhart and Koshy):

    ⟨x* − x, d⟩ = (‖d‖² + Σ|rᵢ|²/wᵢ) / 2

Here rᵢ is the residual that row i had when its turn came, and wᵢ is the row's squared norm. The
engine makes d orthogonal to its last few steps, and moves x to the point along d that is nearest to
x*. Noise in b breaks the identity and can make the iterates explode, so the engine also keeps its
best iterate.
"""

import collections
import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._problem.linear_map import GOLDEN_SECTION
from ..._problem.passes import Sweep, Work
from ..._problem.problem import Problem
from ..._problem.system import System
from ..._support import Array
from ..base import Goal, RowActionEngine

# The `auto` benchmark shows all these constants, on the problems where "sweeps" ran.

# A step is made orthogonal to this many earlier steps. More of them can save rounds, but each costs
# a vector of memory and an inner product in every round.
_DIRECTIONS_KEPT = 3
# If less than this fraction of ‖d‖² is orthogonal to the earlier steps, the line search is skipped
# and those steps are forgotten. A smaller value would trust a direction that is mostly rounding,
# and a larger one would skip useful searches.
_LEAST_NEW_FRACTION = 1e-6
# A pass visits about this many ranges of consecutive rows. More ranges mix the rows better, and
# fewer read memory or a disk in longer stretches.
_RANGES_IN_A_PASS = 256
# A round has at least this many rows for each unknown, and this many in all, if A has them. Shorter
# rounds search more often, but judge the progress from fewer residuals.
_ROWS_PER_UNKNOWN_IN_A_ROUND = 8
_LEAST_ROWS_IN_A_ROUND = 1024
# A round has this many segments, as far as the limits on their entries allow. Shorter segments
# notice convergence, Ctrl-C and `max_time` sooner, but spend more time in Python.
_SEGMENTS_IN_A_ROUND = 8
_LEAST_ENTRIES_IN_A_SEGMENT = 2**18
_MOST_ENTRIES_IN_A_SEGMENT = 2**25
# The engine gives up if a round's mean distance to the rows' equations is this many times the least
# so far. A smaller value would give up at a passing rise, and a larger one would waste rounds on a
# noisy b.
_MOST_GROWTH_OF_DISTANCE = 10


def plan_rounds(problem: Problem) -> list[list[Array]]:
    """The order of one pass: a list of rounds, each a list of segments.

    A segment is an array of (start, stop) ranges of rows. The ranges are long, so that memory and
    disks are read in sequence. They are visited with a stride of 0.618 times their number, the
    golden section. So each segment is a fair sample of A, and neighbouring ranges, whose rows are
    often nearly parallel, come far apart.
    """
    m, n, entries = problem.m, problem.n, problem.total_entries
    rounds = m // max(_ROWS_PER_UNKNOWN_IN_A_ROUND * n, _LEAST_ROWS_IN_A_ROUND)
    rounds = max(1, min(rounds, entries // _LEAST_ENTRIES_IN_A_SEGMENT))
    segments = min(entries // (rounds * _LEAST_ENTRIES_IN_A_SEGMENT), _SEGMENTS_IN_A_ROUND)
    segments = min(max(segments, 1 + entries // (rounds * _MOST_ENTRIES_IN_A_SEGMENT)), m // rounds)
    per_segment = max(1, min(_RANGES_IN_A_PASS, m // 2) // (rounds * segments))
    count = rounds * segments * per_segment
    stride = round(GOLDEN_SECTION * count)
    while math.gcd(stride, count) != 1:
        stride += 1
    order = np.arange(count) * stride % count
    ranges = (order[:, None] + np.arange(2)) * m // count
    return [list(round_) for round_ in ranges.reshape(rounds, segments, per_segment, 2)]


class AcceleratedSweeps(RowActionEngine):
    """The engine of these sweeps. One iteration is one pass over A.

    It gives up after `patience` rounds in which the mean distance to the rows' equations has not
    halved. It then goes back to its best iterate, and exits as EXHAUSTED.
    """

    name = "sweeps"

    def __init__(self, system: System, goal: Goal, x: Array, patience: int) -> None:
        problem = system.problem
        self._system, self._backend, self._patience = system, problem.backend, patience
        self._matrix = problem.matrix  # `problem.rows` would take a pass, to compute the row norms
        self._rounds = problem.shared(plan_rounds)
        self._round = self._segment = 0
        self._x = x
        self._round_start, self._best = self._x.copy(), self._x.copy()
        self._directions: collections.deque[tuple[Array, float]] = collections.deque(
            maxlen=_DIRECTIONS_KEPT
        )
        self._distances, self._rows = 0.0, 0  # Σ|rᵢ|²/wᵢ and the nonzero rows of this round
        self._all_weights, self._all_rows = 0.0, 0
        self._best_distance = self._halved_distance = math.inf
        self._halved_round = 0
        self.step_seconds = 3 * problem.pass_seconds
        self.target = goal.residual

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, Exit]]:
        done = 0
        while True:
            reason = yield from self._sweep_segment()
            # An iteration ends with its pass, or early if the engine exits.
            done += bool(reason) or (self._segment == 0 and self._round % len(self._rounds) == 0)
            if reason or done == count or monitor.late():
                return done, reason

    def _sweep_segment(self) -> Work[Exit]:
        """Project onto the rows of the next segment, and update the estimate of ‖r‖."""
        system, segments = self._system, self._rounds[self._round % len(self._rounds)]
        if self._segment == 0 and self._round:
            # The last round's line search has waited until now, so that the driver and a callback
            # never see an x that has not been judged.
            if system.lower is None:
                self._extrapolate()
            self._round_start[:] = self._x
            self._distances, self._rows = 0.0, 0
        ranges = segments[self._segment]
        vectors = self._x, system.b, system.lower, system.upper
        distances, weights, rows = yield Sweep(self._matrix, vectors, ranges)
        self._distances += distances
        self._rows += rows
        self._all_weights += weights
        self._all_rows += int((ranges[:, 1] - ranges[:, 0]).sum())
        if rows:
            total_weight = self._all_weights * system.problem.m / self._all_rows
            self._estimate = math.sqrt(distances / rows * total_weight)
        self._segment = (self._segment + 1) % len(segments)
        self._round += self._segment == 0
        if not math.isfinite(distances + weights) or (
            self._segment == 0 and not self._judge_round()
        ):
            self._x[:] = self._best
            return Exit.EXHAUSTED
        return Exit.TARGET if rows and self._estimate <= self.target else Exit.RUNNING

    def _judge_round(self) -> bool:
        """Note the progress of the round that has ended. Returns whether to go on."""
        distance = math.sqrt(self._distances / max(self._rows, 1))
        if distance < self._best_distance:
            self._best_distance, self._best[:] = distance, self._x
        if distance < self._halved_distance / 2:
            self._halved_distance, self._halved_round = distance, self._round
        return (
            distance < _MOST_GROWTH_OF_DISTANCE * self._best_distance
            and self._round - self._halved_round < self._patience
        )

    def _extrapolate(self) -> None:
        """The line search: move x to the point along the round's direction that is nearest x*."""
        backend = self._backend
        direction = self._x - self._round_start
        moved2 = backend.norm2(direction)
        for earlier, length2 in self._directions:
            backend.add_scaled(direction, -backend.inner(earlier, direction) / length2, earlier)
        length2 = backend.norm2(direction)
        if not length2 > _LEAST_NEW_FRACTION * moved2:
            self._directions.clear()
            return
        self._x[:] = self._round_start
        backend.add_scaled(self._x, (moved2 + self._distances) / (2 * length2), direction)
        self._directions.append((direction, length2))
