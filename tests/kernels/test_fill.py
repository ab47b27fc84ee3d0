"""The count of a sparse Cholesky factor's entries, against an elimination by hand."""

import numpy as np
import pytest
from scipy import sparse

from pykacz._kernels.backends import choose_backend


@pytest.mark.parametrize("density", [0, 0.02, 0.06, 0.3])
@pytest.mark.parametrize("n", [1, 7, 60])
def test_counts(n, density, backend):
    filled = np.random.default_rng(n).random((n, n)) < density
    filled |= filled.T
    pattern, expected = sparse.csc_array(filled), []
    for j in range(n):
        below = j + 1 + np.flatnonzero(filled[j + 1 :, j])
        filled[np.ix_(below, below)] = True
        expected.append(1 + len(below))
    arrays = (array.astype(np.intp) for array in (pattern.indices, pattern.indptr))
    assert choose_backend(backend).cholesky_counts(*arrays).tolist() == expected
