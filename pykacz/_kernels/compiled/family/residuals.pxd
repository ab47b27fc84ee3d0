from .moves cimport Image, Move
from ..matrix.matrix cimport Matrix
from ..simd.vectors cimport number
from ..sweeps.sweeper cimport RowResiduals


cdef class Equations(RowResiduals):
    cdef Matrix A
    cdef object arrays
    cdef const void* x
    cdef const void* b
    cdef const void* y
    cdef double damp2
    cdef bint is_linear

    cdef number wanted(self, Py_ssize_t i, number product) noexcept nogil
    cdef int recompute(self, void* linear) except -1 nogil
    cdef void finish(self, const void* linear, void* r) noexcept nogil


cdef class Keeper:
    cdef bint follows_steps
    cdef double work

    cdef bint follow(self, Equations equations, const Move* move, Image* linear) noexcept nogil
    cdef void note_recomputed(self, Equations equations) noexcept nogil
