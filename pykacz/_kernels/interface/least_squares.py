"""Kernels that minimise the objective."""

from typing import Protocol

from ..._support import Array
from ..group import Group
from .control import Monitor
from .matrix import Matrix


class ConjugateGradients(Protocol):
    least_squares_tolerance: float
    residual2: float
    gradient2: float
    matrix_norm: float
    stationary: bool

    def __init__(
        self, A: Matrix, x: Array, b: Array, damp: float, frobenius: float, group: Group
    ) -> None: ...
    def restart(self, from_zero: bool, floor: float) -> None: ...
    def advance(self, count: int, monitor: Monitor) -> tuple[int, int]: ...
