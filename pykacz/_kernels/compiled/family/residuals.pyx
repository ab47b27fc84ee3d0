"""The kinds of residual (`Equations`), and the ways to keep all of r current (`Keeper`).

Each kind of r is a function of a linear part, which falls by AΔ when x moves by Δ.
"""

cimport cython
from libc.string cimport memcpy

import numpy as np

from .moves cimport begin_move, end_move
from ..greedy.parts cimport part_at
from ..matrix.rows cimport Pass
from ..simd.vectors cimport add_at, address, axpy, intp_address, load, scaled


cdef class Equations(RowResiduals):
    def __init__(self, Matrix A, x, b, double damp, y):
        self.A, self.arrays, self.damp2, self.is_linear = A, (x, b, y), damp * damp, True
        self.x, self.b, self.y = A.vector(x, A.n), A.vector(b, A.m), A.vector(y, A.m)

    cdef number wanted(self, Py_ssize_t i, number product) noexcept nogil:
        if self.damp2:
            return load(self.A.ops, self.b, i) - scaled(load(self.A.ops, self.y, i), self.damp2)
        return load(self.A.ops, self.b, i)

    cdef number at(self, Py_ssize_t i) noexcept nogil:
        cdef number product = self.A.dot(i, self.x)
        return self.wanted(i, product) - product

    cdef int recompute(self, void* linear) except -1 nogil:
        self.A.run_pass(self.A.loops.residual, Pass(self.x, self.b, linear, NULL, NULL))
        if self.damp2:
            axpy(self.A.ops, -self.damp2, self.y, linear, self.A.m)
        return 0

    cdef void finish(self, const void* linear, void* r) noexcept nogil:
        pass


@cython.final
cdef class Inequalities(Equations):
    """r = clip(Ax, lower, upper) − Ax.

    The linear part is −Ax, so the sides are stored negated: least = −upper and most = −lower.
    """

    cdef object sides
    cdef const void* least
    cdef const void* most

    def __init__(self, Matrix A, x, lower, upper):
        Equations.__init__(self, A, x, np.zeros_like(lower), 0, None)
        self.sides, self.is_linear = (-upper, -lower), False
        self.least, self.most = A.vector(self.sides[0], A.m), A.vector(self.sides[1], A.m)

    cdef number wanted(self, Py_ssize_t i, number product) noexcept nogil:
        cdef double lower = -part_at(self.A.ops, self.most, i)
        cdef double upper = -part_at(self.A.ops, self.least, i)
        product.real = min(max(product.real, lower), upper)
        return product

    cdef void finish(self, const void* linear, void* r) noexcept nogil:
        memcpy(r, linear, self.A.m * self.A.ops.itemsize)
        self.A.ops.clip(r, self.least, self.most, self.A.m)
        self.A.ops.xpby(linear, -1, r, self.A.m)


@cython.final
cdef class FittedEquations(Equations):
    cdef object own_arrays
    cdef const void* fit
    cdef void* gap

    def __init__(self, Matrix A, x, fit):
        Equations.__init__(self, A, x, None, 0, None)
        self.own_arrays = fit, np.empty_like(x)
        self.fit, self.gap = A.vector(fit, A.n), A.vector(self.own_arrays[1], A.n)

    cdef number wanted(self, Py_ssize_t i, number product) noexcept nogil:
        return self.A.dot(i, self.fit)

    cdef int recompute(self, void* linear) except -1 nogil:
        memcpy(self.gap, self.fit, self.A.n * self.A.ops.itemsize)
        axpy(self.A.ops, -1, self.x, self.gap, self.A.n)
        self.A.run_pass(self.A.loops.residual, Pass(self.gap, NULL, linear, NULL, NULL))
        return 0


cdef class Keeper:
    cdef bint follow(self, Equations equations, const Move* move, Image* linear) noexcept nogil:
        return False

    cdef void note_recomputed(self, Equations equations) noexcept nogil:
        pass


