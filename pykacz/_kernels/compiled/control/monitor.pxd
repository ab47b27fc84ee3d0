cimport cython

from ..simd.vectors cimport VectorOps

cdef extern from "control/clock.h" nogil:
    double clock "pk_clock"()

# One entry of the history: the seconds since the batch began, ‖r‖ and ‖x − x_true‖.
cdef struct Entry:
    double time, residual, error

# An array that can grow without the GIL. `append` in monitor.pyx adds to it.
cdef struct Growing:
    char* items
    Py_ssize_t count, capacity


@cython.final
cdef class Monitor:
    cdef public double target
    cdef readonly bint tracks_error
    cdef double error_target, began, deadline, unread_work, recording_time
    cdef object x_true_array, iterates_array
    cdef const VectorOps* ops
    cdef const void* x_true
    cdef Py_ssize_t n
    # What the batch's `Recording` asks for. `due_in` counts down the steps to the next entry.
    cdef Py_ssize_t every, due_in
    cdef bint keeps_rows, measures_error
    cdef char* iterates
    cdef Py_ssize_t iterate_bytes, most_iterates
    cdef Growing entries, rows, sizes

    cdef bint is_late(self, double work) noexcept nogil
    cdef int note(
        self, const Py_ssize_t* rows, Py_ssize_t count, double residual, const void* x
    ) except -1 nogil
    cdef int pass_over(self, const Py_ssize_t* rows, Py_ssize_t steps) except -1 nogil
    cdef int enter(self, double time, double residual, const void* x) except -1 nogil

    cdef inline bint reads_x(self) noexcept nogil:
        return self.measures_error or self.iterates != NULL

    cdef inline double elapsed(self) noexcept nogil:
        """The seconds since the batch began, without those spent on the history."""
        return clock() - self.began - self.recording_time

    cdef inline void resume_at(self, double elapsed) noexcept nogil:
        """Set `elapsed()` back to this value: the time since then was spent on the history."""
        self.recording_time = clock() - self.began - elapsed
