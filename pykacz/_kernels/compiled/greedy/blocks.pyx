"""The projection onto a block of rows, x += pinv(A[rows]) @ r[rows].

The rows are scaled to norm 1, which changes nothing for a consistent block. A block with few rows
or few columns is solved through the Gram matrix of its smaller side. Any other block is solved by
conjugate gradients. If neither can be trusted with a block, its rows are made orthogonal. A block
that is still unsolved, such as a large ill-conditioned one or one whose rows disagree, goes to the
SVD in the callback `hard_block`.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

import numpy as np

from .block_gram cimport fill_block_gram
from .cholesky cimport Factor, allocate, factorise, release, substitute
from .orthogonal cimport project_orthogonally
from .state cimport State
from .steps cimport Step
from .tall_blocks cimport project_tall
from ..matrix.matrix cimport Matrix
from ..simd.vectors cimport VectorOps, intp_address, load, number, ops_for, scaled, squared

cdef enum:
    # A block goes straight to its Gram matrix if that costs less than this many iterations of
    # conjugate gradients. A larger value factors blocks that would iterate faster, and a smaller
    # one does the reverse. The `blocks` benchmark shows it.
    TYPICAL_ITERATIONS = 40
    # Conjugate gradients give up after this many iterations. More would waste time on an
    # ill-conditioned block, and fewer would send solvable blocks to a slower solver. No benchmark
    # is aimed at this limit or the next.
    MOST_ITERATIONS = 300
    # The most rows of a Gram matrix that is factored. The factorisation cannot be interrupted, so a
    # larger one delays Ctrl-C. With a smaller limit, more blocks need the SVD.
    LARGEST_GRAM_ORDER = 1024

# How a block was solved: not at all, with the step in state.alphas, or with x already moved.
cdef enum Outcome:
    FAILED, ALPHAS_FOUND, X_MOVED

# The work that an SVD counts as, in entries of A. It is enough to make the monitor read the clock.
cdef double WORK_OF_A_HARD_BLOCK = 5e7


@cython.final
cdef class BlockStep(Step):
    cdef object scratch_array, hard_block
    cdef void* scratch
    cdef const VectorOps* wide
    cdef double max_memory
    cdef double* scales
    cdef number* spare
    cdef bint was_ill_conditioned  # whether the last block was; then the next probably is too

    def __init__(self, Matrix A, double max_memory, hard_block, check):
        self.scratch_array, self.hard_block = np.zeros(4 * A.n, A.dtype), hard_block
        self.scratch, self.max_memory = A.vector(self.scratch_array, 4 * A.n), max_memory
        self.wide, self.check = ops_for(np.dtype(complex if A.ops.is_complex else float)), check

    cdef int take(self, Matrix A, State* state) except -1 nogil:
        cdef Py_ssize_t k, count = state.count
        if count == 1:
            return Step.take(self, A, state)
        self.spare = <number*>malloc(count * (3 * sizeof(number) + sizeof(double)))
        if self.spare == NULL:
            with gil:
                raise MemoryError()
        self.scales = <double*>(self.spare + 3 * count)
        cdef int outcome
        try:
            outcome = self.solve(A, state)
            for k in range(count if outcome == ALPHAS_FOUND else 0):
                state.alphas[k] = scaled(state.alphas[k], self.scales[k])
        finally:
            free(self.spare)
        if outcome == ALPHAS_FOUND:
            self.move(A, state)
        elif outcome == FAILED:
            with gil:
                self.solve_hard_block(state)
            self.work += WORK_OF_A_HARD_BLOCK
        return outcome == ALPHAS_FOUND

    cdef int solve_hard_block(self, const State* state) except -1:
        rows = np.empty(state.count, np.intp)
        memcpy(intp_address(rows, state.count), state.rows, state.count * sizeof(Py_ssize_t))
        self.hard_block(rows)
        return 0

    cdef int solve(self, Matrix A, State* state) except -1 nogil:
        """Try the solvers in turn, and return the `Outcome`."""
        cdef Py_ssize_t i, k, count = state.count
        cdef double entries = 0, largest_r = 0, largest_b = 0
        self.read_residuals(A, state)
        for k in range(count):
            i = state.rows[k]
            entries += A.row_start(i + 1) - A.row_start(i)
            self.scales[k] = 1 / sqrt(state.weights[i])
            state.alphas[k] = scaled(state.alphas[k], self.scales[k])
            largest_r = max(largest_r, squared(state.alphas[k]))
            largest_b = max(largest_b, squared(load(A.ops, state.b, i)) / state.weights[i])
        # The largest residual of a scaled row that still counts as satisfied.
        cdef double noise = 1e-11 * sqrt(largest_r) + 200 * A.ops.epsilon * sqrt(largest_b)
        cdef bint is_tall = count > A.n and state.deferred == NULL
        cdef double side = A.n if is_tall else count
        cdef double direct_work = side * side * (side / 12 + 10)
        if is_tall:
            direct_work += entries * entries / count / (1 if A.index_size else 4)
        elif state.gram == NULL:
            direct_work += count * entries / 6
        cdef bint fits = (side <= LARGEST_GRAM_ORDER
                          and 2 * side * side * self.wide.itemsize <= self.max_memory)
        cdef bint direct = fits and direct_work < TYPICAL_ITERATIONS * (2 * entries + 50 * count)
        cdef bint skips_gram = self.was_ill_conditioned
        if skips_gram and self.solve_orthogonally(A, state, entries):
            return X_MOVED
        if not direct and self.iterate(A, state, entries, noise):
            return ALPHAS_FOUND
        if fits and is_tall:
            noise += 4 * A.ops.epsilon * sqrt(A.ops.norm2(state.x, A.n))
            if project_tall(self, A, state, self.wide, self.scales, noise):
                return X_MOVED
        elif fits and self.solve_by_rows(A, state, noise):
            return ALPHAS_FOUND
        if not skips_gram and self.solve_orthogonally(A, state, entries):
            return X_MOVED
        return FAILED

    cdef int solve_orthogonally(self, Matrix A, State* state, double entries) except -1 nogil:
        self.was_ill_conditioned = False
        if state.damp2 or state.deferred != NULL:
            return False
        return project_orthogonally(
            self, A, state, self.wide, self.scales, <Py_ssize_t*>self.scratch,
            min(A.n, <Py_ssize_t>entries), self.max_memory, &self.was_ill_conditioned
        )

    cdef int solve_by_rows(self, Matrix A, State* state, double noise) except -1 nogil:
        """Find the alphas from the Gram matrix of the rows. Returns whether they can be trusted."""
        cdef Py_ssize_t count = state.count
        cdef Factor f
        allocate(&f, self.wide, count)
        try:
            fill_block_gram(self, A, state, &f, self.scales, self.scratch,
                            self.max_memory - 2 * count * f.row_bytes)
            self.spend(count * count * (count / 12.0 + 10))
            # A row that is left out must depend on the others, and agree with them.
            return (factorise(&f, A.ops.epsilon, count)
                    and substitute(&f, state.alphas) <= noise * noise)
        finally:
            release(&f)

    cdef int iterate(self, Matrix A, State* state, double entries, double noise) except -1 nogil:
        """Find the alphas by conjugate gradients on the rows' Gram matrix, which is never formed.

        Returns False, with the alphas unchanged, if the iteration fails.
        """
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
        """out = (the Gram matrix of the scaled rows) @ p"""
        cdef Py_ssize_t k
        for k in range(state.count):
            A.add(state.rows[k], scaled(p[k], self.scales[k]), self.scratch)
        for k in range(state.count):
            out[k] = (scaled(A.dot(state.rows[k], self.scratch), self.scales[k])
                      + scaled(p[k], state.damp2 * self.scales[k] ** 2))
        A.clear(state.rows, state.count, self.scratch)
