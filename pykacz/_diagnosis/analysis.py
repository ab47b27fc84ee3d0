"""What the two ways to analyse a matrix have in common."""

from typing import NamedTuple, Protocol

from .._support import Array


class Spread(NamedTuple):
    """How x responds to noise of size 1 in the weighted b."""

    deviations: Array  # of the entries that were asked for, in the caller's units
    unknowns: float  # their effective number: the trace of the matrix that takes b to Ax
    estimated: tuple[str, ...] = ()


class Analysis(Protocol):
    rank: int
    condition: float
    unidentified: Array
    estimated: tuple[str, ...]

    def spread(self, free: Array, wanted: Array) -> Spread:
        """For the identified entries `wanted`, if only the entries in the mask `free` can move."""
