"""The active-set method of Lawson and Hanson, with bounds on both sides and a warm start."""

cimport cython
from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memcpy, memset

import numpy as np

from ..simd.vectors cimport VectorOps, address, axpy, number, ops_for


@cython.final
cdef class ActiveSet:
    cdef readonly object steps
    cdef list arrays
    cdef const VectorOps* ops
    cdef const double* R
    # Each row of `targets` is one problem. These five point at the problem that is being solved.
    cdef const double* target
    cdef const double* lower
    cdef const double* upper
    cdef const double* noise
    cdef double* d
    cdef double* W  # [R, c - R @ d], rotated so that the columns `free` are upper triangular
    cdef double* v
    cdef double* sums
    cdef Py_ssize_t* free
    cdef char* is_dependent
    cdef double least_first_pivot, least_pivot
    cdef Py_ssize_t height, n, width, rows_left, free_count, next_unknown, releases_left
    cdef bint is_at_minimum

    def __init__(self, R, targets, lower, upper, noise, least_pivots):
        self.height, self.n = R.shape
        self.rows_left, self.width, self.ops = len(targets), self.n + 1, ops_for(np.dtype(float))
        self.least_first_pivot, self.least_pivot = least_pivots
        self.steps, self.arrays = np.zeros((self.rows_left, self.n)), []
        self.R = self.doubles(R, self.height * self.n)
        self.target = self.doubles(targets, self.rows_left * self.height)
        self.lower = self.doubles(lower, self.rows_left * self.n)
        self.upper = self.doubles(upper, self.rows_left * self.n)
        self.noise = self.doubles(noise, self.rows_left)
        self.d = self.doubles(self.steps, self.rows_left * self.n)
        self.W = self.scratch(self.height * self.width)
        self.v, self.sums = self.scratch(self.height), self.scratch(self.width)
        self.free = <Py_ssize_t*>self.scratch(self.n)
        self.is_dependent = <char*>self.scratch(self.n)
        if self.rows_left:
            self.begin()

    cdef double* doubles(self, array, Py_ssize_t length) except? NULL:
        self.arrays.append(array)
        return <double*>address(array, sizeof(double), length)

    cdef double* scratch(self, Py_ssize_t length) except? NULL:
        return self.doubles(np.empty(length), length)

    def advance(self, Py_ssize_t changes):
        with nogil:
            while self.rows_left and changes > 0:
                changes -= 1
                if not self.change():
                    self.next_row()
        return not self.rows_left

    cdef void begin(self) noexcept nogil:
        """Start on the current problem, with all unknowns held."""
        cdef Py_ssize_t i
        for i in range(self.height):
            memcpy(self.W + i * self.width, self.R + i * self.n, self.n * sizeof(double))
            self.W[i * self.width + self.n] = self.target[i]
        memset(self.is_dependent, 0, self.n)
        self.free_count, self.next_unknown, self.is_at_minimum = 0, 0, False
        self.releases_left = 10 * self.n + 100  # rounding could make it cycle

    cdef void next_row(self) noexcept nogil:
        self.rows_left -= 1
        self.target += self.height
        self.lower += self.n
        self.upper += self.n
        self.d += self.n
        self.noise += 1
        if self.rows_left:
            self.begin()

    cdef bint change(self) noexcept nogil:
        """Free or hold one unknown, or return False if this row is solved."""
        cdef Py_ssize_t j
        while self.next_unknown < self.n:
            j = self.next_unknown
            self.next_unknown += 1
            if self.lower[j] < 0 < self.upper[j]:
                self.release(j, self.least_first_pivot)
                return True
        if not self.is_at_minimum and self.move():
            memset(self.is_dependent, 0, self.n)
            return True
        self.releases_left -= 1
        j = self.most_pulled()
        if j < 0 or not self.releases_left:
            return False
        self.is_at_minimum = self.is_dependent[j] = not self.release(j, self.least_pivot)
        return True

    cdef void combine(self, Py_ssize_t count) noexcept nogil:
        """sums = v[:count] @ W[free_count:][:count]"""
        cdef const double* rows = self.W + self.free_count * self.width
        cdef Py_ssize_t i
        memset(self.sums, 0, self.width * sizeof(double))
        for i in range(count):
            axpy(self.ops, self.v[i], rows + i * self.width, self.sums, self.width)

    cdef Py_ssize_t take_column(self, Py_ssize_t j) noexcept nogil:
        """v = W[free_count:, j]. Returns its length without the zeros at its end."""
        cdef Py_ssize_t i, count = 0
        for i in range(self.height - self.free_count):
            self.v[i] = self.W[(self.free_count + i) * self.width + j]
            count = i + 1 if self.v[i] != 0 else count
        return count

    cdef Py_ssize_t most_pulled(self) noexcept nogil:
        """The unknown with the largest gradient that its bounds let it follow, or -1."""
        cdef Py_ssize_t j, best = -1
        cdef double gradient, largest = self.noise[0]
        self.combine(self.take_column(self.n))
        for j in range(self.n):
            gradient = self.sums[j]
            if fabs(gradient) > largest and not self.is_dependent[j] and (
                self.d[j] < self.upper[j] if gradient > 0 else self.d[j] > self.lower[j]
            ):
                best, largest = j, fabs(gradient)
        return best

    cdef bint release(self, Py_ssize_t j, double least_pivot) noexcept nogil:
        """Free unknown j by a Householder reflection. Returns False if its column is dependent."""
        cdef double* rows = self.W + self.free_count * self.width
        cdef Py_ssize_t i, count = self.take_column(j)
        cdef double pivot, scale, length = sqrt(self.ops.norm2(self.v, count))
        if not length > least_pivot:
            return False
        if count > 1:
            pivot = -copysign(length, self.v[0])
            self.v[0] -= pivot
            scale = 1 / (pivot * self.v[0])
            self.combine(count)
            for i in range(count):
                axpy(self.ops, scale * self.v[i], self.sums, rows + i * self.width, self.width)
                rows[i * self.width + j] = 0
            rows[j] = pivot
        self.free[self.free_count] = j
        self.free_count += 1
        return True

    cdef bint move(self) noexcept nogil:
        """Move the free unknowns towards their minimum. Returns whether a bound stopped them."""
        cdef double* step = self.sums
        cdef double* row
        cdef double end, first_end = 0, fraction = 1
        cdef Py_ssize_t i, j, first = -1
        cdef number known
        memset(step, 0, self.n * sizeof(double))
        for i in range(self.free_count - 1, -1, -1):
            j, row = self.free[i], self.W + i * self.width
            self.ops.dot(row, step, self.n, &known)
            step[j] = (row[self.n] - known.real) / row[j]
            end = self.upper[j] if step[j] > 0 else self.lower[j]
            if fabs(end - self.d[j]) < fraction * fabs(step[j]):
                first, first_end, fraction = i, end, (end - self.d[j]) / step[j]
        for i in range(self.free_count):
            j = self.free[i]
            self.d[j] = min(max(self.d[j] + fraction * step[j], self.lower[j]), self.upper[j])
            self.W[i * self.width + self.n] *= 1 - fraction
        if first >= 0:
            self.d[self.free[first]] = first_end
            self.hold(first)
        return first >= 0

    cdef void hold(self, Py_ssize_t place) noexcept nogil:
        """Take a column out of the triangle, which Givens rotations then restore."""
        cdef double* top
        cdef double* bottom
        cdef double length, cosine, sine
        cdef Py_ssize_t i, j, k, width = self.width
        self.free_count -= 1
        for i in range(place, self.free_count):
            j = self.free[i] = self.free[i + 1]
            top, bottom = self.W + i * width, self.W + (i + 1) * width
            length = sqrt(top[j] * top[j] + bottom[j] * bottom[j])
            cosine, sine = top[j] / length, bottom[j] / length
            for k in range(width):
                top[k], bottom[k] = (
                    cosine * top[k] + sine * bottom[k], cosine * bottom[k] - sine * top[k]
                )
            bottom[j] = 0
