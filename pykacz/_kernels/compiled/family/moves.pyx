"""What follows a step: relaxation, momentum, shrinkage and bounds."""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy, memset

import numpy as np

from ..simd.vectors cimport add_at, scaled, squared, vdot


cdef inline void soft(
    const cython.floating* z, cython.floating* x, Py_ssize_t count, cython.floating shrink,
    bint is_complex
) noexcept nogil:
    """x = sign(z) * max(|z| - shrink, 0). Complex vectors come as pairs of reals."""
    cdef Py_ssize_t k
    cdef cython.floating taken
    cdef double size
    for k in range(0 if is_complex else count):
        taken = z[k] if z[k] < shrink else shrink
        x[k] = z[k] - (taken if taken > -shrink else -shrink)
    for k in range(0, 2 * count if is_complex else 0, 2):
        size = sqrt(<double>z[k] * z[k] + <double>z[k + 1] * z[k + 1])
        taken = 0 if size <= shrink else (size - shrink) / size
        x[k], x[k + 1] = taken * z[k], taken * z[k + 1]


@cython.final
cdef class Mover:
    def __init__(self, Matrix A, x, z, y, double damp, motion, lower, upper):
        last_z = np.zeros_like(z) if motion.remembers else None
        last_y = np.zeros_like(y) if motion.remembers and y is not None else None
        scratch = np.zeros_like(z) if motion.remembers else None
        self.arrays = x, z, y, last_z, last_y, scratch, lower, upper
        self.ops, self.x, self.scratch = A.ops, A.vector(x, A.n), A.vector(scratch, A.n)
        self.z = Image(A.vector(z, A.n), A.vector(last_z, A.n), A.n)
        self.y = Image(A.vector(y, A.m), A.vector(last_y, A.m), A.m)
        self.lower, self.upper = A.vector(lower, A.n), A.vector(upper, A.n)
        self.relaxation, self.momentum, self.is_adaptive, self.shrink = motion
        self.damp2 = damp * damp
        self.work = motion.remembers * (3.0 * A.n + (0 if y is None else 3.0 * A.m))

    cdef void take(self, Matrix A, Move* move, bint moves_x) noexcept nogil:
        """Choose the move's factors, and apply the move to y and, if `moves_x`, to x."""
        cdef Py_ssize_t k
        cdef void* total
        move.share, move.carry = self.relaxation, self.momentum
        if self.is_adaptive:
            self.adapt(A, move)
        if self.y.value != NULL:
            total = begin_move(self.ops, &self.y, move.carry)
            for k in range(move.count):
                add_at(self.ops, total, move.rows[k], scaled(move.alphas[k], move.share))
            end_move(self.ops, &self.y)
        if moves_x:
            self.move_x(A, move)

    cdef void move_x(self, Matrix A, const Move* move) noexcept nogil:
        cdef Py_ssize_t k, entry
        cdef void* total = begin_move(self.ops, &self.z, move.carry)
        cdef bint clip_changes_move = (
            self.lower != NULL and self.z.last != NULL and not self.shrink
        )
        if move.g != NULL:
            axpy(self.ops, move.share, move.g, total, A.n)
        for k in range(move.count if move.g == NULL else 0):
            A.add(move.rows[k], scaled(move.alphas[k], move.share), total)
        if clip_changes_move:
            memcpy(self.scratch, self.x, A.n * self.ops.itemsize)
        end_move(self.ops, &self.z)
        if not self.shrink and self.lower == NULL:
            return
        if A.index_size and self.z.last == NULL and move.g == NULL:
            for k in range(move.count):
                for entry in range(A.row_start(move.rows[k]), A.row_start(move.rows[k] + 1)):
                    self.settle(A.column_of(entry), 1)
            return
        self.settle(0, A.n)
        if clip_changes_move:
            memcpy(self.z.last, self.x, A.n * self.ops.itemsize)
            axpy(self.ops, -1, self.scratch, self.z.last, A.n)

    cdef void settle(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        """x = clip(soft(z)), on these entries."""
        cdef Py_ssize_t offset = first * self.ops.itemsize
        cdef char* x = <char*>self.x + offset
        cdef char* z = <char*>self.z.value + offset
        if self.shrink and is_single(self.ops):
            soft(<float*>z, <float*>x, count, <float>self.shrink, self.ops.is_complex)
        elif self.shrink:
            soft(<double*>z, <double*>x, count, self.shrink, self.ops.is_complex)
        if self.lower != NULL:
            self.ops.clip(x, <char*>self.lower + offset, <char*>self.upper + offset, count)

    cdef void adapt(self, Matrix A, Move* move) noexcept nogil:
        """Set move.share and move.carry for adaptive momentum. The fallback has the formula."""
        cdef Py_ssize_t k
        cdef number along
        cdef double g2, u2, last2 = self.ops.norm2(self.z.last, A.n)
        if move.g == NULL and move.count == 1:  # a projection, so that |g|² is its gain
            along = A.dot(move.rows[0], self.z.last).conjugate() * move.alphas[0]
            g2 = move.gain - self.damp2 * squared(move.alphas[0])
        else:
            if move.g == NULL:
                memset(self.scratch, 0, A.n * self.ops.itemsize)
                for k in range(move.count):
                    A.add(move.rows[k], move.alphas[k], self.scratch)
                move.g = self.scratch
            along, g2 = vdot(self.ops, self.z.last, move.g, A.n), self.ops.norm2(move.g, A.n)
        if self.damp2:
            last2 += self.damp2 * self.ops.norm2(self.y.last, A.m)
            for k in range(move.count):
                g2 += self.damp2 * squared(move.alphas[k])
                along = along + scaled(
                    load(self.ops, self.y.last, move.rows[k]).conjugate() * move.alphas[k],
                    self.damp2
                )
        if not last2 > 0:
            return
        if g2 <= self.ops.epsilon * last2:
            move.share = 0
            return
        u2 = g2 - squared(scaled(along, 1 / sqrt(last2)))
        if u2 > sqrt(self.ops.epsilon) * g2:
            move.share = move.gain / u2
            move.carry = scaled(along, -move.share / last2)
