"""Screening: find the rows of a step exactly, without the exact residual of most rows.

The signed distances tᵢ = rᵢ/‖aᵢ‖ are exact at an anchor x₀. From there they follow x through a
16-bit copy of the unit rows, so each is within eᵢ·‖x − x₀‖ of the truth, where eᵢ is the length of
what its row lost to rounding. Only the rows that may reach the threshold get their exact residual.
The threshold depends on the mean key, which is known only within an interval. If a row's key is
so close that this matters, r is recomputed, and x becomes the anchor.
"""

cimport cython
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

import numpy as np

from .foresight cimport Foresight
from .parts cimport part_at
from .ranking cimport Ranking
from .rounded cimport GROUP, WORDS, RoundedRows, Screen, first_panel, may_reach, move_panels
from .state cimport State
from .updates cimport ResidualUpdate
from ..matrix.matrix cimport Matrix
from ..matrix.rows cimport Pass, Storage
from ..simd.vectors cimport (
    VectorOps, address, intp_address, load, number, prefetch, scaled, squared
)

from ...interface.greedy import Pick

cdef enum:
    # The time that a pass takes for an entry of A, as a multiple of the time that a screen takes
    # for an entry of the copy. A step is screened only if that is cheaper than a pass. Larger
    # values screen steps that a pass would do sooner, and smaller ones do the reverse. The
    # `greedy-steps` benchmark shows them, with gmbk.
    COST_OF_A_DENSE_ENTRY = 3
    COST_OF_A_SPARSE_ENTRY = 20

cdef double ROUNDOFF = FLT_EPSILON / 2
# The screen's distances are scaled so that the largest key is 1 at the anchor. A distance below
# this value has a square that single precision cannot hold safely, so r is then recomputed.
cdef double UNDERFLOW = 1e-15


