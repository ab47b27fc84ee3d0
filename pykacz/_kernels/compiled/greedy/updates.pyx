"""The ways to keep r = b - Ax current after a greedy step."""

from .ranking cimport new_tree_ranking
from ..matrix.rows cimport Pass
from ..simd.vectors cimport add_at, address, axpy, intp_address, load, number, scaled

cdef enum:
    # With more rows than this, `ColumnUpdate` prefetches the keys that a step changes. For fewer
    # rows the keys are in the cache, and prefetches only cost time. The `step-cost` benchmark has
    # sizes on both sides.
    ROWS_IN_CACHE = 1 << 14


cdef class ResidualUpdate:
    """Recomputes r: a pass over A, and no memory."""

    cdef Ranking new_ranking(self, Matrix A, State* state, r, weights, total_weight, rule, rng):
        """The kind of ranking that this update keeps current."""
        return Ranking(r, weights, total_weight, rule.by_distance)

    cdef int update(self, Matrix A, State* state, Ranking ranking) except -1 nogil:
        """Bring r up to date. Returns False, with r unchanged, if it lacks Gram rows."""
        return self.recompute(A, state, ranking)

    cdef int recompute(self, Matrix A, State* state, Ranking ranking) except -1 nogil:
        A.run_pass(A.loops.residual, Pass(state.x, state.b, state.r, NULL, NULL))
        ranking.rescan(0, NULL)
        self.work = A.entries + A.m
        return True


cdef inline void subtract_damping(Matrix A, State* state) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(state.count if state.damp2 else 0):
        add_at(A.ops, state.r, state.rows[k], scaled(state.alphas[k], -state.damp2))


cdef class GramUpdate(ResidualUpdate):
    """r -= alpha * table[slots[i]], where that row of the table is A @ conj(A[i])."""

    cdef object arrays
    cdef const char* table
    cdef const Py_ssize_t* slots

    def __init__(self, table, slots):
        self.arrays, self.slots = (table, slots), intp_address(slots, len(slots))
        self.table = <const char*>address(table, table.itemsize, table.size)

    cdef int update(self, Matrix A, State* state, Ranking ranking) except -1 nogil:
        cdef Py_ssize_t k, row_bytes = A.m * A.ops.itemsize
        cdef const void* change
        for k in range(state.count):
            if self.slots[state.rows[k]] < 0:
                # One missing row is asked for. The rows of a block would cost more than a pass.
                return state.count > 1 and self.recompute(A, state, ranking)
        self.work = <double>state.count * A.m
        if self.work > A.entries and state.deferred == NULL:
            return self.recompute(A, state, ranking)
        subtract_damping(A, state)
        for k in range(state.count):
            change = self.table + self.slots[state.rows[k]] * row_bytes
            if k + 1 < state.count:
                axpy(A.ops, -state.alphas[k], change, state.r, A.m)
            else:
                ranking.rescan(-state.alphas[k], change)
        return True


cdef class ColumnUpdate(ResidualUpdate):
    """r -= A[:, j] * (the change in x[j]), through A.H stored as CSR."""

    cdef Matrix columns
    cdef bint few_rows_change

    def __init__(self, Matrix columns, bint few_rows_change):
        self.columns, self.few_rows_change = columns, few_rows_change

    cdef Ranking new_ranking(self, Matrix A, State* state, r, weights, total_weight, rule, rng):
        if self.few_rows_change:
            return new_tree_ranking(r, weights, total_weight, rule.by_distance)
        return Ranking(r, weights, total_weight, rule.by_distance)

    cdef int update(self, Matrix A, State* state, Ranking ranking) except -1 nogil:
        cdef Py_ssize_t k, i, j, entry, other, touched = 0
        cdef number value
        for k in range(state.count):
            i = state.rows[k]
            for entry in range(A.row_start(i), A.row_start(i + 1)):
                j = A.column_of(entry)
                touched += self.columns.row_start(j + 1) - self.columns.row_start(j)
        if touched > A.entries:
            return self.recompute(A, state, ranking)
        cdef bint rescans = 8 * touched > A.m
        subtract_damping(A, state)
        for k in range(state.count):
            i = state.rows[k]
            for entry in range(A.row_start(i), A.row_start(i + 1)):
                j, value = A.column_of(entry), load(A.ops, A.storage.data, entry).conjugate()
                if A.m > ROWS_IN_CACHE and not rescans:
                    for other in range(self.columns.row_start(j), self.columns.row_start(j + 1)):
                        ranking.expect(self.columns.column_of(other))
                self.columns.add(j, -state.alphas[k] * value, state.r)
        if rescans:
            self.work = touched + A.m
            ranking.rescan(0, NULL)
            return True
        for k in range(state.count):
            i = state.rows[k]
            ranking.touch(i)
            for entry in range(A.row_start(i), A.row_start(i + 1)):
                j = A.column_of(entry)
                for other in range(self.columns.row_start(j), self.columns.row_start(j + 1)):
                    ranking.touch(self.columns.column_of(other))
        ranking.settle()
        self.work = 50.0 * touched
        return True
