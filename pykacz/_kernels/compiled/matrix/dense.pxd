from .rows cimport RowLoops


cdef void dense_loops(RowLoops* loops) noexcept nogil
