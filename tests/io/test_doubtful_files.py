"""Files that are easily misread, and files that are large in one way."""

import bz2
import gzip
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from pykacz.io import _errors, _read, read_matrix, read_vector


@pytest.mark.parametrize(
    ("name", "labels"),
    [("id", (101, 102, 107)), ("date", (20260101, 20260101, 20260102)), ("UserID", (7, 3, 5))],
)
def test_a_column_headed_like_labels_warns(tmp_path, name, labels):
    path = tmp_path / "A.csv"
    path.write_text(f"{name},a,b\n" + "".join(f"{label},1.5,2\n" for label in labels))
    with pytest.warns(UserWarning, match="first column.*index=True"):
        assert_array_equal(read_matrix(path)[:, 0], labels)
    assert read_matrix(path, index=True).shape == (3, 2)
    assert read_matrix(path, index=False).shape == (3, 3)
    path.write_text(path.read_text().replace(name, "acid"))
    assert read_matrix(path).shape == (3, 3)


@pytest.mark.parametrize("header", ["", "dose,a,b\n", ",a,b\n"])
def test_quantities_label_rows(tmp_path, header):
    (tmp_path / "A.csv").write_text(header + "0.5 mg,1.5,2\n10 mg,3,4\n20 mg,5,6\n")
    assert_array_equal(read_matrix(tmp_path / "A.csv"), [[1.5, 2], [3, 4], [5, 6]])


@pytest.mark.parametrize("save", [lambda path, **arrays: scipy.io.savemat(path, arrays), np.savez])
@pytest.mark.parametrize("columns", [(), (2,)])
def test_X_and_y_are_a_system(tmp_path, save, columns):
    rng = np.random.default_rng(0)
    X, y = rng.random((5, 3)), rng.random((5, *columns))
    with (tmp_path / "fit").open("wb") as file:
        save(file, X=X, y=y, weights=np.ones(5))
    for found, expected in zip(_read.read_system(tmp_path / "fit"), (X, y), strict=True):
        assert_array_equal(found, expected)
    assert_array_equal(read_vector(tmp_path / "fit"), y)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress])
def test_text_beyond_the_memory_is_refused_unparsed(tmp_path, monkeypatch, compress):
    (tmp_path / "A").write_bytes(compress(b"1.5,0,0,0\n" * 120_000) * 4)
    assert read_matrix(tmp_path / "A").shape == (480_000, 4)
    monkeypatch.setattr(_errors, "available_memory", lambda: 2 * 10**7)
    monkeypatch.setattr(_read, "read_table", None)
    with pytest.raises(ValueError, match="the text that it expands to needs about"):
        read_matrix(tmp_path / "A")


def test_a_very_wide_table(tmp_path):
    A = np.random.default_rng(0).integers(1, 9, (3, 100_000)) + 0.5
    names = ",".join(f"c{j}" for j in range(100_000))
    np.savetxt(tmp_path / "A.csv", A, "%g", ",", header=names, comments="")
    assert_array_equal(read_matrix(tmp_path / "A.csv"), A)


def test_reading_after_the_main_thread_has_ended(tmp_path):
    """It also runs without the matrix classes, which SciPy means to retire."""
    scipy.io.mmwrite(tmp_path / "A.mtx", np.diag([2.0, 5]))
    program = """if True:
        import atexit, threading, scipy.io, scipy.sparse
        del scipy.sparse.csr_matrix, scipy.sparse.csc_matrix
        import pykacz.io
        def read():
            print(pykacz.io.read_matrix("A.mtx").sum(), flush=True)
        atexit.register(read)
        threading.Thread(target=lambda: (threading.main_thread().join(), read())).start()
    """
    ended = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, timeout=60
    )
    assert ended.stdout.split() == ["7.0", "7.0"], ended.stderr
