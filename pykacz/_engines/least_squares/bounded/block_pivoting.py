"""Newton steps for large problems, which free and hold many unknowns with each factorisation.

A guess is an array `sides`. It has −1 for an unknown that is held at its lower bound, 1 for one at
its upper bound, and 0 for a free one.
"""

import numpy as np

from ...._problem.system import System
from ...._support import Array
from .gram import Gram, Solve
from .interior_point import interior_point
from .model import Linearisation, QuadraticModel

# The `nonnegative` benchmark runs block pivoting, on its three largest problems.
# A round is a setback if its wrong guesses are over this fraction of the fewest so far. After more
# than this many setbacks, the interior-point method takes over. Larger values waste factorisations
# on pivoting that crawls. Smaller values start that method where pivoting would have finished.
_MOST_WRONG_FRACTION = 0.7
_MOST_SETBACKS = 2
# The first try of the interior-point method moves only this many unknowns for each free one, which
# makes its factors smaller. A smaller number more often freezes an unknown that has to move.
_MOVABLE_PER_FREE_UNKNOWN = 1.4
# That try is skipped if it would move more than this fraction of all unknowns, and so save little.
_MOST_MOVABLE_FRACTION = 0.65


class BlockPivoting(QuadraticModel):
    """Guesses which unknowns are held, solves for the others, and corrects every wrong guess.

    That can crawl or cycle on an ill-conditioned problem. An interior-point method then makes the
    guess, since its cost hardly depends on the condition number.
    """

    name = "block-pivoting"

    def __init__(self, system: System, gram: Gram) -> None:
        self._gram, self._deadline = gram, system.deadline
        self._inner, self.norms = system.problem.backend.inner, gram.norms
        self._last_solver: tuple[Array, float, Solve] | None = None
        self.step_seconds = gram.factor_seconds

    def step(self, point: Linearisation, shift: float) -> Array:
        order = self._gram.order
        g, lower, upper = point.gradient[order], point.lower[order], point.upper[order]
        point = point._replace(gradient=g, lower=lower, upper=upper)
        sides = np.where(g > 0, upper == 0, -1 * (lower == 0))
        trials, is_settled = self._pivot(point, shift, sides)
        for frozen in () if is_settled else _frozen_sets(point, sides):
            self._last_solver = None  # the memory budget allows for only one factor at a time
            part = point._replace(
                lower=np.where(frozen, 0, lower), upper=np.where(frozen, 0, upper)
            )
            d, guess = interior_point(self._gram, part, shift, trials[0], self._deadline)
            guess = np.where(frozen, sides, guess)
            more, is_settled = self._pivot(point, shift, guess)
            trials += [d, _on_sides(point, guess, d), *more]
            if is_settled:
                break
        best = (
            trials[-1] if is_settled else max(trials, key=lambda d: self._decrease(point, shift, d))
        )
        step = np.empty_like(best)
        step[order] = best if is_settled or self._decrease(point, shift, best) > 0 else 0
        return step

    def _decrease(self, point: Linearisation, shift: float, d: Array) -> float:
        """How much the step d lowers the quadratic."""
        decrease = self._inner(d, 2 * point.gradient - self._gram.times(d) - shift * d)
        return decrease if np.isfinite(decrease) else -np.inf

    def _pivot(self, point: Linearisation, shift: float, sides: Array) -> tuple[list[Array], bool]:
        """Pivots from the guess `sides`, until no guess is wrong or the setbacks are used up.

        Returns the first and the last step, clipped to the bounds, and whether the last is the
        minimum. After a single round there is only one step.
        """
        is_fixed, times = point.lower == point.upper, self._gram.times
        sides, fewest, setbacks = np.where(is_fixed, 1, sides), np.inf, 0
        trials: list[Array] = []
        while setbacks <= _MOST_SETBACKS:
            d, free = _on_sides(point, sides, 0.0), np.flatnonzero(sides == 0)
            if len(free):
                d[free] = self._solver(free, shift)((point.gradient - times(d))[free])
            trials[1:] = [np.clip(d, point.lower, point.upper)]
            noise = point.noise + np.finfo(float).eps * np.abs(d).max()
            # Free each held unknown that the gradient pulls inwards. Hold each that has overshot.
            is_pulled = (sides * (point.gradient - times(d) - shift * d) < -noise) & ~is_fixed
            changes = 1 * (d > point.upper) - (d < point.lower) - sides * is_pulled
            if not (wrong := int(np.count_nonzero(changes))):
                return trials, True
            setbacks += wrong > _MOST_WRONG_FRACTION * fewest
            sides, fewest = sides + changes, min(fewest, wrong)
        return trials, False

    def _solver(self, free: Array, shift: float) -> Solve:
        """The solver for the free unknowns. The last one is reused if nothing has changed."""
        if not (
            self._last_solver
            and self._last_solver[1] == shift
            and np.array_equal(self._last_solver[0], free)
        ):
            self._last_solver = None
            solve = self._gram.solver(free, np.full(len(free), shift), self._deadline)
            self._last_solver = free, shift, solve
        return self._last_solver[2]


def _frozen_sets(point: Linearisation, sides: Array) -> list[Array]:
    """For each try of the interior-point method, a mask of the unknowns that it must not move.

    The first try freezes those that the gradient presses hardest against their bounds. The last
    try freezes none.
    """
    firmness, none = np.abs(point.gradient * sides), np.zeros(len(sides), bool)
    movable = int(_MOVABLE_PER_FREE_UNKNOWN * np.count_nonzero(sides == 0))
    if not 0 < movable < _MOST_MOVABLE_FRACTION * len(sides):
        return [none]
    return [firmness > np.partition(firmness, movable)[movable], none]


def _on_sides(point: Linearisation, sides: Array, elsewhere: Array | float) -> Array:
    """The step that puts each held unknown on its bound, and is `elsewhere` for the free ones."""
    return np.where(sides < 0, point.lower, np.where(sides > 0, point.upper, elsewhere))
