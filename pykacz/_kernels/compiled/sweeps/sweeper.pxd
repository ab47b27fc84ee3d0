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
    cdef Py_ssize_t rows_read  # of A, for one choice; if any, the choice depends on x
    cdef RowResiduals residuals  # if not None, a choice asks these, and needs no sweep

    cdef void choose(
        self, Matrix A, const Sweep* sweep, Py_ssize_t* chosen, Py_ssize_t count
    ) noexcept nogil
    cdef next_rows(self, Py_ssize_t count)

    cdef inline Py_ssize_t draw_into(self, Py_ssize_t place) noexcept nogil:
        """One step of a Fisher-Yates shuffle: a row that the places before do not hold."""
        cdef Py_ssize_t other = place + below(self.bits, self.row_count - place)
        self.rows[place], self.rows[other] = self.rows[other], self.rows[place]
        return self.rows[place]
