"""The Gram matrix of a block's rows, each scaled to norm 1.

Its entries come from the Gram matrix of all of A if the run keeps one. Otherwise they are computed,
on several threads if the block is large.
"""

from libc.stdlib cimport calloc, free

from .cholesky cimport gram_column, set_wide, wide_at
from ..matrix.dense cimport dense_loops
from ..matrix.matrix cimport run_parts
from ..matrix.rows cimport Products, RowLoops, Storage
from ..simd.vectors cimport load, number, scaled

cdef enum:
    # A thread gets a part only if the part has this many products of two entries. With fewer,
    # handing it over costs more than it saves. With more, blocks of middling size stay on one
    # thread. The `threads` benchmark shows it, on gmbk.
    LEAST_PRODUCTS_OF_A_PART = 1 << 16
    # About the products that each thread takes between two calls of `step.spend`. With more, Ctrl-C
    # and the deadline wait longer. With fewer, the threads meet more often.
    PRODUCTS_BETWEEN_CHECKS = 1 << 25
    # Sparse rows are copied to dense ones if more than 1/COST_OF_A_SPARSE_ENTRY of their entries
    # are stored, since a sparse entry takes that many times as long as a dense one. The block must
    # also have enough rows to repay the copy. Stricter limits leave more blocks on the slow sparse
    # loop, and looser ones copy blocks for no gain. No benchmark is aimed at these two.
    COST_OF_A_SPARSE_ENTRY = 4
    LEAST_ROWS_TO_MAKE_DENSE = 12

cdef struct Job:
    Factor* f
    Storage A
    Products products
    const Py_ssize_t* rows
    const double* scales
    void* scratch  # the first part's
    char* other_scratch
    Py_ssize_t scratch_bytes
    number* out
    Py_ssize_t start, stop, parts


cdef inline void set_entry(
    Factor* f, const double* scales, Py_ssize_t j, Py_ssize_t k, number entry
) noexcept nogil:
    """Set entry k of column j, above the diagonal, from the product of the unscaled rows."""
    set_wide(f, gram_column(f, j), k, scaled(entry, scales[j] * scales[k]))


cdef void fill_part(void* argument, int part) noexcept nogil:
    """Compute one thread's columns. The threads take four columns each in turn, for equal work."""
    cdef Job* job = <Job*>argument
    cdef Py_ssize_t j, k, stop, first = job.start + 4 * part
    cdef void* scratch = job.other_scratch + (part - 1) * job.scratch_bytes if part else job.scratch
    cdef number* out = job.out + 4 * part * job.f.count
    while first < job.stop:
        stop = min(first + 4, job.stop)
        job.products(job.A.data, job.A.indices, &job.A, job.rows, first, stop, scratch, out)
        for j in range(first, stop):
            for k in range(j):
                set_entry(job.f, job.scales, j, k, out[(j - first) * stop + k])
        first += 4 * job.parts


cdef void* make_dense(Matrix A, Job* job) noexcept nogil:
    """Points the job at a dense copy of its rows. Returns the memory to free, or NULL."""
    cdef Py_ssize_t k, count = job.f.count, row_bytes = A.n * A.ops.itemsize
    cdef char* dense = <char*>calloc(count * (row_bytes + sizeof(Py_ssize_t)) + 8, 1)
    cdef RowLoops loops
    if dense == NULL:
        return NULL
    cdef Py_ssize_t* rows = <Py_ssize_t*>dense + (count * row_bytes + 7) // sizeof(Py_ssize_t)
    for k in range(count):
        rows[k] = k
        A.add(job.rows[k], 1, dense + k * row_bytes)
    dense_loops(&loops)
    job.A = Storage(A.ops, dense, NULL, NULL, count, A.n, 0, False)
    job.products, job.rows = loops.products, rows
    return dense


cdef int compute_entries(Step step, Matrix A, Job* job, double spare_memory) except -1 nogil:
    """Compute the entries above the diagonal, using at most `spare_memory` more bytes for speed."""
    cdef Py_ssize_t k, count = job.f.count, entries = 0
    cdef double dense_bytes = <double>count * A.n * A.ops.itemsize
    cdef void* dense = NULL
    for k in range(count):
        entries += A.row_start(job.rows[k] + 1) - A.row_start(job.rows[k])
    # Complex rows stay sparse, since `make_dense` would conjugate them.
    if (A.index_size and not A.ops.is_complex and count >= LEAST_ROWS_TO_MAKE_DENSE
            and COST_OF_A_SPARSE_ENTRY * entries > count * A.n and 2 * dense_bytes < spare_memory):
        dense, spare_memory = make_dense(A, job), spare_memory - dense_bytes
    job.scratch_bytes = 4 * A.n * A.ops.itemsize if job.A.index_size else 0
    job.parts = min(A.workers, count // 8, <Py_ssize_t>(
        0.5 * count * entries / (LEAST_PRODUCTS_OF_A_PART + job.scratch_bytes)
    ))
    if job.parts < 1 or job.parts * (job.scratch_bytes + 4 * count * sizeof(number)) > spare_memory:
        job.parts = 1
    cdef Py_ssize_t turn = 4 * job.parts * (1 + PRODUCTS_BETWEEN_CHECKS // (4 * entries + 1))
    job.out = <number*>calloc(
        job.parts * 4 * count * sizeof(number) + (job.parts - 1) * job.scratch_bytes, 1
    )
    try:
        if job.out == NULL:
            with gil:
                raise MemoryError()
        job.other_scratch, job.stop = <char*>(job.out + job.parts * 4 * count), 0
        while job.stop < count:
            job.start, job.stop = job.stop, min(job.stop + turn, count)
            run_parts(fill_part, job, job.parts)
            step.spend(0.5 * (job.stop - job.start) * entries)
    finally:
        free(job.out)
        free(dense)
    return 0


cdef int fill_block_gram(
    Step step, Matrix A, State* state, Factor* f, const double* scales, void* scratch,
    double spare_memory
) except -1 nogil:
    """Fill in f.gram for state.rows. `scales` give the rows norm 1; `scratch` holds 4n zeros."""
    cdef Py_ssize_t j, k
    cdef Job job
    if state.gram == NULL:
        job.f, job.A, job.products = f, A.storage, A.loops.products
        job.rows, job.scales, job.scratch = state.rows, scales, scratch
        compute_entries(step, A, &job, spare_memory)
    for j in range(f.count):
        for k in range(j):
            if state.gram != NULL:
                set_entry(f, scales, j, k,
                          load(A.ops, state.gram, state.rows[j] * A.m + state.rows[k]))
            set_wide(f, gram_column(f, k), j, wide_at(f, gram_column(f, j), k).conjugate())
        set_wide(f, gram_column(f, j), j, 1)
    return 0
