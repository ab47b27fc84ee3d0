"""Finds the rest of b: what is left without a part that dwarfs everything else.

The test ‖r‖ ≤ rtol·‖b‖ says nothing about such a rest. If b has a mean of 1e7, an x that fits only
the mean passes the test, while every other coefficient is wrong. One row with a weight of 1e12 does
the same. So the stopping tests of `auto` also ask for ‖r‖ ≤ rtol·‖rest‖.

Three kinds of dominant part are recognised:

- the mean of b;
- the entries of b in rows that are far heavier than most;
- the part of Ax that comes from a few columns, such as a column of Unix times. The columns may be
  many if b has a large level for each group of rows, as with group means.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._engines.auto.facts import Facts
from ..._problem.problem import Problem
from ..._problem.system import System
from ..._support import Array

# The constants here trade safety against work. A dominant part that is missed lets a wrong x pass.
# One that is seen where there is none costs needless iterations. tests/engines/auto/test_awkward.py
# covers each kind of dominant part.
#
# A part is dominant if ‖b‖ is this many times the rest. Below that ratio, the default tolerance
# still fits the rest to 0.3%. With a smaller value, ordinary positive data would count too.
_DOMINANT_RATIO = 300
# A row is heavy if its norm is this many times the lower quartile of the row norms. A smaller value
# scales ordinary rows down too. A larger one leaves some heavy rows unscaled.
_HEAVY_ROW_RATIO = 30
# How many products with random vectors estimate the row norms. Each costs a pass.
_ROW_NORM_PROBES = 2
# How many columns may make up the dominant part of Ax, unless b has levels. With a larger value,
# any sparse x would seem to have a dominant part.
_MOST_LARGE_COLUMNS = 4
# Among k sorted entries of an ordinary b, neighbours differ by about 1/k of their size. b has
# levels if most neighbours are this many times closer. A smaller value finds levels by chance.
_CLOSENESS_AT_LEVELS = 30
# How many entries of b are sampled for their median, and for levels. Larger samples are more
# reliable, and take longer to sort.
_ENTRIES_FOR_MEDIAN = 128
_ENTRIES_FOR_LEVELS = 2048


class Rest(NamedTuple):
    """The norm of the rest of b, and how to scale a residual before comparing it with that norm."""

    norm: float
    row_scales: Array | None = None  # factors that shrink the heavy rows, if those dominate b


def rest_of_b(system: System, x: Array, residual_norm: float) -> Rest | None:
    """Return the rest of b, or None if no part of b is dominant. x has passed the residual test."""
    problem, b = system.problem, system.b
    scales = problem.shared(_row_scales) if _has_few_large_entries(system) else None
    norm = system.b_norm if scales is None else problem.norm(scales * b, over_rows=True)
    if norm * _DOMINANT_RATIO > system.b_norm:
        scales, norm = None, system.b_norm
    # Until the small columns have been fitted, their part of b is in r and not in Ax. So ‖r‖ is
    # added to the estimate that comes from Ax.
    norm = min(
        norm, _norm_without_mean(system), _norm_without_large_columns(system, x) + residual_norm
    )
    return Rest(norm, scales) if norm * _DOMINANT_RATIO < system.b_norm else None


def _norm_without_mean(system: System) -> float:
    """Return the norm of b less its weighted mean, or infinity if the mean is not dominant.

    The result is also infinite for a constant b, which has no rest to hide.
    """
    problem, b = system.problem, system.b
    ones = problem.shared(_weighted_ones)
    total = (
        b.sum(dtype=complex if b.dtype.kind == "c" else float) if ones is None else _dot(ones, b)
    )
    count = len(b) if ones is None else _dot(ones, ones).real
    real, imaginary, count = problem.group.add(None, total.real, total.imag, count)
    mean = (complex(real, imaginary) if b.dtype.kind == "c" else real) / (count or 1)
    # ‖rest‖² = ‖b‖² − count·|mean|², so most b are ruled out without forming the rest.
    if (
        abs(mean) ** 2 * count
        < (1 - 2 / _DOMINANT_RATIO**2 - 100 * problem.epsilon) * system.b_norm**2
    ):
        return math.inf
    rest = problem.norm((b - mean * (1 if ones is None else ones)).astype(b.dtype), over_rows=True)
    return rest if rest > 10 * problem.epsilon * system.b_norm else math.inf


def _dot(weights: Array, vector: Array) -> complex:
    return complex(np.einsum("i,i", weights, vector, dtype=np.promote_types(vector.dtype, float)))


def _weighted_ones(problem: Problem) -> Array | None:
    """Return what a caller's b of all ones becomes after row weights and penalty rows are applied.

    None stands for a vector of ones.
    """
    if problem.matrix is problem.plain and problem.holds_all_rows:
        return None
    ones, _ = problem.right_hand_side(np.ones(problem.plain.m, problem.plain.dtype))
    return ones.real


def _has_few_large_entries(system: System) -> bool:
    """Whether ‖b‖ dwarfs the norm that b would have if all entries were of the median size.

    Only then can heavy rows hold nearly all of b. Asking this first saves the passes of
    `_row_scales`.
    """
    problem, b = system.problem, system.b
    sizes = np.abs(b[:: 1 + len(b) // _ENTRIES_FOR_MEDIAN])
    sizes.sort()
    (median,) = problem.group.summarise(float(sizes[len(sizes) // 2]) if len(sizes) else 0.0)
    return _DOMINANT_RATIO * median * math.sqrt(problem.total_rows) < system.b_norm


def _row_scales(problem: Problem) -> Array | None:
    """Return factors that shrink each heavy row to the usual norm, or None if no row is heavy.

    The row norms are estimated from products with random vectors, which an operator allows too.
    """
    rng, squares = np.random.default_rng(0), np.zeros(problem.m)
    image = np.empty(problem.m, problem.dtype)
    for _ in range(_ROW_NORM_PROBES):
        problem.matrix.kernel.residual(
            rng.standard_normal(problem.n).astype(image.dtype), None, image
        )
        squares += np.square(np.abs(image), dtype=float)
    nonzero = squares[squares > 0]
    (usual,) = problem.group.summarise(float(np.quantile(nonzero, 0.25)) if len(nonzero) else 0.0)
    is_heavy = squares > _HEAVY_ROW_RATIO**2 * usual
    if not problem.group.summarise(float(is_heavy.any()))[0]:
        return None
    scales = np.sqrt(np.divide(usual, squares, out=np.ones(problem.m), where=is_heavy))
    return scales.astype(np.finfo(problem.dtype).dtype)


def _norm_without_large_columns(system: System, x: Array) -> float:
    """Estimate ‖Ax‖ without its few largest terms Aⱼxⱼ. Infinite if x has no terms to drop.

    The estimate treats the columns as orthogonal, and ‖Ax‖ as equal to ‖b‖.
    """
    problem = system.problem
    count, has_levels = min(_MOST_LARGE_COLUMNS, problem.n // 2), _has_levels(system)
    parts = np.square(np.abs(x), dtype=float)
    if Facts(problem, system.deadline).may_have_unlike_units:
        parts *= problem.column_norms**2
    if not (count and (total := parts.sum()) > 0):
        return math.inf
    # Drop every large term only if b has levels. Large terms alone are no sign of group means,
    # since a sparse x has them too.
    if has_levels:
        count = max(count, int(np.count_nonzero(parts * _DOMINANT_RATIO**2 > total)))
    parts.partition(problem.n - count)
    (fraction,) = problem.group.share(None, float(parts[:-count].sum() / total))
    return system.b_norm * math.sqrt(fraction)


def _has_levels(system: System) -> bool:
    """Whether the entries of b gather closely around a few values, such as large group means."""
    problem, step = system.problem, 1 + len(system.b) // _ENTRIES_FOR_LEVELS
    sizes = np.abs(system.b[::step])
    if (ones := problem.shared(_weighted_ones)) is not None:
        sizes = sizes / np.where(ones[::step] > 0, ones[::step], math.inf)  # without the weights
    sizes = np.sort(sizes[sizes > 0])
    gaps = 1 - sizes[:-1] / sizes[1:]
    gaps = gaps[gaps > 10 * problem.epsilon]  # equal entries hide nothing
    are_close = 2 * np.count_nonzero(gaps * (_CLOSENESS_AT_LEVELS * len(gaps)) < 1) > len(gaps)
    return bool(problem.group.summarise(float(are_close))[0])
