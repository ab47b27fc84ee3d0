"""A dense or CSR matrix, and whole passes over it.

A long pass is cut into parts, one for each thread, and each part is a range of rows. A very long
pass is first cut into pieces, and Ctrl-C is checked between them.
"""

cimport cython
from libc.stdlib cimport free, malloc
from libc.string cimport memset

import numpy as np

from .csr cimport csr_loops
from .dense cimport dense_loops
from ..simd.vectors cimport (
    PANEL_BYTES, axpy, check_signals, intp_address, load, ops_for, scaled, store
)

cdef extern from "matrix/pool.h" nogil:
    void pk_run_parts(void (*task)(void*, int) noexcept nogil, void* job, int parts)

cdef enum:
    # The most threads in one pass. It sets the size of the arrays in `SplitPass`.
    MOST_PARTS = 64
    # The rows that `sweep` lists for one call of the row loop. Fewer mean more calls, and more take
    # more of the stack. Sweeps of `auto` run it, as in the `auto` benchmark.
    ROWS_IN_A_CALL = 512
    # A thread gets a part only if the part has this much work, counted in dense entries. With less,
    # handing the part over costs more than it saves. With more, passes of middling size stay on one
    # thread. The `threads` benchmark shows both constants.
    LEAST_WORK_OF_A_PART = 1 << 17
    # An entry of a CSR matrix takes as long as this many dense entries.
    WORK_OF_A_SPARSE_ENTRY = 4
    # The entries in a piece of a pass. With more, Ctrl-C waits longer. With fewer, the threads meet
    # more often and the GIL is taken more often. The `bandwidth` benchmark has such passes.
    ENTRIES_BETWEEN_SIGNALS = 1 << 25
    # A CSR matrix with more entries is prefetched. Prefetches cost a smaller matrix time, and
    # without them a larger one waits for memory. The `auto` benchmark has both kinds.
    ENTRIES_IN_CACHE = 1 << 18

# One piece of a pass. Part k takes the rows from edges[k] to edges[k + 1], and returns sums[k].
# Part 0 adds to job.total, and each other part to its own vector in `other_totals`.
cdef struct SplitPass:
    PassLoop loop
    const Storage* storage
    Pass job
    char* other_totals
    Py_ssize_t total_bytes
    bint is_first
    Py_ssize_t edges[MOST_PARTS + 1]
    double sums[MOST_PARTS]


cdef void run_parts(void (*task)(void*, int) noexcept nogil, void* job, int parts) noexcept nogil:
    """Run task(job, part) for each part, on the thread pool.

    Other modules must call this function. A module that included pool.h would get a second pool.
    """
    pk_run_parts(task, job, parts)


cdef void run_part(void* argument, int part) noexcept nogil:
    cdef SplitPass* split = <SplitPass*>argument
    cdef const Storage* A = split.storage
    cdef Pass job = split.job
    if job.total != NULL:
        if part:
            job.total = split.other_totals + (part - 1) * split.total_bytes
        if split.is_first:
            memset(job.total, 0, split.total_bytes)
    split.sums[part] = split.loop(A.data, A.indices, A, &job, split.edges[part],
                                  split.edges[part + 1])


