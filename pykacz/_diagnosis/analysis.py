"""The interface of `DenseAnalysis` and `LargeAnalysis`."""

from typing import NamedTuple, Protocol

from .._support import Array


class Spread(NamedTuple):
    """How x responds to independent noise of standard deviation 1 in the weighted b."""

    deviations: Array  # the standard deviations of the wanted entries, in the caller's units
    unknowns: float  # the effective number of unknowns: the trace of the matrix that takes b to Ax
    estimated: tuple[str, ...] = ()  # the fields of `Diagnosis` that this makes estimates


class Analysis(Protocol):
    """What A alone tells. The attributes become the fields of `Diagnosis` of the same names."""

    rank: int
    condition: float
    unidentified: Array
    estimated: tuple[str, ...]

    def spread(self, free: Array, wanted: Array) -> Spread:
        """The spread of the entries `wanted`, which must be identified and free.

        `free` masks the entries of x that can move. The others are held on their bounds.
        """
