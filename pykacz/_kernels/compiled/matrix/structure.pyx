"""The check of CSR index arrays that must come before any loop trusts them."""

from libc.stdint cimport int32_t, int64_t

import numpy as np

from ..simd.vectors cimport VectorOps, ops_for

ctypedef fused index:
    int32_t
    int64_t


def survey_indices(const index[::1] indices, const index[::1] indptr, Py_ssize_t n):
    """Whether all indices lie in range(n), and whether a row repeats one. indptr must be sound."""
    cdef const VectorOps* ops = ops_for(np.dtype(float))
    cdef Py_ssize_t i, m = indptr.shape[0] - 1, entries = indptr[m]
    cdef int64_t found[3]
    if entries == 0:
        return True, False
    with nogil:
        if index is int32_t:
            ops.survey32(&indices[0], entries, found)
        else:
            ops.survey64(&indices[0], entries, found)
        # In sorted rows an index can fail to rise only where a new row begins.
        for i in range(m):
            if 0 < indptr[i] < indptr[i + 1]:
                found[2] -= indices[indptr[i]] <= indices[indptr[i] - 1]
    if found[0] < 0 or found[1] >= n:
        return False, False
    if found[2] == 0:
        return True, False
    cdef Py_ssize_t[::1] last_row = np.full(n, -1, np.intp)
    return True, repeats(indices, indptr, last_row)


cdef bint repeats(
    const index[::1] indices, const index[::1] indptr, Py_ssize_t[::1] last_row
) noexcept:
    cdef Py_ssize_t i, k
    cdef bint found = False
    with nogil:
        for i in range(indptr.shape[0] - 1):
            for k in range(indptr[i], indptr[i + 1]):
                found |= last_row[indices[k]] == i
                last_row[indices[k]] = i
    return found
