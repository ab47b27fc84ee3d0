"""Many small least-squares problems that weight the rows of one real matrix differently."""

import numpy as np

from libc.math cimport copysign, fabs, sqrt

from ..simd.vectors cimport address, intp_address


def solve_weighted_batch(columns, scales, b, double cutoff, x, figures):
    cdef Py_ssize_t n, m, k, count = len(b)
    n, m = columns.shape
    if not (
        m and n and scales.shape == b.shape == (count, m) and x.shape == (count, n)
        and figures.shape == (count, 3)
    ):
        raise ValueError("the shapes of the batch do not match")
    space, places = np.empty(m * (n + 1) + n * min(m, n) + 4 * n), np.empty(m + n, np.intp)
    cdef const double* matrix = <double*>address(columns, 8, n * m)
    cdef const double* all_scales = <double*>address(scales, 8, count * m)
    cdef const double* all_b = <double*>address(b, 8, count * m)
    cdef double* all_x = <double*>address(x, 8, count * n)
    cdef double* all_figures = <double*>address(figures, 8, count * 3)
    cdef double* numbers = <double*>address(space, 8, 0)
    cdef Py_ssize_t* integers = intp_address(places, 0)
    with nogil:
        for k in range(count):
            solve_one(
                matrix, m, n, all_scales + k * m, all_b + k * m, cutoff, all_x + k * n,
                all_figures + k * 3, numbers, integers
            )


cdef void solve_one(
    const double* columns, Py_ssize_t m, Py_ssize_t n, const double* scales, const double* b,
    double cutoff, double* x, double* figures, double* space, Py_ssize_t* places
) noexcept nogil:
    """Solve one problem by pivoted QR on unit columns. `figures` is as in the fallback."""
    cdef double* norms = space
    cdef double* z = space + n
    cdef double* spare = space + 2 * n  # 2n numbers
    cdef double* Q = space + 4 * n  # the columns of the rows that count, and then b
    cdef Py_ssize_t* order = places
    cdef Py_ssize_t* rows = places + n
    cdef Py_ssize_t height = 0, rank, i, j
    cdef double* column
    cdef double factor
    for i in range(m):
        rows[height] = i
        height += scales[i] > 0
    for j in range(n):
        column = Q + j * height
        for i in range(height):
            column[i] = columns[j * m + rows[i]] * scales[rows[i]]
        norms[j], order[j], x[j] = sqrt(dot(column, column, height)), j, 0
        factor = 1 / norms[j] if norms[j] > 0 else 0
        for i in range(height):
            column[i] *= factor
        spare[j] = spare[n + j] = 1 if norms[j] > 0 else 0
    cdef double* c = Q + n * height
    for i in range(height):
        c[i] = b[rows[i]] * scales[rows[i]]
    rank = pivoted_qr(Q, height, n, cutoff, order, spare, spare + n)
    figures[0], figures[1] = rank, sqrt(dot(c + rank, c + rank, height - rank))
    figures[2] = fabs(Q[(rank - 1) * (height + 1)]) if rank else 1
    if rank == n:
        for j in range(n - 1, -1, -1):
            c[j] /= Q[j * height + j]
            subtract(c, c[j], Q + j * height, j)
            x[order[j]] = c[j] / norms[order[j]]
    elif rank:
        minimum_norm(Q, height, n, rank, norms, order, c + height, spare, z)
        for j in range(n):
            x[order[j]] = z[j] if norms[order[j]] > 0 else 0


cdef Py_ssize_t pivoted_qr(
    double* Q, Py_ssize_t height, Py_ssize_t n, double cutoff, Py_ssize_t* order, double* left,
    double* checked
) noexcept nogil:
    """Factor the n columns of Q in place, reflect the column b after them, and return the rank.

    left[j] is the squared length of what is left of column j, and is kept by subtraction. It is
    recomputed once it has fallen far below checked[j], its last exact value, since few digits are
    left then.
    """
    cdef Py_ssize_t k, j, i, best, length
    cdef double* v
    cdef double* column
    cdef double pivot
    for k in range(min(height, n)):
        best, length, v = k, height - k, Q + k * height + k
        for j in range(k + 1, n):
            if left[j] > left[best]:
                best = j
        if best != k:
            for i in range(height):
                Q[k * height + i], Q[best * height + i] = Q[best * height + i], Q[k * height + i]
            order[k], order[best] = order[best], order[k]
            left[best], checked[best] = left[k], checked[k]
        pivot = make_reflector(v, length)
        if not fabs(pivot) > cutoff:
            return k
        for j in range(k + 1, n + 1):
            column = Q + j * height + k
            reflect(column, v, pivot, length)
            if j < n:
                left[j] -= column[0] * column[0]
                if left[j] < 1e-8 * checked[j]:
                    left[j] = checked[j] = dot(column + 1, column + 1, length - 1)
        v[0] = pivot
    return min(height, n)


cdef void minimum_norm(
    const double* Q, Py_ssize_t height, Py_ssize_t n, Py_ssize_t rank, const double* norms,
    const Py_ssize_t* order, double* T, double* pivots, double* z
) noexcept nogil:
    """Find the minimum-norm z with Rz = c, in the caller's units, by a QR factorisation of Rᵀ.

    T is the room for that factorisation.
    """
    cdef const double* c = Q + n * height
    cdef Py_ssize_t k, j
    for k in range(rank):
        for j in range(n):
            T[k * n + j] = Q[j * height + k] * norms[order[j]] if j >= k else 0
    for k in range(rank):
        pivots[k] = make_reflector(T + k * n + k, n - k)
        for j in range(k + 1, rank):
            reflect(T + j * n + k, T + k * n + k, pivots[k], n - k)
        z[k] = (c[k] - dot(T + k * n, z, k)) / pivots[k]
    for j in range(rank, n):
        z[j] = 0
    for k in range(rank - 1, -1, -1):
        reflect(z + k, T + k * n + k, pivots[k], n - k)


cdef inline double make_reflector(double* v, Py_ssize_t length) noexcept nogil:
    """Turns a column into Householder's vector, and returns the entry that the column becomes."""
    cdef double pivot = -copysign(sqrt(dot(v, v, length)), v[0])
    v[0] -= pivot
    return pivot


cdef inline void reflect(
    double* column, const double* v, double pivot, Py_ssize_t length
) noexcept nogil:
    # column -= 2 * v * (v @ column) / (v @ v), where v @ v is -2 * pivot * v[0]
    subtract(column, dot(v, column, length) / (-pivot * v[0]), v, length)


cdef inline void subtract(
    double* total, double factor, const double* v, Py_ssize_t length
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(length):
        total[i] -= factor * v[i]


cdef inline double dot(const double* u, const double* v, Py_ssize_t length) noexcept nogil:
    """Four sums do not wait for one another."""
    cdef double first = 0, second = 0, third = 0, fourth = 0
    cdef Py_ssize_t i = 0
    while i + 4 <= length:
        first += u[i] * v[i]
        second += u[i + 1] * v[i + 1]
        third += u[i + 2] * v[i + 2]
        fourth += u[i + 3] * v[i + 3]
        i += 4
    while i < length:
        first += u[i] * v[i]
        i += 1
    return (first + third) + (second + fourth)
