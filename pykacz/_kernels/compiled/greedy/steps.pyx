"""What a greedy method does with its rows: one projection, or an average of several."""

cimport cython
from libc.string cimport memset

import numpy as np

from ..simd.vectors cimport add_at, address, axpy, check_signals, load, scaled, squared

# The multiplications in a long step between two checks of Ctrl-C and the deadline. With more, both
# wait longer. With fewer, the GIL is taken more often. tests/engines/greedy/test_blocks.py covers
# the deadline.
cdef double WORK_BETWEEN_CHECKS = 5e7


cdef class Step:
    """The projection onto a single row."""

    cdef int take(self, Matrix A, State* state) except -1 nogil:
        """Move x. Returns False if state.alphas do not describe the move."""
        self.read_residuals(A, state)
        self.divide_by_weights(state)
        self.move(A, state)
        return True

    cdef int spend(self, double work) except -1 nogil:
        """Count work, and now and then raise for Ctrl-C or the deadline. x must not have moved."""
        self.work += work
        self.unchecked_work += work
        if self.unchecked_work > WORK_BETWEEN_CHECKS:
            self.unchecked_work = 0
            check_signals()
            with gil:
                self.check()
        return 0

    cdef void read_residuals(self, Matrix A, State* state) noexcept nogil:
        """alphas = r[rows]

        Unless x is deferred, these residuals are computed from x. So the rounding errors that r
        gathers from step to step never reach x.
        """
        cdef Py_ssize_t i, k
        self.work = state.count * (20.0 + A.entries // max(A.m, 1))
        for k in range(state.count):
            i = state.rows[k]
            if state.deferred != NULL:
                state.alphas[k] = load(A.ops, state.r, i)
            else:
                state.alphas[k] = load(A.ops, state.b, i) - A.dot(i, state.x)
                A.ops.store(state.r, i, &state.alphas[k])

    cdef void divide_by_weights(self, State* state) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(state.count):
            state.alphas[k] = scaled(state.alphas[k], 1 / state.weights[state.rows[k]])

    cdef void move(self, Matrix A, State* state) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(state.count):
            if state.deferred != NULL:
                add_at(A.ops, state.deferred, state.rows[k], state.alphas[k])
            else:
                A.add(state.rows[k], state.alphas[k], state.x)
        shift_right_hand_side(A, state)


cdef void shift_right_hand_side(Matrix A, State* state) noexcept nogil:
    """b[rows] -= damp² * alphas, the step's move of the extra unknowns. See state.pxd."""
    cdef Py_ssize_t k
    for k in range(state.count if state.damp2 else 0):
        add_at(A.ops, state.b, state.rows[k], scaled(state.alphas[k], -state.damp2))


@cython.final
cdef class AverageStep(Step):
    cdef object direction_array, row_weights_array, group
    cdef void* direction
    cdef const double* row_weights
    cdef bint is_distributed, weighted, extrapolate

    def __init__(self, Matrix A, row_weights, bint extrapolate, group):
        self.direction_array, self.group = np.zeros(A.n, A.dtype), group
        self.is_distributed = group.size > 1
        self.direction = A.vector(self.direction_array, A.n)
        self.weighted, self.extrapolate = row_weights is not None, extrapolate
        self.row_weights_array = row_weights
        self.row_weights = <const double*>address(row_weights, 8, A.m)

    cdef int take(self, Matrix A, State* state) except -1 nogil:
        cdef Py_ssize_t k
        cdef double distances = 0, damping = 0, count = state.count, length2 = 0, factor
        cdef double distance, spread = 0
        cdef bint whole_vector = A.index_size == 0 or self.is_distributed
        self.read_residuals(A, state)
        self.divide_by_weights(state)
        for k in range(state.count):
            distance = squared(state.alphas[k]) * state.weights[state.rows[k]]
            if self.weighted:
                state.alphas[k] = scaled(state.alphas[k], self.row_weights[state.rows[k]])
                distance *= self.row_weights[state.rows[k]]
                spread += distance * self.row_weights[state.rows[k]]
            distances += distance
            damping += squared(state.alphas[k]) * state.damp2
            A.add(state.rows[k], state.alphas[k], self.direction)
        if self.is_distributed:
            with gil:
                distances, damping, spread, count = self.group.add(
                    self.direction_array, distances, damping, spread, count
                )
        if self.extrapolate and whole_vector:
            length2 = A.ops.norm2(self.direction, A.n) + damping
        elif self.extrapolate:
            length2 = damping
            for k in range(state.count):
                length2 += (state.alphas[k].conjugate() * A.dot(state.rows[k], self.direction)).real
        if self.weighted and not self.extrapolate:
            factor = 1
        elif length2 > A.ops.epsilon * (spread if self.weighted else distances):
            factor = distances / length2
        elif spread > 0:
            factor = distances / spread / count
        else:
            factor = 1 / count
        for k in range(state.count):
            state.alphas[k] = scaled(state.alphas[k], factor)
        if whole_vector:
            axpy(A.ops, factor, self.direction, state.x, A.n)
            memset(self.direction, 0, A.n * A.ops.itemsize)
            shift_right_hand_side(A, state)
        else:
            A.clear(state.rows, state.count, self.direction)
            self.move(A, state)
        return True
