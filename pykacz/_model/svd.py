"""The singular value decomposition of a matrix that is small enough for one call of LAPACK."""

import numpy as np
from scipy import linalg

from .._problem.deadline import Deadline
from .._support import Array


def svd(matrix: Array, deadline: Deadline, full: bool = False) -> tuple[Array, Array, Array]:
    """U, s and V with matrix = U·diag(s)·Vᴴ. Unlike SciPy, this returns V and not Vᴴ.

    The matrix may be empty. With `full`, U and V are square.
    """
    deadline.check()
    (m, n), dtype = matrix.shape, matrix.dtype
    if not matrix.size:
        return np.eye(m, m * full, dtype=dtype), np.zeros(0), np.eye(n, n * full, dtype=dtype)
    try:
        U, values, adjoint = linalg.svd(matrix, full, check_finite=False)
    except linalg.LinAlgError:  # gesdd fails to converge in rare cases, so try the slower gesvd
        U, values, adjoint = linalg.svd(matrix, full, check_finite=False, lapack_driver="gesvd")
    return U, values, adjoint.conj().T
