"""MATLAB and NumPy files, and the choice among their variables."""

import csv
import gzip
import os
import pickle
import struct
import sys
import tarfile
import warnings
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from pykacz.io import _errors, read_matrix, read_vector
from pykacz.io._read import read_system

pytestmark = pytest.mark.filterwarnings("ignore:.*spmatrix:DeprecationWarning")

A = np.array([[1.0, 0, 2], [0, 3, 0]])
B = np.array([5.0, 6])


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def save_v73(path, variables):
    """The layout of MATLAB's own files: transposed, typed by attributes, after a 512-byte head."""
    h5py = pytest.importorskip("h5py")

    def stored(values):
        if values.dtype.kind != "c":
            return values
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field in value:
                put(node, field, value[field])
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.c_[list(value.encode())]), "char"
        elif scipy.sparse.issparse(value):
            node, kind, columns = group.create_group(name), "double", value.tocsc()
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = columns.indptr.astype(np.uint64)
            if columns.nnz:
                node["ir"], node["data"] = columns.indices.astype(np.uint64), stored(columns.data)
        else:
            node, kind = group.create_dataset(name, data=stored(np.atleast_2d(value).T)), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture
def saved(tmp_path):
    def save(version, **variables):
        path = tmp_path / "data.bin"
        if version == "7.3":
            save_v73(path, variables)
            return path
        with open(path, "wb") as stream:
            if version == "npz":
                np.savez_compressed(stream, **variables)
            else:
                options = {"format": "4"} if version == "4" else {"do_compression": version == "7"}
                scipy.io.savemat(stream, variables, **options)
        return path

    return save


@pytest.mark.parametrize("version", ["4", "5", "7", "7.3"])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("values", [A, A * (1 - 2j), A[:1], 0 * A, A.astype(np.int16)])
def test_matlab_matrices(saved, version, is_sparse, values):
    stored = scipy.sparse.csc_matrix(values) if is_sparse else values
    matrix = read_matrix(saved(version, K=stored, title="text", n=np.array(3.0)))
    assert type(matrix) is (scipy.sparse.csr_array if is_sparse else np.ndarray)
    assert matrix.dtype == np.result_type(values, float)
    assert dense(matrix).tolist() == values.tolist()


@pytest.mark.parametrize("version", ["5", "7", "7.3"])
def test_suitesparse_struct(saved, version):
    problem = {"name": "x/y", "A": scipy.sparse.csc_matrix(A), "Zeros": 2 * A, "aux": {"w": 3 * A}}
    path = saved(version, Problem=problem)
    assert read_system(path)[1] is None
    with pytest.raises(ValueError, match="no right-hand side"):
        read_vector(path)
    path = saved(version, Problem={**problem, "b": B[:, None], "x": np.ones(3)})
    assert read_matrix(path).toarray().tolist() == A.tolist()
    assert read_vector(path).tolist() == read_system(path)[1].tolist() == [5, 6]
    assert read_vector(path, variable="Problem").tolist() == [5, 6]
    assert read_matrix(path, variable="Problem.aux.w").tolist() == (3 * A).tolist()


@pytest.mark.parametrize("version", ["4", "7", "7.3", "npz"])
def test_choice_of_variable(saved, version):
    path = saved(version, A=A, b=np.eye(2), x=np.ones((3, 2)))
    assert [part.tolist() for part in read_system(path)] == [A.tolist(), [[1, 0], [0, 1]]]
    assert read_vector(path).tolist() == [[1, 0], [0, 1]]

    path = saved(version, A=A, M=A.T, u=B, v=2 * B)
    with pytest.raises(ValueError, match=r"several matrices.*A \(2 x 3\), M \(3 x 2\)$"):
        read_matrix(path)
    with pytest.raises(ValueError, match=r"several vectors.* u \(.*, v \("):
        read_vector(path)
    with pytest.raises(ValueError, match=r"no numeric variable 'w'; it has A "):
        read_vector(path, variable="w")
    assert read_matrix(path, variable="M").tolist() == A.T.tolist()
    assert read_vector(path, variable="v").tolist() == [10, 12]


