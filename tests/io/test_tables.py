"""CSV and other text tables."""

import numpy as np
import pytest

from pykacz.io import _lines, _table, read_matrix, read_vector

CLEAN = "1.5,-2,300\n4,0.25,-6e-7\n"
EXPECTED = [[1.5, -2, 300], [4, 0.25, -6e-7]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(params=[16, 2**18], ids=["small blocks", "one block"])
def saved(request, tmp_path, monkeypatch):
    monkeypatch.setattr(_lines, "BLOCK_BYTES", request.param)

    def save(content):
        path = tmp_path / "A.CSV"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        EUROPEAN,
        *(CLEAN.replace(",", new) for new in (";", "\t", " ", "   ", ", ", " , ", ",\t", "|")),
        *(EUROPEAN.replace(";", new) for new in ("\t", " ", "; ")),
        *(CLEAN.replace("\n", new) for new in ("\r", "\r\n", "\n\n \n", ",\n", "\n,,\n", "\u2028")),
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32-be")),
        *(
            head + CLEAN
            for head in ("a,b,c\n", "Run 7 of 2024\n\nx1,x2,x3\n", "2024 results,,\n", "# 1,2,3\n")
        ),
        ("Größe;b;c\r\n" + EUROPEAN).encode("cp1252"),
        ("行列,甲,乙\n" + CLEAN).encode("utf-16"),
        "sep=;\n" + EUROPEAN,
        "Exported 2024-01-02 10:11\n" + CLEAN.replace(",", " "),
        '"a, m","b","c"\n"1,5","-2","300"\n"4","0,25","-6e-7"\n',
        ",,,\n,1.5,-2,300\n,4,0.25,-6e-7\n",
        "  1.5  -2  3.0D+02 # first\n% second\n  4  .25  -6d-7\n",
        CLEAN.replace("-2", "\u22122\u00a0"),
    ],
    ids=lambda content: "",
)
def test_spellings_give_the_same_table(saved, content):
    table = read_matrix(saved(content))
    assert (type(table), table.dtype) == (np.ndarray, np.float64)
    assert table.tolist() == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,,6\n", "line 2: column 2 is empty"),
        ("1,,3\n4,5,6\n", "line 1: column 2 is empty"),
        (",2,3\n4,5,6\n", "line 1: column 1 is empty"),
        ("1,2,3\n,5,6\n", "line 2: column 1 is empty"),
        ("1,2,\n4,5,6\n", "line 1: column 3 is empty"),
        ("a,b,c\n1,2,\n4,5,\n", "line 2: column 3 is empty"),
        ("1\t\t3\n4\t5\t\n", "line 1: column 2 is empty"),
        ('1\n""\n3\n', "line 2: column 1 is empty"),
        ("1 2 3\r\n\r\n4 5\r\n", "line 3: 2 values, but line 1 has 3"),
        ("1,2,x\n4,5,6\n", "line 1: 'x' is not a number"),
        ("x 2\n4 5\n", "line 1: 'x' is not a number"),
        ("1.2.3\n4\n", "line 1: '1.2.3' is not a number"),
        ("about 1.5\n4\n", "line 1: 'about' is not a number"),
        ("NA\n4\n", "line 1: 'NA' is not a number"),
        ("1,2\n#N/A,4\n", "line 2: '#N/A' is not a number"),
        ("#DIV/0!\n4\n", "line 1: '#DIV/0!' is not a number"),
        ("1\n50%\n", "line 2: '50%' is not a number"),
        ("1j\n(2)\n", r"line 2: '\(2\)' is not a number"),
        ("1\n2\ntotal\n", "line 3: 'total' is not a number"),
        ("1\n1e999\n", "line 2: '1e999' is beyond the range"),
        ("1.234,5;2\n", "line 1: '1.234,5' is not a number; .* thousands"),
        ("1\u00a0234\n5\u00a0678\n", "line 1: .* thousands"),
        ("0,5;2\n1.234;3\n", "line 2: '1.234' has a point, but '0,5' on line 1 has a comma"),
        ("1.234;2\n3;45.678\n", "line 1: the point in '1.234' may mark decimals or thousands"),
        ('"1,234",2\n', "line 1: the comma in '1,234' may mark"),
        ("1,5\n2,05\n", "line 1: '1,5' may be two numbers or one with a decimal comma"),
        ("1\n2,5\n", "line 2: 2 values, but line 1 has 1; .*'sep=;'"),
        ("0,1\n1.5,2.0\n", "line 1: '0,1' may be data or the numbers of the columns"),
        (",a,b\n0,1.5,2.0\n1,3,\n", "line 3: column 3 is empty"),
        ("n,a\nnorth,\nsouth,2\neast,3\n", "line 2: column 2 is empty"),
        ("n,a,b\nnorth,1,2\nsouth,,3\n", "line 3: column 2 is empty"),
        ("n,a,b\nnorth,1,x\nsouth,2,3\neast,4,5\n", "line 2: 'x' is not a number"),
        ("n,a\n#1,5\nsouth,2\neast,3\n", "line 2: '#1,5' may be a comment or a row"),
        ("n,a\nsouth,2\n%up,5\neast,3\n", "line 3: '%up,5' may be a comment or a row"),
        ("sex,a\nmale,1\nmale,2\n", "line 2: 'male' is not a number; pass index=True"),
        ("EUR 1.5,2\nEUR 2.5,3\n", "line 1: 'EUR 1.5' is not a number"),
        ("1.5kg,2\n2.5kg,3\n", "line 1: '1.5kg' is not a number"),
        ("1kg,2kg\n3kg,4kg\n5,6\n", "line 2: .* is not a number"),
        ("a 1,5\nb 2,5\n", "line 1: the comma in 'a 1,5' may end a label or mark decimals"),
        ("land,2019,2020\nFrance,1,2\nSpain,3,4\n", "line 1: .*header=True"),
        ('"V1" "V2"\n1.5 5 6\n', "line 1: 2 names for 3 columns.*index=True"),
        ("1.5\n2.5\n\n4.5\n", "line 3: the value is missing"),
        ("b\r\n1\r\n \r\n\r\n4\r\n", "line 3: the value is missing"),
        ("1,5;\n;\n2,5;\n3;\n", "line 2: the value is missing"),
        ("", "holds no numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary data"),
        ("# Created by Octave 9\n# name: A\n# type: sparse matrix\n1 1 5\n", "save -v7"),
    ],
)
def test_doubts_and_mistakes_are_named(saved, content, message):
    with pytest.raises(ValueError, match=rf"A\.CSV: .*{message}"):
        read_matrix(saved(content))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("7", [7]),
        ("1.0,2.0,3.0,4.0\n,\n", [1, 2, 3, 4]),
        ("b\n1\n2\n", [1, 2]),
        ("9,8\n", [9, 8]),
        ("\n9\n8\n\n\n", [9, 8]),
        ("b\r\r\n9\r\r\n8\r\r\n", [9, 8]),
        ("9\n\n# second part\n8\n7\n", [9, 8, 7]),
        ("0\n1.5\n", [0, 1.5]),
        ("1,5;\n2,5;\n", [1.5, 2.5]),
        ("sep=;\n1,5\n2\n", [1.5, 2]),
        ("sep=,\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("b1,b2\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("1,5\n2,-5\n", [[1, 5], [2, -5]]),
        ("1.234;0.567\n", [1.234, 0.567]),
        ("1,234;5\n", [1.234, 5]),
        ("-Inf\n1\n", [-np.inf, 1]),
        (" (1e+00+-2e+00j)\n3\n", [1 - 2j, 3]),
        ("1 + 2i,-3i,1e+2j\n", [1 + 2j, -3j, 100j]),
    ],
)
def test_vectors(saved, content, expected):
    assert read_vector(saved(content)).tolist() == expected


