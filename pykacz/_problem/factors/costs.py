"""The rates of the cost model for dense linear algebra, and the precision of factors.

A cost is predicted from sizes and never measured, so that no choice depends on the clock. Its
estimated seconds are on the same scale as `LinearMap.pass_seconds`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._support import Array
from ..problem import Problem

DOUBLE_EPSILON = float(np.finfo(float).eps)

# Estimated seconds for each kind of work. With larger figures the plan iterates for longer before
# it factors. With smaller ones it factors problems that iterating would solve sooner. The `real`
# and `matrices` benchmarks show both.
FLOP_SECONDS = 1.4e-11  # one real operation in a large matrix product
COPY_SECONDS = 1.5e-9  # copying one entry
SPARSE_PRODUCT_SECONDS = 6e-9  # one multiplication in the fallback's product of sparse matrices
OVERHEAD_SECONDS = 1.5e-4  # the Python around making any factor
APPLY_CALL_SECONDS = 2e-5  # the Python around applying a factor, or one part of it
_SOLVE_SECONDS_PER_ENTRY = 6e-10  # one entry of a dense factor, in a solve with one vector

# The two limits of `rounding_cutoff`. With larger values more weak directions count as null, which
# can spoil the fit. With smaller ones rounding errors are fitted, and x grows huge.
# tests/driver/stopping/test_verdicts.py covers the cutoff.
_LEAST_CUTOFF_IN_EPSILONS = 8  # of the problem's own precision
_LARGEST_CUTOFF_IN_DOUBLE_EPSILONS = 1e5


class Cost(NamedTuple):
    """The estimated seconds of some work, and the bytes that it needs at its peak."""

    seconds: float
    memory: float


# The cost of a factor that does not apply to the problem.
IMPOSSIBLE = Cost(math.inf, math.inf)


def factor_dtype(problem: Problem) -> np.dtype:
    """Return float64 or complex128, the type that factors are kept in.

    Even float32 data gets a factor in double precision, because a Gram matrix loses half the
    digits.
    """
    return np.promote_types(problem.dtype, float)


def single_dtype(problem: Problem) -> np.dtype:
    return np.dtype(np.complex64 if problem.dtype.kind == "c" else np.float32)


def dense_solve_seconds(factor: Array) -> float:
    """Return the estimated seconds of a solve with this dense factor, for one vector."""
    return APPLY_CALL_SECONDS + _SOLVE_SECONDS_PER_ENTRY * factor.size


def flop_seconds(problem: Problem) -> float:
    """Return the estimated seconds of one operation. A complex one counts as four real ones."""
    return FLOP_SECONDS * (4 if problem.dtype.kind == "c" else 1)


def rounding_cutoff(problem: Problem) -> float:
    """Return the cutoff: the singular value at or below which a direction counts as null.

    The cutoff is a fraction of the largest singular value of unit columns. In double precision it
    is max(m, n)·ε/2, half of what `numpy.linalg.lstsq` takes, within the two limits above.
    """
    return rounding_cutoff_for_rows(problem, max(problem.total_rows, problem.summed_rows))


def rounding_cutoff_for_rows(problem: Problem, rows: int) -> float:
    """Return the `rounding_cutoff` of a matrix with the problem's columns and this many rows."""
    size = max(rows, problem.n) / 2
    size = min(size, _LARGEST_CUTOFF_IN_DOUBLE_EPSILONS)
    return max(_LEAST_CUTOFF_IN_EPSILONS * problem.epsilon, size * DOUBLE_EPSILON)