def test_one_equation_with_several_right_hand_sides(saved):
    assert read_system(saved("npz", A=A[:1], b=B[None]))[1].shape == (1, 2)


@pytest.mark.parametrize("kind", ["interval", "int", "uint8x", "doubledouble", "int16", "uint64"])
def test_v73_knows_a_numeric_class_by_its_whole_name(saved, kind):
    path = saved("7.3", A=A)
    with pytest.importorskip("h5py").File(path, "r+") as file:
        file["A"].attrs["MATLAB_class"] = np.bytes_(kind)
    if kind in ("int16", "uint64"):
        assert read_matrix(path).tolist() == A.tolist()
    else:
        with pytest.raises(ValueError, match="holds no numeric array"):
            read_matrix(path)


def test_v73_without_h5py_says_how_to_get_it(tmp_path, monkeypatch):
    (tmp_path / "A.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(600))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"A\.mat: .*\[hdf5\]"):
        read_matrix(tmp_path / "A.mat")


def test_files_written_by_matlab_are_read_as_scipy_reads_them():
    folder = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
    paths = [path for path in folder.glob("*.mat") if path.name.startswith(("test", "logical"))]
    if not paths:
        pytest.skip("this SciPy comes without its test files")
    compared = 0
    for path in paths:
        if "hdf5" in path.name:
            pytest.importorskip("h5py")
            np.testing.assert_allclose(read_vector(path), np.arange(9) * np.pi / 4)
            continue
        with warnings.catch_warnings(action="ignore"):
            variables = scipy.io.loadmat(path)
        for name, value in list(variables.items()):
            if type(value) is np.ndarray and value.dtype.names and value.size == 1:
                variables |= {f"{name}.{field}": value[field].item() for field in value.dtype.names}
        for name, value in variables.items():
            if name[0] != "_" and np.ndim(value) == 2 and dense(value).dtype.kind in "biufc":
                read = read_matrix(path, variable=name)
                np.testing.assert_array_equal(dense(read), dense(value), err_msg=path.name)
                compared += 1
    assert compared > 40


def test_suitesparse_files(shared):
    folder = shared / "matrices"
    for row in csv.DictReader((folder / "SOURCES.tsv").read_text().splitlines(), delimiter="\t"):
        matrix, b = read_system(folder / row["file"])
        assert [*matrix.shape, matrix.nnz] == [int(row[key]) for key in ("rows", "cols", "nnz")]
        if row["file"].endswith(".mat"):
            problem = scipy.io.loadmat(folder / row["file"])["Problem"][0, 0]
            assert (matrix != problem["A"]).nnz == 0
            expected = problem["b"][:, 0] if "b" in problem.dtype.names else None
            np.testing.assert_array_equal(b, expected)


def test_a_mat_file_with_an_unknown_number_type_is_refused(saved):
    path = saved("5", A=A)
    data = bytearray(path.read_bytes())
    data[176] = 0  # This crashes scipy.io.loadmat.
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged MATLAB file"):
        read_matrix(path)


def test_a_mat_file_that_declares_too_much_is_refused(saved):
    path = saved("5", A=A)
    data = bytearray(path.read_bytes())
    data[160:168] = struct.pack("=ii", 10**8, 10**8)
    packed = zlib.compress(data[128:])
    path.write_bytes(data[:128] + struct.pack("=II", 15, len(packed)) + packed)
    with pytest.raises(ValueError, match="80 PB of memory"):
        read_matrix(path)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("stored", "read"), [("f8", "f8"), (">f4", "f4"), ("c8", "c8"), ("i2", "f8"), ("?", "f8")]
)
def test_npy(tmp_path, order, stored, read):
    path, values = tmp_path / "A.npy", A.astype(stored, order=order)
    np.save(path, values)
    matrix, mapped = read_matrix(path), read_matrix(path, mmap=True)
    assert (type(matrix), matrix.dtype, matrix.flags.writeable) == (np.ndarray, read, True)
    assert (type(mapped), mapped.dtype, mapped.flags.writeable) == (np.memmap, stored, False)
    assert matrix.tolist() == mapped.tolist() == values.tolist()


