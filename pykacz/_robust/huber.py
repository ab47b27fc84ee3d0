"""Huber's loss, by steps between reweighting and Newton's method, while its threshold settles."""

import math
from collections.abc import Iterator

import numpy as np

from .._model.products import lengths
from .losses import ABSOLUTE, Candidate, Loss
from .scale import huber_threshold, huber_weights
from .steps import Point, Steps

# If most rows fit exactly, the threshold falls towards 0. It stops at this many rounding errors.
_LEAST_THRESHOLD = 3e4
# A residual that changes by this many rounding errors has not moved.
_NOISE = 10
# Reweighting gives an outlier the weight δ/|r|, and Newton's method gives it none. The share of the
# first that is used stays within these limits. It falls after a full step and rises after a short.
_FIRST_SHARE, _LEAST_SHARE = 0.25, 1e-3
# A threshold that creeps is moved up to this many times as far as its new estimate asks, if that
# changes its logarithm by less than the second figure.
_MOST_HASTE, _SMALL_CHANGE = 8.0, 0.7
_LONGEST_STEP, _SEARCH_STEPS = 16.0, 12


def huber(steps: Steps, point: Point, tolerance: float) -> Iterator[Candidate]:
    """`tolerance` is the share by which the threshold and the clipped residuals may still move."""

    def estimate() -> float:
        return max(huber_threshold(point.r), _LEAST_THRESHOLD * steps.rounding(point), 1e-300)

    threshold, share, pace, moved_before = estimate(), _FIRST_SHARE, _Pace(), math.inf
    while True:
        point, share, moved = _step(steps, point, threshold, share, 1.0)
        change = math.log(estimate() / threshold)
        is_steady = abs(change) <= tolerance + _NOISE * steps.rounding(point) / threshold
        # If rounding keeps x moving, the steps stop shrinking. The proof then has the last word.
        is_settled = is_steady and (moved <= tolerance or moved >= moved_before)
        moved_before = moved
        slopes = point.r * huber_weights(point.r, threshold) if is_settled else None
        yield Candidate(point, Loss(1.0, threshold), slopes)
        threshold *= math.exp(pace.step(change))


class _Pace:
    """How far the logarithm of the threshold moves, when its new estimate differs by `change`."""

    def __init__(self) -> None:
        self._haste, self._reach, self._change, self._step = 1.0, math.inf, 0.0, 0.0

    def step(self, change: float) -> float:
        if abs(change) > abs(self._change) / 2 > 0:  # so it is not settling by itself
            if change * self._change > 0:
                self._haste, self._reach = min(1.5 * self._haste, _MOST_HASTE), 1.2 * self._reach
            else:  # the last step went too far
                self._haste, self._reach = 1.0, abs(self._step) / 2
        size = min(abs(change) * (self._haste if abs(change) < _SMALL_CHANGE else 1), self._reach)
        self._change, self._step = change, math.copysign(size, change)
        return self._step


def smoothed_absolute(steps: Steps, point: Point, tolerance: float) -> Iterator[Candidate]:
    """For complex residuals: |r| is the limit of Huber's loss over 2δ, as δ falls to 0."""
    threshold, share = max(huber_threshold(point.r), 1e-300), _FIRST_SHARE
    while True:
        least = max(tolerance * huber_threshold(point.r), _LEAST_THRESHOLD * steps.rounding(point))
        factor = ABSOLUTE.limit / threshold
        point, share, moved = _step(steps, point, threshold, share, factor)
        is_settled = threshold <= 2 * least and moved <= tolerance
        slopes = factor * point.r * huber_weights(point.r, threshold) if is_settled else None
        yield Candidate(point, ABSOLUTE, slopes)
        if moved < 0.1:
            threshold = max(threshold / 4, least, 1e-300)


def _step(
    steps: Steps, point: Point, threshold: float, share: float, factor: float
) -> tuple[Point, float, float]:
    """A step on `factor` times Huber's loss, with the next share and the change in the slopes."""
    weights = huber_weights(point.r, threshold)
    slopes = weights * point.r
    weights[weights < 1] *= share
    target = steps.solver(factor * weights, is_rough=True)(point, slopes / weights)
    length = _best_length(point, target, threshold, factor, steps.has_bounds)
    share = min(4 * share, 1.0) if length < 0.5 else max(share / 3, _LEAST_SHARE)
    change = float(lengths(target.r * huber_weights(target.r, threshold) - slopes))
    noise = _NOISE * steps.rounding(point) * math.sqrt(len(slopes))
    moved = max(change - noise, 0) / (lengths(slopes) or threshold)
    # A step that is nearly whole is taken whole, which leaves x exactly on the bounds that it met.
    is_whole = abs(length - 1) < 0.05 or change <= 1e-7 * lengths(slopes)
    reached = target if is_whole else steps.point(point.x + length * (target.x - point.x))
    return reached, share, float(moved)


def _best_length(
    start: Point, end: Point, threshold: float, factor: float, is_capped: bool
) -> float:
    """Where the loss is least on the line, by a safeguarded Newton search on its slope."""
    r, move = start.r / threshold, (end.r - start.r) / threshold
    pull, turn = start.penalised / threshold, (end.penalised - start.penalised) / threshold
    squares, bend = np.abs(move) ** 2, float(np.sum(np.abs(turn) ** 2))
    low, high, length = 0.0, 1.0 if is_capped else _LONGEST_STEP, 1.0
    for _ in range(_SEARCH_STEPS):
        there = r + length * move
        sizes = np.maximum(np.abs(there), 1)
        slope = factor * float(np.sum((there.conj() * move).real / sizes))
        slope += float(np.sum(((pull + length * turn).conj() * turn).real))
        low, high = (length, high) if slope <= 0 else (low, length)
        curvature = factor * float(np.sum(squares * (sizes == 1))) + bend
        guess = length - slope / curvature if curvature else math.inf
        if abs(guess - length) <= 0.02 * length or high - low <= 0.02 * low:
            break
        length = guess if low < guess < high else (low + high) / 2 if low else high / 4
    return length
