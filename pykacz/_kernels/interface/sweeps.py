"""Single-row methods that keep no residual: their row rules, and the loop that they share."""

from typing import Protocol

import numpy as np

from ..._support import Array
from .control import Monitor
from .matrix import Matrix


class RowResiduals(Protocol):
    """The object from which a compiled rule gets a row's residual. It has no Python methods."""


class RowRule(Protocol):
    """Chooses the row of each step among `rows`, without a kept residual."""

    def __init__(self, rows: Array, rng: np.random.Generator) -> None: ...
    def take(self, count: int) -> Array: ...


class InTurn(RowRule, Protocol):
    """Takes the rows in order, or in a new random order for each sweep."""

    def __init__(self, rows: Array, rng: np.random.Generator, shuffle: bool) -> None: ...


class Drawn(RowRule, Protocol):
    """Draws each row at random. `cumulative` holds the running sums of the rows' odds."""

    def __init__(self, rows: Array, rng: np.random.Generator, cumulative: Array) -> None: ...


class LargestOfSample(RowRule, Protocol):
    """Takes the row with the largest |rᵢ| in a random sample, as `skm` does."""

    def __init__(self, rows: Array, rng: np.random.Generator, sample_size: int) -> None: ...


class BelowQuantile(RowRule, Protocol):
    """Draws a row whose distance is at most a quantile of a sample's, as `quantile` does."""

    def __init__(
        self, rows: Array, rng: np.random.Generator, sample_size: int, rank: int, weights: Array
    ) -> None: ...


class Sweeper(Protocol):
    """The loop: projects onto the rule's rows, and estimates ‖r‖ from each `window` steps."""

    window: int
    estimate: float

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
    ) -> None: ...
    def settle(self) -> None: ...
    def advance(self, count: int, monitor: Monitor) -> tuple[int, int]: ...
