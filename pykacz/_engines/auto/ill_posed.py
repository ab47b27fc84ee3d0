"""The guess whether A is ill-posed, like a blur or a scan.

On such a matrix an exact solution amplifies the noise in b, and callers count on plain CGLS to fit
the signal first. A wrong "yes" only costs time, but a wrong "no" spoils an image. So the guess is
"yes" unless A fails one of three tests:

1. Its shape suits an image.
2. Each row in a sample averages some part of x.
3. Its columns have similar norms, as pixels do.
"""

import math

import numpy as np

from ..._problem.problem import Problem
from ..._problem.sampled_entries import SampledEntries, sampled_entries
from ..._support import Array

# Each constant trades a wrong "yes" against a wrong "no". tests/engines/auto/test_plan.py has
# matrices on both sides of the guess.

# An image has more pixels than a small fit has coefficients, and few measurements for each pixel.
_LEAST_PIXELS = 32
_MOST_ROWS_PER_PIXEL = 16
# A negative entry below this fraction of the largest entry is ignored. Projectors leave such
# entries through rounding.
_NEGLIGIBLE_NEGATIVE_FRACTION = 1e-3
# A row is smooth if the correlation of each entry with the next is above the first value. Below the
# second, it is smooth with alternating signs. That limit is stricter, because the stencils of
# derivatives get down to -0.8.
_SMOOTH_CORRELATION = 0.6
_ALTERNATING_CORRELATION = -0.85
# A row is local if its weight lies on less than this fraction of the columns. Uniform random
# entries give 0.75, and a table of positive features is usually near that.
_LOCAL_FRACTION = 0.5
# A row whose weight lies on fewer entries than this, as in a diagonal matrix, averages nothing.
_LEAST_AVERAGED_ENTRIES = 1.5
# Limits on the column norms: for the 95th percentile over the 25th, and for the longest over the
# median. The shortest quarter is left out, since columns that few rays cross may be very short.
_MOST_PERCENTILE_RATIO = 5
_MOST_LONGEST_TO_MEDIAN_RATIO = 30


def has_shape_of_imaging(problem: Problem) -> bool:
    """Whether the shape of A suits a blur or a scan. This reads no entries."""
    return problem.n >= _LEAST_PIXELS and problem.total_rows <= _MOST_ROWS_PER_PIXEL * problem.n


def looks_ill_posed(problem: Problem) -> bool:
    """The guess. An operator shows no entries, so it is taken to pass the test of its rows."""
    if not has_shape_of_imaging(problem):
        return False
    if problem.plain.is_stored:
        entries = problem.shared(sampled_entries)
        speaks_against = len(entries.values) > 0 and not _rows_average(entries, problem.n)
        if problem.group.summarise(float(speaks_against))[0]:
            return False
    return _has_one_unit(problem.column_norms)


def _rows_average(entries: SampledEntries, n: int) -> bool:
    """Whether each row takes a weighted mean of some part of x.

    A row does so if it is local and has no negative entries, like a ray. It also does so if it is
    smooth, like a wide blur or a wavelet.
    """
    values = entries.values.real
    is_signed = values.min() < -_NEGLIGIBLE_NEGATIVE_FRACTION * values.max()
    if not is_signed and (fraction := _fraction_of_columns(entries, n)) < _LOCAL_FRACTION:
        return fraction * n > _LEAST_AVERAGED_ENTRIES and not (
            _is_one_hot(entries, n) or _is_scattered(entries, n)
        )
    return (
        not _ALTERNATING_CORRELATION
        <= _correlation_of_neighbours(entries, n)
        <= _SMOOTH_CORRELATION
    )


def _fraction_of_columns(entries: SampledEntries, n: int) -> float:
    """The fraction of the columns on which the weight of a row lies: ‖a‖₁² / (n‖a‖₂²).

    It is 1 if all n entries are equal, and 1/n if only one is nonzero. The numerator and the
    denominator are each summed over the sampled rows.
    """
    sizes = np.abs(entries.values)
    sums = np.bincount(entries.rows, sizes)
    return float(sums @ sums / (n * np.square(sizes).sum()))


def _correlation_of_neighbours(entries: SampledEntries, n: int) -> float:
    """The correlation, from -1 to 1, between entries in neighbouring columns of one row."""
    values, is_neighbour = entries.values, entries.is_beside_previous()
    if len(values) == n * entries.row_count:
        # A mean that all entries share would make any table of features look smooth.
        table = values.reshape(-1, n)
        values = (table - table.mean(axis=1, keepdims=True)).ravel()
    products = np.einsum("i,i,i", values[1:].conj(), values[:-1], is_neighbour)
    return float(products.real / (np.einsum("i,i", values.conj(), values).real or math.inf))


def _is_one_hot(entries: SampledEntries, n: int) -> bool:
    """Whether the rows look like dummy variables or counts, of which at least a third are ones.

    A box blur and a scan of whole pixels also consist of ones, and have to be told apart. Most
    ones of a box blur stand side by side. A ray crosses about √n pixels. A record has either far
    fewer ones than that, or exactly one in each of several separate ranges of columns.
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

    A ray has about √n entries. A stencil, on a grid of any dimension, repeats the same few gaps
    between its columns. The rows count as irregular if at least half of their gaps are distinct.
    """
    if len(entries.values) >= entries.row_count * math.sqrt(n) / 2:
        return False
    gaps = np.abs(np.diff(entries.columns))[entries.rows[1:] == entries.rows[:-1]].tolist()
    return 2 * len(set(gaps)) >= len(gaps)


def _has_one_unit(column_norms: Array) -> bool:
    """Whether the column norms are as similar as those of pixels."""
    norms = np.sort(column_norms[column_norms > 0])
    if not len(norms):
        return False
    short, median, long = (norms[int(fraction * len(norms))] for fraction in (0.25, 0.5, 0.95))
    return bool(
        long < _MOST_PERCENTILE_RATIO * short and norms[-1] < _MOST_LONGEST_TO_MEDIAN_RATIO * median
    )
