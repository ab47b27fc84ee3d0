from .state cimport State
from .steps cimport Step
from ..matrix.matrix cimport Matrix
from ..simd.vectors cimport VectorOps


cdef int project_tall(
    Step step, Matrix A, State* state, const VectorOps* wide, const double* scales, double noise
) except -1 nogil
