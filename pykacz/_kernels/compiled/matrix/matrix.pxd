cimport cython
from libc.stdint cimport int32_t, int64_t

from .rows cimport Pass, PassLoop, RowLoops, Storage, Sweep
from ..simd.vectors cimport VectorOps, address, number


@cython.final
cdef class Matrix:
    cdef Storage storage
    cdef RowLoops loops
    cdef const VectorOps* ops
    cdef Py_ssize_t m, n, entries, index_size
    cdef int workers
    cdef object arrays, dtype

    cdef double run_pass(self, PassLoop loop, Pass job) except? -1 nogil
    cdef Py_ssize_t row_at_fraction(self, double fraction) noexcept nogil
    cdef void spread(
        self, const Py_ssize_t* rows, Py_ssize_t count, char* panel, double factor
    ) noexcept nogil
    cdef double _pass(self, PassLoop loop, x, b, r, total, row_factors=*) except? -1

    cdef inline void* vector(self, object array, Py_ssize_t length) except? NULL:
        """The data of an array that has A's dtype and at least `length` entries; NULL for None."""
        return address(array, self.ops.itemsize, length)

    cdef inline Py_ssize_t row_start(self, Py_ssize_t i) noexcept nogil:
        """The position of row i's first entry in the data. A dense matrix has index_size 0."""
        if self.index_size == 0:
            return i * self.n
        return read_index(self.storage.indptr, self.index_size, i)

    cdef inline Py_ssize_t column_of(self, Py_ssize_t entry) noexcept nogil:
        return read_index(self.storage.indices, self.index_size, entry)

    cdef inline number dot(self, Py_ssize_t i, const void* x) noexcept nogil:
        return self.loops.dot(self.storage.data, self.storage.indices, &self.storage, i, x)

    cdef inline void add(self, Py_ssize_t i, number alpha, void* x) noexcept nogil:
        self.loops.add(self.storage.data, self.storage.indices, &self.storage, i, alpha, x)

    cdef inline void clear(self, const Py_ssize_t* rows, Py_ssize_t count, void* x) noexcept nogil:
        """Set x to 0 in every column in which one of the rows has an entry."""
        cdef Py_ssize_t k
        for k in range(count if self.index_size else min(count, 1)):
            self.loops.clear(self.storage.data, self.storage.indices, &self.storage, rows[k], x)

    cdef inline void project(
        self, Sweep* sweep, const Py_ssize_t* rows, Py_ssize_t count
    ) noexcept nogil:
        self.loops.project(
            self.storage.data, self.storage.indices, &self.storage, sweep, rows, count
        )


cdef void run_parts(void (*task)(void*, int) noexcept nogil, void* job, int parts) noexcept nogil


cdef inline Py_ssize_t read_index(const void* v, Py_ssize_t size, Py_ssize_t i) noexcept nogil:
    """v[i], for an array of signed integers of `size` bytes: 4 or 8."""
    return (<const int32_t*>v)[i] if size == 4 else (<const int64_t*>v)[i]
