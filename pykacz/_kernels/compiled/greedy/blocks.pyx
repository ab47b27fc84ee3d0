"""The projection onto a block of rows, x += pinv(A[rows]) @ r[rows].

The rows are scaled to unit length, which changes nothing for a consistent block. A small block is
solved through its Gram matrix, and a large one by conjugate gradients. A block that is
inconsistent or ill-conditioned goes to `hard_block`, an orthogonal solve.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdlib cimport free, malloc

import numpy as np

from .cholesky cimport solve_gram
from ..matrix.matrix cimport Matrix
from .state cimport State
from .steps cimport Step
from ..simd.vectors cimport VectorOps, check_signals, load, number, ops_for, scaled, squared, store

cdef enum:
    TYPICAL_ITERATIONS = 40
    MOST_ITERATIONS = 300
    MOST_DIRECT_ROWS = 1024

cdef double WORK_BETWEEN_SIGNALS = 5e7


@cython.final
cdef class BlockStep(Step):
    cdef object scratch_array, hard_block
    cdef void* scratch
    cdef const VectorOps* wide
    cdef double max_memory, unchecked_work
    cdef double* scales
    cdef number* spare

    def __init__(self, Matrix A, double max_memory, hard_block):
        self.scratch_array, self.hard_block = np.zeros(4 * A.n, A.dtype), hard_block
        self.scratch, self.max_memory = A.vector(self.scratch_array, 4 * A.n), max_memory
        self.wide = ops_for(np.dtype(complex if A.ops.is_complex else float))

    cdef int take(self, Matrix A, State* state) except -1 nogil:
        cdef Py_ssize_t count = state.count
        if count == 1:
            return Step.take(self, A, state)
        self.spare = <number*>malloc(count * (4 * sizeof(number) + sizeof(double)))
        if self.spare == NULL:
            with gil:
                raise MemoryError()
        self.scales = <double*>(self.spare + 4 * count)
        cdef bint solved
        try:
            solved = self.solve(A, state)
        finally:
            free(self.spare)
        if solved:
            self.move(A, state)
        else:
            with gil:
                self.hard_block(np.array(<Py_ssize_t[:count]>state.rows))
            self.work += WORK_BETWEEN_SIGNALS
        return solved

    cdef int solve(self, Matrix A, State* state) except -1 nogil:
        cdef Py_ssize_t i, k, count = state.count
        cdef double entries = 0, largest_r = 0, largest_b = 0, size = count
        self.read_residuals(A, state)
        for k in range(count):
            i = state.rows[k]
            entries += A.row_start(i + 1) - A.row_start(i)
            self.scales[k] = 1 / sqrt(state.weights[i])
            state.alphas[k] = scaled(state.alphas[k], self.scales[k])
            largest_r = max(largest_r, squared(state.alphas[k]))
            largest_b = max(largest_b, squared(load(A.ops, state.b, i)) / state.weights[i])
        cdef double noise = 1e-11 * sqrt(largest_r) + 200 * A.ops.epsilon * sqrt(largest_b)
        cdef double direct_work = size * size * (size / 12 + 10)
        if state.gram == NULL:
            direct_work += size * entries / 6
        cdef bint fits = (count <= MOST_DIRECT_ROWS
                          and 2 * size * size * self.wide.itemsize <= self.max_memory)
        cdef bint direct = fits and direct_work < TYPICAL_ITERATIONS * (2 * entries + 50 * size)
        cdef bint solved = not direct and self.iterate(A, state, entries, noise)
        if fits and not solved:
            self.work += direct_work
            solved = self.factorise(A, state, entries, noise)
        for k in range(count):
            state.alphas[k] = scaled(state.alphas[k], self.scales[k])
        return solved

    cdef int spend(self, double work) except -1 nogil:
        self.work += work
        self.unchecked_work += work
        if self.unchecked_work > WORK_BETWEEN_SIGNALS:
            self.unchecked_work = 0
            check_signals()
        return 0

    cdef int factorise(self, Matrix A, State* state, double entries, double noise) except -1 nogil:
        cdef Py_ssize_t j, k, first = 0, stop = 0, count = state.count
        cdef number entry
        cdef void* gram = malloc(count * count * self.wide.itemsize)
        if gram == NULL:
            with gil:
                raise MemoryError()
        try:
            for j in range(count):
                if state.gram == NULL and j % 4 == 0:
                    first, stop = j, min(j + 4, count)
                    A.products(state.rows, first, stop, self.scratch, self.spare)
                    self.spend(2 * entries)
                for k in range(j):
                    if state.gram == NULL:
                        entry = self.spare[(j - first) * stop + k]
                    else:
                        entry = load(A.ops, state.gram, state.rows[j] * A.m + state.rows[k])
                    entry = scaled(entry, self.scales[j] * self.scales[k])
                    store(self.wide, gram, j * count + k, entry)
                    store(self.wide, gram, k * count + j, entry.conjugate())
            return solve_gram(self.wide, gram, count, state.alphas, noise, A.ops.epsilon)
        finally:
            free(gram)

    cdef int iterate(self, Matrix A, State* state, double entries, double noise) except -1 nogil:
        """Conjugate gradients on the Gram matrix, never formed. Leaves alphas if it fails."""
        cdef Py_ssize_t k, count = state.count
        cdef number* z = self.spare
        cdef number* gap = z + count
        cdef number* p = gap + count
        cdef number* product = <number*>malloc(count * sizeof(number))
        if product == NULL:
            with gil:
                raise MemoryError()
        cdef double size = 0, previous, curvature, length2
        for k in range(count):
            z[k], gap[k], p[k] = 0, state.alphas[k], state.alphas[k]
            size += squared(gap[k])
        # Dependent rows disagree by rounding, so there the iteration cannot go below the noise.
        cdef double goal = max((50 * A.ops.epsilon) ** 2 * size, min(noise ** 2 / 400, 1e-4 * size))
        try:
            for _ in range(MOST_ITERATIONS):
                if size <= goal:
                    for k in range(count):
                        state.alphas[k] = z[k]
                    return True
                self.multiply(A, state, p, product)
                self.spend(2 * entries + 50 * count)
                curvature = length2 = 0
                for k in range(count):
                    curvature += (p[k].conjugate() * product[k]).real
                    length2 += squared(p[k])
                if not curvature > 1e-6 * length2:
                    return False
                previous, size = size, 0
                for k in range(count):
                    z[k] = z[k] + scaled(p[k], previous / curvature)
                    gap[k] = gap[k] - scaled(product[k], previous / curvature)
                    size += squared(gap[k])
                for k in range(count):
                    p[k] = gap[k] + scaled(p[k], size / previous)
            return False
        finally:
            free(product)

    cdef void multiply(self, Matrix A, State* state, const number* p, number* out) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(state.count):
            A.add(state.rows[k], scaled(p[k], self.scales[k]), self.scratch)
        for k in range(state.count):
            out[k] = (scaled(A.dot(state.rows[k], self.scratch), self.scales[k])
                      + scaled(p[k], state.damp2 * self.scales[k] ** 2))
        A.clear(state.rows, state.count, self.scratch)
