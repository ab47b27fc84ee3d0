"""A stream that was pickled by its first release loads, takes more rows and solves."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

FOLDER = Path(__file__).parent
ROWS = runpy.run_path(str(FOLDER / "write_stream_pickles.py"))["ROWS"]


@pytest.mark.parametrize("name", ROWS)
def test_stream_goes_on(name):
    stream = pickle.loads((FOLDER / "pickles" / "streams.pickle").read_bytes())[name]
    A, b, weights = ROWS[name]
    more = np.ones((3, *b.shape[1:]))
    stream.add(np.eye(3), more)
    roots = np.diag(np.sqrt(np.append(np.ones(len(A)) if weights is None else weights, [1, 1, 1])))
    A, b, result = np.vstack([A, np.eye(3)]), np.concatenate([b, more]), stream.solve()
    assert stream.rows == len(A)
    assert_allclose(result.x, np.linalg.lstsq(roots @ A, roots @ b, rcond=None)[0])
    assert_allclose(result.residual_norm, np.linalg.norm(b - A @ result.x, axis=0), atol=1e-14)
