"""Sparse factors of a matrix whose indices have to be narrowed for the kernels."""

import numpy as np
import pytest
from scipy import sparse

from pykacz._input.matrix import check_matrix
from pykacz._input.settings import Settings
from pykacz._problem.deadline import Deadline
from pykacz._problem.factors.sparse.gram import factor as sparse_gram
from pykacz._problem.problem import pose


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_the_sparse_factor_inverts_the_gram_matrix(index_type):
    rng, settings = np.random.default_rng(0), Settings(0.0, "auto", 1, None)
    A = sparse.csr_array(sparse.random_array((300, 80), density=0.04, random_state=rng))
    A.indices, A.indptr = A.indices.astype(index_type), A.indptr.astype(index_type)
    factor, x = sparse_gram(pose(check_matrix(A, settings), settings), Deadline()), rng.random(80)
    assert factor.solve(A.T @ (A @ x)) == pytest.approx(x, abs=1e-9)
