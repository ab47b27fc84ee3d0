"""Dense factorisations that run on the caller's thread and can be interrupted.

A call of LAPACK cannot be interrupted. So only a small matrix takes a single call, and the work on
a large one is split into steps. In this folder a step is a piece of work that takes at most about a
quarter of a second. Each step begins with a check of the deadline, where Python also sees Ctrl-C.
The steps depend on sizes alone, so a result has the same bits every time.

A factorisation takes a Fortran-ordered array of float32, float64, complex64 or complex128, and
overwrites it. Only SciPy's BLAS is called, because the idle threads of NumPy's would slow it.

    positive     Cholesky, with and without pivoting
    elimination  LU
    reflectors   QR, with and without pivoting
    singular     the singular value decomposition
    products     matrix products and triangular solves
    steps        how much work fits in a step
    routines     calls of the BLAS and LAPACK on blocks of arrays
"""

from .elimination import lu
from .positive import cholesky, pivoted_cholesky
from .products import product, solve_upper
from .reflectors import Reflectors, qr
from .singular import SingularValues

__all__ = [
    "Reflectors",
    "SingularValues",
    "cholesky",
    "lu",
    "pivoted_cholesky",
    "product",
    "qr",
    "solve_upper",
]
