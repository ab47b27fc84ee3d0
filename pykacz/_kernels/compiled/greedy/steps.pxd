from ..matrix.matrix cimport Matrix
from .state cimport State


cdef class Step:
    cdef double work, unchecked_work
    cdef object check  # raises if the time is up

    cdef int take(self, Matrix A, State* state) except -1 nogil
    cdef int spend(self, double work) except -1 nogil
    cdef void read_residuals(self, Matrix A, State* state) noexcept nogil
    cdef void divide_by_weights(self, State* state) noexcept nogil
    cdef void move(self, Matrix A, State* state) noexcept nogil
