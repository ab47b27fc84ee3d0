"""Guessing the next rows of a screened run, so that one pass over the copy serves several steps.

A screen of a large dense matrix waits for the memory, and multiplying the copy by a dozen rows
takes little longer than by one. The next rows are guessed by running the rule ahead on the few rows
that are near the threshold, with the random numbers that the run is going to draw. The run itself
still selects every row from all of them, so a wrong guess costs only time.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy

import copy

import numpy as np

from .rounded cimport WORDS, first_panel, multiply_panels
from ..matrix.matrix cimport run_parts
from ..matrix.rows cimport Pass, Storage
from ..simd.vectors cimport address, intp_address, number

from ...interface.greedy import Pick

cdef enum:
    # The rule is run ahead on one row in this many: the watched rows, which have the largest keys.
    # Watching more rows costs more for each guess, and watching fewer makes more guesses wrong. The
    # `greedy-steps` benchmark shows these constants, on the Gaussian 40000×1000.
    ROWS_FOR_EACH_WATCHED = 32
    # A round of guesses costs about as much as this many screens. After a round that has served
    # fewer steps, the run pauses its guessing.
    LEAST_HITS = 3
    # The steps in the first pause and in the longest. Each failed round doubles the pause. Shorter
    # pauses waste more rounds where guessing fails, and longer ones miss rounds that would pay.
    FIRST_PAUSE = 4
    LONGEST_PAUSE = 512

# The rate at which the mean key falls is estimated from sums that each step multiplies by this. A
# larger value follows a change in the rate more slowly, and a smaller one is noisier.
cdef double DECAY = 0.9

cdef struct Product:
    const Screen* screen
    const float* directions
    float* out
    Py_ssize_t stride

# The watched rows. Row rows[k] is evaluated from guess number due[k] on, and `step` is the number
# of the current guess.
cdef struct Watch:
    const Storage* A
    const double* x
    const double* b
    const Py_ssize_t* rows
    const double* due
    double* residuals
    Py_ssize_t count, parts, step


cdef double multiply_rows(
    const void* data, const void* indices, const Storage* A, const Pass* job,
    Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef const Product* product = <const Product*>job.x
    multiply_panels(A.ops, product.screen, A.n, product.directions, product.out, product.stride,
                    first_panel(start, False), first_panel(stop, False))
    return 0


cdef void find_residuals(void* argument, int part) noexcept nogil:
    """Compute the residuals of one thread's watched rows at the guessed x; 0 for a row not due.

    It takes four rows at a time, since memory delivers four streams faster than one.
    """
    cdef const Watch* watch = <const Watch*>argument
    cdef Py_ssize_t j, k, found = 0, n = watch.A.n, stop = watch.count * (part + 1) // watch.parts
    cdef Py_ssize_t places[4]
    cdef const void* four[4]
    cdef number products[4]
    for k in range(watch.count * part // watch.parts, stop):
        watch.residuals[k] = 0
        if watch.due[k] <= watch.step:
            for j in range(found, 4):
                places[j], four[j] = k, <const double*>watch.A.data + watch.rows[k] * n
            found += 1
        if found == 4 or (found and k == stop - 1):
            watch.A.ops.dot4(four, watch.x, n, products)
            for j in range(found):
                watch.residuals[places[j]] = watch.b[watch.rows[places[j]]] - products[j].real
            found = 0


cdef Py_ssize_t pick(
    const Watch* watch, Ranking ranking, double of_largest, double share_of_mean, double uniform
) noexcept nogil:
    """The rule's choice among the watched rows, as a place in their list, or -1."""
    cdef Py_ssize_t k, chosen = -1
    cdef double key, threshold, largest = 0, total = 0, below = 0
    for k in range(watch.count):
        largest = max(largest, ranking.key_weights[watch.rows[k]] * watch.residuals[k] ** 2)
    threshold = min(of_largest * largest + share_of_mean, largest)
    for k in range(watch.count if largest > 0 else 0):
        key = ranking.key_weights[watch.rows[k]] * watch.residuals[k] ** 2
        if key >= threshold:
            total += key * ranking.other_weights[watch.rows[k]]
    for k in range(watch.count if total > 0 else 0):
        key = ranking.key_weights[watch.rows[k]] * watch.residuals[k] ** 2
        if key >= threshold and below <= uniform * total:
            chosen, below = k, below + key * ranking.other_weights[watch.rows[k]]
    return chosen


