"""Matrix Market files."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from pykacz.io import _lines, _matrix_market, read_matrix, read_vector

pytestmark = pytest.mark.filterwarnings("ignore:.*spmatrix:DeprecationWarning")

CLEAN = "%%MatrixMarket matrix coordinate real general\n% note\n2 3 3\n1 1 150\n2 3 -.25\n1 2 4\n"
EXPECTED = [[150, 4, 0], [0, 0, -0.25]]


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "A.MTX"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(params=[7, 2**18], ids=["small blocks", "one block"])
def _blocks(request, monkeypatch):
    monkeypatch.setattr(_lines, "BLOCK_BYTES", request.param)


@pytest.mark.usefixtures("_blocks")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.upper(),
        CLEAN + "\x1a",
        "\n" + CLEAN.replace("\n", " \n\n\t"),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n")),
        *(CLEAN.replace("150", new) for new in ("1.5D+02", "1.5d2", "+150.", "1.5Q2", "150 % x")),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("real", "integer"),
        CLEAN.replace("1 2 4", "% between\n1.0 2.0e+00 4"),
        CLEAN.replace("1 2 4", "1.0 2.0e+00 4"),
        CLEAN.replace("2 3 3", "2 3 4").replace("1 2 4", "1 2 1\n1 2 3"),
        CLEAN.replace("note", "Größe").encode("cp1252"),
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(module.compress(CLEAN.encode()) for module in (bz2, lzma)),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
    ids=lambda content: "",
)
def test_spellings_give_the_same_matrix(saved, content):
    matrix = read_matrix(saved(content))
    assert type(matrix) is scipy.sparse.csr_array
    assert matrix.has_canonical_format
    assert (matrix.dtype, matrix.indices.dtype) == (np.float64, np.int32)
    assert matrix.toarray().tolist() == EXPECTED


@pytest.mark.usefixtures("_blocks")
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        *(
            ("-.25", word, "line 5: .* is not a number")
            for word in (
                "1,5",
                "1.5.2",
                "1e",
                "1e+",
                "1-5",
                ".",
                "-",
                "0x10",
                "1_0",
                "2kg",
                "1e2.5",
            )
        ),
        ("-.25", "1e400", "line 5: '1e400' is beyond the range"),
        ("-.25", "1\0", "line 5: binary data"),
        ("-.25", "1 2", "line 5: 4 numbers, but the banner calls for 3"),
        ("-.25", "", "line 5: 2 numbers"),
        ("2 3 -", "0 3 -", "line 5: row '0' is not an index from 1 to 2"),
        ("2 3 -", "2 4 -", "line 5: column '4'"),
        ("2 3 -", "2 2.5 -", "line 5: column '2.5'"),
        ("2 3 -", "4294967297 3 -", "line 5: row"),
        ("2 3 -", "9" * 30 + " 3 -", "line 5: row"),
        ("2 3 3", "2 3 2", "line 6: more entries than the 2 that line 3"),
        ("2 3 3", "2 3 4", "ends after 3 of the 4 entries"),
        ("2 3 3", "2 -3 3", "line 3: expected the size"),
        ("2 3 3", f"{10**15} 3 3", "needs about 8 PB of memory, and .* is available"),
        ("2 3 3", f"2 3 {10**30}", "memory"),
        ("coordinate real general\n% note\n2 3 3", f"array real general\n{10**8} {10**8}", "80 PB"),
        ("general", "symmetric", "must be square"),
        ("general\n% note\n2 3 3", "symmetric\n3 3 4\n2 1 4", r"both \(1, 2\) and \(2, 1\)"),
        ("real", "quaternion", "line 1: 'quaternion'"),
        ("%%MatrixMarket", "%", "no banner"),
    ],
)
def test_mistakes_are_named(saved, old, new, message):
    with pytest.raises(ValueError, match=rf"A\.MTX: .*{message}"):
        read_matrix(saved(CLEAN.replace(old, new)))


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("unit", [0, 1j])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_reads_what_scipy_writes(tmp_path, monkeypatch, is_sparse, unit, symmetry):
    monkeypatch.delattr(_matrix_market, "_read_block_by_block")  # Clean files go the fast way.
    real, imaginary = np.random.default_rng(0).integers(-9, 9, (2, 5, 5)) / 8
    A = real + unit * imaginary
    A = A + {"general": 0, "symmetric": A.T, "skew-symmetric": -A.T}.get(symmetry, A.conj().T)
    path = tmp_path / "A.mtx"
    scipy.io.mmwrite(path, scipy.sparse.coo_matrix(A) if is_sparse else A, symmetry=symmetry)
    matrix = read_matrix(path)
    assert type(matrix) is (scipy.sparse.csr_array if is_sparse else np.ndarray)
    np.testing.assert_array_equal(dense(matrix), A)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("vector array real general\n3\n1\n2D0\n-inf", [1, 2, -np.inf]),
        ("vector coordinate complex general\n3 3\n3 1 2\n1 5 0\n3 1 0", [5, 0, 2 + 2j]),
        ("vector coordinate pattern general\n2 1\n2", [0, 1]),
        ("matrix coordinate pattern general\n1 3 1\n1 2", [0, 1, 0]),
        ("matrix coordinate real general\n2 1 0", [0, 0]),
        ("matrix array real general\n0 1", []),
        ("matrix array integer general\n2 2\n1\n2\n3\n4", [[1, 3], [2, 4]]),
        (
            "matrix coordinate real symmetric\n3 3 2\n1 2 5\n3 1 7",
            [[0, 5, 7], [5, 0, 0], [7, 0, 0]],
        ),
    ],
)
def test_vectors(saved, text, expected):
    assert read_vector(saved("%%MatrixMarket " + text)).tolist() == expected


def test_a_vector_too_large_to_be_dense_is_refused(saved):
    path = saved("%%MatrixMarket matrix coordinate real general\n3000000 3000000 0\n")
    with pytest.raises(ValueError, match="72 TB"):
        read_vector(path)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_truncated_download_is_refused(saved, module):
    with pytest.raises(ValueError, match=r"A\.MTX: damaged or cut short"):
        read_matrix(saved(module.compress(CLEAN.encode())[:-9]))


@pytest.mark.parametrize("last", ["9 9 1.5", "9 9 1.5 % note", "9 9 1.5x", "9 10 1.5"])
def test_the_last_line_of_a_large_file_counts(saved, last):
    count = 600_000  # enough for several of SciPy's threads
    path = saved(
        f"%%MatrixMarket matrix coordinate real general\n9 9 {count + 1}\n"
        + count * "1 2 0.25\n"
        + last
    )
    if last in ("9 9 1.5x", "9 10 1.5"):
        with pytest.raises(ValueError, match=f"line {count + 3}: "):
            read_matrix(path)
    else:
        assert read_matrix(path).data.tolist() == [count / 4, 1.5]


def test_fast_matrix_market_files(shared):
    vectors = {"array": [101, 202, 0, 404], "complex": [101, 202 + 1j, 0, 404]}
    paths = [*(shared / "matrix-market").rglob("*.mtx*"), *(shared / "matrices").glob("*.mtx")]
    assert len(paths) > 70
    for path in paths:
        if path.parent.name == "long_double":
            with pytest.raises(ValueError, match="line 4: '1E310' is beyond the range"):
                read_matrix(path)
            continue
        if path.name.startswith("vector"):
            expected = np.c_[vectors["complex" if "complex" in path.name else "array"]]
        elif path.name == "windows_newlines.mtx":
            expected = np.eye(3)
        else:
            twin = path.with_name(f"{path.stem}_general.mtx")
            expected = dense(scipy.io.mmread(twin if twin.exists() else path))
        np.testing.assert_array_equal(dense(read_matrix(path)), expected, err_msg=path.name)
