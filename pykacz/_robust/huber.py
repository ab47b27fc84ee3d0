"""Minimises Huber's loss, while its threshold δ is estimated anew from the residuals.

Each iteration is a weighted least-squares solve and a line search. A row with |r| ≤ δ has the
weight 1. For the other rows, the outliers, there are two classic choices. Reweighting gives them
δ/|r|, which is safe but slow. Newton's method gives them 0, which is fast but can overshoot. Here
they get `outlier_fraction`·δ/|r|. The fraction falls after a long step, and rises after a short
one.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._model.products import safe_norms
from .losses import ABSOLUTE, Candidate, Loss
from .scale import huber_threshold, huber_weights
from .system import Point, RobustSystem

# A residual that changes by at most this many rounding errors has not moved. With a smaller value,
# an exact fit may never settle. With a larger one, proofs are tried too early.
# tests/judging/test_robust.py covers it.
_ROUNDING_ERRORS_IN_NO_MOVE = 10

# The other constants trade speed. The `judging` benchmark shows those for real residuals.
#
# The first and the least `outlier_fraction`. Larger values are nearer to reweighting, and take more
# iterations. Smaller ones are nearer to Newton's method, and overshoot more often.
_FIRST_OUTLIER_FRACTION = 0.25
_LEAST_OUTLIER_FRACTION = 1e-3
# The fraction is multiplied by the first factor after a step shorter than _SHORT_STEP_LENGTH, and
# divided by the second otherwise. Larger factors adapt sooner, but may swing to and fro.
_OUTLIER_FRACTION_RISE = 4
_OUTLIER_FRACTION_FALL = 3
_SHORT_STEP_LENGTH = 0.5
# A threshold that creeps is moved up to this many times as far as its new estimate asks, but only
# while log δ changes by less than the second value. Larger values overshoot more often, and smaller
# ones creep for more iterations.
_MOST_ACCELERATION = 8.0
_MOST_LOG_CHANGE_TO_ACCELERATE = 0.7
# While δ creeps, the acceleration and the limit on a step of log δ grow by these factors in each
# iteration. They trade the same.
_ACCELERATION_GROWTH = 1.5
_STEP_LIMIT_GROWTH = 1.2
# The line search goes at most this many times as far as the solve. It ends after this many steps,
# or when the length is known to this relative tolerance. A more thorough search costs time in each
# iteration, and a rougher one costs iterations.
_LONGEST_STEP_LENGTH = 16.0
_MOST_SEARCH_STEPS = 12
_SEARCH_TOLERANCE = 0.02
# `smoothed_absolute` divides δ by this factor once the duals move by less than this fraction.
# Shrinking δ sooner or faster needs fewer values of δ, but more iterations for each. No benchmark
# has complex residuals.
_SMOOTHING_DIVISOR = 4
_MOVE_TO_SHRINK_THRESHOLD = 0.1


def huber(system: RobustSystem, point: Point, tolerance: float) -> Iterator[Candidate]:
    """Yield a candidate after each iteration, without end.

    A candidate is final, and has duals, once both δ and the duals change by at most the fraction
    `tolerance`. The duals of Huber's loss are the residuals clipped to ±δ.
    """

    def estimate() -> float:
        return max(huber_threshold(point.r), system.least_threshold(point))

    threshold, outlier_fraction, pace, moved_before = (
        estimate(),
        _FIRST_OUTLIER_FRACTION,
        _ThresholdPace(),
        math.inf,
    )
    while True:
        point, outlier_fraction, moved = _step(system, point, threshold, outlier_fraction, 1.0)
        change = math.log(estimate() / threshold)
        is_steady = (
            abs(change)
            <= tolerance + _ROUNDING_ERRORS_IN_NO_MOVE * system.rounding(point) / threshold
        )
        # If rounding keeps x moving, the steps stop shrinking. That counts as settled too, and the
        # proof then decides.
        is_settled = is_steady and (moved <= tolerance or moved >= moved_before)
        moved_before = moved
        duals = point.r * huber_weights(point.r, threshold) if is_settled else None
        yield Candidate(point, Loss(1.0, threshold), duals)
        threshold *= math.exp(pace.step(change))


class _ThresholdPace:
    """Speeds up a threshold that creeps in one direction, and slows down one that oscillates."""

    def __init__(self) -> None:
        self._acceleration, self._longest_step, self._change, self._step = 1.0, math.inf, 0.0, 0.0

    def step(self, change: float) -> float:
        """Return how far to move log δ, given that its new estimate differs by `change`."""
        if abs(change) > abs(self._change) / 2 > 0:  # the changes are not halving by themselves
            if change * self._change > 0:
                faster = _ACCELERATION_GROWTH * self._acceleration
                self._acceleration = min(faster, _MOST_ACCELERATION)
                self._longest_step *= _STEP_LIMIT_GROWTH
            else:  # the last step went too far
                self._acceleration, self._longest_step = 1.0, abs(self._step) / 2
        acceleration = self._acceleration if abs(change) < _MOST_LOG_CHANGE_TO_ACCELERATE else 1
        size = min(abs(change) * acceleration, self._longest_step)
        self._change, self._step = change, math.copysign(size, change)
        return self._step


def smoothed_absolute(system: RobustSystem, point: Point, tolerance: float) -> Iterator[Candidate]:
    """Yield candidates for the absolute loss of complex residuals, without end.

    Huber's loss divided by 2δ tends to |r| as δ falls to 0. So this takes Huber steps, and shrinks
    δ each time that they have nearly settled.
    """
    threshold, outlier_fraction = max(huber_threshold(point.r), 1e-300), _FIRST_OUTLIER_FRACTION
    while True:
        least = max(tolerance * huber_threshold(point.r), system.least_threshold(point))
        factor = ABSOLUTE.limit / threshold
        point, outlier_fraction, moved = _step(system, point, threshold, outlier_fraction, factor)
        is_settled = threshold <= 2 * least and moved <= tolerance
        duals = factor * point.r * huber_weights(point.r, threshold) if is_settled else None
        yield Candidate(point, ABSOLUTE, duals)
        if moved < _MOVE_TO_SHRINK_THRESHOLD:
            threshold = max(threshold / _SMOOTHING_DIVISOR, least, 1e-300)


def _step(
    system: RobustSystem, point: Point, threshold: float, outlier_fraction: float, factor: float
) -> tuple[Point, float, float]:
    """Take one step on `factor` times Huber's loss.

    Return the new point, the next `outlier_fraction`, and the relative change of the duals that the
    full step would make.
    """
    weights = huber_weights(point.r, threshold)
    duals = weights * point.r
    weights[weights < 1] *= outlier_fraction
    target = system.solver(factor * weights, is_rough=True)(point, duals / weights)
    length = _best_length(point, target, threshold, factor, system.has_bounds)
    if length < _SHORT_STEP_LENGTH:
        outlier_fraction = min(_OUTLIER_FRACTION_RISE * outlier_fraction, 1.0)
    else:
        outlier_fraction = max(outlier_fraction / _OUTLIER_FRACTION_FALL, _LEAST_OUTLIER_FRACTION)
    change = float(safe_norms(target.r * huber_weights(target.r, threshold) - duals))
    rounding = _ROUNDING_ERRORS_IN_NO_MOVE * system.rounding(point) * math.sqrt(len(duals))
    moved = max(change - rounding, 0) / (safe_norms(duals) or threshold)
    # A step that is nearly whole is taken whole, which leaves x exactly on the bounds that it met.
    is_whole = abs(length - 1) < 0.05 or change <= 1e-7 * safe_norms(duals)
    reached = target if is_whole else system.point(point.x + length * (target.x - point.x))
    return reached, outlier_fraction, float(moved)


def _best_length(
    start: Point, end: Point, threshold: float, factor: float, is_capped: bool
) -> float:
    """Return the t for which start + t·(end − start) has the least objective.

    The search is Newton's method on the derivative by t, safeguarded by bisection. With
    `is_capped`, t is at most 1, so that x stays within its bounds.
    """
    r, move = start.r / threshold, (end.r - start.r) / threshold
    penalised, penalised_move = (
        start.penalised / threshold,
        (end.penalised - start.penalised) / threshold,
    )
    squares, penalty_curvature = np.abs(move) ** 2, float(np.sum(np.abs(penalised_move) ** 2))
    low, high, length = 0.0, 1.0 if is_capped else _LONGEST_STEP_LENGTH, 1.0
    for _ in range(_MOST_SEARCH_STEPS):
        there = r + length * move
        sizes = np.maximum(np.abs(there), 1)
        derivative = factor * float(np.sum((there.conj() * move).real / sizes))
        derivative += float(
            np.sum(((penalised + length * penalised_move).conj() * penalised_move).real)
        )
        low, high = (length, high) if derivative <= 0 else (low, length)
        curvature = factor * float(np.sum(squares * (sizes == 1))) + penalty_curvature
        guess = length - derivative / curvature if curvature else math.inf
        if (
            abs(guess - length) <= _SEARCH_TOLERANCE * length
            or high - low <= _SEARCH_TOLERANCE * low
        ):
            break
        length = guess if low < guess < high else (low + high) / 2 if low else high / 4
    return length