@cython.final
cdef class Foresight:
    """The guesses of one run. It needs single-row steps, no damping, and a dense A of float64."""

    cdef int attach(self, Matrix A, State* state, Screen* screen, Py_ssize_t panels, distances,
                    weights, rule, rng) except -1:
        self.A, self.state, self.screen, self.rule, self.rng = A, state, screen, rule, rng
        self.distances, self.stride = distances[:A.m], 2 * WORDS * panels
        self.root_weights = np.float32(1) if rule.by_distance else np.sqrt(weights[:A.m])
        self.x, self.directions = np.empty(A.n), np.zeros((A.n, GUESSES), np.float32)
        self.products = np.empty(GUESSES * self.stride, np.float32)
        self.first_products = <float*>address(self.products, 4, 0)
        self.steps_to_wait = self.pause = FIRST_PAUSE
        return 0

    cdef const float* products_of_step(self, Ranking ranking, double key_unit) except? NULL nogil:
        """The product of the copy with the current step's row at norm 1, or NULL in a pause.

        `ranking` still describes x before the step. `key_unit` is the true size of a key that is 1
        in the screen.
        """
        cdef Py_ssize_t k, row = self.state.rows[0]
        if self.last_length2:
            self.fall_of_mean = DECAY * self.fall_of_mean + self.last_mean - ranking.mean
            self.lengths2 = DECAY * self.lengths2 + self.last_length2
        self.last_mean = ranking.mean
        self.last_length2 = self.state.alphas[0].real ** 2 * self.state.weights[row]
        for k in range(self.guess_count):
            if self.guesses[k] == row:
                self.hits += 1
                return self.first_products + k * self.stride
        if self.guess_count and self.hits < LEAST_HITS:
            self.steps_to_wait, self.pause = self.pause, min(2 * self.pause, LONGEST_PAUSE)
        elif self.guess_count:
            self.pause = 1
        self.guess_count = 0
        if self.steps_to_wait or not self.lengths2 > 0:
            self.steps_to_wait = max(self.steps_to_wait - 1, 0)
            return NULL
        with gil:
            self.guess(ranking, key_unit)
            self.multiply()
        self.hits = 1
        return self.first_products

    cdef int guess(self, Ranking ranking, double key_unit) except -1:
        """Fill `guesses` with the current row, and the rows that will probably follow."""
        cdef double of_largest = self.rule.of_largest, of_mean = self.rule.of_mean
        cdef double level = sqrt((of_largest * ranking.largest + of_mean * ranking.mean) / key_unit)
        cdef Py_ssize_t i, k, n = self.A.n
        cdef Py_ssize_t unwatched = self.A.m - 1 - self.A.m // ROWS_FOR_EACH_WATCHED
        with np.errstate(all="ignore"):
            roots = np.abs(self.distances) * self.root_weights
            cutoff = np.partition(roots, unwatched)[unwatched]
            rows = np.flatnonzero(roots > cutoff)
            # A distance wanders by the root of the number of steps, so a row that is half as far
            # from the threshold as the last watched one is watched after a quarter of the steps.
            shortfalls = np.maximum(level - roots[rows].astype(float), 0)
            due = (GUESSES - 1) * (shortfalls / (level - float(cutoff))) ** 2
        residuals, uniforms = np.empty(len(rows)), np.zeros(GUESSES)
        if self.rule.pick == Pick.DRAW:
            uniforms = np.random.Generator(copy.deepcopy(self.rng.bit_generator)).random(GUESSES)
        cdef const double* draws = <double*>address(uniforms, 8, GUESSES)
        cdef double* x = <double*>address(self.x, 8, n)
        cdef Watch watch = Watch(
            &self.A.storage, x, <double*>self.state.b,
            intp_address(rows, 0), <double*>address(due, 8, 0),
            <double*>address(residuals, 8, 0), len(rows), self.A.workers, 0
        )
        # The mean key depends on all rows. It is taken to fall with the squared length of a step,
        # as it has of late.
        cdef double rate = self.fall_of_mean / self.lengths2
        cdef double alpha, mean = ranking.mean - rate * self.last_length2
        with nogil:
            memcpy(x, self.state.x, n * sizeof(double))
            self.guesses[0], self.guess_count = self.state.rows[0], 1
            while self.guess_count < GUESSES:
                watch.step = self.guess_count + 1
                run_parts(find_residuals, &watch, watch.parts)
                k = pick(&watch, ranking, of_largest, of_mean * mean, draws[self.guess_count - 1])
                if k < 0:
                    break
                self.guesses[self.guess_count] = i = watch.rows[k]
                self.guess_count += 1
                alpha = watch.residuals[k] / self.state.weights[i]
                mean -= rate * alpha * watch.residuals[k]
                self.A.add(i, alpha, x)
        return 0

    cdef int multiply(self) except -1:
        """Multiply the copy by all the guessed rows, in one pass."""
        cdef float* directions = <float*>address(self.directions, 4, 0)
        cdef Product product = Product(self.screen, directions, self.first_products, self.stride)
        cdef Py_ssize_t j, k, count = self.guess_count
        cdef const double* row
        cdef double factor
        self.guess_count = 0  # in case Ctrl-C ends the pass
        with nogil:
            for k in range(count):
                row = <const double*>self.A.storage.data + self.guesses[k] * self.A.n
                # The copy's integers are multiplied in the high halves of their words.
                factor = 1 / (65536 * sqrt(self.state.weights[self.guesses[k]]))
                for j in range(self.A.n):
                    directions[j * GUESSES + k] = factor * row[j]
            self.A.run_pass(multiply_rows, Pass(&product, NULL, NULL, NULL, NULL))
        self.guess_count = count
        return 0
