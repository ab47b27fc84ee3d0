"""The 16-bit copy of A that screening reads in place of A. rounded.h has its layout."""

cimport cython
from libc.stdint cimport int16_t

import numpy as np

from ..matrix.matrix cimport read_index, run_parts
from ..matrix.rows cimport Storage
from ..simd.vectors cimport address, check_signals

cdef enum:
    # A thread gets a part of the rounding only if the part has this many entries. With fewer,
    # handing it over costs more than it saves. With more, small matrices stay on one thread.
    LEAST_ENTRIES_OF_A_PART = 1 << 16
    # The entries between two checks of Ctrl-C and the deadline. With more, both wait longer. With
    # fewer, the threads meet more often. The `greedy-steps` benchmark includes the rounding.
    ENTRIES_BETWEEN_CHECKS = 1 << 24

cdef struct Rounding:
    const Storage* A
    int16_t* halves
    Py_ssize_t height, panel_stride, column_stride
    float* scales
    float* errors
    const double* inverse_norms
    int32_t* integers  # room for one row in each part
    Py_ssize_t first_panel, panels, parts


cdef void round_one_row(const Rounding* job, Py_ssize_t i, int32_t* integers) noexcept nogil:
    cdef const Storage* A = job.A
    cdef Py_ssize_t k, place, first = i * A.n, count = A.n, stride = 2 * job.column_stride
    cdef int low = low_half()
    cdef double unit, error
    if A.indices != NULL:
        first = read_index(A.indptr, A.index_size, i)
        count = read_index(A.indptr, A.index_size, i + 1) - first
    unit = round_row(A.ops, <const char*>A.data + first * A.ops.itemsize,
                     count << A.ops.is_complex, integers, &error)
    job.scales[i], job.errors[i] = unit * job.inverse_norms[i], error * job.inverse_norms[i]
    cdef int16_t* word = job.halves + 2 * (i // job.height * job.panel_stride + i % WORDS)
    cdef int half = low ^ (i % job.height >= WORDS)
    for k in range(count):
        place = k if A.indices == NULL else read_index(A.indices, A.index_size, first + k)
        place *= stride
        if A.ops.is_complex:
            word[place + low], word[place + 1 - low] = integers[2 * k], integers[2 * k + 1]
        else:
            word[place + half] = integers[k]


cdef void round_part(void* argument, int part) noexcept nogil:
    cdef const Rounding* job = <const Rounding*>argument
    cdef Py_ssize_t i, start = job.first_panel + job.panels * part // job.parts
    cdef Py_ssize_t stop = job.first_panel + job.panels * (part + 1) // job.parts
    for i in range(start * job.height, min(stop * job.height, job.A.m)):
        round_one_row(job, i, job.integers + 2 * job.A.n * part)


@cython.final
cdef class RoundedRows:
    def __init__(self, Matrix A, weights, check):
        self.height = WORDS if A.ops.is_complex else 2 * WORDS
        self.panels = first_panel(A.m, A.ops.is_complex)
        self.largest_weight = weights.max()
        self.inverse_norms = np.divide(1, np.sqrt(weights), out=np.zeros(A.m), where=weights > 0)
        self.scales, self.weights = np.zeros((2, self.panels * self.height), np.float32)
        self.weights[:A.m], self.errors = weights / self.largest_weight, np.empty(A.m, np.float32)
        self.screen.panel_stride, self.screen.column_stride = A.n * WORDS, WORDS
        if 4 * A.entries < A.m * A.n:
            # A step reads few columns, so each is kept in one piece. An odd length keeps the
            # columns from competing for the same places in the cache.
            self.screen.panel_stride, self.screen.column_stride = WORDS, (self.panels | 1) * WORDS
        self.words = np.zeros(((self.panels | 1) * A.n + 1) * WORDS, np.int32)
        cdef char* words = <char*>address(self.words, 4, 0)
        words += (-<size_t>words) % (4 * WORDS)  # so that no load straddles two cache lines
        self.screen.words, self.screen.is_complex = <int32_t*>words, A.ops.is_complex
        self.screen.scales = <float*>address(self.scales, 4, A.m)
        self.screen.weights = <float*>address(self.weights, 4, A.m)
        self.fill(A, check)

    cdef int fill(self, Matrix A, check) except -1:
        cdef Py_ssize_t parts = max(1, min(A.workers, A.entries // LEAST_ENTRIES_OF_A_PART))
        cdef Py_ssize_t turn = parts + ENTRIES_BETWEEN_CHECKS // (1 + A.entries // self.panels)
        integers = np.empty(2 * A.n * parts, np.int32)
        cdef Rounding job = Rounding(
            &A.storage, <int16_t*>self.screen.words, self.height, self.screen.panel_stride,
            self.screen.column_stride, <float*>self.screen.scales,
            <float*>address(self.errors, 4, A.m), <double*>address(self.inverse_norms, 8, A.m),
            <int32_t*>address(integers, 4, 0), 0, 0, parts
        )
        while job.first_panel < self.panels:
            check_signals()
            check()
            job.panels = min(turn, self.panels - job.first_panel)
            with nogil:
                run_parts(round_part, &job, parts)
            job.first_panel += job.panels
        return 0
