"""Small dense least-squares problems within bounds."""

from typing import Protocol

from ..._support import Array


class ActiveSet(Protocol):
    """The active-set method of Lawson and Hanson. The fallback describes the arguments."""

    steps: Array

    def __init__(
        self,
        R: Array,
        targets: Array,
        lower: Array,
        upper: Array,
        noise: Array,
        least_pivots: tuple[float, float],
    ) -> None: ...
    def advance(self, changes: int) -> bool: ...
