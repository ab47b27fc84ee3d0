"""The sparse arrays of pydata/sparse and the sparse frames of pandas."""

import numpy as np
import pytest
from objectives import best, gaussian, relative_error, stacked
from systems import traced

import pykacz

RNG = np.random.default_rng(0)
A, b = gaussian(RNG, (30, 6)) * (RNG.random((30, 6)) < 0.5), gaussian(RNG, 30)


@pytest.mark.parametrize("kind", ["coo", "gcxs", "dok"])
def test_pydata_arrays(kind):
    sparse = pytest.importorskip("sparse")
    matrix = sparse.COO.from_numpy(A).asformat(kind)
    result = pykacz.solve(matrix, sparse.COO.from_numpy(b), damp=matrix, rtol=1e-10)
    assert relative_error(result.x, best(*stacked(A, b, damp=A))) < 1e-8
    assert relative_error(pykacz.solve(matrix, A @ b[:6], "grmk", rng=0).x, b[:6]) < 1e-4
    with pytest.raises(ValueError, match="A is sparse with the fill value 1"):
        pykacz.solve(sparse.COO.from_numpy(A, fill_value=1.0), b)
    with pytest.raises(ValueError, match="A must be two-dimensional"):
        pykacz.solve(sparse.zeros((10**5,) * 3), b)


@pytest.mark.parametrize("with_dense_column", [False, True])
def test_dummies_stay_sparse(with_dense_column):
    pandas = pytest.importorskip("pandas")
    rng = np.random.default_rng(1)
    groups, age = rng.permutation(20_000) % 1000, rng.random(20_000)
    frame = pandas.get_dummies(pandas.Series(groups), sparse=True)
    x = rng.standard_normal(1000)
    right = x[groups]
    if with_dense_column:
        frame, right, x = frame.assign(age=age), right + 2 * age, np.append(x, 2)
    result, peak = traced(lambda: pykacz.solve(frame, pandas.Series(right), rtol=1e-9))
    assert relative_error(result.x, x) < 1e-6
    assert peak < 30e6


def test_gaps_in_a_frame_must_be_zeros():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(np.where(A, A, np.nan)).astype(pandas.SparseDtype(float))
    with pytest.raises(ValueError, match="A is sparse with the fill value nan"):
        pykacz.solve(frame, b)
    for good in (frame.fillna(0), pandas.DataFrame(A).astype(pandas.SparseDtype(float))):
        assert relative_error(pykacz.solve(good, b, rtol=1e-10).x, best(A, b)) < 1e-8
