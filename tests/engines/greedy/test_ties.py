"""A key that equals the threshold in exact arithmetic reaches it, however the two are rounded."""

from fractions import Fraction

import numpy as np
import pytest
from systems import solve_quietly

from pykacz import GDBK, MaxDistance


def first_rows(weights, b, method, backend):
    """Row i has weights[i] ones."""
    A = (np.arange(max(weights)) < np.array(weights)[:, None]).astype(float)
    result = solve_quietly(A, b, method, rtol=0, maxiter=1, history=True, backend=backend)
    return np.atleast_1d(result.history.rows[0]).tolist()


# The squared row norms and b of systems in which a row is exactly at GDBK's threshold. Without an
# allowance for rounding, one backend or the other leaves that row out.
TIES = [
    ([7, 4, 10, 12], [2, 4, 10, 10]),
    ([3, 6, 4, 1], [7, 11, 2, 1]),
    ([3, 10, 11, 9], [5, 4, 11, 5]),
    ([2, 6, 8, 12], [1, 7, 2, 11]),
    ([8, 6, 10, 12], [8, 8, 8, 12]),
    ([6, 12, 7, 5], [8, 8, 8, 8]),
]


@pytest.mark.parametrize(("weights", "b"), TIES)
def test_a_row_at_the_threshold_is_in_the_block(weights, b, backend):
    keys = [Fraction(r * r, w) for r, w in zip(b, weights, strict=True)]
    threshold = (max(keys) + Fraction(sum(r * r for r in b), sum(weights))) / 2
    assert threshold in keys
    expected = [i for i, key in enumerate(keys) if key >= threshold]
    assert first_rows(weights, b, GDBK(), backend) == expected


def test_the_first_of_rows_at_one_distance_is_taken(backend):
    for weight in range(1, 12):
        for factor in (3, 5, 7):
            weights, b = [weight, weight * factor**2], [1, factor]
            assert first_rows(weights, b, MaxDistance(), backend) == [0]
            assert first_rows(weights[::-1], b[::-1], MaxDistance(), backend) == [0]
