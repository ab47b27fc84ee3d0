"""Dense factorisations that run on the caller's thread and can be interrupted.

A small matrix takes one call of LAPACK, and a large one is worked on in steps. Each step begins
with a look at the deadline, where Python also sees Ctrl-C. The steps depend on sizes alone, so a
result has the same bits every time.

A factorisation takes a Fortran-ordered array of float32, float64, complex64 or complex128, and
overwrites it. Only SciPy's BLAS is called, because the idle threads of NumPy's would slow it.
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
