from .rows cimport RowLoops
from ..simd.vectors cimport VectorOps


cdef void csr_loops(RowLoops* loops, const VectorOps* ops, Py_ssize_t index_size) noexcept
