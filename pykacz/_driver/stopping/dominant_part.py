"""What is left of b without a part that dwarfs the rest.

The test ‖r‖ ≤ rtol·‖b‖ says nothing about that rest. With a mean of 1e7 in b, or one row with a
weight of 1e12, it holds while every slope is wrong. Three kinds of large part are looked for: the
mean of b, the rows that are far heavier than most, and a few columns that hold nearly all of Ax.
Those columns may be many if b has a large level for each group of rows.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._engines.auto.facts import Facts
from ..._problem.problem import Problem
from ..._problem.system import System
from ..._support import Array

# A part dwarfs the rest if it is this many times larger. With a smaller ratio the default tolerance
# still fits the rest to 0.3%, and ordinary positive data would pay for needless iterations.
_DWARFS = 300
# A row is heavy if its norm is this many times the lower quartile.
_HEAVY = 30
_ENTRIES_LOOKED_AT, _PROBES, _MOST_LARGE_COLUMNS = 128, 2, 4

# Among k sorted entries of an ordinary b, neighbours differ by about 1/k of their size. Entries
# that gather at a few levels are at least this many times closer.
_CLOSER_AT_LEVELS, _ENTRIES_SORTED = 30, 2048


class Rest(NamedTuple):
    norm: float
    row_scales: Array | None = None  # they give heavy rows an ordinary weight, if there are any


def rest_of_b(system: System, x: Array, residual_norm: float) -> Rest | None:
    """None if no part dwarfs the rest. x has passed the residual test."""
    problem, b = system.problem, system.b
    scales = problem.shared(_row_scales) if _has_few_large_entries(system) else None
    norm = system.b_norm if scales is None else problem.norm(scales * b, over_rows=True)
    if norm * _DWARFS > system.b_norm:
        scales, norm = None, system.b_norm
    # What the other columns hold is in the residual for as long as they have not been fitted.
    norm = min(norm, _without_mean(system), _without_large_columns(system, x) + residual_norm)
    return Rest(norm, scales) if norm * _DWARFS < system.b_norm else None


def _without_mean(system: System) -> float:
    """Infinite if b is constant, since there is then no rest to hide."""
    problem, b = system.problem, system.b
    ones = problem.shared(_image_of_constant)
    total = (
        b.sum(dtype=complex if b.dtype.kind == "c" else float) if ones is None else _dot(ones, b)
    )
    count = len(b) if ones is None else _dot(ones, ones).real
    real, imaginary, count = problem.group.add(None, total.real, total.imag, count)
    mean = (complex(real, imaginary) if b.dtype.kind == "c" else real) / (count or 1)
    if abs(mean) ** 2 * count < (1 - 2 / _DWARFS**2 - 100 * problem.epsilon) * system.b_norm**2:
        return math.inf
    rest = problem.norm((b - mean * (1 if ones is None else ones)).astype(b.dtype), over_rows=True)
    return rest if rest > 10 * problem.epsilon * system.b_norm else math.inf


def _dot(weights: Array, vector: Array) -> complex:
    return complex(np.einsum("i,i", weights, vector, dtype=np.promote_types(vector.dtype, float)))


def _image_of_constant(problem: Problem) -> Array | None:
    """The right-hand side of the whole objective for a b of ones, or None if that is ones too."""
    if problem.matrix is problem.plain and problem.holds_all_rows:
        return None
    ones, _ = problem.right_hand_side(np.ones(problem.plain.m, problem.plain.dtype))
    return ones.real


def _has_few_large_entries(system: System) -> bool:
    """Only then can heavy rows hold nearly all of b. Asking this first saves passes over A."""
    problem, b = system.problem, system.b
    sizes = np.abs(b[:: 1 + len(b) // _ENTRIES_LOOKED_AT])
    sizes.sort()
    (median,) = problem.group.summarise(float(sizes[len(sizes) // 2]) if len(sizes) else 0.0)
    return _DWARFS * median * math.sqrt(problem.total_rows) < system.b_norm


def _row_scales(problem: Problem) -> Array | None:
    """Products with random vectors show the row norms well enough, also those of an operator."""
    rng, squares = np.random.default_rng(0), np.zeros(problem.m)
    image = np.empty(problem.m, problem.dtype)
    for _ in range(_PROBES):
        problem.matrix.kernel.residual(
            rng.standard_normal(problem.n).astype(image.dtype), None, image
        )
        squares += np.square(np.abs(image), dtype=float)
    nonzero = squares[squares > 0]
    (usual,) = problem.group.summarise(float(np.quantile(nonzero, 0.25)) if len(nonzero) else 0.0)
    is_heavy = squares > _HEAVY**2 * usual
    if not problem.group.summarise(float(is_heavy.any()))[0]:
        return None
    scales = np.sqrt(np.divide(usual, squares, out=np.ones(problem.m), where=is_heavy))
    return scales.astype(np.finfo(problem.dtype).dtype)


def _without_large_columns(system: System, x: Array) -> float:
    """Roughly the norm of Ax without its few largest terms, or infinite if those are not large."""
    problem = system.problem
    count, has_levels = min(_MOST_LARGE_COLUMNS, problem.n // 2), _has_levels(system)
    parts = np.square(np.abs(x), dtype=float)
    if Facts(problem, system.deadline).may_have_unlike_units:
        parts *= problem.column_norms**2
    if not (count and (total := parts.sum()) > 0):
        return math.inf
    # A sparse x also has many columns that dwarf the others, so b has to show a sign of them too.
    if has_levels:
        count = max(count, int(np.count_nonzero(parts * _DWARFS**2 > total)))
    parts.partition(problem.n - count)
    (share,) = problem.group.share(None, float(parts[:-count].sum() / total))
    return system.b_norm * math.sqrt(share)


def _has_levels(system: System) -> bool:
    """Whether the entries of b gather closely around a few values, such as large group means."""
    problem, step = system.problem, 1 + len(system.b) // _ENTRIES_SORTED
    sizes = np.abs(system.b[::step])
    if (ones := problem.shared(_image_of_constant)) is not None:
        sizes = sizes / np.where(ones[::step] > 0, ones[::step], math.inf)  # without the weights
    sizes = np.sort(sizes[sizes > 0])
    gaps = 1 - sizes[:-1] / sizes[1:]
    gaps = gaps[gaps > 10 * problem.epsilon]  # equal entries hide nothing
    are_close = 2 * np.count_nonzero(gaps * (_CLOSER_AT_LEVELS * len(gaps)) < 1) > len(gaps)
    return bool(problem.group.summarise(float(are_close))[0])
