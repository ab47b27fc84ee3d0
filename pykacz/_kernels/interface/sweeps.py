"""Single-row methods that keep no residual: their row rules, and the loop that they share."""

from typing import Protocol

import numpy as np

from ..._support import Array
from .control import Monitor
from .matrix import Matrix


class RowResiduals(Protocol):
    """Tells a compiled rule a row's residual. Python code has nothing to call on it."""


class RowRule(Protocol):
    def __init__(self, rows: Array, rng: np.random.Generator) -> None: ...
    def take(self, count: int) -> Array: ...


class InTurn(RowRule, Protocol):
    def __init__(self, rows: Array, rng: np.random.Generator, shuffle: bool) -> None: ...


class Drawn(RowRule, Protocol):
    def __init__(self, rows: Array, rng: np.random.Generator, cumulative: Array) -> None: ...


class LargestOfSample(RowRule, Protocol):
    def __init__(self, rows: Array, rng: np.random.Generator, sample_size: int) -> None: ...


class BelowQuantile(RowRule, Protocol):
    def __init__(
        self, rows: Array, rng: np.random.Generator, sample_size: int, rank: int, weights: Array
    ) -> None: ...


class Sweeper(Protocol):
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
