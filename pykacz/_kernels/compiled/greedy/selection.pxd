from .ranking cimport Ranking
from ..control.uniform cimport BitGenerator


cdef class GreedyRule:
    cdef object rule, total_weight, rng
    cdef object lock  # the generator's; the loop holds it, since `uniform` does not take it
    cdef double of_largest, of_mean
    cdef bint by_distance
    cdef BitGenerator* bits
    cdef int pick

    cdef Py_ssize_t select(
        self, Ranking ranking, double largest, double mean, Py_ssize_t* rows
    ) except -1 nogil
