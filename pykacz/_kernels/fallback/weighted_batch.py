"""Many small least-squares problems that weight the rows of one real matrix differently."""

import numpy as np
from scipy import linalg

from ..._support import Array


def solve_weighted_batch(
    columns: Array, scales: Array, b: Array, cutoff: float, x: Array, figures: Array
) -> None:
    """x[k] becomes the minimum-norm minimiser of ‖scales[k]·(b[k] − Ax)‖, for A = columnsᵀ.

    On unit columns, a pivot of at most `cutoff` counts as zero. figures[k] becomes the rank, the
    least residual norm and the last pivot. All arrays are C-ordered and in double precision.
    """
    for k, (scale, own_b) in enumerate(zip(scales, b, strict=True)):
        A, c = (columns * scale).T[scale > 0], (own_b * scale)[scale > 0]
        norms, x[k], figures[k] = np.linalg.norm(A, axis=0), 0, (0, np.linalg.norm(c), 1)
        if not norms.any():
            continue
        units = A / np.where(norms > 0, norms, 1)
        Q, R, order = linalg.qr(units, mode="economic", pivoting=True, check_finite=False)
        if not (rank := np.count_nonzero(np.abs(R.diagonal()) > cutoff)):
            continue
        Q, R, fitted = Q[:, :rank], R[:rank], c @ Q[:, :rank]
        figures[k] = rank, np.linalg.norm(c - Q @ fitted), abs(R[rank - 1, rank - 1])
        if rank == len(norms):
            x[k, order] = linalg.solve_triangular(R, fitted, check_finite=False) / norms[order]
            continue
        Z, T = linalg.qr((R * norms[order]).T, mode="economic", check_finite=False)
        if T.diagonal().all():
            z = Z @ linalg.solve_triangular(T, fitted, trans="T", check_finite=False)
            x[k, order] = np.where(norms[order] > 0, z, 0)
