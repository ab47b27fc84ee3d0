"""The Gram matrix of real, dense rows that are too short for the BLAS to be efficient."""

import numpy as np

from ..simd.vectors cimport VectorOps, address, number, ops_for, prefetch

cdef enum:
    # The rows that are transposed into columns at a time. Fewer make the dot products short. With
    # more, the columns leave the first-level cache. The `real` benchmark shows it, on cod-rna.
    ROWS_AT_ONCE = 128
    # The doubles from one column to the next. The gap keeps the columns in different cache sets.
    STRIDE = ROWS_AT_ONCE + 8
    LINE = 64  # bytes in a line of the cache

ctypedef fused real:
    float
    double


def add_narrow_gram(rows, gram):
    cdef Py_ssize_t m = rows.shape[0], n = rows.shape[1], size = rows.itemsize
    if not (rows.dtype.char in "fd" and gram.flags.f_contiguous):
        raise ValueError("the rows must be real, and the Gram matrix Fortran-ordered")
    cdef const VectorOps* ops = ops_for(gram.dtype)
    cdef const void* data = address(rows, size, m * n)
    cdef double* total = <double*>address(gram.T, 8, n * n)
    # Columns are taken four at a time, so up to three columns of zeros follow the last.
    space = np.zeros((n + 3) * STRIDE + LINE // 8)
    cdef char* first = <char*>address(space, 8, 0)
    cdef double* columns = <double*>(first + (LINE - <size_t>first % LINE) % LINE)
    with nogil:
        if size == 4:
            add_rows(ops, <const float*>data, m, n, columns, total)
        else:
            add_rows(ops, <const double*>data, m, n, columns, total)


cdef void add_rows(
    const VectorOps* ops, const real* rows, Py_ssize_t m, Py_ssize_t n, double* columns,
    double* gram
) noexcept nogil:
    cdef Py_ssize_t count, i, j
    while m:
        count = min(m, <Py_ssize_t>ROWS_AT_ONCE)
        i = 0
        while i + 4 <= count:
            for j in range(n):
                columns[j * STRIDE + i] = rows[i * n + j]
                columns[j * STRIDE + i + 1] = rows[(i + 1) * n + j]
                columns[j * STRIDE + i + 2] = rows[(i + 2) * n + j]
                columns[j * STRIDE + i + 3] = rows[(i + 3) * n + j]
            i += 4
        while i < count:
            for j in range(n):
                columns[j * STRIDE + i] = rows[i * n + j]
            i += 1
        rows += count * n
        m -= count
        add_products(ops, columns, count, n, gram, rows, min(m, count) * n * sizeof(real))


cdef void add_products(
    const VectorOps* ops, const double* columns, Py_ssize_t count, Py_ssize_t n, double* gram,
    const void* upcoming, Py_ssize_t upcoming_bytes
) noexcept nogil:
    """Add the columns' dot products to the upper triangle, and meanwhile fetch the next rows."""
    cdef const void* left[4]
    cdef const void* right[4]
    cdef number tile[16]
    cdef Py_ssize_t i, j, p, q, fetched = 0, tiles = (n + 3) // 4
    cdef Py_ssize_t lines_per_tile = upcoming_bytes // LINE // (tiles * (tiles + 1) // 2)
    for q in range(0, n, 4):
        for p in range(0, q + 1, 4):
            for _ in range(lines_per_tile):
                prefetch(<const char*>upcoming + fetched, 0)
                fetched += LINE
            for i in range(4):
                left[i], right[i] = columns + (p + i) * STRIDE, columns + (q + i) * STRIDE
            ops.vdot4x4(right, left, count, tile)
            for j in range(min(4, n - q)):
                for i in range(j + 1 if p == q else 4):
                    gram[(q + j) * n + p + i] += tile[4 * j + i].real
