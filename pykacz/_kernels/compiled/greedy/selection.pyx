"""The greedy selection rules.

A row's key is |rᵢ|², or dᵢ = |rᵢ|²/wᵢ for a rule that goes by distance, and 0 for a zero row. Its
other measure is the other one of the two.
"""

cimport cython
from libc.float cimport DBL_MIN

import numpy as np

from .ranking cimport new_ranking
from ..control.uniform cimport bits_of, uniform

cdef enum:
    DRAW, FARTHEST, ALL


@cython.final
cdef class GreedyRule:
    def __init__(self, r, weights, total_weight, rule, rng, bint few_rows_change):
        nonzero = weights > 0
        inverse = np.divide(1.0, weights, out=np.zeros(len(weights)), where=nonzero)
        self.rng, self.bits = rng, bits_of(rng)
        self.by_distance, self.pick = rule.by_distance, rule.pick
        self.of_largest, self.of_mean = rule.of_largest, rule.of_mean
        if self.by_distance:
            self.ranking = new_ranking(r, inverse, nonzero / total_weight, weights, few_rows_change)
        else:
            self.ranking = new_ranking(
                r, nonzero.astype(float), weights / total_weight, inverse, few_rows_change
            )

    cdef Py_ssize_t select(self, double largest, double mean, Py_ssize_t* rows) noexcept nogil:
        """Put the rows of the next step in `rows`, which has room for m + 17, and count them."""
        cdef double threshold = self.of_largest * largest + self.of_mean * mean
        threshold = min(max(threshold, DBL_MIN), largest)
        if self.pick == DRAW:
            rows[0] = self.ranking.draw(threshold, uniform(self.bits), rows)
            return rows[0] >= 0
        cdef Py_ssize_t k, count = self.ranking.at_least(threshold, rows)
        if self.pick == ALL or count == 0:
            return count
        for k in range(1, 0 if self.by_distance else count):
            if self.ranking.other_measure(rows[k]) > self.ranking.other_measure(rows[0]):
                rows[0] = rows[k]
        return 1
