"""Nominal costs of dense linear algebra, on the scale of `LinearMap.pass_seconds`."""

import math
from typing import NamedTuple

import numpy as np

from ..problem import Problem

# Seconds for a real operation in a large product, for an entry that is copied, for a
# multiplication in a product of sparse matrices, and for the Python around any factor.
FLOP, COPY, SPARSE_PRODUCT, OVERHEAD = 1.4e-11, 1.5e-9, 6e-9, 1.5e-4


class Cost(NamedTuple):
    seconds: float
    memory: float


IMPOSSIBLE = Cost(math.inf, math.inf)


def factor_dtype(problem: Problem) -> np.dtype:
    """Factors are in double precision, so that even a Gram matrix resolves all of float32."""
    return np.promote_types(problem.dtype, float)


def flop_seconds(problem: Problem) -> float:
    return FLOP * (4 if problem.dtype.kind == "c" else 1)


def rounding_cutoff(problem: Problem) -> float:
    """The singular value of unit columns, as a share of the largest, that rounding hides.

    In double precision it is half of what `numpy.linalg.lstsq` takes, up to a limit.
    """
    size = min(max(problem.total_rows, problem.n, problem.summed_rows) / 2, 1e5)
    return max(8 * problem.epsilon, size * float(np.finfo(float).eps))
