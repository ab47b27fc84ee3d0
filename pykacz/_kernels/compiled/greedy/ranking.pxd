from ..simd.vectors cimport VectorOps, number, prefetch


cdef class Ranking:
    cdef const VectorOps* ops
    cdef object arrays
    cdef void* r
    cdef Py_ssize_t m
    cdef const double* key_weights
    cdef const double* mean_weights
    cdef const double* other_weights
    cdef double* keys
    cdef double* squares  # |rᵢ|², kept only by TreeRanking
    cdef double largest, mean, norm2

    cdef void rescan(self, number alpha, const void* change) noexcept nogil
    cdef void touch(self, Py_ssize_t i) noexcept nogil
    cdef void settle(self) noexcept nogil
    cdef Py_ssize_t at_least(self, double threshold, Py_ssize_t* rows) noexcept nogil
    cdef Py_ssize_t draw(self, double threshold, double uniform, Py_ssize_t* rows) noexcept nogil

    cdef inline double other_measure(self, Py_ssize_t i) noexcept nogil:
        return self.keys[i] * self.other_weights[i]

    cdef inline void expect(self, Py_ssize_t i) noexcept nogil:
        """Start loading what `touch` needs, so that the cache misses of a step overlap."""
        prefetch(self.keys, i)
        prefetch(self.squares, i)
        prefetch(self.key_weights, i)
        prefetch(self.mean_weights, i)


cdef Ranking new_tree_ranking(r, weights, total_weight, by_distance)
