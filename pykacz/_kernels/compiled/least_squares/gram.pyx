"""The Gram matrix of sparse rows, added to a dense triangle."""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

import numpy as np

from ..matrix.matrix cimport Matrix
from ..matrix.rows cimport Storage
from ..simd.vectors cimport address, intp_address, number

ctypedef float complex single_complex

cdef enum:
    # `add_sparse_gram` returns after this many products: about 50 ms if each misses the cache. With
    # more, Ctrl-C and the deadline wait longer, and fewer mean more calls. The `real` benchmark
    # runs this code, on a9a.
    PRODUCTS_IN_A_CALL = 1 << 23

ctypedef fused wide:
    double
    number


cdef struct Job:
    const Storage* A
    Py_ssize_t row, longest, room, set_aside
    Py_ssize_t* columns  # those of the current row


def add_sparse_gram(Matrix A, gram, Py_ssize_t start, Py_ssize_t longest, long_rows):
    cdef bint is_complex = A.ops.is_complex
    cdef Py_ssize_t size = 16 if is_complex else 8
    if not (A.index_size and 0 <= start <= A.m and len(long_rows)):
        raise ValueError("a CSR matrix, one of its rows and room for a long row are needed")
    if not (gram.flags.f_contiguous and long_rows.flags.c_contiguous):
        raise ValueError("the Gram matrix must be Fortran-ordered, and the long rows C-ordered")
    cdef Job job = Job(&A.storage, start, longest, len(long_rows), 0, NULL)
    cdef void* total = address(gram.ravel("F"), size, A.n * A.n)
    cdef void* aside = address(long_rows.ravel(), size, job.room * A.n)
    columns, values = np.empty(A.n, np.intp), np.empty(A.n, gram.dtype)
    job.columns = intp_address(columns, A.n)
    cdef void* row = address(values, size, A.n)
    with nogil:
        if is_complex:
            add_rows(&job, <number*>total, <number*>aside, <number*>row)
        else:
            add_rows(&job, <double*>total, <double*>aside, <double*>row)
    return job.row, job.set_aside


cdef inline Py_ssize_t index_at(const Storage* A, const void* array, Py_ssize_t i) noexcept nogil:
    return (<const int32_t*>array)[i] if A.index_size == 4 else (<const int64_t*>array)[i]


cdef inline void read_entry(const Storage* A, Py_ssize_t k, wide* value) noexcept nogil:
    if wide is double:
        value[0] = (<const double*>A.data)[k] if A.ops.itemsize == 8 else (<const float*>A.data)[k]
    elif A.ops.itemsize == 16:
        value[0] = (<const number*>A.data)[k]
    else:
        value[0] = <number>(<const single_complex*>A.data)[k]


cdef inline wide conjugated(wide value) noexcept nogil:
    if wide is double:
        return value
    else:
        return value.conjugate()


cdef void add_rows(Job* job, wide* gram, wide* long_rows, wide* values) noexcept nogil:
    """Add rows to `gram` from job.row on. A row longer than job.longest goes to `long_rows`."""
    cdef Storage A = job.A[0]  # a copy, which the compiler knows that no store changes
    cdef Py_ssize_t* columns = job.columns
    cdef Py_ssize_t first, length, k, column, previous, work = 0
    cdef bint is_sorted
    cdef wide* dense
    while job.row < A.m and work < PRODUCTS_IN_A_CALL and job.set_aside < job.room:
        first = index_at(&A, A.indptr, job.row)
        length = index_at(&A, A.indptr, job.row + 1) - first
        job.row += 1
        if length > job.longest or length > A.n:
            dense = long_rows + job.set_aside * A.n
            job.set_aside += 1
            memset(dense, 0, A.n * sizeof(wide))
            for k in range(first, first + length):
                read_entry(&A, k, dense + index_at(&A, A.indices, k))
            continue
        is_sorted, previous = True, -1
        for k in range(length):
            column = columns[k] = index_at(&A, A.indices, first + k)
            is_sorted &= previous < column
            previous = column
            read_entry(&A, first + k, values + k)
        if not is_sorted:
            sort_row(columns, values, length)
        add_outer_product(gram, A.n, columns, values, length)
        work += 1 + length * (length + 1) // 2


cdef void sort_row(Py_ssize_t* columns, wide* values, Py_ssize_t length) noexcept nogil:
    """Sort the copy of a row by column, with Shell's sort. That costs less than its products."""
    cdef Py_ssize_t i, j, column, gap = 1
    cdef wide value
    while 9 * gap < length:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, length):
            j, column, value = i, columns[i], values[i]
            while j >= gap and columns[j - gap] > column:
                columns[j], values[j] = columns[j - gap], values[j - gap]
                j -= gap
            columns[j], values[j] = column, value
        gap //= 3


cdef inline void add_outer_product(
    wide* gram, Py_ssize_t n, const Py_ssize_t* columns, const wide* values, Py_ssize_t length
) noexcept nogil:
    """gram[columns[i], columns[j]] += conj(values[i]) * values[j], for all i <= j."""
    cdef Py_ssize_t i, place, j = length & 1
    cdef wide value, first_value, second_value
    cdef wide* first
    cdef wide* second
    if j:
        value = values[0]
        gram[columns[0] * (n + 1)] += conjugated(value) * value
    # Two columns at a time share the loads of the row, and halve the number of short loops.
    while j < length:
        first, second = gram + columns[j] * n, gram + columns[j + 1] * n
        first_value, second_value = values[j], values[j + 1]
        for i in range(j + 1):
            place, value = columns[i], conjugated(<wide>values[i])
            first[place] += value * first_value
            second[place] += value * second_value
        second[columns[j + 1]] += conjugated(second_value) * second_value
        j += 2
