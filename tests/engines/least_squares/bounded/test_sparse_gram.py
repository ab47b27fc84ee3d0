"""The sparse Gram matrix of the bounded solver, against the dense one."""

import numpy as np
import pytest
from scipy import sparse

from pykacz._engines.least_squares.bounded.gram import SparseUnitGram
from pykacz._input.matrix import check_matrix
from pykacz._input.settings import Settings
from pykacz._problem.deadline import Deadline
from pykacz._problem.problem import pose


@pytest.mark.parametrize("damp", [0.0, 0.5])
def test_submatrices_are_inverted_with_a_dense_row_set_aside(damp, backend):
    rng, n, settings = np.random.default_rng(0), 550, Settings(damp, backend, 1, None)
    A = np.r_[np.diff(np.eye(n), axis=0), rng.random((1, n))]
    gram = SparseUnitGram(pose(check_matrix(sparse.csr_array(A), settings), settings), Deadline())
    H = (A.T @ A + damp**2 * np.eye(n)) / gram.norms / gram.norms[:, None]
    vector, kept = rng.standard_normal(n), np.flatnonzero(rng.random(n) < 0.7)
    assert H.diagonal() == pytest.approx(1)
    assert gram.times(vector) == pytest.approx(H @ vector)
    added = rng.random(len(kept))
    expected = np.linalg.solve(H[np.ix_(kept, kept)] + np.diag(added), vector[kept])
    assert gram.solver(kept, added, Deadline())(vector[kept]) == pytest.approx(expected)
