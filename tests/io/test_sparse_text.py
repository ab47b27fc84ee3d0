"""LIBSVM files, and tables of triplets."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from pykacz.io import _lines, read_matrix, read_vector

A = [[0, 0, 0], [1.5, 0, -2], [0, 300, 0]]


@pytest.fixture(params=[8, 2**18], ids=["small blocks", "one block"])
def saved(request, tmp_path, monkeypatch):
    monkeypatch.setattr(_lines, "BLOCK_BYTES", request.param)

    def save(content):
        (tmp_path / "A.txt").write_text(content)
        return tmp_path / "A.txt"

    return save


def dense(matrix):
    assert type(matrix) is scipy.sparse.csr_array
    assert matrix.has_canonical_format
    return matrix.toarray().tolist()


@pytest.mark.parametrize(
    "content",
    [
        "1\n-1 1:1.5 3:-2\n0.5 2:300\n",
        "# from 0\n+1 \n\n-1 0:1.5 2:-2 \n.5 1:3e2",
        "1 qid:1\n-1 qid:1 3:-2\t1:1.5 # a note: 7\n0.5 qid:2 2:3.0D+002\n",
    ],
)
def test_libsvm(saved, content):
    path = saved(content)
    assert dense(read_matrix(path)) == dense(read_matrix(path, format="libsvm")) == A
    assert read_vector(path).tolist() == [1, -1, 0.5]


def test_a_time_of_day_does_not_make_a_libsvm_file(saved):
    assert read_matrix(saved("2024-01-02 10:11\n5 6 7\n")).tolist() == [[5, 6, 7]]
    path = saved("2024-01-02 10:11\n2024-01-02 10:12\n5 6 7\n")
    assert read_matrix(path).tolist() == [[5, 6, 7]]


@pytest.mark.parametrize(
    "content",
    [
        "2 1 1.5\n2 3 -2\n3 2 300\n",
        "1,0,1.5\n2,1,300\n1,2,-2\n",
        "   2.0e+00   1.0e+00   1.0\n2 1 0.5\n3 2 300\n2 3 -2\n3 3 0\n",
        ",row,col,data\n0,1,0,1.5\n1,1,2,-2\n2,2,1,300\n",
        '"i" "j" "x"\n"1" 2 1 1.5\n"2" 3 2 300\n"3" 2 3 -2\n',
    ],
)
def test_triplets(saved, content):
    matrix = read_matrix(saved(content), format="triplets")
    assert dense(matrix) == A
    assert matrix.nnz == 3


def test_diagonal_and_complex_triplets(saved):
    path = saved("1 1 4\n2 2 5\n3 3 6\n")
    assert dense(read_matrix(path, format="triplets")) == np.diag([4, 5, 6]).tolist()
    for content in ("1 1 4 5\n1 2 0 -1\n", "1 1 4+5j\n1 2 -1j\n"):
        assert dense(read_matrix(saved(content), format="triplets")) == [[4 + 5j, -1j]]


@pytest.mark.parametrize(
    ("content", "form", "message"),
    [
        ("1 1:2\n1 2:3 2:4\n", None, "line 2: a column is given twice"),
        ("1 1:2\n1 2:3 4\n", None, "line 2: expected column:value, .* not '4'"),
        ("1 1:2\n1 1:2 -2:3\n", None, "line 2: expected column:value"),
        ("1 1:2\n1 2:x\n", None, "line 2: 'x' is not a number"),
        ("1 1:2\n1 2:1e999\n", None, "line 2: '1e999' is beyond the range"),
        ("1,2 1:2\n", None, "line 1: '1,2' gives the row several labels"),
        ("1 999999999999999:2\n", None, "needs about .* of memory"),
        ("1 1:2\n", "table", "'1:2' is not a number"),
        ("", "libsvm", "holds no numbers"),
        ("1 1 2\n# note\n2 1.5 3\n", "triplets", "line 3: the column must be a whole number"),
        ("-1 1 2\n", "triplets", "line 1: the row must be"),
        ("nan 1 2\n", "triplets", "line 1: the row must be"),
        ("1 1e15 2\n", "triplets", "needs about .* of memory"),
        ("1 2\n", "triplets", "line 1: 2 numbers, but a triplet"),
        ("1 2\n", "csv", "format must be"),
    ],
)
def test_mistakes_are_named(saved, content, form, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(saved(content), format=form)


def test_a_binary_file_has_no_labels_and_takes_no_format(tmp_path):
    np.save(tmp_path / "A.npy", A)
    assert read_matrix(tmp_path / "A.npy", header=True, index=True).tolist() == A
    with pytest.raises(ValueError, match="format='triplets' is for text files"):
        read_matrix(tmp_path / "A.npy", format="triplets")


def test_a_real_feature_matrix_survives_both_formats(shared, tmp_path):
    features = read_matrix(shared / "real" / "mushrooms.mat")[:1000]
    features = features[:, : features.indices.max() + 1]
    rows = (" ".join(f"{j + 1}:{row[j]}" for j in row.nonzero()[0]) for row in features.toarray())
    (tmp_path / "A.svm").write_text("".join(f"{i % 2} {row}\n" for i, row in enumerate(rows)))
    entries = features.tocoo()
    np.savetxt(tmp_path / "A.dat", np.c_[entries.row + 1, entries.col + 1, entries.data], "%g")
    assert_array_equal(read_matrix(tmp_path / "A.svm").toarray(), features.toarray())
    triplets = read_matrix(tmp_path / "A.dat", format="triplets")
    assert_array_equal(triplets.toarray(), features.toarray())
