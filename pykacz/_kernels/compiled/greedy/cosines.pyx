"""Keeping r through a rounded Gram matrix, and still finding the rows of each step exactly.

The table holds the cosines between the rows, each within a known error η. A step of length s then
leaves every distance rᵢ/‖aᵢ‖ within η·s of the truth, and these errors add up from an anchor, at
which r was exact. A row gets its exact residual only if its error could change the step: it may
have the largest key, it is near the threshold, or the draw falls near the edge between two rows.
The threshold depends on the mean key, which is known only within an interval. If a row's key is
so close that this matters, r is recomputed, and x becomes the anchor.
"""

cimport cython
from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int16_t, uint8_t

import numpy as np

from .parts cimport part_at
from .ranking cimport Ranking
from .state cimport State
from .updates cimport ResidualUpdate
from ..matrix.matrix cimport Matrix, read_index, run_parts
from ..matrix.rows cimport Storage
from ..simd.vectors cimport VectorOps, address, intp_address, number, ops_for

cdef extern from "greedy/cosines.h" nogil:
    enum:
        PANEL_ROWS "PK_PANEL_ROWS"

    const double ROW_LENGTH "PK_ROW_LENGTH"
    const double COSINE_ONE "PK_COSINE_ONE"

    ctypedef struct Table "pk_cosines":
        int16_t* high
        uint8_t* low
        Py_ssize_t stride

    double cosine_error "pk_cosine_error"(Py_ssize_t n)
    void fill_tile "pk_fill_tile"(
        const VectorOps*, const Table*, const float*, Py_ssize_t, Py_ssize_t, Py_ssize_t
    )
    void read_cosines "pk_read_cosines"(
        const VectorOps*, const Table*, Py_ssize_t, const double*, Py_ssize_t, double*
    )

cdef enum:
    # The multiplications that each thread makes in one call of `fill_some`. With more, Ctrl-C and
    # the deadline wait longer. With fewer, the threads meet more often. The `gram` benchmark shows
    # both constants.
    PRODUCTS_OF_A_THREAD = 1 << 29
    # The columns of a panel that are copied together. More would not fit the first-level cache, and
    # fewer would read the rows of A in shorter pieces.
    COLUMNS_AT_ONCE = 128

# Entries of the copy below this are set to 0, since products that underflow are slow.
# `pk_cosine_error` allows for them, and tests/engines/greedy/test_cosines.py covers this code.
cdef double NEGLIGIBLE = 2.0 ** -30

# The panels or the tiles from `start` to `stop`. Tiles are numbered row by row, to the diagonal.
cdef struct Filling:
    const Storage* A
    const double* norms
    float* panels
    Table table
    Py_ssize_t start, stop, parts


cdef inline Py_ssize_t start_of_part(const Filling* job, int part) noexcept nogil:
    return job.start + (job.stop - job.start) * part // job.parts


cdef inline Py_ssize_t panel_of(Py_ssize_t tile) noexcept nogil:
    """The row p of a tile, where tile (p, q) has the number p(p + 1)/2 + q."""
    return <Py_ssize_t>((sqrt(8.0 * tile + 1) - 1) / 2)


