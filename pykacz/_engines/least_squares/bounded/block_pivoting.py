"""Newton steps for large problems, which free and hold many unknowns with each factor."""

import numpy as np

from ...._problem.system import System
from ...._support import Array
from .gram import Gram, Solve
from .interior_point import interior_point
from .model import Model, Point

# Pivoting goes on while each round leaves at most this share of the wrong guesses before it.
_GAIN, _SETBACKS = 0.7, 2
# A first try keeps this many unknowns for each free one, if that is at most this share of all.
_KEPT_PER_FREE, _MOST_KEPT = 1.4, 0.65


class BlockPivoting(Model):
    """Guess which bounds hold, solve for the other unknowns, and correct every wrong guess.

    That can crawl or cycle on an ill-conditioned problem. An interior-point method, whose cost
    hardly depends on the condition number, then makes the guess.
    """

    name = "block-pivoting"

    def __init__(self, system: System, gram: Gram) -> None:
        self._gram, self._deadline = gram, system.deadline
        self._inner, self.norms = system.problem.backend.inner, gram.norms
        self._kept: tuple[Array, float, Solve] | None = None
        self.step_seconds = gram.factor_seconds

    def step(self, point: Point, shift: float) -> Array:
        order = self._gram.order
        g, lower, upper = point.gradient[order], point.lower[order], point.upper[order]
        point = point._replace(gradient=g, lower=lower, upper=upper)
        sides = np.where(g > 0, upper == 0, -1 * (lower == 0))
        trials, is_settled = self._pivot(point, shift, sides)
        for frozen in () if is_settled else _frozen_sets(point, sides):
            self._kept = None  # only one factor at a time is within the budget
            part = point._replace(
                lower=np.where(frozen, 0, lower), upper=np.where(frozen, 0, upper)
            )
            d, guess = interior_point(self._gram, part, shift, trials[0], self._deadline)
            guess = np.where(frozen, sides, guess)
            more, is_settled = self._pivot(point, shift, guess)
            trials += [d, _on_sides(point, guess, d), *more]
            if is_settled:
                break
        best = trials[-1] if is_settled else max(trials, key=lambda d: self._gain(point, shift, d))
        step = np.empty_like(best)
        step[order] = best if is_settled or self._gain(point, shift, best) > 0 else 0
        return step

    def _gain(self, point: Point, shift: float, d: Array) -> float:
        gain = self._inner(d, 2 * point.gradient - self._gram.times(d) - shift * d)
        return gain if np.isfinite(gain) else -np.inf

    def _pivot(self, point: Point, shift: float, sides: Array) -> tuple[list[Array], bool]:
        """The first and last steps, within the bounds, and whether the last is the minimum.

        `sides` is −1 or 1 for an unknown that is held at its lower or upper bound, and else 0.
        """
        is_fixed, times = point.lower == point.upper, self._gram.times
        sides, fewest, setbacks = np.where(is_fixed, 1, sides), np.inf, 0
        trials: list[Array] = []
        while setbacks <= _SETBACKS:
            d, free = _on_sides(point, sides, 0.0), np.flatnonzero(sides == 0)
            if len(free):
                d[free] = self._solver(free, shift)((point.gradient - times(d))[free])
            trials[1:] = [np.clip(d, point.lower, point.upper)]
            noise = point.noise + np.finfo(float).eps * np.abs(d).max()
            is_pulled = (sides * (point.gradient - times(d) - shift * d) < -noise) & ~is_fixed
            changes = 1 * (d > point.upper) - (d < point.lower) - sides * is_pulled
            if not (wrong := int(np.count_nonzero(changes))):
                return trials, True
            setbacks += wrong > _GAIN * fewest
            sides, fewest = sides + changes, min(fewest, wrong)
        return trials, False

    def _solver(self, free: Array, shift: float) -> Solve:
        if not (self._kept and self._kept[1] == shift and np.array_equal(self._kept[0], free)):
            self._kept = None
            solve = self._gram.solver(free, np.full(len(free), shift), self._deadline)
            self._kept = free, shift, solve
        return self._kept[2]


def _frozen_sets(point: Point, sides: Array) -> list[Array]:
    """What the interior-point method leaves out: first those unknowns that are held most firmly."""
    firmness, none = np.abs(point.gradient * sides), np.zeros(len(sides), bool)
    kept = int(_KEPT_PER_FREE * np.count_nonzero(sides == 0))
    if not 0 < kept < _MOST_KEPT * len(sides):
        return [none]
    return [firmness > np.partition(firmness, kept)[kept], none]


def _on_sides(point: Point, sides: Array, elsewhere: Array | float) -> Array:
    return np.where(sides < 0, point.lower, np.where(sides > 0, point.upper, elsewhere))
