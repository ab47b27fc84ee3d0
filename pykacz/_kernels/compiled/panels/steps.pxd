from ..matrix.rows cimport Storage
from ..simd.vectors cimport VectorOps
from .panel cimport Panel

# What all the panels of one call have in common.
cdef struct Task:
    const Py_ssize_t* rows
    const Py_ssize_t* edges
    const double* row_factors
    double relaxation, damp2
    bint is_wide  # single precision is summed in double
    bint in_pairs  # a projection may take two dense rows at once

# The first argument is NULL. Its type selects the fused loop.
ctypedef void (*PanelLoop)(const void*, Panel*, const Task*) noexcept nogil

cdef struct PanelLoops:
    PanelLoop products, project, average

cdef PanelLoops panel_loops(const VectorOps* ops) noexcept
cdef double add_magnitudes(const Storage* A, Py_ssize_t i, double* column_sums) noexcept nogil