cdef inline void copy_entries(
    const Filling* job, Py_ssize_t i, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Copy A.data[first:stop], which lie in row i, to the panels, scaled to norm ROW_LENGTH."""
    cdef const Storage* A = job.A
    cdef float* out = job.panels + i // PANEL_ROWS * PANEL_ROWS * A.n + i % PANEL_ROWS
    cdef double value, scale = ROW_LENGTH / job.norms[i] if job.norms[i] else 0
    cdef Py_ssize_t j, entry
    for entry in range(first, stop):
        j = read_index(A.indices, A.index_size, entry) if A.index_size else entry - i * A.n
        value = scale * (<const double*>A.data)[entry]
        out[j * PANEL_ROWS] = value if fabs(value) > NEGLIGIBLE else 0


cdef void copy_panels(void* argument, int part) noexcept nogil:
    cdef const Filling* job = <const Filling*>argument
    cdef const Storage* A = job.A
    cdef Py_ssize_t p, i, piece, first, stop
    for p in range(start_of_part(job, part), start_of_part(job, part + 1)):
        stop = min((p + 1) * PANEL_ROWS, A.m)
        for i in range(p * PANEL_ROWS, stop if A.index_size else 0):
            copy_entries(job, i, read_index(A.indptr, A.index_size, i),
                         read_index(A.indptr, A.index_size, i + 1))
        # A few columns at a time, so that the piece of the panel stays in the nearest cache.
        for piece in range(0 if A.index_size else A.n // COLUMNS_AT_ONCE + 1):
            first = piece * COLUMNS_AT_ONCE
            for i in range(p * PANEL_ROWS, stop):
                copy_entries(job, i, i * A.n + first, i * A.n + min(first + COLUMNS_AT_ONCE, A.n))


cdef void fill_tiles(void* argument, int part) noexcept nogil:
    cdef const Filling* job = <const Filling*>argument
    cdef Py_ssize_t p, tile
    for tile in range(start_of_part(job, part), start_of_part(job, part + 1)):
        p = panel_of(tile)
        fill_tile(job.A.ops, &job.table, job.panels, job.A.n, p, tile - p * (p + 1) // 2)


@cython.final
cdef class Cosines:
    cdef Matrix A
    cdef Filling job
    cdef object norms, high, low, panels
    cdef Py_ssize_t panels_copied, tiles_filled, tiles

    def __init__(self, Matrix A, weights):
        if A.dtype != np.float64:
            raise ValueError("expected a matrix of float64")
        cdef Py_ssize_t count = (A.m + PANEL_ROWS - 1) // PANEL_ROWS, side = count * PANEL_ROWS
        self.A, self.norms, self.tiles = A, np.sqrt(weights), count * (count + 1) // 2
        self.high, self.low = np.empty(side * side, np.int16), np.empty(side * side, np.uint8)
        # The room at the end is for aligning, and for the prefetches after the last panel.
        self.panels = np.zeros(side * A.n + 64 * PANEL_ROWS, np.float32)
        cdef char* panels = <char*>address(self.panels, 4, 0)
        self.job = Filling(
            &A.storage, <double*>address(self.norms, 8, A.m),
            <float*>(panels + (-<size_t>panels) % 64),
            Table(<int16_t*>address(self.high, 2, 0), <uint8_t*>address(self.low, 1, 0), side),
            0, 0, 1
        )

    @staticmethod
    def suit(dtype):
        """Whether the table pays. Without AVX2, the BLAS forms the exact Gram matrix sooner."""
        return dtype == np.float64 and ops_for(dtype).level > 0

    def fill_some(self):
        """Do a bounded piece of the work. Returns False if the table was already complete."""
        cdef Py_ssize_t each = 1 + PRODUCTS_OF_A_THREAD // (PANEL_ROWS ** 2 * (self.A.n + 50))
        cdef Py_ssize_t stop = min(self.tiles_filled + each * self.A.workers, self.tiles)
        if self.tiles_filled == self.tiles:
            return False
        with nogil:
            self.panels_copied = self.run(copy_panels, self.panels_copied, panel_of(stop - 1) + 1)
            self.tiles_filled = self.run(fill_tiles, self.tiles_filled, stop)
        if stop == self.tiles:
            self.panels = None
        return True

    cdef Py_ssize_t run(
        self, void (*task)(void*, int) noexcept nogil, Py_ssize_t start, Py_ssize_t stop
    ) noexcept nogil:
        self.job.start, self.job.stop = start, stop
        self.job.parts = max(1, min(self.A.workers, stop - start))
        run_parts(task, &self.job, self.job.parts)
        return stop


@cython.final
cdef class CosineRanking(Ranking):
    """A ranking that follows x through the table of cosines.

    Between anchors, r, the keys, `mean` and `norm2` are estimates, and `largest` is exact. The
    threshold that comes from them admits the same rows as the true threshold.
    """

    cdef Matrix A
    cdef State* state
    cdef Cosines cosines
    cdef object buffers
    cdef double* change
    cdef Py_ssize_t* candidates
    cdef Py_ssize_t candidate_count
    cdef double of_largest, of_mean, total_weight
    cdef double mean_of_ones  # the mean key if all distances were 1
    cdef double largest_of_ones  # the largest key if all distances were 1
    cdef double error  # no distance is farther than this from the true one; 0 at an anchor
    cdef double x_bound  # an upper bound on ‖x‖

    cdef int attach(self, Matrix A, State* state, Cosines cosines, weights, total_weight,
                    rule) except -1:
        self.A, self.state, self.cosines = A, state, cosines
        self.of_largest, self.of_mean = rule.of_largest, rule.of_mean
        self.total_weight = total_weight
        self.buffers = np.empty(A.m), np.empty(A.m + 1, np.intp)
        self.change = <double*>address(self.buffers[0], 8, A.m)
        self.candidates = intp_address(self.buffers[1], A.m)
        self.mean_of_ones = 1 if rule.by_distance else (weights / total_weight * weights).sum()
        self.largest_of_ones = 1 if rule.by_distance else weights.max()
        return 0

    cdef void rescan(self, number alpha, const void* change) noexcept nogil:
        """Rank all rows from an exact r, and make x the new anchor."""
        Ranking.rescan(self, alpha, change)
        self.error, self.x_bound = 0, sqrt(self.ops.norm2(self.state.x, self.A.n))

    cdef void follow(self) noexcept nogil:
        """Move r by the current step, and add to the bound on its error."""
        cdef const double* norms = self.cosines.job.norms
        cdef Py_ssize_t i, k
        cdef double alpha, length
        if not self.error:  # what rounding does to a residual that is called exact
            self.error = 8 * DBL_EPSILON * self.x_bound + DBL_MIN
        for k in range(self.state.count):
            i, alpha = self.state.rows[k], self.state.alphas[k].real
            length = fabs(alpha) * norms[i]
            self.x_bound += length
            # The error grows by the table's error, and by the rounding of x, of b if there is
            # damping, and of r.
            self.error += cosine_error(self.A.n) * length + 2 * DBL_EPSILON * self.x_bound
            if self.state.damp2:
                (<double*>self.r)[i] -= self.state.damp2 * alpha
                self.error += DBL_EPSILON * fabs(part_at(self.ops, self.state.b, i)) / norms[i]
            read_cosines(self.ops, &self.cosines.job.table, i, norms, self.m, self.change)
            Ranking.rescan(self, -alpha * norms[i] / COSINE_ONE, self.change)
            self.error += DBL_EPSILON * sqrt(self.largest / self.largest_of_ones)

    cdef bint decide(self) noexcept nogil:
        """Compute the exact keys that matter, and return whether they settle the next rows."""
        cdef Py_ssize_t i, k
        cdef double least_norm = sqrt(self.norm2) - sqrt(self.total_weight) * self.error
        if not sqrt(max(self.state.exact_below2, 0.0)) < least_norm < INFINITY:
            return False
        # The root of the mean key is a norm, so it is off by at most that norm of the errors. The
        # root of a key is off by at most `slack`.
        cdef double doubt = sqrt(self.mean_of_ones) * self.error
        cdef double slack = sqrt(self.largest_of_ones) * self.error, top = sqrt(self.largest)
        doubt = self.of_mean * doubt * (2 * sqrt(self.mean) + doubt)
        self.largest = lowered(self.largest, slack)
        cdef double least = lowered(min(self.threshold() - doubt, self.largest), slack)
        if not least > DBL_MIN:
            return False
        self.candidate_count = Ranking.at_least(self, least, self.candidates)
        cdef double low = lowered(top * top, 2 * slack), high
        for k in range(self.candidate_count):
            if self.keys[self.candidates[k]] >= low:
                self.largest = max(self.largest, self.evaluate(self.candidates[k]))
        cdef double threshold = self.threshold()
        low, high = lowered(threshold - doubt, slack), (sqrt(threshold + doubt) + slack) ** 2
        for k in range(self.candidate_count):
            i = self.candidates[k]
            if low <= self.keys[i] <= high and (
                threshold - doubt <= self.evaluate(i) < min(threshold + doubt, self.largest)
            ):
                return False
        return True

    cdef inline double threshold(self) noexcept nogil:
        return self.of_largest * self.largest + self.of_mean * self.mean

    cdef double evaluate(self, Py_ssize_t i) noexcept nogil:
        """Give row i its exact residual and key, and return the key."""
        cdef double value = (<double*>self.state.b)[i] - self.A.dot(i, self.state.x).real
        (<double*>self.r)[i], self.keys[i] = value, self.key_weights[i] * (value * value)
        return self.keys[i]

    cdef Py_ssize_t at_least(self, double threshold, Py_ssize_t* rows) noexcept nogil:
        cdef Py_ssize_t k, count = 0
        if not self.error:
            return Ranking.at_least(self, threshold, rows)
        for k in range(self.candidate_count):
            rows[count] = self.candidates[k]
            count += self.keys[rows[count]] >= threshold
        return count

    cdef Py_ssize_t draw(self, double threshold, double uniform, Py_ssize_t* rows) noexcept nogil:
        cdef Py_ssize_t i, k, count = self.at_least(threshold, rows)
        cdef double total = 0, doubt = 0, off, below = 0, above
        for k in range(count):
            i = rows[k]
            off = self.error * self.cosines.job.norms[i]
            total += self.other_measure(i)
            doubt += (off * (2 * fabs((<double*>self.r)[i]) + off)
                      * self.key_weights[i] * self.other_weights[i])
        # An error in a row's odds moves both the mark and the edges after the row. They move the
        # same way, so the gap between the mark and any edge changes by at most that error.
        for k in range(count if self.error else 0):
            above = below + self.other_measure(rows[k])
            if below + doubt < uniform * total < above - doubt:
                return rows[k]
            below = above
        for k in range(count if self.error else 0):
            self.evaluate(rows[k])
        return Ranking.draw(self, threshold, uniform, rows)


cdef inline double lowered(double key, double slack) noexcept nogil:
    """(√key − slack)², or 0 if the difference is negative."""
    return max(sqrt(max(key, 0.0)) - slack, 0.0) ** 2


@cython.final
cdef class CosineUpdate(ResidualUpdate):
    cdef Cosines cosines
    cdef readonly Py_ssize_t screens

    def __init__(self, Cosines cosines):
        self.cosines = cosines

    cdef Ranking new_ranking(self, Matrix A, State* state, r, weights, total_weight, rule, rng):
        cdef CosineRanking ranking = CosineRanking(r, weights, total_weight, rule.by_distance)
        ranking.attach(A, state, self.cosines, weights, total_weight, rule)
        return ranking

    cdef int update(self, Matrix A, State* state, Ranking ranking) except -1 nogil:
        if state.exact_below2 < INFINITY and 4 * state.count * A.m <= A.entries + 4 * A.m:
            (<CosineRanking>ranking).follow()
            if (<CosineRanking>ranking).decide():
                self.work = state.count * A.m + 4 * A.n
                self.screens += 1
                return True
        return self.recompute(A, state, ranking)
