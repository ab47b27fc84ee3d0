"""A sparse matrix as a dense one, without its empty columns."""

from libc.string cimport memcpy

import numpy as np

from ..matrix.matrix cimport Matrix
from ..simd.vectors cimport address, intp_address, number


def nonempty_columns(Matrix A):
    is_used = np.zeros(A.n, bool)
    cdef char* marks = <char*>address(is_used, 1, A.n)
    cdef Py_ssize_t entry
    with nogil:
        for entry in range(A.entries):
            marks[A.column_of(entry)] = True
    return np.flatnonzero(is_used)


def dense_columns(Matrix A, columns):
    cdef Py_ssize_t i, entry, place, width = len(columns), itemsize = A.ops.itemsize
    dense, place_array = np.zeros((A.m, width), A.dtype), np.empty(A.n, np.intp)
    place_array[columns] = np.arange(width)
    cdef const Py_ssize_t* places = intp_address(place_array, A.n)
    cdef void* out = A.vector(dense, A.m * width)
    cdef const void* data = A.storage.data
    with nogil:
        for i in range(A.m):
            for entry in range(A.row_start(i), A.row_start(i + 1)):
                place = i * width + places[A.column_of(entry)]
                if itemsize == 8:
                    memcpy(<char*>out + 8 * place, <const char*>data + 8 * entry, 8)
                elif itemsize == 4:
                    (<float*>out)[place] = (<const float*>data)[entry]
                else:
                    (<number*>out)[place] = (<const number*>data)[entry]
    return dense