@pytest.mark.parametrize(
    ("content", "line", "expected"),
    [
        ("1\n\n3\n\n5\n", 2, [1, 3, 5]),
        ("b\n\n3\n5\n", 2, [3, 5]),
        ("7,-2\n7,-4\n,\n5,-6\n", 3, [[7, -2], [7, -4], [5, -6]]),
        ("7\t2\n\t\n5\t6\n", 2, [[7, 2], [5, 6]]),
    ],
)
def test_empty_rows_that_may_be_missing_values_are_named(saved, content, line, expected):
    with pytest.warns(UserWarning, match=rf"A\.CSV: line {line} is .*skipped"):
        assert read_vector(saved(content)).tolist() == expected


def test_whole_pairs_are_a_matrix_but_a_doubtful_vector(saved):
    path = saved("1,5\n2,5\n")
    assert read_matrix(path).tolist() == [[1, 5], [2, 5]]
    with pytest.raises(ValueError, match=r"line 1: '1,5' may be two numbers or one"):
        read_vector(path)


@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";"])
@pytest.mark.parametrize("unit", [0, 1j])
def test_what_numpy_writes_is_read_exactly_and_the_fast_way(tmp_path, monkeypatch, delimiter, unit):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 3000, 5))
    A = real + unit * imaginary
    np.savetxt(tmp_path / "A.txt.gz", A, delimiter=delimiter, header="title")
    monkeypatch.delattr(_table, "_parse_line")
    np.testing.assert_array_equal(read_matrix(tmp_path / "A.txt.gz"), A)
