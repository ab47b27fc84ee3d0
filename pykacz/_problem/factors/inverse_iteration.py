"""How near to singular a factor is."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy import linalg

from ..._support import Array


def start_vector(length: int) -> Array:
    """Entries without a pattern, the same every time, and quicker to make than random ones."""
    return np.sin(np.arange(1, length + 1) ** 2 * 0.7390851332151607)


def least_stretch(length: int, solves: Iterable[Callable[[Array], Array]]) -> float:
    """A matrix's least singular value within a small factor, or 0 if a solve overflows.

    `solves` apply its inverse and that of its adjoint in turn.
    """
    vector = start_vector(length)
    growth = float(linalg.norm(vector, check_finite=False))
    for solve in solves:
        vector = solve(vector / growth)
        growth = float(linalg.norm(vector, check_finite=False))
        if not 0 < growth < math.inf:
            return 0.0
    return 1 / growth
