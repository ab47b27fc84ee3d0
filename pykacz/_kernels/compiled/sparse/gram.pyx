"""The sparse Gram matrix of a sparse matrix, whose dense columns are multiplied by the BLAS."""

from libc.stdint cimport int32_t
from libc.string cimport memset

import numpy as np

from ...interface.sparse import Compressed

from ..simd.vectors cimport address, intp_address
from .blas cimport Blas, conjugate, herk, load_blas, scalar
from .pace cimport Pace, pace_of, spend

cdef enum:
    # The rows of the dense columns in one call of the BLAS. More would leave the cache, and fewer
    # would mean more calls. No benchmark is aimed at it.
    ROWS_AT_ONCE = 256

ctypedef struct Lines:  # the rows or the columns of a sparse matrix
    Py_ssize_t count
    Py_ssize_t* starts
    int32_t* indices
    void* values

ctypedef struct Dense:
    Py_ssize_t count
    int32_t* columns
    int32_t* slot  # for each column of A, its place among the dense ones or −1
    void* products  # a row for each column of A, with its products with the dense ones
    void* corner  # the products of the dense columns with each other
    void* block


cdef Lines lines_of(data, indices, indptr) except *:
    cdef Lines lines
    lines.count = len(indptr) - 1
    lines.starts = intp_address(indptr, lines.count + 1)
    lines.indices = <int32_t*>address(indices, 4, lines.starts[lines.count])
    lines.values = address(data, data.itemsize, lines.starts[lines.count])
    return lines


cdef int split(
    scalar* values, Lines* A, Lines* rest, Dense* dense, Blas* blas, Pace* pace
) except -1 nogil:
    """Makes all products with the dense columns, and copies the other entries to `rest`."""
    cdef Py_ssize_t k = dense.count, i, entry, c, used = 0, height = 0
    cdef scalar* kept = <scalar*>rest.values
    cdef scalar* block = <scalar*>dense.block
    cdef scalar* row
    cdef scalar* products
    cdef scalar value
    for i in range(A.count):
        row = block + height * k
        memset(row, 0, k * sizeof(scalar))
        for entry in range(A.starts[i], A.starts[i + 1]):
            c = dense.slot[A.indices[entry]]
            if c >= 0:
                row[c] = row[c] + values[entry]
            else:
                rest.indices[used], kept[used] = A.indices[entry], values[entry]
                used += 1
        rest.starts[i + 1] = used
        for entry in range(rest.starts[i], used):
            products, value = <scalar*>dense.products + rest.indices[entry] * k, kept[entry]
            for c in range(k):
                products[c] = products[c] + conjugate(value) * row[c]
        height += 1
        if height == ROWS_AT_ONCE or i == A.count - 1:
            herk(blas, k, height, 1, block, k, 1, <scalar*>dense.corner, k)
            height = 0
        spend(pace, k * (1 + used - rest.starts[i] + k / 64.0))
    cdef scalar* corner = <scalar*>dense.corner
    products = <scalar*>dense.products
    for i in range(k):
        for c in range(i, k):
            products[dense.columns[c] * k + i] = conjugate(corner[i * k + c])
            products[dense.columns[i] * k + c] = corner[i * k + c]
    return 0


cdef int transpose(scalar* values, Lines* rows, Lines* columns, Pace* pace) except -1 nogil:
    """Fill `columns` with the conjugate transpose of `rows`.

    `columns.starts` must hold zeros, and have one spare entry at its end.
    """
    cdef Py_ssize_t i, j, entry
    cdef Py_ssize_t* ends = columns.starts + 1
    for i in range(rows.count):
        for entry in range(rows.starts[i], rows.starts[i + 1]):
            ends[rows.indices[entry] + 1] += 1
        spend(pace, 1 + rows.starts[i + 1] - rows.starts[i])
    for j in range(columns.count):
        ends[j + 1] += ends[j]
    for i in range(rows.count):
        for entry in range(rows.starts[i], rows.starts[i + 1]):
            j = rows.indices[entry]
            columns.indices[ends[j]] = <int32_t>i
            (<scalar*>columns.values)[ends[j]] = conjugate(values[entry])
            ends[j] += 1
        spend(pace, 1 + rows.starts[i + 1] - rows.starts[i])
    return 0


