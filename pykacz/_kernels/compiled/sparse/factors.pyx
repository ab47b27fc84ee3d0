"""A supernodal Cholesky factorisation, and solves with sparse triangular factors.

A *panel* is a run of columns of L that share their rows, kept as a dense column-major matrix. Each
panel is updated by the earlier panels that have entries in its columns, and is then factorised (the
left-looking method of Ng and Peyton, 1993). Large pieces of work go to the BLAS.
"""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint64_t

import numpy as np

from ...interface.sparse import PADDING_ENTRIES, PADDING_SHARE, PANEL_WIDTH

from ..simd.vectors cimport VectorOps, address, intp_address, ops_for
from .blas cimport Blas, conjugate, gemm, herk, load_blas, real_part, scalar, trsm
from .pace cimport Pace, pace_of, spend

cdef enum:
    NONE = -1
    # Random vectors go through the forward substitution while L is made. They estimate the ‖v‖²
    # that decides whether a pivot is dropped (see interface/sparse.py). With four, one estimate in
    # a million is a thousand times too small. Each further probe costs one more substitution.
    # tests/kernels/test_sparse.py covers dropped pivots.
    PROBES = 4
    # Plain loops factorise this many columns between calls of the BLAS, which cannot drop a pivot.
    # Wider strips leave more work to the slow loops, and narrower ones mean smaller calls of the
    # BLAS. The `real` benchmark shows this constant and the next two, on vibrobox.
    STRIP_COLUMNS = 24
    # An update with at least this many multiplications goes to the BLAS. For a smaller one the call
    # costs more than it saves, and a larger one is slower in a plain loop.
    WORTH_A_CALL = 600
    # The same for the vector primitives: a vector with at least this many entries goes to them.
    LONG_VECTOR = 16
    # The BLAS makes about this many multiplications while a plain loop visits one entry. The figure
    # only sets how often Ctrl-C is checked.
    BLAS_SPEED = 64

ctypedef struct Panel:
    int32_t first  # its first column
    int32_t width
    int32_t height
    int32_t done  # how many of its rows have been used in updates
    int32_t waiting  # the first of the panels that have to update this one
    int32_t next  # the next panel that waits for the same one as this
    int32_t* rows  # in rising order, beginning with its own columns
    void* values

# The arrays of one factorisation. A node is a row of the given matrix. Column j of L stands for
# node node_at[j], and place[node] is that j.
ctypedef struct Work:
    Py_ssize_t* starts  # `starts`, `others` and `entries` are the matrix, as CSR
    int32_t* others
    void* entries
    int32_t* node_at
    int32_t* place
    int32_t* panel_of
    int32_t* position  # of each row within the current panel
    int32_t* targets  # the positions of an updating panel's rows
    double* scales
    double* diagonal
    char* is_dropped
    void* probes
    void* buffer
    double tolerance
    double trace
    Blas* blas
    const VectorOps* ops
    Pace pace


cdef inline void subtract(
    const VectorOps* ops, scalar factor, scalar* a, scalar* y, Py_ssize_t n
) noexcept nogil:
    """y -= factor * a"""
    cdef Py_ssize_t i
    cdef double complex negated
    if n < LONG_VECTOR:
        for i in range(n):
            y[i] = y[i] - factor * a[i]
    else:
        negated = -factor
        ops.axpy(&negated, a, y, n)