cdef double times_panel(
    const void* data, const void* indices, const Storage* A, const Pass* job,
    Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    """r = A @ x for sparse A, where each row of x and of r is a row of a panel."""
    cdef Py_ssize_t i, first
    for i in range(start, stop):
        first = read_index(A.indptr, A.index_size, i)
        A.ops.combine(
            <const char*>data + first * A.ops.itemsize, <const char*>indices + first * A.index_size,
            A.index_size, read_index(A.indptr, A.index_size, i + 1) - first, job.x,
            <char*>job.r + i * PANEL_BYTES
        )
    return 0


@cython.final
cdef class Matrix:
    def __init__(self, data, indices, indptr, shape, workers):
        self.arrays, self.dtype = (data, indices, indptr), data.dtype
        self.ops = ops_for(data.dtype)
        self.m, self.n = shape
        self.workers = min(workers, MOST_PARTS)
        self.storage = Storage(self.ops, NULL, NULL, NULL, self.m, self.n, 0, False)
        if indices is None:
            self.entries = self.m * self.n
            dense_loops(&self.loops)
        else:
            self.index_size = indices.itemsize
            self.storage.indptr = address(indptr, self.index_size, self.m + 1)
            self.entries = self.row_start(self.m)
            self.storage.indices = address(indices, self.index_size, self.entries)
            self.storage.index_size = self.index_size
            self.storage.streams = self.entries > ENTRIES_IN_CACHE
            csr_loops(&self.loops, self.ops, self.index_size)
        self.storage.data = self.vector(data, self.entries)

    cdef Py_ssize_t row_at_fraction(self, double fraction) noexcept nogil:
        """The first row before which that fraction of a pass's work lies."""
        cdef Py_ssize_t middle, low = 0, high = self.m
        while low < high:
            middle = (low + high) // 2
            if self.row_start(middle) + middle < fraction * (self.entries + self.m):
                low = middle + 1
            else:
                high = middle
        return low

    cdef double run_pass(self, PassLoop loop, Pass job) except? -1 nogil:
        """Run `loop` over all rows, from job.total = 0, and add up what it returns."""
        cdef Py_ssize_t work = self.entries * (WORK_OF_A_SPARSE_ENTRY if self.index_size else 1)
        cdef Py_ssize_t parts = min(self.workers, work // LEAST_WORK_OF_A_PART)
        if job.total != NULL:
            # Each part has its own total to clear and add up.
            parts = min(parts, self.entries // (2 * self.n + 1))
        parts = max(parts, 1)
        cdef Py_ssize_t piece, part, pieces = 1 + self.entries // ENTRIES_BETWEEN_SIGNALS
        cdef double result = 0
        cdef SplitPass split
        split.loop, split.storage, split.job = loop, &self.storage, job
        split.total_bytes, split.other_totals = self.n * self.ops.itemsize, NULL
        if job.total != NULL and parts > 1:
            split.other_totals = <char*>malloc((parts - 1) * split.total_bytes)
            if split.other_totals == NULL:
                with gil:
                    raise MemoryError()
        try:
            for piece in range(pieces):
                if piece:
                    check_signals()
                split.is_first = piece == 0
                for part in range(parts + 1):
                    split.edges[part] = self.row_at_fraction(
                        <double>(piece * parts + part) / (pieces * parts)
                    )
                pk_run_parts(run_part, &split, parts)
                for part in range(parts):
                    result += split.sums[part]
            if split.other_totals != NULL:
                for part in range(parts - 1):
                    axpy(self.ops, 1, split.other_totals + part * split.total_bytes, job.total,
                         self.n)
        finally:
            free(split.other_totals)
        return result

    def residual(self, x, b, r):
        return self._pass(self.loops.residual, x, b, r, None)

    def normal(self, x, b, r, total, row_factors=None):
        return self._pass(self.loops.normal, x, b, r, total, row_factors)

    def adjoint(self, r, total):
        self._pass(self.loops.adjoint, None, None, r, total)

    cdef double _pass(self, PassLoop loop, x, b, r, total, row_factors=None) except? -1:
        cdef Pass job = Pass(self.vector(x, self.n), self.vector(b, self.m),
                             self.vector(r, self.m), self.vector(total, self.n),
                             <double*>address(row_factors, 8, self.m))
        with nogil:
            return self.run_pass(loop, job)

    def products_with(self, rows, scratch, out):
        cdef Py_ssize_t count = len(rows), width = PANEL_BYTES // self.ops.itemsize
        cdef const Py_ssize_t* chosen = intp_address(rows, count)
        if self.index_size == 0 or count > width:
            raise ValueError(f"expected at most {width} rows of a sparse matrix")
        cdef char* panel = <char*>self.vector(scratch, (self.n + 1) * width)
        cdef void* product = self.vector(out, self.m * width)
        panel += (-<size_t>panel) % PANEL_BYTES  # so that no load straddles two cache lines
        with nogil:
            self.spread(chosen, count, panel, 1)
            try:
                self.run_pass(times_panel, Pass(panel, NULL, product, NULL, NULL))
            finally:
                self.spread(chosen, count, panel, 0)

    cdef void spread(
        self, const Py_ssize_t* rows, Py_ssize_t count, char* panel, double factor
    ) noexcept nogil:
        """panel[:, k] = factor * conj(A[rows[k]]), wherever that row has an entry."""
        cdef Py_ssize_t k, entry
        for k in range(count):
            for entry in range(self.row_start(rows[k]), self.row_start(rows[k] + 1)):
                store(self.ops, panel + self.column_of(entry) * PANEL_BYTES, k,
                      scaled(load(self.ops, self.storage.data, entry).conjugate(), factor))

    def weights(self):
        result = np.empty(self.m)
        cdef Pass job = Pass(NULL, NULL, NULL, NULL, <double*>address(result, 8, self.m))
        with nogil:
            self.run_pass(self.loops.weights, job)
        return result

    def weights_of(self, rows):
        cdef Py_ssize_t k, start, count = len(rows)
        cdef const Py_ssize_t* chosen = intp_address(rows, count)
        result = np.empty(count)
        cdef double* out = <double*>address(result, 8, count)
        for k in range(count):
            start = self.row_start(chosen[k])
            out[k] = self.ops.norm2(<const char*>self.storage.data + start * self.ops.itemsize,
                                    self.row_start(chosen[k] + 1) - start)
        return result

    def sweep(self, x, b, ranges, lower, upper, row_scales=None):
        cdef Sweep sweep = Sweep(
            self.vector(x, self.n), self.vector(b, self.m), self.vector(lower, self.n),
            self.vector(upper, self.n), 1, 0, 0, 0, 0, NULL,
            <const double*>address(row_scales, 8, self.m)
        )
        cdef Py_ssize_t order[ROWS_IN_A_CALL]
        cdef Py_ssize_t k, j, start, stop, count, range_count = len(ranges)
        cdef const Py_ssize_t* ends = intp_address(ranges, 2 * range_count)
        with nogil:
            for k in range(range_count):
                start, stop = ends[2 * k], ends[2 * k + 1]
                while start < stop:
                    count = min(ROWS_IN_A_CALL, stop - start)
                    for j in range(count):
                        order[j] = start + j
                    self.project(&sweep, order, count)
                    start += count
        return sweep.distances, sweep.weights, sweep.rows
