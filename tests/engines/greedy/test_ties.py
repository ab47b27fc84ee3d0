"""A key that equals the threshold in exact arithmetic reaches it, however the two are rounded."""

from fractions import Fraction

import numpy as np
import pytest
from systems import solve_quietly

from pykacz import GDBK, GMBK, MaxDistance


def first_rows(weights, b, method, backend):
    """Row i has weights[i] ones."""
    A = (np.arange(max(weights)) < np.array(weights)[:, None]).astype(float)
    result = solve_quietly(A, b, method, rtol=0, maxiter=1, history=True, backend=backend)
    return np.atleast_1d(result.history.rows[0]).tolist()


def systems_with_a_tie(by_distance):
    """Small integer systems, with the rows that the formula admits in rational arithmetic."""
    rng = np.random.default_rng(0)
    for weights, b in rng.integers(1, 5, (3000, 2, 4)).tolist():
        keys = [Fraction(r * r, w if by_distance else 1) for r, w in zip(b, weights, strict=True)]
        mean = sum(w * key for w, key in zip(weights, keys, strict=True)) / sum(weights)
        threshold = (max(keys) + mean) / 2
        if threshold in keys:
            yield weights, b, [i for i, key in enumerate(keys) if key >= threshold]


@pytest.mark.parametrize("method", [GDBK(), GMBK()], ids=repr)
def test_a_row_at_the_threshold_is_in_the_block(method, backend):
    systems = list(systems_with_a_tie(by_distance=method == GDBK()))
    assert len(systems) > 10
    for weights, b, expected in systems:
        assert first_rows(weights, b, method, backend) == expected, (weights, b)


def test_the_first_of_rows_at_one_distance_is_taken(backend):
    for weight in range(1, 12):
        for factor in (3, 5, 7):
            weights, b = [weight, weight * factor**2], [1, factor]
            assert first_rows(weights, b, MaxDistance(), backend) == [0]
            assert first_rows(weights[::-1], b[::-1], MaxDistance(), backend) == [0]
