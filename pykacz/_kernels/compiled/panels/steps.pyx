"""What a panel does at each row: a product, Kaczmarz's projection, or its share of SART's step."""

from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t

from .panel cimport MOST_LANES, Bounds, Move, Row, add_row, is_single, multiply, real, row_of

cdef enum:
    AHEAD = 24  # entries between a prefetch of the panel and its use

cdef Bounds UNBOUNDED = Bounds(NULL, NULL, False)


cdef void products(const real* kind, Panel* panel, const Task* task) noexcept nogil:
    """r = b - A @ x, A @ x without b, or as it is without x. total += A.H @ (row_factors * r)."""
    cdef const Storage* A = panel.A
    cdef Py_ssize_t lane, at, k, height, i = panel.start, lanes = panel.loops.lanes
    cdef bint in_pairs = A.index_size == 0 and not A.ops.is_complex
    cdef double both[2 * MOST_LANES]
    cdef double* values
    cdef Row row
    for lane in range(2 * lanes):
        both[lane] = 0
    while i < panel.stop:
        row, height = row_of(A, i, AHEAD), 1
        if in_pairs and i + 1 < panel.stop:
            row.twin, height = A.n, 2
        if panel.x != NULL:
            multiply(panel, &row, both, panel.total == NULL)
        for k in range(height):
            values, at = both + k * lanes, (i + k) * row.step
            if panel.x == NULL:
                for lane in range(panel.used):
                    values[lane] = (<real*>panel.r[lane])[at]
                continue
            if panel.b[0] != NULL:
                for lane in range(panel.used):
                    values[lane] = (<real*>panel.b[lane])[at] - values[lane]
            for lane in range(panel.used):
                (<real*>panel.r[lane])[at] = <real>values[lane]
            for lane in range(lanes):
                panel.squares[lane] += values[lane] * values[lane]
            if task.row_factors != NULL:
                for lane in range(lanes):
                    values[lane] *= task.row_factors[i + k]
        if panel.total != NULL:
            add_row(panel, &row, both, panel.total, &UNBOUNDED)
        i += height


cdef inline void find_gaps(
    const real* kind, const Panel* panel, const Row* row, Py_ssize_t i, double* gaps
) noexcept nogil:
    cdef Py_ssize_t lane
    multiply(panel, row, gaps, False)
    for lane in range(panel.used):
        gaps[lane] = (<real*>panel.b[lane])[i * row.step] - gaps[lane]


cdef void project(const real* kind, Panel* panel, const Task* task) noexcept nogil:
    cdef const Storage* A = panel.A
    cdef Py_ssize_t lane, step, i
    cdef double gaps[2 * MOST_LANES]
    cdef double weight, inverse, factor
    cdef Row row
    for step in range(panel.start, panel.stop):
        i = task.rows[step]
        row = row_of(A, i, AHEAD)
        find_gaps(kind, panel, &row, i, gaps)
        weight = A.ops.norm2(row.values, row.count) + task.damp2
        if weight < A.ops.least_weight:
            continue
        panel.weights += weight
        panel.rows += 1
        inverse = 1 / weight
        factor = task.relaxation * inverse
        for lane in range(panel.loops.lanes):
            panel.squares[lane] += gaps[lane] * gaps[lane] * inverse
            gaps[lane] *= factor
        if task.damp2:
            for lane in range(panel.used):
                (<real*>panel.b[lane])[i * row.step] -= <real>(task.damp2 * gaps[lane])
        row.ahead = 0  # the panel's rows are in the cache by now
        add_row(panel, &row, gaps, panel.x, &panel.bounds)


cdef void average(const real* kind, Panel* panel, const Task* task) noexcept nogil:
    cdef const Storage* A = panel.A
    cdef Py_ssize_t lane, block, step, i, entries
    cdef double gaps[2 * MOST_LANES]
    cdef double row_sum, factor
    cdef Row row, every_column = Row(NULL, NULL, A.n, 0, 1, 0, 0)
    cdef Move move = Move(panel.x, panel.total, panel.column_sums, task.relaxation,
                          sqrt(A.ops.least_weight), panel.bounds)
    for block in range(panel.start, panel.stop):
        entries = 0
        for step in range(task.edges[block], task.edges[block + 1]):
            i = task.rows[step]
            row = row_of(A, i, AHEAD)
            find_gaps(kind, panel, &row, i, gaps)
            row_sum = add_magnitudes(A, i, panel.column_sums)
            factor = 0 if row_sum < move.least_sum else 1 / row_sum
            for lane in range(panel.loops.lanes):
                panel.squares[lane] += gaps[lane] * gaps[lane]
                gaps[lane] *= factor
            add_row(panel, &row, gaps, panel.total, &UNBOUNDED)
            entries += row.count
        if 2 * entries >= A.n:
            panel.loops.move(&every_column, &move)
            continue
        for step in range(task.edges[block], task.edges[block + 1]):
            row = row_of(A, task.rows[step], 0)
            panel.loops.move(&row, &move)


cdef inline double add_magnitudes_of(const real* values, const Row* row,
                                     double* column_sums) noexcept nogil:
    cdef Py_ssize_t k, j
    cdef double magnitude, row_sum = 0
    for k in range(row.count):
        if row.twin:
            magnitude = sqrt((<double>values[2 * k]) ** 2 + (<double>values[2 * k + 1]) ** 2)
        else:
            magnitude = fabs(values[k])
        j = k
        if row.index_size == 4:
            j = (<const int32_t*>row.indices)[k]
        elif row.index_size:
            j = (<const int64_t*>row.indices)[k]
        column_sums[j] += magnitude
        row_sum += magnitude
    return row_sum


cdef double add_magnitudes(const Storage* A, Py_ssize_t i, double* column_sums) noexcept nogil:
    """column_sums += abs(A[i]). Returns the sum of the row's magnitudes."""
    cdef Row row = row_of(A, i, 0)
    if is_single(A.ops):
        return add_magnitudes_of(<const float*>row.values, &row, column_sums)
    return add_magnitudes_of(<const double*>row.values, &row, column_sums)


cdef PanelLoops panel_loops(const VectorOps* ops) noexcept:
    if is_single(ops):
        return PanelLoops(<PanelLoop>products[float], <PanelLoop>project[float],
                          <PanelLoop>average[float])
    return PanelLoops(<PanelLoop>products[double], <PanelLoop>project[double],
                      <PanelLoop>average[double])
