"""The one guess about the caller's intent: whether A is ill-posed, like a blur or a scan.

On such a matrix an exact solution amplifies the noise in b, and callers count on plain conjugate
gradients to fit the signal first. A wrong "yes" only costs time, but a wrong "no" spoils an image.
So the guess is "yes" unless A shows that it is something else.
"""

import math

import numpy as np

from ..._problem.problem import Problem
from ..._problem.sampled_entries import SampledEntries, sampled_entries
from ..._support import Array

# An image has more pixels than a small fit has coefficients, and few measurements for each pixel.
_LEAST_PIXELS, _MOST_ROWS_PER_PIXEL = 32, 16
# Projectors leave negative entries of about this relative size through rounding.
_NEGLIGIBLE_NEGATIVE = 1e-3
# A row is smooth if each entry correlates this well with the next. The limit for alternating signs
# is stricter, because the stencils of derivatives reach -0.8.
_SMOOTH, _SMOOTH_IF_ALTERNATING = 0.6, -0.85
# A row is local if its weight lies on less than this share of the columns. Uniform random entries
# give 0.75, and a table of positive features is usually near that.
_LOCAL = 0.5
# But a row whose weight lies on fewer entries than this averages nothing.
_LEAST_AVERAGED = 1.5
# Pixels share one unit. So most column norms are within the first factor of one another, and none
# is the second factor above the median. Rays that graze the image may be as short as they like.
_SPREAD_OF_MOST, _SPREAD_OF_LONGEST = 5, 30


def has_shape_of_imaging(problem: Problem) -> bool:
    return problem.n >= _LEAST_PIXELS and problem.total_rows <= _MOST_ROWS_PER_PIXEL * problem.n


def looks_ill_posed(problem: Problem) -> bool:
    """An operator shows no entries, so only its shape and its column norms can speak against it."""
    if not has_shape_of_imaging(problem):
        return False
    if problem.plain.is_stored:
        entries = problem.shared(sampled_entries)
        objects = len(entries.values) > 0 and not _averages(entries, problem.n)
        if problem.group.summarise(float(objects))[0]:
            return False
    return _has_one_unit(problem.column_norms)


def _averages(entries: SampledEntries, n: int) -> bool:
    """Whether each row takes a weighted mean of some part of x."""
    values = entries.values.real
    is_signed = values.min() < -_NEGLIGIBLE_NEGATIVE * values.max()
    if not is_signed and (share := _share_of_columns(entries, n)) < _LOCAL:
        return share * n > _LEAST_AVERAGED and not (
            _is_one_hot(entries, n) or _is_scattered(entries, n)
        )
    return not _SMOOTH_IF_ALTERNATING <= _correlation_of_neighbours(entries, n) <= _SMOOTH


def _share_of_columns(entries: SampledEntries, n: int) -> float:
    """1 if all the entries of a row are equal, and 1/n if a single one holds all of its weight."""
    sizes = np.abs(entries.values)
    sums = np.bincount(entries.rows, sizes)
    return float(sums @ sums / (n * np.square(sizes).sum()))


def _correlation_of_neighbours(entries: SampledEntries, n: int) -> float:
    values, is_neighbour = entries.values, entries.is_beside_previous()
    if len(values) == n * entries.row_count:
        # A mean that all entries share would make any table of features look smooth.
        table = values.reshape(-1, n)
        values = (table - table.mean(axis=1, keepdims=True)).ravel()
    products = np.einsum("i,i,i", values[1:].conj(), values[:-1], is_neighbour)
    return float(products.real / (np.einsum("i,i", values.conj(), values).real or math.inf))


def _is_one_hot(entries: SampledEntries, n: int) -> bool:
    """Dummies and counts are mostly ones, but so are a box blur and a scan of whole pixels.

    The ones of a box blur stand side by side. A ray crosses about √n pixels, while a record has
    only a few categories, each with columns of its own.
    """
    is_one = entries.values == 1
    ones, rows = np.count_nonzero(is_one), entries.row_count
    side_by_side = np.count_nonzero(is_one[1:] & is_one[:-1] & entries.is_beside_previous())
    if 3 * ones < len(is_one) or 2 * side_by_side >= ones:
        return False
    if ones < rows * math.sqrt(n) / 2:
        return True
    if (np.bincount(entries.rows[is_one], minlength=rows) != ones // rows).any():
        return False
    groups = entries.columns[is_one].reshape(rows, -1)
    return bool((groups.max(axis=0)[:-1] < groups.min(axis=0)[1:]).all())


def _is_scattered(entries: SampledEntries, n: int) -> bool:
    """Whether the rows are too short for rays, and their entries too irregular for a stencil.

    On a grid of any dimension, the same few distances between columns come again and again.
    """
    if len(entries.values) >= entries.row_count * math.sqrt(n) / 2:
        return False
    gaps = np.abs(np.diff(entries.columns))[entries.rows[1:] == entries.rows[:-1]].tolist()
    return 2 * len(set(gaps)) >= len(gaps)


def _has_one_unit(column_norms: Array) -> bool:
    norms = np.sort(column_norms[column_norms > 0])
    if not len(norms):
        return False
    short, median, long = (norms[int(share * len(norms))] for share in (0.25, 0.5, 0.95))
    return bool(long < _SPREAD_OF_MOST * short and norms[-1] < _SPREAD_OF_LONGEST * median)
