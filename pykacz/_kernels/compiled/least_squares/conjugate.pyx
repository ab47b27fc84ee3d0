# distutils: extra_compile_args = -ffp-contract=off
# Processes must round the scalars and the copied vectors alike, whatever has compiled them.
"""Preconditioned conjugate gradients on the normal equations."""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

import numpy as np

from .replicas cimport add_alike
from ..control.monitor cimport Monitor
from ..matrix.matrix cimport Matrix
from ..matrix.rows cimport Pass
from ..simd.vectors cimport EXHAUSTED, RUNNING, TARGET, VectorOps, address, axpy, ops_for, vdot

cdef enum:
    STATIONARY = 4  # Exit.STATIONARY

cdef struct Limits:
    double residual, gradient, relative_gradient, decrease, residual_floor, relative_gradient_floor


cdef Limits limits_of(thresholds) except *:
    cdef Limits limits
    (limits.residual, limits.gradient, limits.relative_gradient, limits.decrease,
     limits.residual_floor, limits.relative_gradient_floor) = thresholds
    return limits


@cython.final
cdef class ConjugateGradients:
    cdef Matrix matrix  # None if the products are Python's, which then need the GIL
    cdef object A, group, precondition, x_array, b_array, z_array
    cdef object q_array, s_array, p_array, t_array
    cdef readonly object r
    cdef const VectorOps* ops
    cdef void* x
    cdef const void* b
    cdef void* residual
    cdef void* s
    cdef void* p
    cdef void* q
    cdef void* t
    cdef void* z
    cdef double damp2, gamma2, previous_gamma2, length2, drift, earlier_decrease, decrease
    cdef Py_ssize_t m, n, steps, next_mark
    cdef bint fused, is_distributed, is_leader
    cdef readonly bint needs_gradient
    cdef readonly double residual2, gradient2, relative_gradient, matrix_norm

    def __init__(self, A, x, b, double damp, precondition, bint fused, group):
        self.A, self.precondition, self.group = A, precondition, group
        self.matrix = A if isinstance(A, Matrix) else None
        self.is_distributed, self.is_leader = group.size > 1, group.rank == 0
        self.damp2, self.fused, self.relative_gradient = damp * damp, fused, INFINITY
        self.ops, self.m, self.n = ops_for(x.dtype), len(b), len(x)
        self.x_array, self.b_array = x, b
        self.r, self.q_array = np.empty_like(b), np.empty_like(b)
        self.s_array, self.p_array = np.empty_like(x), np.empty_like(x)
        self.t_array = np.empty_like(x) if fused else None
        self.z_array = self.s_array if precondition is None else np.empty_like(x)
        cdef Py_ssize_t size = self.ops.itemsize
        self.b, self.residual = address(b, size, self.m), address(self.r, size, self.m)
        self.q, self.x = address(self.q_array, size, self.m), address(x, size, self.n)
        self.s, self.p = address(self.s_array, size, self.n), address(self.p_array, size, self.n)
        self.t, self.z = address(self.t_array, size, self.n), address(self.z_array, size, self.n)

    def vectors(self):
        return self.p_array, self.q_array, self.t_array, self.s_array

    def restart(self, bint from_zero):
        # Single precision takes two passes, because only `residual` sums it in double precision.
        cdef bint in_one_pass = not from_zero and self.ops.epsilon < 1e-10
        if from_zero:
            memcpy(self.residual, self.b, self.m * self.ops.itemsize)
        elif in_one_pass:
            self.A.normal(self.x_array, self.b_array, self.r, self.s_array)
        else:
            self.A.residual(self.x_array, self.b_array, self.r)
        if not in_one_pass:
            with nogil:
                self.adjoint()
        self.begin()

    def begin(self):
        with nogil:
            self.finish_gradient()
            memcpy(self.p, self.z, self.n * self.ops.itemsize)
        self.length2 = self.gamma2

    cdef void add_to(self, void* vector, double factor, const void* change) noexcept nogil:
        if self.is_distributed:
            add_alike(self.ops, vector, factor, change, vector, self.n)
        else:
            axpy(self.ops, factor, change, vector, self.n)

    cdef int adjoint(self) except -1 nogil:
        """s = A.H @ r"""
        if self.matrix is not None:
            self.matrix.run_pass(
                self.matrix.loops.adjoint, Pass(NULL, NULL, self.residual, self.s, NULL)
            )
        else:
            with gil:
                self.A.adjoint(self.r, self.s_array)
        return 0

    cdef double product(self) except? -1 nogil:
        """q = A @ p, and if fused t = A.H @ q. Returns |q|²."""
        if self.matrix is not None:
            return self.matrix.run_pass(
                self.matrix.loops.normal if self.fused else self.matrix.loops.residual,
                Pass(self.p, NULL, self.q, self.t, NULL)
            )
        with gil:
            if self.fused:
                return self.A.normal(self.p_array, None, self.q_array, self.t_array)
            return self.A.residual(self.p_array, None, self.q_array)

    cdef int finish_gradient(self) except -1 nogil:
        """Turn this process's s = A.H @ r into the whole gradient, with damping, and measure it."""
        if self.is_distributed:
            with gil:
                self.group.add(self.s_array)
        if self.damp2:
            self.add_to(self.s, -self.damp2, self.x)
        self.drift = 0
        return self.measure()

    cdef int measure(self) except -1 nogil:
        """Compute |r|², |s|², z = M⁻¹s and gamma2 = s @ z, the same on all processes."""
        self.residual2 = self.ops.norm2(self.residual, self.m)
        self.gradient2 = self.gamma2 = self.ops.norm2(self.s, self.n)
        if self.precondition is not None:
            with gil:
                self.precondition(self.s_array, self.r, self.z_array)
            self.gamma2 = vdot(self.ops, self.s, self.z, self.n).real
        if self.is_distributed:
            with gil:
                own = (self.gradient2, self.gamma2) if self.is_leader else (0.0, 0.0)
                self.residual2, self.gradient2, self.gamma2 = self.group.add(
                    None, self.residual2, *own
                )
        return 0

    cdef int move_x(self, double curvature) except -1 nogil:
        """Step along p, given |A @ p|². Returns False, with x unchanged, if p is only rounding."""
        cdef const VectorOps* ops = self.ops
        cdef Py_ssize_t m = self.m, n = self.n
        cdef double previous = self.gamma2
        cdef double p2 = ops.norm2(self.p, n), descent = vdot(ops, self.p, self.s, n).real
        if self.is_distributed:
            with gil:
                own = (p2, descent) if self.is_leader else (0.0, 0.0)
                curvature, p2, descent = self.group.add(self.t_array, curvature, *own)
        curvature += self.damp2 * p2
        cdef double length2 = p2 if self.precondition is None else self.length2
        cdef bint is_conjugate = self.fused or fabs(descent - previous) < 0.5 * previous
        if not ((ops.epsilon * self.matrix_norm) ** 2 * length2 < curvature < INFINITY
                and length2 > 0 and previous > 0 and is_conjugate):
            return False
        self.matrix_norm = max(self.matrix_norm, sqrt(curvature / length2))
        cdef double alpha = descent / curvature
        if self.steps == self.next_mark:
            self.earlier_decrease, self.decrease = self.decrease, 0
            self.next_mark += 1 + self.steps // 5
        self.steps += 1
        self.decrease += alpha * alpha * curvature
        self.add_to(self.x, alpha, self.p)
        axpy(ops, -alpha, self.q, self.residual, m)
        if self.fused:
            self.add_to(self.s, -alpha, self.t)
            if self.damp2:
                self.add_to(self.s, -alpha * self.damp2, self.p)
            self.drift += fabs(alpha) * self.matrix_norm ** 2 * sqrt(length2)
            self.measure()
        self.needs_gradient = not self.fused or ops.epsilon * self.drift ** 2 > self.gamma2
        self.previous_gamma2, self.length2 = previous, length2
        return True

    cdef int turn_p(self) except -1 nogil:
        """Find the next direction, p = z + beta * p."""
        if self.needs_gradient:
            self.finish_gradient()
        cdef double beta = self.gamma2 / self.previous_gamma2
        if self.is_distributed:
            add_alike(self.ops, self.z, beta, self.p, self.p, self.n)
        else:
            self.ops.xpby(self.z, beta, self.p, self.n)
        self.length2 = self.gamma2 + beta * beta * self.length2
        return 0

    cdef int step(self) except -1 nogil:
        if not self.move_x(self.product()):
            return False
        if self.needs_gradient:
            self.adjoint()
        self.turn_p()
        return True

    cdef int reached(self, const Limits* limits) noexcept nogil:
        """`Thresholds.reached`, without the GIL."""
        cdef double residual = sqrt(self.residual2), residual2 = max(self.residual2, 1e-300)
        self.relative_gradient = sqrt(max(self.gamma2, 0) / residual2) / self.matrix_norm
        if residual <= limits.residual:
            return TARGET
        if (sqrt(self.gradient2) <= limits.gradient
                and self.relative_gradient <= limits.relative_gradient
                and (self.earlier_decrease + self.decrease) / residual2 <= limits.decrease):
            return STATIONARY
        if (residual <= limits.residual_floor
                or not self.relative_gradient > limits.relative_gradient_floor):
            return EXHAUSTED
        return RUNNING

    def move(self, double curvature):
        cdef bint has_moved
        with nogil:
            has_moved = self.move_x(curvature)
        return has_moved

    def turn(self, thresholds):
        cdef Limits limits = limits_of(thresholds)
        with nogil:
            self.turn_p()
        return self.reached(&limits)

    def advance(self, Py_ssize_t count, Monitor monitor, thresholds):
        cdef Limits limits = limits_of(thresholds)
        cdef Py_ssize_t done = 0
        cdef int reason = RUNNING
        cdef double work = INFINITY  # with Python's products the work is unknown, so read the clock
        if self.matrix is not None and self.precondition is None:
            work = self.matrix.entries + self.m + self.n + 100
        with nogil:
            while done < count and reason == RUNNING:
                done += 1
                reason = self.reached(&limits) if self.step() else EXHAUSTED
                if monitor.is_late(work):
                    break
        return done, reason
