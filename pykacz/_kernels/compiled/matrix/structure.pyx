"""The check of CSR index arrays that must come before any loop trusts them."""

from libc.stdint cimport int32_t, int64_t

import numpy as np

from .matrix cimport read_index
from ..simd.vectors cimport VectorOps, address, intp_address, ops_for

ctypedef fused index:
    int32_t
    int64_t


def survey_indices(indices, indptr, Py_ssize_t n):
    """Whether all indices lie in range(n), and whether a row repeats one. indptr must be sound."""
    cdef Py_ssize_t m = len(indptr) - 1, size = indptr.itemsize
    if size != 4 and size != 8:
        raise TypeError("expected indices of int32 or int64")
    cdef const void* starts = address(indptr, size, m + 1)
    cdef const void* columns = address(indices, size, read_index(starts, size, m))
    if size == 4:
        return survey(<const int32_t*>columns, <const int32_t*>starts, m, n)
    return survey(<const int64_t*>columns, <const int64_t*>starts, m, n)


cdef tuple survey(const index* indices, const index* indptr, Py_ssize_t m, Py_ssize_t n):
    cdef const VectorOps* ops = ops_for(np.dtype(float))
    cdef Py_ssize_t i, entries = indptr[m]
    cdef int64_t found[3]  # the least index, the largest, and how often an index fails to rise
    if entries == 0:
        return True, False
    with nogil:
        if index is int32_t:
            ops.survey32(indices, entries, found)
        else:
            ops.survey64(indices, entries, found)
        # In sorted rows an index can fail to rise only where a new row begins.
        for i in range(m):
            if 0 < indptr[i] < indptr[i + 1]:
                found[2] -= indices[indptr[i]] <= indices[indptr[i] - 1]
    if found[0] < 0 or found[1] >= n:
        return False, False
    if found[2] == 0:
        return True, False
    last_row = np.full(n, -1, np.intp)
    return True, repeats(indices, indptr, m, intp_address(last_row, n))


cdef bint repeats(
    const index* indices, const index* indptr, Py_ssize_t m, Py_ssize_t* last_row
) noexcept:
    """Whether a row has a column twice. `last_row` holds -1 for each column, and is overwritten."""
    cdef Py_ssize_t i, k
    cdef bint found = False
    with nogil:
        for i in range(m):
            for k in range(indptr[i], indptr[i + 1]):
                found |= last_row[indices[k]] == i
                last_row[indices[k]] = i
    return found
