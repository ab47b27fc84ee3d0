"""Conjugate gradients on the normal equations, with one pass over A an iteration."""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

import numpy as np

from ..matrix.matrix cimport Matrix
from ..matrix.rows cimport Pass
from ..simd.vectors cimport EXHAUSTED, RUNNING, TARGET, VectorOps, axpy, vdot
from ..control.monitor cimport Monitor


@cython.final
cdef class ConjugateGradients:
    cdef Matrix A
    cdef object arrays, gradient_array, product_array, group
    cdef void* x
    cdef const void* b
    cdef void* r
    cdef void* s
    cdef void* p
    cdef void* q
    cdef void* t
    cdef double damp2, frobenius, drift, floor, earlier_decrease, decrease
    cdef Py_ssize_t steps, next_mark
    cdef public double least_squares_tolerance
    cdef readonly double residual2, gradient2, matrix_norm
    cdef readonly bint stationary

    def __init__(self, Matrix A, x, b, double damp, double frobenius, group):
        r, q = np.empty(A.m, A.dtype), np.empty(A.m, A.dtype)
        s, p, t = np.empty(A.n, A.dtype), np.empty(A.n, A.dtype), np.empty(A.n, A.dtype)
        self.A, self.damp2, self.frobenius, self.group = A, damp * damp, frobenius, group
        self.arrays, self.gradient_array, self.product_array = (x, b, r, q, p), s, t
        self.b, self.r, self.q = A.vector(b, A.m), A.vector(r, A.m), A.vector(q, A.m)
        self.x, self.s = A.vector(x, A.n), A.vector(s, A.n)
        self.p, self.t = A.vector(p, A.n), A.vector(t, A.n)

    def restart(self, bint from_zero, double floor):
        cdef Matrix A = self.A
        with nogil:
            if from_zero:
                memcpy(self.r, self.b, A.m * A.ops.itemsize)
                self.residual2 = A.ops.norm2(self.r, A.m)
                A.run_pass(A.loops.adjoint, Pass(NULL, NULL, self.r, self.s, NULL))
            elif A.ops.epsilon < 1e-10:
                self.residual2 = A.run_pass(
                    A.loops.normal, Pass(self.x, self.b, self.r, self.s, NULL)
                )
            else:  # only the residual's own pass sums single precision in double
                self.residual2 = A.run_pass(
                    A.loops.residual, Pass(self.x, self.b, self.r, NULL, NULL)
                )
                A.run_pass(A.loops.adjoint, Pass(NULL, NULL, self.r, self.s, NULL))
            self.finish_gradient(&self.residual2)
            memcpy(self.p, self.s, A.n * A.ops.itemsize)
        self.floor = min(floor, 0.1 * sqrt(self.residual2))
        self.stationary = self.gradient2 == 0

    cdef int finish_gradient(self, double* scalar) except -1 nogil:
        if self.group is not None:
            with gil:
                scalar[0], = self.group.add(self.gradient_array, scalar[0])
        if self.damp2:
            axpy(self.A.ops, -self.damp2, self.x, self.s, self.A.n)
        self.gradient2 = self.A.ops.norm2(self.s, self.A.n)
        self.drift = 0
        return 0

    cdef int step(self) except -1 nogil:
        """Returns False, with x unchanged, if the direction is lost in rounding."""
        cdef const VectorOps* ops = self.A.ops
        cdef Py_ssize_t m = self.A.m, n = self.A.n
        cdef double previous = self.gradient2, length2 = ops.norm2(self.p, n), unused = 0
        # q = A @ p and t = A.H @ q
        cdef double curvature = self.A.run_pass(
            self.A.loops.normal, Pass(self.p, NULL, self.q, self.t, NULL)
        )
        if self.group is not None:
            with gil:
                curvature, = self.group.add(self.product_array, curvature)
        curvature += self.damp2 * length2
        if not ((ops.epsilon * self.matrix_norm) ** 2 * length2 < curvature < INFINITY
                and length2 > 0 and previous > 0):
            return False
        self.matrix_norm = max(self.matrix_norm, sqrt(curvature / length2))
        cdef double alpha = vdot(ops, self.p, self.s, n).real / curvature
        if self.steps == self.next_mark:
            self.earlier_decrease, self.decrease = self.decrease, 0
            self.next_mark += 1 + self.steps // 5
        self.steps += 1
        self.decrease += alpha * alpha * curvature
        axpy(ops, alpha, self.p, self.x, n)
        axpy(ops, -alpha, self.q, self.r, m)
        axpy(ops, -alpha, self.t, self.s, n)
        if self.damp2:
            axpy(ops, -alpha * self.damp2, self.p, self.s, n)
        self.residual2, self.gradient2 = ops.norm2(self.r, m), ops.norm2(self.s, n)
        if self.group is not None:
            with gil:
                self.residual2, = self.group.add(None, self.residual2)
        self.drift += fabs(alpha) * self.matrix_norm ** 2 * sqrt(length2)
        if ops.epsilon * self.drift ** 2 > self.gradient2:
            self.A.run_pass(self.A.loops.adjoint, Pass(NULL, NULL, self.r, self.s, NULL))
            self.finish_gradient(&unused)
        ops.xpby(self.s, self.gradient2 / previous, self.p, n)
        return True

    cdef int reason(self, double target) noexcept nogil:
        cdef double residual = sqrt(self.residual2), gradient = sqrt(self.gradient2)
        cdef double tolerance = self.least_squares_tolerance
        if (gradient if self.damp2 else residual) <= target:
            return TARGET
        if residual <= self.floor:
            return EXHAUSTED
        if not gradient > self.A.ops.epsilon * max(self.frobenius, 4 * self.matrix_norm) * residual:
            self.stationary = True
            return EXHAUSTED
        self.stationary = (
            gradient <= tolerance * self.matrix_norm * residual
            and self.earlier_decrease + self.decrease <= 0.01 * tolerance * self.residual2
        )
        return TARGET if self.stationary else RUNNING

    def advance(self, Py_ssize_t count, Monitor monitor):
        cdef Py_ssize_t done = 0
        cdef int reason = RUNNING
        with nogil:
            while done < count and reason == RUNNING:
                done += 1
                if self.step():
                    reason = self.reason(monitor.target)
                else:
                    self.stationary = True
                    reason = EXHAUSTED
                if monitor.is_late(self.A.entries + self.A.m + self.A.n + 100):
                    break
        return done, reason
