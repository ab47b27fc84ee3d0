from ..control.uniform cimport BitGenerator, below
from ..matrix.matrix cimport Matrix
from ..matrix.rows cimport Sweep
from ..simd.vectors cimport number


cdef class RowResiduals:
    cdef number at(self, Py_ssize_t i) noexcept nogil


cdef class RowRule:
    cdef Py_ssize_t* rows
    cdef Py_ssize_t row_count
    cdef object rows_array, rng
    cdef BitGenerator* bits
    # The rows of A that the rule reads for one choice. If this is not 0, the choice depends on x.
    cdef Py_ssize_t rows_read
    # If this is not None, a choice takes its residuals from here, and ignores the argument `sweep`.
    cdef RowResiduals residuals

    cdef void choose(
        self, Matrix A, const Sweep* sweep, Py_ssize_t* chosen, Py_ssize_t count
    ) noexcept nogil
    cdef next_rows(self, Py_ssize_t count)

    cdef inline Py_ssize_t draw_into(self, Py_ssize_t place) noexcept nogil:
        """One step of a Fisher-Yates shuffle: swap a random row of rows[place:] into `place`."""
        cdef Py_ssize_t other = place + below(self.bits, self.row_count - place)
        self.rows[place], self.rows[other] = self.rows[other], self.rows[place]
        return self.rows[place]
