"""Harwell-Boeing and Rutherford-Boeing files."""

import gzip

import harwell_boeing
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pykacz.io import read_matrix, read_vector

rng = np.random.default_rng(0)
REAL = rng.integers(-99, 99, (12, 12)) / 8 * (rng.random((12, 12)) < 0.4)
COMPLEX = REAL + 1j * REAL[::-1]
LOWER, STRICT = np.tril(REAL), np.tril(COMPLEX, -1)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "matrix").write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path / "matrix"

    return save


@pytest.mark.parametrize(
    ("kind", "listed", "expected"),
    [
        ("RUA", REAL, REAL),
        ("rra", REAL[:, :5], REAL[:, :5]),
        ("RSA", LOWER, LOWER + np.tril(LOWER, -1).T),
        ("RSA", LOWER.T, LOWER + np.tril(LOWER, -1).T),
        ("RZA", STRICT.real, STRICT.real - STRICT.real.T),
        ("CRA", COMPLEX[:7], COMPLEX[:7]),
        ("CSA", STRICT, STRICT + STRICT.T),
        ("CHA", STRICT + np.eye(12), STRICT + STRICT.conj().T + np.eye(12)),
        ("PSA", LOWER, (LOWER + LOWER.T) != 0),
        ("RRA", np.zeros((3, 2)), np.zeros((3, 2))),
    ],
)
def test_kinds(saved, kind, listed, expected):
    text = harwell_boeing.text(listed, kind)
    for content in (text, text.replace("\n", "\r\n"), gzip.compress(text.encode())):
        assert_array_equal(read_matrix(saved(content)).toarray(), expected)


@pytest.mark.parametrize("sparse_b", [False, True])
@pytest.mark.parametrize(("kind", "A"), [("RUA", REAL), ("CUA", COMPLEX)])
def test_right_hand_sides(saved, kind, A, sparse_b):
    path = saved(harwell_boeing.text(A, kind, A[:, 3:5], sparse_b))
    assert_array_equal(read_matrix(path).toarray(), A)
    assert_array_equal(read_vector(path), A[:, 3:5])


def test_both_triangles_are_read_as_written(saved):
    with pytest.warns(UserWarning, match="both triangles"):
        A = read_matrix(saved(harwell_boeing.text(REAL + REAL.T, "RSA")))
    assert_array_equal(A.toarray(), REAL + REAL.T)


def test_elements_are_summed(saved):
    text = harwell_boeing.ELEMENTAL
    assert_array_equal(read_matrix(saved(text)).toarray(), harwell_boeing.ASSEMBLED)
    unsymmetric = read_matrix(saved(text.replace("RSE", "RUE") + "  7.0  8.0\n"))
    assert_array_equal(unsymmetric.toarray(), [[1, 0, 3], [0, 8, 60], [-2, 7, -10]])


@pytest.mark.parametrize(
    ("layout", "line", "expected"),
    [
        ("(2D9.2)", " 1.50D 01-2.50D-01", [15, -0.25]),
        ("(2E9.2)", " 1.50-100 0.25+101", [1.5e-100, 2.5e100]),
        ("(2F6.2)", "  1234  -1.5", [12.34, -1.5]),
        ("(1P,2F6.1)", "  15.0 2.0E0", [1.5, 2]),
        ("(2(1X,E8.2))", " 0.15e+01 0.25e+01  77 stale", [1.5, 2.5]),
        ("(2I3)", "100-20", [100, -20]),
        ("(2E20.12)", "15 -2.5", [15, -2.5]),
    ],
)
def test_fortran_numbers(saved, layout, line, expected):
    text = f"\n3 1 1 1\nrra 2 1 2 0\n(2I2) (2I2) {layout}\n 1 3\n 1 2\n{line}\n"
    assert_array_equal(read_matrix(saved(text)).toarray()[:, 0], expected)


def test_what_scipy_writes(tmp_path):
    A = sparse.csc_array(REAL * np.pi)
    scipy.io.hb_write(tmp_path / "A.rua", A)
    assert_allclose(read_matrix(tmp_path / "A.rua").toarray(), A.toarray(), rtol=1e-15)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("RSE", "RRE", "rectangular elemental"),
        ("(6F5.1)", "(6A5)", "line 4: '.6A5.' is not a format"),
        ("  1  3  5", "  1  3  6", "pointers must rise"),
        ("  1  3  3  2", "  1  4  3  2", "row index 4"),
        ("-50.0", "-5x.0", "line 7: '-5x.0' is not a number"),
        (" 60.0\n", " 6", "line 7: the last number is cut short"),
        (" 60.0\n", " 60.0\n  1.0\n", "line 8: '1.0' follows"),
        ("  1.0 -2.0  3.0 40.0-50.0 60.0\n", "", "cut short"),
        ("    3             2 ", "    99999999999999 2 ", "of memory"),
    ],
)
def test_faults_are_named(saved, old, new, cause):
    with pytest.raises(ValueError, match=cause):
        read_matrix(saved(harwell_boeing.ELEMENTAL.replace(old, new)))


def test_published_files(shared):
    folder, twin = shared / "harwell-boeing", shared / "matrices" / "illc1033.mat"
    A = read_matrix(folder / "illc1033.rra")
    assert_allclose(A.toarray(), read_matrix(twin).toarray(), rtol=1e-14)
    assert_allclose(read_vector(folder / "illc1033.rra"), read_vector(twin), rtol=1e-14)
    assert read_matrix(folder / "mahindas.rua").nnz == 7682
    assert np.count_nonzero(b := read_vector(folder / "mahindas.rua")) == 162
    assert b.shape == (1258, 55)
    assert read_matrix(folder / "aa3.rb").sum() == 70806
    assert read_matrix(folder / "lock1074.pse").sum() == 51588