cdef inline scalar vdot(const VectorOps* ops, scalar* a, scalar* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef scalar total = 0
    cdef double complex result
    if n < LONG_VECTOR:
        for i in range(n):
            total = total + conjugate(a[i]) * x[i]
        return total
    ops.vdot(a, x, n, &result)
    if scalar is double:
        return result.real
    else:
        return result


cdef inline void scale(scalar* x, double factor, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n * <Py_ssize_t>(sizeof(scalar) // sizeof(double))):
        (<double*>x)[i] *= factor


cdef Py_ssize_t partition(
    Py_ssize_t n, int32_t* parent, int32_t* counts, int32_t* panel_of
) except -1:
    """Assign the columns of L to panels, and return the number of panels.

    A column joins the panel of its child in the elimination tree if that pads the panel with only a
    few zeros.
    """
    cdef Py_ssize_t j, count = 0, width = 0, widest = PANEL_WIDTH
    cdef double entries = 0, stored, padding = PADDING_SHARE, spare = PADDING_ENTRIES
    for j in range(n):
        width += 1
        entries += counts[j]
        stored = width * (counts[j] + (width - 1) / 2.0)
        if (j == 0 or parent[j - 1] != j or width > widest
                or stored > (1 + padding) * entries + spare):
            count, width, entries = count + 1, 1, counts[j]
        panel_of[j] = <int32_t>(count - 1)
    return count


cdef int list_rows(Panel* panels, Py_ssize_t n, int32_t* parent, Work* w) except -1 nogil:
    """Fill in the row numbers of each panel.

    Row i of L has entries on the paths that lead up the elimination tree from the entries of the
    matrix's row i to i itself.
    """
    cdef Py_ssize_t i, entry, j, steps
    cdef Panel* panel
    for i in range(n):
        panel = panels + w.panel_of[i]
        panel.rows[panel.done] = <int32_t>i
        panel.done += 1
        steps = 1
        for entry in range(w.starts[w.node_at[i]], w.starts[w.node_at[i] + 1]):
            j = w.place[w.others[entry]]
            steps += 1
            while 0 <= j < i:
                panel = panels + w.panel_of[j]
                if panel.rows[panel.done - 1] == i:
                    break
                panel.rows[panel.done] = <int32_t>i
                panel.done += 1
                steps += 1
                j = parent[panel.first + panel.width - 1]
        spend(&w.pace, steps)
    return 0


cdef void assemble(scalar* values, Panel* panel, Work* w) noexcept nogil:
    """Copy the scaled entries of the matrix into a panel."""
    cdef Py_ssize_t c, i, j, entry
    cdef scalar* column
    for i in range(panel.height):
        w.position[panel.rows[i]] = <int32_t>i
    for c in range(panel.width):
        j, column = panel.first + c, values + c * panel.height
        for entry in range(w.starts[w.node_at[j]], w.starts[w.node_at[j] + 1]):
            i = w.place[w.others[entry]]
            if i > j:
                column[w.position[i]] = (
                    conjugate((<scalar*>w.entries)[entry]) * w.scales[i] * w.scales[j]
                )
        column[c] = w.diagonal[j]


cdef int update(scalar* values, Panel* panel, Panel* source, Work* w) except -1 nogil:
    """Subtracts S @ S[:count].conj().T, where S is the rows of `source` that are still unused."""
    cdef int32_t* rows = source.rows + source.done
    cdef int32_t* targets = w.targets
    cdef Py_ssize_t height = source.height - source.done, stride = source.height
    cdef Py_ssize_t width = source.width, count = 0, i, c, k
    cdef scalar* S = <scalar*>source.values + source.done
    cdef scalar* product = <scalar*>w.buffer
    cdef scalar* column
    cdef scalar factor
    while count < height and rows[count] < panel.first + panel.width:
        count += 1
    source.done += <int32_t>count
    for i in range(height):
        targets[i] = w.position[rows[i]]
    if width == 1 or width * count * height < WORTH_A_CALL:
        for c in range(count):
            column = values + targets[c] * <Py_ssize_t>panel.height
            for k in range(width):
                factor = conjugate(S[k * stride + c])
                for i in range(c, height):
                    column[targets[i]] = column[targets[i]] - factor * S[k * stride + i]
    elif targets[height - 1] - targets[0] == height - 1:  # no gaps, so it can be done in place
        column = values + targets[0] * (<Py_ssize_t>panel.height + 1)
        herk(w.blas, count, width, -1, S, stride, 1, column, panel.height)
        gemm(
            w.blas, b"NC", height - count, count, width, -1, S + count, stride, S, stride,
            1, column + count, panel.height,
        )
    else:
        gemm(w.blas, b"NC", height, count, width, 1, S, stride, S, stride, 0, product, height)
        for c in range(count):
            column = values + targets[c] * <Py_ssize_t>panel.height
            for i in range(c, height):
                column[targets[i]] = column[targets[i]] - product[c * height + i]
    return spend(&w.pace, 8 + count * height * (1 + width / <double>BLAS_SPEED))


cdef inline void carry_probes(
    scalar* column, Panel* panel, Py_ssize_t c, Py_ssize_t start, Py_ssize_t end, Work* w
) noexcept nogil:
    """Apply rows `start` to `end` of column c to the probes: one step of L⁻¹·probes."""
    cdef scalar solved[PROBES]
    cdef scalar* probe
    cdef scalar value
    cdef Py_ssize_t i, k
    for k in range(PROBES):
        solved[k] = (<scalar*>w.probes)[(panel.first + c) * PROBES + k]
    for i in range(start, end):
        probe, value = <scalar*>w.probes + <Py_ssize_t>panel.rows[i] * PROBES, column[i]
        for k in range(PROBES):
            probe[k] = probe[k] - value * solved[k]


cdef void factorise_strip(
    scalar* values, Panel* panel, Py_ssize_t start, Py_ssize_t end, Py_ssize_t bottom, Work* w
) noexcept nogil:
    """Factorise the panel's columns from `start` to `end`, in the rows above `bottom`."""
    cdef Py_ssize_t c, k, height = panel.height
    cdef scalar* column
    cdef scalar* earlier
    cdef scalar* probe
    cdef double pivot, length2, inverse
    for c in range(start, end):
        column, probe = values + c * height, <scalar*>w.probes + (panel.first + c) * PROBES
        for k in range(start, c):
            earlier = values + k * height + c
            subtract(w.ops, conjugate(earlier[0]), earlier, column + c, bottom - c)
        pivot, length2 = real_part(column[c]), real_part(vdot(w.ops, probe, probe, PROBES)) / PROBES
        if pivot > w.tolerance * max(length2, 1.0):
            column[c] = sqrt(pivot)
            inverse = 1 / real_part(column[c])
            w.trace += length2 * inverse * inverse
        else:
            column[c], inverse, w.is_dropped[panel.first + c] = 1, 0, True
        scale(column + c + 1, inverse, bottom - c - 1)
        scale(probe, inverse, PROBES)
        carry_probes(column, panel, c, c + 1, bottom, w)


cdef int factorise_panel(scalar* values, Panel* panel, Work* w) except -1 nogil:
    cdef Py_ssize_t height = panel.height, width = panel.width, start = 0, end, c
    cdef scalar* corner
    if width < 4 or width * width * height < 8 * WORTH_A_CALL:
        factorise_strip(values, panel, 0, width, height, w)
        return spend(&w.pace, 8 + width * height)
    while start < width:
        end, corner = min(start + STRIP_COLUMNS, width), values + start * (height + 1)
        if start:
            gemm(
                w.blas, b"NC", height - start, end - start, start, -1, values + start, height,
                values + start, height, 1, corner, height,
            )
        factorise_strip(values, panel, start, end, end, w)
        trsm(w.blas, b"C", height - end, end - start, corner, height, corner + end - start, height)
        for c in range(start, end):
            if w.is_dropped[panel.first + c]:
                scale(values + c * height + end, 0, height - end)
            carry_probes(values + c * height, panel, c, end, height, w)
        spend(&w.pace, 4.0 * STRIP_COLUMNS * height)
        start = end
    return 0


cdef inline void pass_on(Panel* panels, int32_t index, Work* w) noexcept nogil:
    """Makes a panel wait for the next one that it has to update."""
    cdef Panel* panel = panels + index
    cdef Panel* target
    if panel.done < panel.height:
        target = panels + w.panel_of[panel.rows[panel.done]]
        panel.next, target.waiting = target.waiting, index


cdef int factorise(
    scalar* probes, Py_ssize_t n, Panel* panels, Py_ssize_t count, Work* w
) except -1 nogil:
    cdef Py_ssize_t index
    cdef int32_t source
    cdef Panel* panel
    cdef uint64_t state = 0
    for index in range(n * PROBES):  # a congruential generator, scaled to a variance of 1
        state = state * 6364136223846793005ULL + 1442695040888963407ULL
        probes[index] = (<int32_t>(state >> 33) / 1073741824.0 - 1) * sqrt(3.0)
    for index in range(count):
        panel = panels + index
        assemble(<scalar*>panel.values, panel, w)
        while panel.waiting != NONE:
            source = panel.waiting
            panel.waiting = panels[source].next
            update(<scalar*>panel.values, panel, panels + source, w)
            pass_on(panels, source, w)
        factorise_panel(<scalar*>panel.values, panel, w)
        panel.done = panel.width
        pass_on(panels, <int32_t>index, w)
    return 0


cdef inline void forward_vector(
    scalar* x, scalar* below, Panel* panel, const VectorOps* ops
) noexcept nogil:
    cdef Py_ssize_t width = panel.width, rest = panel.height - width, c, i
    cdef int32_t* rows = panel.rows + width
    cdef scalar* own = x + panel.first
    cdef scalar* column
    cdef scalar value
    cdef bint is_gathered = width > 2 and rest >= LONG_VECTOR
    if is_gathered:
        for i in range(rest):
            below[i] = x[rows[i]]
    for c in range(width):
        column = <scalar*>panel.values + c * panel.height
        own[c] = value = own[c] * (1 / real_part(column[c]))
        subtract(ops, value, column + c + 1, own + c + 1, width - c - 1)
        if is_gathered:
            subtract(ops, value, column + width, below, rest)
        else:
            for i in range(rest):
                x[rows[i]] = x[rows[i]] - value * column[width + i]
    if is_gathered:
        for i in range(rest):
            x[rows[i]] = below[i]


cdef inline void backward_vector(
    scalar* x, scalar* below, Panel* panel, const VectorOps* ops
) noexcept nogil:
    cdef Py_ssize_t width = panel.width, rest = panel.height - width, c, i
    cdef scalar* own = x + panel.first
    cdef scalar* column
    cdef scalar value
    for i in range(rest):
        below[i] = x[panel.rows[width + i]]
    for c in range(width - 1, -1, -1):
        column = <scalar*>panel.values + c * panel.height
        value = own[c] - vdot(ops, column + width, below, rest)
        value = value - vdot(ops, column + c + 1, own + c + 1, width - c - 1)
        own[c] = value * (1 / real_part(column[c]))


cdef inline void conjugate_all(scalar* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    if scalar is not double:
        for i in range(n):
            x[i] = conjugate(x[i])


cdef void solve_block(
    scalar* x, Py_ssize_t k, scalar* below, Panel* panel, bint is_forward, const VectorOps* ops,
    Blas* blas
) noexcept nogil:
    """Take k right-hand sides through one panel, forward or backward.

    x is n×k in C order, so the BLAS sees its transpose. For a backward solve the caller has
    conjugated x.
    """
    cdef Py_ssize_t width = panel.width, height = panel.height, rest = height - width, c, i
    cdef scalar* values = <scalar*>panel.values
    cdef scalar* own = x + panel.first * k
    cdef scalar* row
    cdef scalar one = 1
    cdef bint is_small = width < 4 or width * height * k < 2 * WORTH_A_CALL
    if is_small and is_forward:
        for c in range(width):
            scale(own + c * k, 1 / real_part(values[c * height + c]), k)
            for i in range(c + 1, height):
                subtract(ops, values[c * height + i], own + c * k, x + panel.rows[i] * k, k)
    elif is_small:
        for c in range(width - 1, -1, -1):
            for i in range(c + 1, height):
                subtract(ops, values[c * height + i], x + panel.rows[i] * k, own + c * k, k)
            scale(own + c * k, 1 / real_part(values[c * height + c]), k)
    elif is_forward:
        trsm(blas, b"T", k, width, values, height, own, k)
        gemm(blas, b"NT", k, rest, width, 1, own, k, values + width, height, 0, below, k)
        for i in range(rest):
            subtract(ops, one, below + i * k, x + panel.rows[width + i] * k, k)
    else:
        for i in range(rest):
            row = x + panel.rows[width + i] * k
            for c in range(k):
                below[i * k + c] = row[c]
        gemm(blas, b"NN", k, width, rest, -1, below, k, values + width, height, 1, own, k)
        trsm(blas, b"N", k, width, values, height, own, k)


cdef int substitute(
    scalar* x, Py_ssize_t k, scalar* below, SparseCholesky L, bint is_forward, Pace* pace
) except -1 nogil:
    cdef Py_ssize_t step
    cdef Panel* panel
    if k > 1 and not is_forward:
        conjugate_all(x, L.n * k)
    for step in range(L.count):
        panel = L.panels + (step if is_forward else L.count - 1 - step)
        if k > 1:
            solve_block(x, k, below, panel, is_forward, L.ops, &L.blas)
        elif is_forward:
            forward_vector(x, below, panel, L.ops)
        else:
            backward_vector(x, below, panel, L.ops)
        spend(pace, (1 + k / 8.0) * panel.width * panel.height)
    if k > 1 and not is_forward:
        conjugate_all(x, L.n * k)
    return 0


cdef class SparseCholesky:
    cdef readonly object dropped
    cdef readonly double inverse_trace
    cdef object arrays  # which the panels point into
    cdef Panel* panels
    cdef Py_ssize_t n, count, tallest
    cdef const VectorOps* ops
    cdef Blas blas

    def __init__(self, matrix, tree, scales, diagonal, double tolerance, check):
        dtype = matrix.data.dtype
        cdef Py_ssize_t n = len(tree.order), nodes = len(matrix.indptr) - 1, size = dtype.itemsize
        cdef Work w
        self.n, self.ops = n, ops_for(dtype)
        load_blas(&self.blas, self.ops.is_complex)
        w.blas, w.ops, w.pace = &self.blas, self.ops, pace_of(check)
        w.tolerance, w.trace = tolerance, 0
        w.starts = intp_address(matrix.indptr, nodes + 1)
        w.others = <int32_t*>address(matrix.indices, 4, w.starts[nodes])
        w.entries = address(matrix.data, size, w.starts[nodes])
        w.scales, w.diagonal = <double*>address(scales, 8, n), <double*>address(diagonal, 8, n)
        tables, is_dropped = np.full(3 * n + nodes, NONE, np.int32), np.zeros(n, bool)
        w.node_at, w.panel_of = <int32_t*>address(tree.order, 4, n), <int32_t*>address(tables, 4, 0)
        w.position, w.targets, w.place = w.panel_of + n, w.panel_of + 2 * n, w.panel_of + 3 * n
        w.is_dropped = <char*>address(is_dropped, 1, n)
        cdef int32_t* parent = <int32_t*>address(tree.parent, 4, n)
        cdef Py_ssize_t j, largest = self.lay_out(
            parent, <int32_t*>address(tree.counts, 4, n), w.panel_of, dtype
        )
        probes, buffer = np.empty(n * PROBES, dtype), np.empty(largest, dtype)
        w.probes, w.buffer = address(probes, size, 0), address(buffer, size, 0)
        with nogil:
            for j in range(n):
                w.place[w.node_at[j]] = <int32_t>j
            list_rows(self.panels, n, parent, &w)
            if self.ops.is_complex:
                factorise(<double complex*>w.probes, n, self.panels, self.count, &w)
            else:
                factorise(<double*>w.probes, n, self.panels, self.count, &w)
        self.dropped, self.inverse_trace = is_dropped.nonzero()[0], w.trace

    cdef Py_ssize_t lay_out(
        self, int32_t* parent, int32_t* counts, int32_t* panel_of, dtype
    ) except -1:
        """Finds the panels and gives them memory. Returns the size of the largest."""
        cdef Py_ssize_t j, rows = 0, entries = 0, largest = 0, size = dtype.itemsize
        cdef Panel* panel
        self.count = partition(self.n, parent, counts, panel_of)
        panels = np.zeros(self.count * sizeof(Panel), np.uint8)
        self.panels = <Panel*>address(panels, 1, 0)
        for j in range(self.n):
            panel = self.panels + panel_of[j]
            panel.first, panel.height = <int32_t>j - panel.width, panel.width + counts[j]
            panel.width += 1
        for j in range(self.count):
            panel = self.panels + j
            rows += panel.height
            entries += <Py_ssize_t>panel.height * panel.width
            largest = max(largest, <Py_ssize_t>panel.height * panel.width)
            self.tallest = max(self.tallest, panel.height)
        self.arrays = panels, np.empty(rows, np.int32), np.zeros(entries, dtype)
        cdef int32_t* next_rows = <int32_t*>address(self.arrays[1], 4, 0)
        cdef char* next_values = <char*>address(self.arrays[2], size, 0)
        for j in range(self.count):
            panel = self.panels + j
            panel.rows, panel.values, panel.waiting = next_rows, next_values, NONE
            next_rows += panel.height
            next_values += size * panel.height * panel.width
        return largest

    def substitute(self, x, bint is_forward, check):
        cdef Py_ssize_t k = x.shape[1], size = self.ops.itemsize
        cdef Pace pace = pace_of(check)
        buffer = np.empty(self.tallest * k, x.dtype)
        cdef void* data = address(x, size, self.n * k)
        cdef void* below = address(buffer, size, 0)
        if not k:
            return
        with nogil:
            if self.ops.is_complex:
                substitute(
                    <double complex*>data, k, <double complex*>below, self, is_forward, &pace
                )
            else:
                substitute(<double*>data, k, <double*>below, self, is_forward, &pace)


cdef void sweep_columns(
    scalar* x, Py_ssize_t k, Py_ssize_t n, scalar* values, int32_t* rows, Py_ssize_t* starts,
    scalar* inverse, bint is_rising, bint is_adjoint, const VectorOps* ops
) noexcept nogil:
    """Solve in place with a CSC triangle or its adjoint, for an n×k x in C order.

    The diagonal entries of `values` are zero, and `inverse` has the reciprocals of the true ones.
    """
    cdef Py_ssize_t step, j, c, entry
    cdef scalar value
    cdef scalar* own
    for step in range(n):
        j = step if is_rising else n - 1 - step
        own = x + j * k
        if is_adjoint:
            for c in range(k):
                value = own[c]
                for entry in range(starts[j], starts[j + 1]):
                    value = value - conjugate(values[entry]) * x[rows[entry] * k + c]
                own[c] = value * conjugate(inverse[j])
        elif k == 1:
            own[0] = value = own[0] * inverse[j]
            for entry in range(starts[j], starts[j + 1]):
                x[rows[entry]] = x[rows[entry]] - value * values[entry]
        else:
            for c in range(k):
                own[c] = own[c] * inverse[j]
            for entry in range(starts[j], starts[j + 1]):
                subtract(ops, values[entry], own, x + rows[entry] * k, k)


cdef class SparseTriangle:
    cdef object data, indices, indptr, inverse
    cdef bint is_lower

    def __init__(self, columns, bint is_lower):
        self.data, self.indices, self.indptr = columns
        cdef Py_ssize_t n = len(self.indptr) - 1, j, entry
        cdef Py_ssize_t* starts = intp_address(self.indptr, n + 1)
        cdef int32_t* rows = <int32_t*>address(self.indices, 4, starts[n])
        places = np.zeros(n, np.intp)
        cdef Py_ssize_t* diagonal = intp_address(places, n)
        with nogil:
            for j in range(n):
                for entry in range(starts[j], starts[j + 1]):
                    if rows[entry] == j:
                        diagonal[j] = entry
        self.inverse, self.is_lower = 1 / self.data[places], is_lower
        self.data[places] = 0

    def substitute(self, x, bint is_adjoint):
        cdef const VectorOps* ops = ops_for(self.data.dtype)
        cdef Py_ssize_t n = len(self.inverse), k = x.shape[1], size = ops.itemsize
        cdef Py_ssize_t* starts = intp_address(self.indptr, n + 1)
        cdef int32_t* rows = <int32_t*>address(self.indices, 4, starts[n])
        cdef void* values = address(self.data, size, starts[n])
        cdef void* inverse = address(self.inverse, size, n)
        cdef void* data = address(x, size, n * k)
        cdef bint is_rising = self.is_lower != is_adjoint
        with nogil:
            if ops.is_complex:
                sweep_columns(
                    <double complex*>data, k, n, <double complex*>values, rows, starts,
                    <double complex*>inverse, is_rising, is_adjoint, ops,
                )
            else:
                sweep_columns(
                    <double*>data, k, n, <double*>values, rows, starts, <double*>inverse,
                    is_rising, is_adjoint, ops,
                )
