"""A pivoted Cholesky solve for a block's Gram matrix, which says when it cannot be trusted."""

from libc.math cimport sqrt
from libc.stdlib cimport free, malloc

from ..simd.vectors cimport load, scaled, squared, store, vdot

# Below this pivot the Gram matrix has lost more than six digits of the step.
cdef double LEAST_PIVOT = 1e-6


cdef struct Factor:
    const VectorOps* ops
    char* gram
    char* lower  # row i holds row i of L, its columns in pivot order
    Py_ssize_t count, row_bytes, rank
    Py_ssize_t* order
    double* pivots


cdef void factorise(Factor* f) noexcept nogil:
    """gram = L @ L.H, until no pivot is left above LEAST_PIVOT."""
    cdef Py_ssize_t k, best, i, pivot_row
    cdef double root
    cdef number entry
    for k in range(f.count):
        f.order[k], f.pivots[k] = k, 1
    while f.rank < f.count:
        best = f.rank
        for k in range(f.rank + 1, f.count):
            if f.pivots[f.order[k]] > f.pivots[f.order[best]]:
                best = k
        pivot_row = f.order[best]
        if not f.pivots[pivot_row] > LEAST_PIVOT:
            return
        f.order[best], f.order[f.rank] = f.order[f.rank], pivot_row
        root = sqrt(f.pivots[pivot_row])
        store(f.ops, f.lower + pivot_row * f.row_bytes, f.rank, root)
        for k in range(f.rank + 1, f.count):
            i = f.order[k]
            entry = load(f.ops, f.gram + pivot_row * f.row_bytes, i) - vdot(
                f.ops, f.lower + pivot_row * f.row_bytes, f.lower + i * f.row_bytes, f.rank
            )
            entry = scaled(entry, 1 / root)
            store(f.ops, f.lower + i * f.row_bytes, f.rank, entry)
            f.pivots[i] -= squared(entry)
        f.rank += 1


cdef bint substitute(Factor* f, number* rhs, double noise, double epsilon) noexcept nogil:
    cdef void* y = f.gram  # no longer needed
    cdef Py_ssize_t k, i
    cdef number value, known
    for k in range(f.count):
        i = f.order[k]
        f.ops.dot(f.lower + i * f.row_bytes, y, min(k, f.rank), &known)
        value = rhs[i] - known
        if k < f.rank:
            store(f.ops, y, k, scaled(value, 1 / sqrt(f.pivots[i])))
        elif not (squared(value) <= noise * noise
                  and f.pivots[i] <= max(1e-15 * f.count, (8 * epsilon) ** 2)):
            return False  # a row left out must depend on the others, and agree with them
        rhs[i] = 0
    for k in range(f.rank - 1, -1, -1):
        i = f.order[k]
        rhs[i] = scaled(load(f.ops, y, k), 1 / sqrt(f.pivots[i]))
        value = -rhs[i]
        f.ops.axpy_conj(&value, f.lower + i * f.row_bytes, y, k)
    return True


cdef int solve_gram(
    const VectorOps* ops, void* gram, Py_ssize_t count, number* rhs, double noise, double epsilon
) except -1 nogil:
    """Overwrite rhs with a solution of G @ z = rhs, or return False.

    G has a unit diagonal, and gram[j] is its column j. `noise` is the rounding error in rhs, and
    `epsilon` the precision of the rows that G was made from.
    """
    cdef Factor f
    f.ops, f.gram, f.count, f.rank = ops, <char*>gram, count, 0
    f.row_bytes = count * ops.itemsize
    f.lower = <char*>malloc(count * (f.row_bytes + sizeof(double) + sizeof(Py_ssize_t)))
    if f.lower == NULL:
        with gil:
            raise MemoryError()
    f.pivots = <double*>(f.lower + count * f.row_bytes)
    f.order = <Py_ssize_t*>(f.pivots + count)
    factorise(&f)
    cdef bint solved = substitute(&f, rhs, noise, epsilon)
    free(f.lower)
    return solved