def test_only_a_mapped_file_may_exceed_memory(tmp_path, monkeypatch):
    np.save(tmp_path / "A.npy", A)
    monkeypatch.setattr(_errors, "available_memory", lambda: 40)
    with pytest.raises(ValueError, match="48 bytes of memory, and 40 bytes is available"):
        read_matrix(tmp_path / "A.npy")
    assert read_matrix(tmp_path / "A.npy", mmap=True).tolist() == A.tolist()


def test_compressed_and_truncated_npy(tmp_path):
    path = tmp_path / "A.npy"
    np.save(path, A)
    data = path.read_bytes()
    path.write_bytes(gzip.compress(data))
    assert read_matrix(path).tolist() == A.tolist()
    with pytest.raises(ValueError, match="cannot be mapped"):
        read_matrix(path, mmap=True)
    path.write_bytes(data[:-1])
    for mmap in (False, True):
        with pytest.raises(ValueError, match="cut short"):
            read_matrix(path, mmap=mmap)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz(tmp_path, layout):
    scipy.sparse.save_npz(
        tmp_path / "A.npz", scipy.sparse.coo_matrix(A, dtype=int).asformat(layout)
    )
    matrix = read_matrix(tmp_path / "A.npz")
    assert (type(matrix), matrix.dtype) == (scipy.sparse.csr_array, np.float64)
    assert matrix.toarray().tolist() == A.tolist()


@pytest.mark.parametrize(
    "change",
    [{"indices": [0, 10**9]}, {"indices": [0, -1]}, {"indptr": [0, 99, 0]}, {"indices": [0, 0.5]}],
)
def test_sparse_npz_with_wrong_indices_is_refused(saved, change):
    parts = {"data": [1, 2], "indices": [0, 1], "indptr": [0, 1, 2], **change}
    with pytest.raises(ValueError, match="indices do not fit"):
        read_matrix(saved("npz", format="csc", shape=[2, 2], **parts))


def test_a_damaged_zip_directory_does_not_leave_b_to_pass_for_the_matrix(saved):
    path = saved("npz", b=B, A=A)
    data = bytearray(path.read_bytes())
    data[data.index(b"PK\x01\x02") + 33] = 1  # The first member's comment swallows the second.
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        read_matrix(path)


def test_pickles_are_never_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "loaded"),)

    (tmp_path / "a.pkl").write_bytes(pickle.dumps(Marker()))
    np.save(tmp_path / "a.npy", np.array([Marker()]))
    np.savez(tmp_path / "a.npz", A=np.array([Marker()]), b=B)
    for name in ("a.pkl", "a.npy", "a.npz"):
        with pytest.raises(ValueError, match=r"pickle.* never loaded"):
            read_matrix(tmp_path / name)
    assert not (tmp_path / "loaded").exists()


def test_other_things_are_refused_by_name(tmp_path):
    np.save(tmp_path / "cube.npy", np.ones((2, 3, 4)))
    np.save(tmp_path / "words.npy", ["1", "2"])
    with zipfile.ZipFile(tmp_path / "sheet.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with tarfile.open(tmp_path / "all.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "cube.npy")
    for name, cause in {
        "cube.npy": "2 x 3 x 4",
        "words.npy": "not plain numbers",
        "sheet.xlsx": "as CSV",
        "all.tar.gz": "unpack",
    }.items():
        with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
            read_matrix(tmp_path / name)
    with pytest.raises(ValueError, match=r"only \.mat and \.npz"):
        read_matrix(tmp_path / "cube.npy", variable="A")
    with pytest.raises(FileNotFoundError, match="absent"):
        read_matrix(tmp_path / "absent")
    with pytest.raises(IsADirectoryError, match=tmp_path.name):
        read_matrix(tmp_path)
    with pytest.raises(TypeError, match="path must be"):
        read_matrix(0)
