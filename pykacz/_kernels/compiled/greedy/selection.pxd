cimport cython

from .ranking cimport Ranking
from ..control.uniform cimport BitGenerator


@cython.final
cdef class GreedyRule:
    cdef Ranking ranking
    cdef double of_largest, of_mean
    cdef bint by_distance
    cdef object rng
    cdef BitGenerator* bits
    cdef int pick

    cdef Py_ssize_t select(self, double largest, double mean, Py_ssize_t* rows) noexcept nogil