cdef int multiply(
    scalar* sums, Py_ssize_t* seen_by, Lines* rows, Lines* columns, Dense* dense, Lines* gram,
    Pace* pace
) except -1 nogil:
    """Fill `gram` with AᴴA. Its row j is the sum of the rows of A, each times its conj(entry j)."""
    cdef Py_ssize_t n = gram.count, k = dense.count, used = 0, i, j, c, entry, other, end
    cdef scalar* values = <scalar*>rows.values
    cdef scalar* result = <scalar*>gram.values
    cdef scalar* products = <scalar*>dense.products
    cdef int32_t* found = gram.indices
    cdef scalar value
    for j in range(n):
        if dense.slot[j] >= 0:
            for c in range(n):
                value = products[c * k + dense.slot[j]]
                if value != 0:
                    found[used], result[used] = <int32_t>c, conjugate(value)
                    used += 1
            spend(pace, n)
        else:
            for entry in range(columns.starts[j], columns.starts[j + 1]):
                i, value = columns.indices[entry], (<scalar*>columns.values)[entry]
                end = rows.starts[i + 1]
                # A branch on whether a column is new would be mispredicted half of the time.
                for other in range(rows.starts[i], end):
                    c = rows.indices[other]
                    found[used] = <int32_t>c
                    used += seen_by[c] != j
                    seen_by[c] = j
                    sums[c] = sums[c] + value * values[other]
                spend(pace, 4 + end - rows.starts[i])
            for entry in range(gram.starts[j], used):
                result[entry] = sums[found[entry]]
                sums[found[entry]] = 0
            for c in range(k):
                if products[j * k + c] != 0:
                    found[used], result[used] = dense.columns[c], products[j * k + c]
                    used += 1
        gram.starts[j + 1] = used
    return 0


cdef Py_ssize_t most_entries(Lines* rows, Py_ssize_t n, Py_ssize_t dense) noexcept nogil:
    """An upper bound on the entries of the Gram matrix, with `dense` dense columns."""
    cdef double total = 2.0 * n * dense, length
    cdef Py_ssize_t i
    for i in range(rows.count):
        length = rows.starts[i + 1] - rows.starts[i]
        total += length * length
    return <Py_ssize_t>min(total, <double>n * n)


cdef blank(Py_ssize_t count, Py_ssize_t entries, dtype):
    return np.empty(entries, dtype), np.empty(entries, np.int32), np.zeros(count + 1, np.intp)


def sparse_gram(A, Py_ssize_t n, dense_columns, check):
    dtype = A.data.dtype
    cdef bint is_complex = dtype.kind == "c"
    cdef Pace pace = pace_of(check)
    cdef Lines whole = lines_of(A.data, A.indices, A.indptr), rows = whole, columns, gram
    cdef Blas blas
    cdef Dense dense
    cdef Py_ssize_t k = len(dense_columns), size = dtype.itemsize
    slots, products = np.full(n, -1, np.int32), np.zeros(n * k, dtype)
    dense.count, dense.columns = k, <int32_t*>address(dense_columns, 4, k)
    dense.slot, dense.products = <int32_t*>address(slots, 4, n), address(products, size, 0)
    if k:
        slots[dense_columns] = np.arange(k)
        load_blas(&blas, is_complex)
        corner, block = np.zeros(k * k, dtype), np.empty(k * ROWS_AT_ONCE, dtype)
        dense.corner, dense.block = address(corner, size, 0), address(block, size, 0)
        rest = blank(whole.count, whole.starts[whole.count], dtype)
        rows = lines_of(rest[0], rest[1], rest[2])
        with nogil:
            if is_complex:
                split(<double complex*>whole.values, &whole, &rows, &dense, &blas, &pace)
            else:
                split(<double*>whole.values, &whole, &rows, &dense, &blas, &pace)
    transposed = blank(n + 1, rows.starts[rows.count], dtype)
    columns = lines_of(transposed[0], transposed[1], transposed[2])
    columns.count = n
    data, indices, indptr = blank(n, most_entries(&rows, n, k) + 1, dtype)
    gram = lines_of(data, indices, indptr)
    row, marks = np.zeros(n, dtype), np.full(n, -1, np.intp)
    cdef void* sums = address(row, size, n)
    cdef Py_ssize_t* seen_by = intp_address(marks, n)
    with nogil:
        if is_complex:
            transpose(<double complex*>rows.values, &rows, &columns, &pace)
            multiply(<double complex*>sums, seen_by, &rows, &columns, &dense, &gram, &pace)
        else:
            transpose(<double*>rows.values, &rows, &columns, &pace)
            multiply(<double*>sums, seen_by, &rows, &columns, &dense, &gram, &pace)
    data.resize(gram.starts[n], refcheck=False)
    indices.resize(gram.starts[n], refcheck=False)
    return Compressed(data, indices, indptr)