cdef inline void finish_step(
    Equations equations, const Move* move, Image* linear, void* total
) noexcept nogil:
    """Add the damping's part of a step to `total`, and end the move of the linear part."""
    cdef Py_ssize_t k
    cdef double factor = -equations.damp2 * move.share
    for k in range(move.count if equations.damp2 else 0):
        add_at(equations.A.ops, total, move.rows[k], scaled(move.alphas[k], factor))
    end_move(equations.A.ops, linear)


@cython.final
cdef class GramKeeper(Keeper):
    cdef object table_array
    cdef const char* table

    def __init__(self, table):
        self.table_array, self.follows_steps = table, True
        self.table = <const char*>address(table, table.itemsize, table.size)

    cdef bint follow(self, Equations equations, const Move* move, Image* linear) noexcept nogil:
        cdef Py_ssize_t k, m = linear.length, row_bytes = m * equations.A.ops.itemsize
        if not move.has_alphas:
            return False
        cdef void* total = begin_move(equations.A.ops, linear, move.carry)
        for k in range(move.count):
            axpy(equations.A.ops, scaled(move.alphas[k], -move.share),
                 self.table + move.rows[k] * row_bytes, total, m)
        finish_step(equations, move, linear, total)
        self.work = (move.count + 1.0) * m
        return True


@cython.final
cdef class ColumnKeeper(Keeper):
    cdef Matrix columns

    def __init__(self, Matrix columns):
        self.columns, self.follows_steps = columns, True

    cdef bint follow(self, Equations equations, const Move* move, Image* linear) noexcept nogil:
        cdef Py_ssize_t i, j, k, entry
        cdef number value
        if not move.has_alphas:
            return False
        cdef void* total = begin_move(equations.A.ops, linear, move.carry)
        self.work = linear.length
        for k in range(move.count):
            i = move.rows[k]
            for entry in range(equations.A.row_start(i), equations.A.row_start(i + 1)):
                j = equations.A.column_of(entry)
                value = load(equations.A.ops, equations.A.storage.data, entry).conjugate()
                self.columns.add(j, scaled(move.alphas[k] * value, -move.share), total)
                self.work += 10 + self.columns.row_start(j + 1) - self.columns.row_start(j)
        finish_step(equations, move, linear, total)
        return True


@cython.final
cdef class ChangeKeeper(Keeper):
    cdef Matrix columns
    cdef object arrays
    cdef void* seen  # the x that the linear part belongs to
    cdef Py_ssize_t* changed

    def __init__(self, Matrix columns):
        self.columns = columns
        self.arrays = np.zeros(columns.m, columns.dtype), np.empty(columns.m, np.intp)
        self.seen = columns.vector(self.arrays[0], columns.m)
        self.changed = intp_address(self.arrays[1], columns.m)

    cdef void note_recomputed(self, Equations equations) noexcept nogil:
        memcpy(self.seen, equations.x, self.columns.m * self.columns.ops.itemsize)

    cdef bint follow(self, Equations equations, const Move* move, Image* linear) noexcept nogil:
        cdef Py_ssize_t j, k, count = 0, touched = 0, shift = self.columns.ops.is_complex
        cdef number change
        for k in range(self.columns.m << shift):
            j = k >> shift
            if count and self.changed[count - 1] == j:
                continue
            if part_at(self.columns.ops, self.seen, k) != part_at(self.columns.ops, equations.x, k):
                self.changed[count] = j
                count += 1
                touched += 10 + self.columns.row_start(j + 1) - self.columns.row_start(j)
        self.work = touched + self.columns.m
        if 2 * touched > self.columns.entries:
            return False
        for k in range(count):
            j = self.changed[k]
            change = load(self.columns.ops, self.seen, j) - load(self.columns.ops, equations.x, j)
            self.columns.add(j, change, linear.value)
        self.note_recomputed(equations)
        return True
