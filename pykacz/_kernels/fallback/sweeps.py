"""Single-row methods that keep no residual: their row rules, and the loop that they share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._support import Array
from ..interface.control import Exit
from .matrix import Matrix, Sweep
from .monitor import Monitor
from .vectors import squares


class RowRule:
    """Chooses the row of each step among `rows`, which it may reorder in place.

    Each draw is one `rng.random()` in both backends, so that both take the same rows.
    """

    # A composed method sets this to a function from rows to their residuals. The rule then reads
    # those, and ignores the `A` and `sweep` that `choose` is given.
    residuals: Callable[[Array], Array] | None = None

    def __init__(self, rows: Array, rng: np.random.Generator) -> None:
        self._rows, self._rng = rows, rng

    def choose(self, A: Matrix, sweep: Sweep) -> int:
        raise NotImplementedError

    def take(self, count: int) -> Array:
        """The next `count` rows, for a rule that needs no `A` and no `sweep` to choose them."""
        unseen: Any = None
        return np.array([self.choose(unseen, unseen) for _ in range(count)], np.intp)

    def _squares(self, A: Matrix, sweep: Sweep, rows: list[int]) -> Array:
        """|rᵢ|² for these rows."""
        if self.residuals:
            return squares(self.residuals(np.array(rows)))
        return squares(A.row_residuals(rows, sweep.x, sweep.b, sweep.row_scales))

    def _below(self, count: int) -> int:
        """A random integer in range(count)."""
        return min(int(self._rng.random() * count), count - 1)

    def _draw_into(self, place: int) -> int:
        """One step of a Fisher-Yates shuffle: swap a random later row into `place`, and
        return it.
        """
        rows, other = self._rows, place + self._below(len(self._rows) - place)
        rows[place], rows[other] = rows[other], rows[place]
        return rows[place]

    def _sample(self, size: int) -> list[int]:
        return [self._draw_into(place) for place in range(size)]


class InTurn(RowRule):
    def __init__(self, rows: Array, rng: np.random.Generator, shuffle: bool) -> None:
        super().__init__(rows, rng)
        self._shuffle, self._place = shuffle, 0

    def choose(self, A: Matrix, sweep: Sweep) -> int:
        place, self._place = self._place, (self._place + 1) % len(self._rows)
        return self._draw_into(place) if self._shuffle else self._rows[place]


class Drawn(RowRule):
    def __init__(self, rows: Array, rng: np.random.Generator, cumulative: Array) -> None:
        super().__init__(rows, rng)
        self._cumulative = cumulative

    def choose(self, A: Matrix, sweep: Sweep) -> int:
        return self._rows[draw(self._cumulative, self._rng)]


class LargestOfSample(RowRule):
    def __init__(self, rows: Array, rng: np.random.Generator, sample_size: int) -> None:
        super().__init__(rows, rng)
        self._size = sample_size

    def choose(self, A: Matrix, sweep: Sweep) -> int:
        sample = self._sample(self._size)
        return sample[np.argmax(self._squares(A, sweep, sample))]


class BelowQuantile(RowRule):
    """Draws until a row's distance is at most the sample's `rank`-th smallest, counted from 0."""

    def __init__(
        self, rows: Array, rng: np.random.Generator, sample_size: int, rank: int, weights: Array
    ) -> None:
        super().__init__(rows, rng)
        self._size, self._rank, self._weights = sample_size, rank, weights

    def choose(self, A: Matrix, sweep: Sweep) -> int:
        def distances(rows: list[int]) -> Array:
            return self._squares(A, sweep, rows) / self._weights[rows]

        sample = self._sample(self._size)
        known = dict(zip(sample, distances(sample), strict=True))
        quantile = np.sort(list(known.values()))[self._rank]
        while True:
            i = self._rows[self._below(len(self._rows))]
            # Computed again, the quantile's own distance could differ by rounding.
            if not (known[i] if i in known else distances([i])[0]) > quantile:
                return i


def draw(cumulative: Array, rng: np.random.Generator) -> int:
    """An index with probability proportional to the weights that `cumulative` adds up."""
    place = np.searchsorted(cumulative, rng.random() * cumulative[-1], side="right")
    return min(int(place), len(cumulative) - 1)


class Sweeper:
    """Projects onto the rule's rows, and estimates ‖r‖ from each `window` steps.

    `weights` are the squared row norms. The compiled twin reads them, and this one computes them
    again.
    """

    def __init__(
        self,
        A: Matrix,
        x: Array,
        b: Array,
        rule: RowRule,
        relaxation: float,
        damp: float,
        lower: Array | None,
        upper: Array | None,
        weights: Array,
        total_weight: float,
        window: int,
        row_scales: Array | None = None,
    ) -> None:
        self._A, self._rule, self._total_weight = A, rule, total_weight
        self._sweep = Sweep(x, b, lower, upper, relaxation, damp * damp, row_scales)
        self._steps_in_window = 0
        self.window = window
        self.estimate = math.inf

    def settle(self) -> None:
        """Make the last step final, before the caller reads x in order to change it.

        The compiled twin may undo the last step of a batch, and take it again together with the
        next step. This twin never does.
        """

    def advance(self, count: int, monitor: Monitor) -> tuple[int, int]:
        sweep = self._sweep
        for done in range(1, count + 1):
            i = self._rule.choose(self._A, sweep)
            self._A.project(sweep, i)
            reason = Exit.TARGET if monitor.note([i], math.nan, sweep.x) else Exit.RUNNING
            self._steps_in_window += 1
            if self._steps_in_window >= self.window:
                self.estimate = math.sqrt(sweep.distances / self.window * self._total_weight)
                sweep.distances = self._steps_in_window = 0
                if not monitor.target < self.estimate < math.inf:
                    reason = Exit.TARGET
            if reason or monitor.late():
                return done, reason
        return count, Exit.RUNNING
