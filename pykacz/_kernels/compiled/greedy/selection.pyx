"""The greedy selection rules. ranking.pyx says what a row's key and its other measure are."""

cimport cython
from libc.float cimport DBL_MIN
from libc.string cimport memcpy

from contextlib import nullcontext

from ..control.uniform cimport bits_of, uniform
from ..simd.vectors cimport address

from ...interface.greedy import TIE, Pick, Rule

cdef enum:
    DRAW, FARTHEST, ALL

# A key counts as reaching a value if it reaches this fraction of it, so rounding breaks no tie.
cdef double BELOW_A_TIE = 1 - TIE


cdef class GreedyRule:
    def __init__(self, r, weights, total_weight, rule, rng):
        self.rule, self.total_weight = rule, total_weight
        self.rng, self.bits, self.lock = rng, bits_of(rng), rng.bit_generator.lock
        self.by_distance, self.pick = rule.by_distance, rule.pick
        self.of_largest, self.of_mean = rule.of_largest, rule.of_mean

    cdef Py_ssize_t select(
        self, Ranking ranking, double largest, double mean, Py_ssize_t* rows
    ) except -1 nogil:
        """Put the rows of the next step in `rows`, which has room for m + 17, and count them."""
        cdef double threshold = self.of_largest * largest + self.of_mean * mean
        threshold = min(max(threshold, DBL_MIN), largest) * BELOW_A_TIE
        if self.pick == DRAW:
            rows[0] = ranking.draw(threshold, uniform(self.bits), rows)
            return rows[0] >= 0
        cdef Py_ssize_t k, count = ranking.at_least(threshold, rows)
        if self.pick == ALL or count == 0:
            return count
        for k in range(1, 0 if self.by_distance else count):
            if ranking.other_measure(rows[k]) * BELOW_A_TIE > ranking.other_measure(rows[0]):
                rows[0] = rows[k]
        return 1


@cython.final
cdef class CalledRule(GreedyRule):
    """A rule that asks the Python function `choose` for the rows of each step."""

    cdef object choose

    def __init__(self, r, weights, choose):
        self.choose, self.lock = choose, nullcontext()
        self.rule, self.total_weight = Rule(False, 1, 0, Pick.ALL), 1.0

    cdef Py_ssize_t select(
        self, Ranking ranking, double largest, double mean, Py_ssize_t* rows
    ) except -1 nogil:
        with gil:
            chosen = self.choose()
            memcpy(rows, address(chosen, sizeof(Py_ssize_t), 1), chosen.nbytes)
            return len(chosen)
