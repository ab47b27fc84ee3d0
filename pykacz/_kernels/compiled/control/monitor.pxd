cimport cython

from ..simd.vectors cimport VectorOps

cdef extern from "control/clock.h" nogil:
    double clock "pk_clock"()

cdef struct Entry:
    double residual, error, time, rows


@cython.final
cdef class Monitor:
    cdef public double target
    cdef double error_target, began, deadline, unread_work, recording_time
    cdef bint recording
    cdef object x_true_array
    cdef const VectorOps* ops
    cdef const void* x_true
    cdef Py_ssize_t n
    cdef Entry* entries
    cdef Py_ssize_t* rows
    cdef Py_ssize_t entry_count, entry_capacity, row_count, row_capacity

    cdef bint is_late(self, double work) noexcept nogil
    cdef int note(
        self, const Py_ssize_t* rows, Py_ssize_t count, double residual, const void* x
    ) except -1 nogil
