"""Writing vectors."""

import errno
import os

import numpy as np
import pytest
import scipy.io

from pykacz.io import read_vector, write_vector
from pykacz.io._write import check_output_path

EXTENSIONS = [".mtx", ".npy", ".CSV"]
AWKWARD = np.array([0, 1, -0.0, 1 / 3, 5e-324, np.finfo(float).max, 1e22, -np.inf, np.nan, 1.234])
AWKWARD_COMPLEX = np.stack([AWKWARD, AWKWARD[::-1]], axis=1).view(complex)[:, 0]


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize(
    "x",
    [
        AWKWARD,
        AWKWARD[:7],
        AWKWARD[::-1],
        AWKWARD.reshape(5, 2),
        AWKWARD_COMPLEX,
        AWKWARD_COMPLEX[3:7],
        AWKWARD_COMPLEX.reshape(2, 5).T,
        np.array([[0, 1], [2, 5]]),
        np.array([0.1, 1e-40], ">f4"),
        np.array([2.5]),
        np.random.default_rng(0).normal(size=(25_000, 3)),
    ],
)
def test_round_trip_is_exact(tmp_path, extension, x):
    path = tmp_path / f"x{extension}"
    write_vector(path, x)
    read = read_vector(path)
    assert (read.shape, np.iscomplexobj(read)) == (x.shape, np.iscomplexobj(x))
    for part in (np.real, np.imag):
        np.testing.assert_array_equal(part(read), part(x))
    assert os.listdir(tmp_path) == [path.name]


@pytest.mark.filterwarnings("ignore:.*spmatrix:DeprecationWarning")
@pytest.mark.parametrize("factor", [1, 1 - 2j])
def test_numpy_and_scipy_read_the_files(tmp_path, factor):
    x = factor * np.random.default_rng(0).normal(size=(4, 3))
    readers = [scipy.io.mmread, np.load, lambda path: np.loadtxt(path, x.dtype, delimiter=",")]
    for extension, read in zip(EXTENSIONS, readers, strict=True):
        write_vector(tmp_path / f"x{extension}", x)
        np.testing.assert_array_equal(read(tmp_path / f"x{extension}"), x)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, error):
    def fail(descriptor):
        raise error

    path = tmp_path / "x.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error)):
        write_vector(path, [1, 2])
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["x.csv"]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_replacing_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "x.csv", tmp_path / "link.csv"
    target.touch()
    target.chmod(0o640)
    link.symlink_to(target)
    write_vector(link, [1, 2])
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("1.0\n2.0\n", 0o640)


@pytest.mark.parametrize(
    "x", [3.0, np.ones((2, 2, 2)), ["a"], [[1], [2, 3]], None, np.ma.masked_equal([1, 2], 2), []]
)
def test_bad_x_is_refused(tmp_path, x):
    with pytest.raises(ValueError, match=r"x\.csv: .*\bx\b"):
        write_vector(tmp_path / "x.csv", x)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("attempt", [check_output_path, lambda path: write_vector(path, [1])])
def test_bad_paths_are_refused(tmp_path, attempt):
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(ValueError, match=r"x\.txt: .*\.mtx, \.npy or \.csv"):
        attempt(tmp_path / "x.txt")
    with pytest.raises(FileNotFoundError, match=r"No such folder.*x\.csv"):
        attempt(tmp_path / "absent" / "x.csv")
    with pytest.raises(IsADirectoryError, match=r"folder\.csv"):
        attempt(tmp_path / "folder.csv")
    with pytest.raises(OSError, match="xxx"):
        attempt(tmp_path / ("x" * 300 + ".csv"))


def test_checking_a_path_changes_nothing(tmp_path):
    (tmp_path / "old.csv").write_text("old")
    check_output_path(tmp_path / "old.csv")
    check_output_path(tmp_path / "new.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
