from ..matrix.matrix cimport Matrix
from .ranking cimport Ranking
from .state cimport State


cdef class ResidualUpdate:
    cdef double work

    cdef Ranking new_ranking(self, Matrix A, State* state, r, weights, total_weight, rule, rng)
    cdef int update(self, Matrix A, State* state, Ranking ranking) except -1 nogil
    cdef int recompute(self, Matrix A, State* state, Ranking ranking) except -1 nogil
