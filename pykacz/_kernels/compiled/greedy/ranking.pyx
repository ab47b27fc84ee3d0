"""The rows' keys, and the search for the rows whose keys reach a threshold.

With wᵢ = ‖aᵢ‖², row i has two measures: |rᵢ|² and the squared distance |rᵢ|²/wᵢ. Its key is the
distance for a rule that goes by distance, and otherwise |rᵢ|². The measure that is not the key is
its other measure, and a draw is in proportion to that. A zero row has the key 0.
"""

cimport cython
from libc.math cimport INFINITY

import numpy as np

from .shortlist cimport Shortlist, draw_listed, set_entry
from ..simd.vectors cimport FAN, address, intp_address, load, ops_for, squared

cdef enum:
    FAN_BITS = 4  # log2(FAN)
    MOST_LEVELS = 17  # enough for 2⁶⁴ rows

# The shortlist has the rows whose keys reach this fraction of the threshold, so that it stays valid
# while the threshold sinks. A larger fraction means more rebuilds, and a smaller one a longer list
# to draw from. The `step-cost` benchmark shows it.
cdef double SHORTLIST_FRACTION = 0.95


cdef class Ranking:
    """The keys with their maximum and sums, found by scanning all of r after each step."""

    def __init__(self, r, weights, total_weight, by_distance):
        nonzero = (weights > 0).astype(float)
        inverse = np.divide(1.0, weights, out=np.zeros(len(weights)), where=weights > 0)
        key_weights, other_weights = (inverse, weights) if by_distance else (nonzero, inverse)
        mean_weights = (nonzero if by_distance else weights) / total_weight
        self.ops, self.m = ops_for(r.dtype), len(r)
        keys = np.zeros(self.m + FAN)
        self.arrays = r, key_weights, mean_weights, other_weights, keys
        self.r = address(r, self.ops.itemsize, self.m)
        self.key_weights = <double*>address(key_weights, 8, self.m)
        self.mean_weights = <double*>address(mean_weights, 8, self.m)
        self.other_weights = <double*>address(other_weights, 8, self.m)
        self.keys = <double*>address(keys, 8, self.m)

    cdef void rescan(self, number alpha, const void* change) noexcept nogil:
        """Recompute all keys and sums. Unless `change` is NULL, first r += alpha * change."""
        cdef double found[3]
        self.ops.rank(&alpha, change, self.r, self.key_weights, self.mean_weights, self.keys,
                      self.m, found)
        self.largest, self.mean, self.norm2 = found[0], found[1], found[2]

    cdef void touch(self, Py_ssize_t i) noexcept nogil:
        """Note that r[i] has changed. A call of `settle` must follow the last `touch` of a step."""

    cdef void settle(self) noexcept nogil:
        self.rescan(0, NULL)

    cdef Py_ssize_t at_least(self, double threshold, Py_ssize_t* rows) noexcept nogil:
        return self.ops.at_least(self.keys, self.m, threshold, rows)

    cdef Py_ssize_t draw(self, double threshold, double uniform, Py_ssize_t* rows) noexcept nogil:
        """Draw a row that reaches the threshold, in proportion to its other measure; -1 if none."""
        cdef Py_ssize_t k, count = self.at_least(threshold, rows)
        cdef double total = 0
        for k in range(count):
            total += self.other_measure(rows[k])
        cdef double mark = uniform * total
        total = 0
        for k in range(count - 1):
            total += self.other_measure(rows[k])
            if total > mark:
                return rows[k]
        return rows[count - 1] if count else -1


cdef inline double largest_child(const double* children) noexcept nogil:
    cdef double a = children[0], b = children[1], c = children[2], d = children[3]
    cdef int k
    for k in range(4, FAN, 4):
        a, b = max(a, children[k]), max(b, children[k + 1])
        c, d = max(c, children[k + 2]), max(d, children[k + 3])
    return max(max(a, b), max(c, d))


