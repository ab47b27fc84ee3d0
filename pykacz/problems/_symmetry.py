"""The symmetries of a scan, which split its minimum-norm solution into smaller problems."""

import itertools
import math

import numpy as np
from scipy import sparse

from ._problem import Floats
from ._row_space import project_sparse

# Angles this close count as equal, which allows for rounding. A larger tolerance would use a
# symmetry that the scan lacks, and a smaller one would miss a symmetry that saves work.
# tests/problems/test_problems.py covers x_true of scans.
_SAME_ANGLE_DEGREES = 1e-12


def project_scan(A: sparse.csr_array, degrees: Floats, x: Floats) -> Floats:
    """Project the image x onto the row space of the scan A.

    Turning the image by 180° maps each ray to another ray of the same angle. So the part of the
    image that the turn leaves alone, and the part that it negates, are independent problems. Each
    needs only half of the rays.

    The set of angles may also be its own mirror image, as evenly spread angles are. There are then
    four independent problems, each with a quarter of the rays.
    """
    rays = A.shape[0] // len(degrees)
    needed = np.zeros((len(degrees), rays), dtype=bool)
    needed[:, : (rays + 1) // 2] = True
    directions = degrees % 180
    if np.allclose(np.sort(directions), np.sort(-degrees % 180), rtol=0, atol=_SAME_ANGLE_DEGREES):
        needed[directions > 90 + _SAME_ANGLE_DEGREES] = False
        pairs = itertools.product(_even_and_odd(math.isqrt(x.size)), repeat=2)
        bases = [sparse.csr_array(sparse.kron(down, across, "csr")) for down, across in pairs]
    else:
        bases = _even_and_odd(x.size)
    return project_sparse(A[needed.ravel()], x, bases)


def _even_and_odd(length: int) -> list[sparse.csr_array]:
    """Return orthonormal bases of the vectors that reversal keeps, and of those it negates."""
    identity = sparse.eye_array(length, format="csr")
    even = (identity + identity[::-1])[:, : (length + 1) // 2]
    odd = (identity - identity[::-1])[:, : length // 2]
    return [
        basis @ sparse.diags_array(basis.power(2).sum(axis=0) ** -0.5)
        for basis in (even, odd)
        if basis.nnz
    ]