cdef double move_rows(
    const void* data, const void* indices, const Storage* A, const Pass* job,
    Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    move_panels(A.ops, <const Screen*>job.x, first_panel(start, A.ops.is_complex),
                first_panel(stop, A.ops.is_complex))
    return 0


@cython.final
cdef class ScreenedRanking(Ranking):
    """A ranking that follows x through the rounded copy of A.

    Between anchors, r and the keys are exact only on the candidates: the rows that may reach the
    threshold. `mean` and `norm2` are estimates. The threshold that comes from them admits the same
    rows as the true threshold.
    """

    cdef Matrix A
    cdef State* state
    cdef RoundedRows rounded
    cdef Screen screen
    cdef Foresight foresight  # or None
    cdef object buffers
    cdef void* anchor
    cdef void* last_x
    cdef const double* inverse_norms
    cdef const Py_ssize_t* zero_rows
    cdef Py_ssize_t zero_row_count
    cdef Py_ssize_t* candidates
    cdef Py_ssize_t candidate_count
    cdef Py_ssize_t steps, rows_read_in_vain  # since the anchor
    cdef double of_largest, of_mean, total_weight
    cdef double unit  # of the distances in `screen`
    cdef double on_zero_rows  # the part of `norm2` that no step changes
    cdef double noise, rounding, damping_path
    # The errors eᵢ: the largest, and their root mean squares as they count in `mean` and `norm2`.
    cdef double worst_error, mean_error, norm_error, mean_of_ones

    cdef int attach(self, Matrix A, State* state, RoundedRows rounded, weights, total_weight,
                    rule, rng, bint foresees) except -1:
        self.A, self.state, self.rounded, self.screen = A, state, rounded, rounded.screen
        self.of_largest, self.of_mean = rule.of_largest, rule.of_mean
        self.screen.by_distance, self.total_weight = rule.by_distance, total_weight
        self.buffers = []
        self.anchor, self.last_x = self.zeros(A.n, A.dtype), self.zeros(A.n, A.dtype)
        self.screen.changes = <float*>self.zeros(2 * A.n, np.float32)
        self.screen.offsets = <Py_ssize_t*>self.zeros(A.n, np.intp)
        self.candidates = <Py_ssize_t*>self.zeros(A.m + 2 * WORDS, np.intp)
        self.screen.distances = <float*>self.zeros(2 * WORDS * rounded.panels, np.float32)
        if foresees and rule.pick != Pick.ALL and not state.damp2:
            self.foresight = Foresight()
            self.foresight.attach(A, state, &self.screen, rounded.panels,
                                  self.buffers[len(self.buffers) - 1], rounded.weights, rule, rng)
        self.screen.tops = <float*>self.zeros(3 * rounded.panels, np.float32)
        self.screen.means = self.screen.tops + rounded.panels
        self.screen.norms = self.screen.means + rounded.panels
        self.inverse_norms = <double*>address(rounded.inverse_norms, 8, A.m)
        zero_rows = np.flatnonzero(weights == 0)
        self.buffers.append(zero_rows)
        self.zero_rows, self.zero_row_count = intp_address(zero_rows, 0), len(zero_rows)
        shares, errors2 = weights / total_weight, rounded.errors.astype(float) ** 2
        in_mean = shares if rule.by_distance else shares * weights
        self.worst_error, self.mean_of_ones = sqrt(errors2.max()), in_mean.sum()
        self.mean_error = sqrt((in_mean * errors2).sum() / self.mean_of_ones)
        self.norm_error = sqrt((shares * errors2).sum())
        return 0

    cdef void* zeros(self, Py_ssize_t length, dtype) except NULL:
        array = np.zeros(length + 1, dtype)
        self.buffers.append(array)
        return address(array, array.itemsize, length)

    cdef void rescan(self, number alpha, const void* change) noexcept nogil:
        """Rank all rows from an exact r, and make x the new anchor."""
        Ranking.rescan(self, alpha, change)
        memcpy(self.anchor, self.state.x, self.A.n * self.ops.itemsize)
        memcpy(self.last_x, self.state.x, self.A.n * self.ops.itemsize)
        self.steps = self.rows_read_in_vain = 0

    cdef inline float* distance_of(self, Py_ssize_t i) noexcept nogil:
        """The address of row i's distance. For complex A, the imaginary part is WORDS later."""
        return self.screen.distances + (i + i // WORDS * WORDS if self.ops.is_complex else i)

    cdef void start_from_anchor(self) noexcept nogil:
        """Set the screen's distances from the exact r of the anchor.

        This waits until the first screen, since a run of large blocks never screens.
        """
        cdef const VectorOps* ops = self.ops
        cdef Py_ssize_t i
        self.unit = sqrt(
            self.largest / (1 if self.screen.by_distance else self.rounded.largest_weight)
        )
        cdef double factor, inverse_unit = 1 / self.unit
        for i in range(self.m):
            factor = self.inverse_norms[i] * inverse_unit
            if ops.is_complex:
                self.distance_of(i)[0] = factor * part_at(ops, self.r, 2 * i)
                self.distance_of(i)[WORDS] = factor * part_at(ops, self.r, 2 * i + 1)
            else:
                self.screen.distances[i] = factor * part_at(ops, self.r, i)
        self.on_zero_rows = self.rounding = self.damping_path = 0
        for i in range(self.zero_row_count):
            self.on_zero_rows += squared(load(ops, self.r, self.zero_rows[i]))
        # What rounding does to a residual that is called exact.
        self.noise = 8 * DBL_EPSILON * sqrt(ops.norm2(self.anchor, self.A.n))

    cdef inline double change_in_x(self, Py_ssize_t k) noexcept nogil:
        return part_at(self.ops, self.state.x, k) - part_at(self.ops, self.last_x, k)

    cdef void list_changed_columns(self) noexcept nogil:
        """List the columns in which x has changed since the last step.

        The list takes one column from each quarter of x in turn, because memory delivers four
        streams faster than one.
        """
        cdef Py_ssize_t j, first, count = 0, n = self.A.n, quarter = (n + 3) // 4
        cdef int is_complex = self.ops.is_complex
        for first in range(quarter):
            j = first
            while j < n:
                self.screen.offsets[count] = j
                count += (self.change_in_x(j << is_complex) != 0
                          or self.change_in_x((j << is_complex) + is_complex) != 0)
                j += quarter
        self.screen.count = count

    cdef void follow_damping(self) noexcept nogil:
        """Apply to the distances the change that a damped step has made to b on its own rows."""
        cdef Py_ssize_t i, k
        cdef number change
        cdef double rounded_off = 0
        for k in range(self.state.count):
            i = self.state.rows[k]
            change = scaled(self.state.alphas[k], self.state.damp2 * self.inverse_norms[i])
            self.damping_path += sqrt(squared(change))
            self.distance_of(i)[0] -= change.real / self.unit
            if self.ops.is_complex:
                self.distance_of(i)[WORDS] -= change.imag / self.unit
            rounded_off = max(rounded_off, squared(load(self.ops, self.state.b, i))
                              * self.inverse_norms[i] ** 2)
        self.noise += self.ops.epsilon * sqrt(rounded_off)

    cdef bint follow(self) except -1 nogil:
        """Update the distances after the current step. Returns False if an exact pass is needed."""
        self.list_changed_columns()
        cdef Py_ssize_t k, j, n = self.A.n, count = self.screen.count
        if count * self.m > self.A.entries * (
            COST_OF_A_SPARSE_ENTRY if self.A.index_size else COST_OF_A_DENSE_ENTRY
        ):
            return False
        if self.steps == 0:
            self.start_from_anchor()
        # The copy's integers lie in the high halves of their words when they are multiplied.
        cdef double factor = 1 / (65536 * self.unit)
        for k in range(count):
            j = self.screen.offsets[k] << self.ops.is_complex
            self.screen.offsets[k] *= self.screen.column_stride
            self.screen.changes[2 * k] = factor * self.change_in_x(j)
            self.screen.changes[2 * k + 1] = factor * self.change_in_x(j + self.ops.is_complex)
        if self.state.damp2:
            self.follow_damping()
        self.screen.products = NULL
        if self.foresight is not None:
            self.screen.products = self.foresight.products_of_step(self, self.key_unit())
        cdef double length = sqrt(self.ops.distance2(self.state.x, self.last_x, n))
        cdef double reach = sqrt(self.ops.distance2(self.state.x, self.anchor, n))
        memcpy(self.last_x, self.state.x, n * self.ops.itemsize)
        self.steps += 1
        if self.screen.products != NULL:
            # The products belong to the exact step, and not to the rounded change in x.
            self.screen.changes[0] = (
                self.state.alphas[0].real * sqrt(self.state.weights[self.state.rows[0]]) / self.unit
            )
            self.noise += DBL_EPSILON * sqrt(self.ops.norm2(self.state.x, n))
            count = n + 2 * GROUP  # all columns, and two more roundings
        # Single precision rounds the products, in proportion to the step's length, and then each
        # distance. At every step since the anchor, a distance was at most its present value plus
        # the reach of then and that of now. `relative` covers the present value, and `common` the
        # rest, which is the same for all rows.
        cdef double roundings = (min(count, <Py_ssize_t>GROUP) + count // GROUP + 4)
        self.rounding += ROUNDOFF * (
            (3 if self.ops.is_complex else 1) * roundings * length + 2 * (reach + self.damping_path)
        )
        cdef double relative = 2 * ROUNDOFF * (self.steps + 12)
        cdef double common = (self.rounding + self.noise + UNDERFLOW * self.unit
                              + relative * (reach + self.damping_path))
        self.screen.error = (self.worst_error * reach + common) / self.unit
        self.screen.backwards = not self.screen.backwards
        self.A.run_pass(move_rows, Pass(&self.screen, NULL, NULL, NULL, NULL))
        return self.decide(reach, common, relative)

    cdef bint decide(self, double reach, double common, double relative) noexcept nogil:
        """Compute the exact keys that matter, and return whether they settle the next rows.

        `reach` is ‖x − x₀‖. `common` and `relative` bound the rounding error of a distance: the
        part that is the same for all rows, and the part in proportion to the distance.
        """
        cdef Py_ssize_t p, k, top = 0, count = 0
        cdef double mean = 0, norm2 = 0, weight = self.rounded.largest_weight
        cdef float highest = 0
        for p in range(self.rounded.panels):
            mean += self.screen.means[p]
            norm2 += self.screen.norms[p]
            if self.screen.tops[p] > highest:
                top, highest = p, self.screen.tops[p]
        cdef double key_unit = self.key_unit()
        self.mean = mean * key_unit * (weight / self.total_weight)
        self.norm2 = norm2 * self.unit ** 2 * weight + self.on_zero_rows
        cdef double least_norm = (1 - relative) * sqrt(self.norm2) - sqrt(self.total_weight) * (
            self.norm_error * reach + common
        )
        if not (sqrt(max(self.state.exact_below2, 0.0)) < least_norm and highest < INFINITY):
            return False
        # The root of the mean key is a norm, so it is off by at most that norm of the errors.
        cdef double doubt = relative * sqrt(self.mean) + sqrt(self.mean_of_ones) * (
            self.mean_error * reach + common
        )
        doubt = self.of_mean * doubt * (2 * sqrt(self.mean) + doubt)

        self.largest = 0
        self.evaluate(may_reach(self.ops, &self.screen, top, 0.999 * highest, self.candidates))
        cdef double least = min(self.threshold() - doubt, self.largest)
        least *= (1 - 2 * relative) / key_unit
        if not least > UNDERFLOW ** 2:
            return False
        for p in range(self.rounded.panels):
            if self.screen.tops[p] >= least:
                count += may_reach(self.ops, &self.screen, p, least, self.candidates + count)
        # As the errors grow relative to r, rows are read that the threshold does not admit. Once
        # those come to a third of all rows, a pass and a new anchor are the better choice.
        if 3 * (count + self.rows_read_in_vain) > self.m + 3 * WORDS:
            return False
        self.largest = 0
        self.evaluate(count)
        cdef double key, threshold = self.threshold()
        for k in range(self.candidate_count):
            key = self.keys[self.candidates[k]]
            if threshold - doubt <= key < min(threshold + doubt, self.largest):
                return False
            self.rows_read_in_vain += key < min(threshold, self.largest)
        return self.largest > 0

    cdef inline double key_unit(self) noexcept nogil:
        return self.unit ** 2 * (1 if self.screen.by_distance else self.rounded.largest_weight)

    cdef inline double threshold(self) noexcept nogil:
        return self.of_largest * self.largest + self.of_mean * self.mean

    cdef void evaluate(self, Py_ssize_t count) noexcept nogil:
        """Give the candidates their exact residuals and keys."""
        cdef Py_ssize_t k, i
        cdef number value
        while count and self.candidates[count - 1] >= self.m:  # the last panel's padding
            count -= 1
        self.candidate_count = count
        for k in range(count):
            i = self.candidates[k]
            prefetch(<char*>self.A.storage.data, self.A.row_start(i) * self.ops.itemsize)
            prefetch(<char*>self.A.storage.indices, self.A.row_start(i) * self.A.index_size)
            prefetch(<char*>self.state.b, i * self.ops.itemsize)
            prefetch(self.key_weights, i)
        for k in range(count):
            i = self.candidates[k]
            value = load(self.ops, self.state.b, i) - self.A.dot(i, self.state.x)
            self.ops.store(self.r, i, &value)
            self.keys[i] = self.key_weights[i] * squared(load(self.ops, self.r, i))
            self.largest = max(self.largest, self.keys[i])

    cdef Py_ssize_t at_least(self, double threshold, Py_ssize_t* rows) noexcept nogil:
        cdef Py_ssize_t k, count = 0
        if self.steps == 0:
            return Ranking.at_least(self, threshold, rows)
        for k in range(self.candidate_count):
            rows[count] = self.candidates[k]
            count += self.keys[rows[count]] >= threshold
        return count


@cython.final
cdef class ScreenedUpdate(ResidualUpdate):
    cdef RoundedRows rounded
    cdef bint foresees
    cdef readonly Py_ssize_t screens, foreseen

    def __init__(self, RoundedRows rounded, bint foresees):
        self.rounded, self.foresees = rounded, foresees

    cdef Ranking new_ranking(self, Matrix A, State* state, r, weights, total_weight, rule, rng):
        cdef ScreenedRanking ranking = ScreenedRanking(r, weights, total_weight, rule.by_distance)
        if self.foresees and (A.index_size or A.dtype != np.float64):
            raise ValueError("expected a dense matrix of float64")
        ranking.attach(A, state, self.rounded, weights, total_weight, rule, rng, self.foresees)
        return ranking

    cdef int update(self, Matrix A, State* state, Ranking ranking) except -1 nogil:
        if state.exact_below2 < INFINITY and (<ScreenedRanking>ranking).follow():
            self.work = A.entries + A.m
            self.screens += 1
            self.foreseen += (<ScreenedRanking>ranking).screen.products != NULL
            return True
        return self.recompute(A, state, ranking)
