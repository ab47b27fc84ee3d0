"""What a kernel checks between steps (the targets and the clock), and the history it records."""

cimport cython
from libc.math cimport NAN, sqrt
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

import numpy as np

from ..simd.vectors cimport address, intp_address, ops_for

# Work is counted in entries of A that are read. A smaller value spends more time on reading the
# clock, and a larger one overruns a deadline by more. The `history` benchmark has short steps, on
# which the cost of the clock would show.
cdef double WORK_BETWEEN_CLOCK_READINGS = 5e4


cdef void* append(Growing* array, Py_ssize_t count, size_t itemsize) except NULL nogil:
    """Makes room for `count` more items, and returns the place of the first."""
    cdef Py_ssize_t capacity = 2 * (array.count + count) + 1024
    cdef void* items
    if array.items == NULL or array.count + count > array.capacity:
        items = realloc(array.items, capacity * itemsize)
        if items == NULL:
            with gil:
                raise MemoryError()
        array.items, array.capacity = <char*>items, capacity
    array.count += count
    return array.items + (array.count - count) * itemsize


cdef copied(const Growing* array, shape, dtype):
    """A NumPy array with a copy of the items."""
    result = np.empty(shape, dtype)
    if array.count:
        memcpy(address(result, result.itemsize, 0), array.items, result.nbytes)
    return result


@cython.final
cdef class Monitor:
    def __init__(self, x_true, double error_target):
        self.error_target = error_target
        self.tracks_error = x_true is not None and error_target >= 0
        if x_true is not None:
            self.x_true_array, self.ops, self.n = x_true, ops_for(x_true.dtype), len(x_true)
            self.x_true = address(x_true, self.ops.itemsize, self.n)

    def __dealloc__(self):
        free(self.entries.items)
        free(self.rows.items)
        free(self.sizes.items)

    def start(self, double seconds, recording=None):
        self.entries.count = self.rows.count = self.sizes.count = self.every = 0
        self.keeps_rows = self.measures_error = False
        self.iterates, self.iterates_array = NULL, None
        if recording is not None:
            self.due_in, self.every = recording.due_in, recording.every
            self.keeps_rows = recording.keeps_rows
            self.measures_error = recording.measures_error and self.x_true != NULL
            self.iterates_array = iterates = recording.iterates
            if iterates is not None:
                self.iterates = <char*>address(iterates, iterates.itemsize, 0)
                self.most_iterates, self.iterate_bytes = len(iterates), iterates[0].nbytes
        self.began, self.recording_time = clock(), 0
        self.deadline = self.began + seconds

    def late(self):
        return clock() > self.deadline

    def note_steps(self, rows, edges, x):
        cdef const void* at = NULL
        cdef bint is_met = False
        cdef Py_ssize_t k
        if not (self.every or self.tracks_error):
            return False
        if self.tracks_error or self.reads_x():
            at = address(x, x.itemsize, max(self.n, self.iterate_bytes // x.itemsize))
        if edges is None:
            edges = np.arange(len(rows) + 1, dtype=np.intp)
        cdef Py_ssize_t steps = len(edges) - 1
        cdef const Py_ssize_t* starts = intp_address(edges, steps + 1)
        cdef const Py_ssize_t* taken = intp_address(rows, len(rows))
        for k in range(steps):
            is_met |= self.note(taken + starts[k], starts[k + 1] - starts[k], NAN, at)
        return is_met

    def record(self):
        return (
            copied(&self.entries, (self.entries.count, 3), float),
            copied(&self.rows, self.rows.count, np.intp),
            copied(&self.sizes, self.sizes.count, np.intp) if self.sizes.count else None,
            self.recording_time,
        )

    cdef bint is_late(self, double work) noexcept nogil:
        """Whether the deadline has passed. Reads the clock only once enough `work` has added up."""
        self.unread_work += work
        if self.unread_work < WORK_BETWEEN_CLOCK_READINGS:
            return False
        self.unread_work = 0
        return clock() > self.deadline

    cdef int note(
        self, const Py_ssize_t* rows, Py_ssize_t count, double residual, const void* x
    ) except -1 nogil:
        """Note one step, and tell whether it met the error target."""
        cdef Py_ssize_t k, missing
        cdef Py_ssize_t* sizes
        cdef double elapsed
        if self.keeps_rows:
            # The sizes of the steps are stored only after some step has not had exactly one
            # row. The earlier steps then get their size, 1.
            if self.sizes.count or count != 1:
                missing = 0 if self.sizes.count else self.rows.count
                sizes = <Py_ssize_t*>append(&self.sizes, missing + 1, sizeof(Py_ssize_t))
                for k in range(missing + 1):
                    sizes[k] = 1 if k < missing else count
            memcpy(append(&self.rows, count, sizeof(Py_ssize_t)), rows, count * sizeof(Py_ssize_t))
        if self.every:
            self.due_in -= 1
            if self.due_in == 0:
                elapsed = self.elapsed()
                self.enter(elapsed, residual, x)
                if self.reads_x():
                    self.resume_at(elapsed)
        if not self.tracks_error:
            return False
        self.unread_work += self.n
        return sqrt(self.ops.distance2(x, self.x_true, self.n)) <= self.error_target

    cdef int pass_over(self, const Py_ssize_t* rows, Py_ssize_t steps) except -1 nogil:
        """Note several steps of one row each, without making an entry of the history.

        If an entry is due at the last of these steps, the caller must call `enter` next.
        """
        if self.keeps_rows:
            memcpy(append(&self.rows, steps, sizeof(Py_ssize_t)), rows, steps * sizeof(Py_ssize_t))
        self.due_in -= steps
        return 0

    cdef int enter(self, double time, double residual, const void* x) except -1 nogil:
        """Add an entry to the history, with the error and a copy of x if those are wanted."""
        cdef double error = NAN
        if self.measures_error:
            error = sqrt(self.ops.distance2(x, self.x_true, self.n))
            self.unread_work += self.n
        if self.iterates != NULL:
            if self.entries.count == self.most_iterates:
                with gil:
                    raise IndexError("the slice has more entries than there is room for iterates")
            memcpy(self.iterates + self.entries.count * self.iterate_bytes, x, self.iterate_bytes)
            self.unread_work += self.iterate_bytes // 8
        (<Entry*>append(&self.entries, 1, sizeof(Entry)))[0] = Entry(time, residual, error)
        self.due_in = self.every
        return 0
