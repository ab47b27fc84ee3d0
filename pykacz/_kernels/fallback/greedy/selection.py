"""The greedy selection rules of Zhang and Li, with wᵢ = ‖aᵢ‖² and dᵢ = |rᵢ|²/wᵢ."""

import sys
from collections.abc import Callable

import numpy as np

from ...._support import Array
from ...interface.greedy import TIE, Pick, Rule
from ..sweeps import draw
from ..vectors import squares


class Selection:
    """Chooses rows in two calls. Under MPI, the loop combines the processes' ranks in between."""

    def rank(self) -> tuple[float, float]:
        raise NotImplementedError

    def select(self, largest: float, mean: float) -> Array:
        raise NotImplementedError


class GreedyRule(Selection):
    def __init__(
        self, r: Array, weights: Array, total_weight: float, rule: Rule, rng: np.random.Generator
    ) -> None:
        self._r, self._rule, self._rng = r, rule, rng
        self._nonzero = np.flatnonzero(weights)
        self._w, self._total_weight = weights[self._nonzero], total_weight

    def rank(self) -> tuple[float, float]:
        """The largest key and the mean key, after r has changed."""
        r2 = squares(self._r[self._nonzero])
        d = r2 / self._w
        if self._rule.by_distance:  # GRK, GDBK, GBK, maximum distance
            self._keys, self._other, mean = d, r2, r2.sum() / self._total_weight
        else:  # GRMK, GMBK, Motzkin
            self._keys, self._other, mean = r2, d, (self._w * r2).sum() / self._total_weight
        return float(self._keys.max(initial=0)), float(mean)

    def select(self, largest: float, mean: float) -> Array:
        """The rows of the next step, given what `rank` returned."""
        threshold = self._rule.of_largest * largest + self._rule.of_mean * mean
        # When all keys tie, rounding can lift the threshold above them.
        threshold = min(max(threshold, sys.float_info.min), largest)
        chosen = np.flatnonzero(self._keys >= threshold * (1 - TIE))
        if self._rule.pick == Pick.DRAW and len(chosen):
            chosen = chosen[[draw(np.cumsum(self._other[chosen]), self._rng)]]
        elif self._rule.pick == Pick.FARTHEST and len(chosen):
            d = self._keys if self._rule.by_distance else self._other
            chosen = chosen[d[chosen] >= d[chosen].max() * (1 - TIE)][:1]
        return self._nonzero[chosen]


class CalledRule(Selection):
    """Takes the rows that `choose` returns, which must be distinct and not zero."""

    def __init__(self, r: Array, weights: Array, choose: Callable[[], Array]) -> None:
        self._r, self._nonzero, self._choose = r, weights > 0, choose

    def rank(self) -> tuple[float, float]:
        """The largest |rᵢ|² on a nonzero row, and 0. The loop ends if no step could move x."""
        return float(squares(self._r).max(initial=0, where=self._nonzero)), 0.0

    def select(self, largest: float, mean: float) -> Array:
        return self._choose()