@cython.final
cdef class TreeRanking(Ranking):
    """A tree of maxima over the keys, so that a step costs only the rows that it touches."""

    cdef object tree, listed
    cdef Shortlist shortlist
    cdef double* levels[MOST_LEVELS]
    cdef Py_ssize_t sizes[MOST_LEVELS]
    cdef Py_ssize_t touches, last_count, most_listed
    cdef double peak_mean, peak_norm2
    cdef int top

    def __init__(self, r, weights, total_weight, by_distance):
        Ranking.__init__(self, r, weights, total_weight, by_distance)
        self.listed = np.empty(self.m, np.intp), np.empty(self.m), np.empty(self.m)
        self.shortlist = Shortlist(
            intp_address(self.listed[0], self.m),
            <double*>address(self.listed[1], 8, self.m),
            <double*>address(self.listed[2], 8, self.m), 0, INFINITY
        )
        self.tree = [np.zeros(self.m)]
        self.squares = <double*>address(self.tree[0], 8, self.m)
        self.levels[0], self.sizes[0] = self.keys, self.m
        while self.top == 0 or self.sizes[self.top] > 1:
            self.top += 1
            self.sizes[self.top] = (self.sizes[self.top - 1] + FAN - 1) // FAN
            self.tree.append(np.zeros(self.sizes[self.top] + FAN))
            self.levels[self.top] = <double*>address(self.tree[self.top], 8, 0)

    cdef void rescan(self, number alpha, const void* change) noexcept nogil:
        cdef Py_ssize_t level, node
        Ranking.rescan(self, alpha, change)
        for node in range(self.m):
            self.squares[node] = squared(load(self.ops, self.r, node))
        for level in range(1, self.top + 1):
            for node in range(self.sizes[level]):
                self.levels[level][node] = largest_child(self.levels[level - 1] + node * FAN)
        self.peak_mean, self.peak_norm2, self.touches = self.mean, self.norm2, 0
        self.shortlist.floor = INFINITY

    cdef void touch(self, Py_ssize_t i) noexcept nogil:
        cdef double square = squared(load(self.ops, self.r, i))
        cdef double change = square - self.squares[i]
        cdef double old = self.keys[i], new = self.key_weights[i] * square, parent
        cdef int level
        self.squares[i], self.keys[i] = square, new
        self.mean += self.mean_weights[i] * change
        self.norm2 += change
        self.touches += 1
        if max(old, new) >= self.shortlist.floor:
            set_entry(&self.shortlist, i, new, self.other_measure(i))
        for level in range(1, self.top + 1):
            i >>= FAN_BITS
            parent = self.levels[level][i]
            if new <= parent:
                if old < parent:
                    return
                new = largest_child(self.levels[level - 1] + i * FAN)
            self.levels[level][i], old = new, parent

    cdef void settle(self) noexcept nogil:
        self.largest = self.levels[self.top][0]
        self.peak_mean = max(self.peak_mean, self.mean)
        self.peak_norm2 = max(self.peak_norm2, self.norm2)
        # A running sum keeps the rounding errors of its largest value. So the sums are recomputed
        # once they have fallen 64-fold, or after 64 updates for each row.
        if (self.mean < self.peak_mean / 64 or self.norm2 < self.peak_norm2 / 64
                or self.touches > 64 * self.m):
            self.rescan(0, NULL)

    cdef Py_ssize_t at_least(self, double threshold, Py_ssize_t* rows) noexcept nogil:
        """List the rows that reach the threshold, and return their number.

        The search goes down level by level, so that the loads of many nodes are under way at once.
        """
        cdef Py_ssize_t level, k, count = 1, end = self.m + FAN
        if 4 * FAN * self.last_count > self.m:  # most leaves would be visited anyway
            self.last_count = Ranking.at_least(self, threshold, rows)
            return self.last_count
        rows[0] = 0
        for level in range(self.top - 1, -1, -1):
            # The parents move to the end of the buffer, and their children fill it from the start.
            # Each parent has a child that passes, so no parent is overwritten before it is read.
            for k in range(count - 1, -1, -1):
                rows[end - count + k] = rows[k]
            count = self.ops.children_at_least(
                self.levels[level], rows + end - count, count, threshold, rows
            )
        self.last_count = count
        return count

    cdef Py_ssize_t draw(self, double threshold, double uniform, Py_ssize_t* rows) noexcept nogil:
        cdef Py_ssize_t i, k
        if threshold < self.shortlist.floor or self.shortlist.length > self.most_listed:
            self.shortlist.floor = SHORTLIST_FRACTION * threshold
            self.shortlist.length = self.at_least(self.shortlist.floor, rows)
            self.most_listed = 2 * self.shortlist.length + 64
            for k in range(self.shortlist.length):
                self.shortlist.rows[k] = i = rows[k]
                self.shortlist.keys[k] = self.keys[i]
                self.shortlist.weights[k] = self.other_measure(i)
        return draw_listed(self.ops, &self.shortlist, threshold, uniform)


cdef Ranking new_tree_ranking(r, weights, total_weight, by_distance):
    return TreeRanking(r, weights, total_weight, by_distance)
