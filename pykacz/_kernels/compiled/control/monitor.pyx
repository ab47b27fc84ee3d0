"""What a kernel looks at between steps: the target, the clock, the error and the record."""

cimport cython
from libc.math cimport NAN, sqrt
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

import numpy as np

from ..simd.vectors cimport address, ops_for

cdef double WORK_BETWEEN_CLOCK_READINGS = 5e4


cdef void* with_room(
    void* buffer, Py_ssize_t* capacity, Py_ssize_t needed, size_t itemsize
) except NULL nogil:
    if buffer == NULL or needed > capacity[0]:
        buffer = realloc(buffer, (2 * needed + 1024) * itemsize)
        if buffer == NULL:
            with gil:
                raise MemoryError()
        capacity[0] = 2 * needed + 1024
    return buffer


@cython.final
cdef class Monitor:
    def __init__(self, x_true, double error_target, bint recording):
        self.error_target, self.recording = error_target, recording
        if x_true is not None:
            self.x_true_array, self.ops, self.n = x_true, ops_for(x_true.dtype), len(x_true)
            self.x_true = address(x_true, self.ops.itemsize, self.n)

    def __dealloc__(self):
        free(self.entries)
        free(self.rows)

    def start(self, double seconds):
        self.began = clock()
        self.deadline = self.began + seconds
        self.recording_time = self.entry_count = self.row_count = 0

    def late(self):
        return clock() > self.deadline

    @property
    def tracks_error(self):
        return self.x_true != NULL

    def note_steps(self, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] edges, x):
        cdef const void* at = NULL if self.x_true == NULL else address(x, self.ops.itemsize, self.n)
        cdef bint is_met = False
        cdef Py_ssize_t k
        if not (self.recording or at != NULL):
            return False
        if edges is None:
            edges = np.arange(len(rows) + 1, dtype=np.intp)
        for k in range(len(edges) - 1):
            is_met |= self.note(&rows[edges[k]], edges[k + 1] - edges[k], NAN, at)
        return is_met

    def record(self):
        entries, rows = np.empty((self.entry_count, 4)), np.empty(self.row_count, np.intp)
        if self.entry_count:
            memcpy(address(entries, 8, 0), self.entries, self.entry_count * sizeof(Entry))
            memcpy(address(rows, sizeof(Py_ssize_t), 0), self.rows, rows.nbytes)
        return entries, rows, self.recording_time

    cdef bint is_late(self, double work) noexcept nogil:
        self.unread_work += work + (self.n if self.x_true != NULL else 0)
        if self.unread_work < WORK_BETWEEN_CLOCK_READINGS:
            return False
        self.unread_work = 0
        return clock() > self.deadline

    cdef int note(
        self, const Py_ssize_t* rows, Py_ssize_t count, double residual, const void* x
    ) except -1 nogil:
        """Note one step, and tell whether it met the error target."""
        cdef double now = clock() if self.recording else 0
        cdef double error = 0
        if self.x_true != NULL:
            error = sqrt(self.ops.distance2(x, self.x_true, self.n))
        if self.recording:
            self.entries = <Entry*>with_room(
                self.entries, &self.entry_capacity, self.entry_count + 1, sizeof(Entry)
            )
            self.rows = <Py_ssize_t*>with_room(
                self.rows, &self.row_capacity, self.row_count + count, sizeof(Py_ssize_t)
            )
            self.entries[self.entry_count] = Entry(
                residual, error, now - self.began - self.recording_time, count
            )
            memcpy(self.rows + self.row_count, rows, count * sizeof(Py_ssize_t))
            self.entry_count += 1
            self.row_count += count
            self.recording_time += clock() - now
        return error <= self.error_target
