from .cholesky cimport Factor
from .state cimport State
from .steps cimport Step
from ..matrix.matrix cimport Matrix


cdef int fill_block_gram(
    Step step, Matrix A, State* state, Factor* f, const double* scales, void* scratch,
    double spare_memory
) except -1 nogil
