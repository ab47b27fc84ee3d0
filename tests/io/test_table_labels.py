"""The labels of rows and columns, as pandas and R write them."""

import csv
import itertools
import random
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pykacz.io import _lines, _table, read_matrix, read_vector

pd = pytest.importorskip("pandas")

FLOATS = np.array([[0.125, -2, 1e-20], [1.5, 0.25, 3], [-7.75, 1e5, 0.5], [2.5, 4.25, -1]])
INTEGERS = np.array([[3, 2, 4], [3, 8, 5], [-1, 1, 9], [0, 1, 2]])
DIALECTS = [
    *({"sep": sep} for sep in ",;\t |"),
    *({"sep": sep, "decimal": ","} for sep in ";\t"),
    {"quoting": csv.QUOTE_NONNUMERIC},
    {"quoting": csv.QUOTE_ALL, "encoding": "utf-8-sig", "lineterminator": "\r\n"},
]
INDEXES = [
    None,
    [12, 5, 7, 2],
    ["north", "New York", "NA", "a, b"],
    pd.Index(list("wxyz"), name="id"),
    pd.date_range("2024-01-01", periods=4, freq="h", tz="UTC"),
    pd.period_range("2019Q1", periods=4, freq="Q"),
]
COLUMNS = [None, ["a", "len (cm)", "b, c"], ["400nm", "500nm", "600nm"], [2019, 2020, 2021]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "A.csv"


def frames():
    for values, width, index, columns in itertools.product(
        (FLOATS, INTEGERS), (1, 3), INDEXES, COLUMNS
    ):
        yield pd.DataFrame(values[:, :width], index, columns and columns[:width])


def outcome(path, **options):
    """The matrix or None, and what was said about it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            matrix = read_matrix(path, **options)
        except ValueError as error:
            return None, str(error)
    return matrix, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("dialect", DIALECTS, ids=str)
def test_a_plain_to_csv_is_read_without_a_word(path, dialect):
    for frame in frames():
        if frame.index.name and frame.columns.dtype == int:
            continue  # A line like id,0,1,2 could be a row.
        frame.to_csv(path, **dialect)
        assert_array_equal(read_matrix(path), frame.to_numpy(), path.read_text())
        assert_array_equal(read_matrix(path, header=True, index=True), frame.to_numpy())


@pytest.mark.parametrize("dialect", DIALECTS, ids=str)
@pytest.mark.parametrize("values", [FLOATS, INTEGERS, FLOATS[:, 0], FLOATS * (1 + 2j)], ids="fisc")
def test_numbered_rows_and_columns_are_never_misread_in_silence(path, dialect, values):
    if "decimal" in dialect and (values.ndim == 1 or values.dtype == complex):
        dialect = {"sep": dialect["sep"]}
    for header, index in itertools.product((True, False), repeat=2):
        table = pd.Series(values) if values.ndim == 1 else pd.DataFrame(values)
        table.to_csv(path, header=header, index=index, **dialect)
        assert_array_equal(read_vector(path, header=header, index=index), values)
        matrix, said = outcome(path)
        if matrix is None or not np.array_equal(matrix.squeeze(), values):
            assert f"{'header' if header else 'index'}=True" in said, path.read_text()
        else:
            assert not said


# What R 4.2 writes for m <- matrix(c(1.5, -2, 3, 4, 0.25, 6), 3), and for its first column v.
R_EXPORTS = {
    "write.table(m)": '"V1" "V2"\n"1" 1.5 4\n"2" -2 0.25\n"3" 3 6\n',
    "write.table(m, quote=FALSE)": "V1 V2\n1 1.5 4\n2 -2 0.25\n3 3 6\n",
    "write.table(m, col.names=FALSE)": '"1" 1.5 4\n"2" -2 0.25\n"3" 3 6\n',
    "write.table(m, col.names=NA)": '"" "V1" "V2"\n"1" 1.5 4\n"2" -2 0.25\n"3" 3 6\n',
    "write.table(m, dec=',')": '"V1" "V2"\n"1" 1,5 4\n"2" -2 0,25\n"3" 3 6\n',
    "named, with tabs": "a\tb\n1\t1.5\t4\n2\t-2\t0.25\n3\t3\t6\n",
    "named, with spaces": '"a b" "c"\n"Mazda RX4" 1.5 4\n"Fiat # 1" -2 0.25\n"Valiant" 3 6\n',
    "a subset of the rows": '"a","b"\n"2",1.5,4\n"7",-2,0.25\n"9",3,6\n',
    "years for names": '"2019","2020"\n1.5,4\n-2,0.25\n3,6\n',
    "write.csv(m)": '"","V1","V2"\n"1",1.5,4\n"2",-2,0.25\n"3",3,6\n',
    "write.csv2(m)": '"";"V1";"V2"\n"1";1,5;4\n"2";-2;0,25\n"3";3;6\n',
    "write.table(v)": '"x"\n"1" 1.5\n"2" -2\n"3" 3\n',
    "write.table(v, quote=FALSE)": "x\n1 1.5\n2 -2\n3 3\n",
    "write.csv(v)": '"","x"\n"1",1.5\n"2",-2\n"3",3\n',
    "write.csv2(v, row.names=FALSE)": '"x"\n1,5\n-2\n3\n',
}


@pytest.mark.parametrize("call", R_EXPORTS)
@pytest.mark.parametrize("block_bytes", [8, 2**18])
def test_what_r_writes(path, monkeypatch, call, block_bytes):
    monkeypatch.setattr(_lines, "BLOCK_BYTES", block_bytes)
    path.write_text(R_EXPORTS[call])
    expected = [1.5, -2, 3] if "(v" in call else [[1.5, 4], [-2, 0.25], [3, 6]]
    assert read_vector(path).tolist() == expected


@pytest.mark.parametrize(
    "write",
    [
        lambda frame, path: frame.set_axis([list("aabb"), [1, 2, 1, 2]]).to_csv(path),
        lambda frame, path: frame.set_axis([list("aab"), [0, 1, 0]], axis=1).to_csv(path),
        lambda frame, path: frame.set_axis([0, 1, "target"], axis=1).to_csv(path, index=False),
        lambda frame, path: frame.set_axis(["25%", "50%", "75%"], axis=1).to_csv(path, index=False),
        lambda frame, path: frame.set_axis(list("wxyz")).to_csv(path, header=False),
        lambda frame, path: frame.set_axis([0, 0.5, 1, 1.5]).to_csv(path),
        lambda frame, path: frame.add_prefix("x").to_csv(path, index_label=False),
        lambda frame, path: frame.to_string(path, float_format=str),
        lambda frame, path: path.write_text("Run 7\n\n" + frame.set_axis(list("wxyz")).to_csv()),
    ],
)
def test_other_tables_of_pandas(path, write):
    write(pd.DataFrame(FLOATS), path)
    assert_array_equal(read_matrix(path), FLOATS)


@pytest.mark.parametrize(
    ("content", "keyword"),
    [
        ("0,1,2\n1,2.5,3.5\n1,4.5,5.5\n", "header"),
        ("0 1 2\n1.5 2.5 3.5\n", "header"),
        ("0\n1.5\n2.5\n", "header"),
        ("2019;2020;2021\n5;7;9\n", "header"),
        ("400\t500\n1.5\t2.5\n3.5\t4.5\n", "header"),
        ("0,5,6\n1,7,8\n2,9,9\n", "index"),
        ("1 5.5\n2 7\n3 9\n", "index"),
        ("id,a\n0,5.5\n1,7\n2,9\n", "index"),
        ("2,5.5\n0,7.5\n1,9.5\n", "index"),
        ("a\tb\n0.5\t5\t6\n1.5\t7\t8\n", "index"),
        ("Results of run\n1 5 6 7\n2 7 8 9\n3 9 9 9\n", "index"),
    ],
)
def test_what_may_be_data_is_kept_with_a_warning(path, content, keyword):
    path.write_text(content)
    lines = content.translate(str.maketrans(",;", "  ")).splitlines()
    everything = np.loadtxt([line for line in lines if line[0].isdigit()], ndmin=2)
    with pytest.warns(UserWarning, match=rf"A\.csv: .*{keyword}=True.*{keyword}=False") as caught:
        assert_array_equal(read_matrix(path), everything)
    assert [warning.filename for warning in caught] == [__file__]
    assert_array_equal(read_matrix(path, **{keyword: False}), everything)
    rest = everything[1:] if keyword == "header" else everything[:, 1:]
    assert_array_equal(read_matrix(path, **{keyword: True}), rest)


def test_a_wide_table_with_one_name_at_its_end(path):
    values = np.random.default_rng(0).normal(size=(3, 301))
    for index in (True, False):
        pd.DataFrame(values, list("abc"), [*range(300), "y"]).to_csv(path, index=index)
        assert_array_equal(read_matrix(path), values)


def test_the_margin_of_a_pivot_table_is_named(path):
    frame = pd.DataFrame({"key": list("aab"), "value": [1, 2, 4]})
    frame.pivot_table("value", "key", aggfunc="sum", margins=True).to_csv(path)
    with pytest.warns(UserWarning, match="line 4 is read as data, but it may hold totals"):
        assert read_vector(path).tolist() == [3, 4, 7]


@pytest.mark.parametrize(
    ("values", "form"),
    [
        (np.arange(1, 10).reshape(3, 3), "%d"),
        (np.arange(12).reshape(4, 3), "%.1f"),
        (np.vander(np.arange(5))[:, 3:], "%.18e"),
        (np.arange(3)[None], "%d"),
        (np.array([[0], [1.5], [2]]), "%g"),
        (np.c_[np.arange(100) % 50, np.ones(100)] + [1, 0], "%d"),
    ],
)
def test_ordinary_tables_raise_no_doubt(path, values, form):
    np.savetxt(path, values, form, " ")
    assert_array_equal(read_matrix(path), values)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0.5,0.7\n1,2\n3,4\n", {"header": True}),
        ("a,7\n1,2\n3,4\n", {"header": True}),
        ("# note\nlength in m, width\n1,2\n3,4\n", {"header": True}),
        ("Title\nk,0.5,0.7\n9,1,2\n9,3,4\n", {"header": True, "index": True}),
        ("male,1,2\nmale,3,4\n", {"index": True}),
        ("0,1\n1,2\n3,4\n", {"header": np.True_, "index": False}),
        (",a\n1,2\n3,4\n", {"index": False}),
    ],
)
def test_the_keywords_overrule_the_file(path, content, options):
    path.write_text(content)
    assert read_matrix(path, **options).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "options", "error", "message"),
    [
        ("a,b\n1,2\n", {"header": False}, ValueError, "line 1: 'a,b' is not a row of numbers"),
        ("a,1\nb,2\n", {"index": False}, ValueError, "line 1: 'a' is not a number"),
        ("1,2\n", {"header": True}, ValueError, "no rows below the header"),
        ("1\n2\n", {"index": True}, ValueError, "no numbers beside"),
        ("1\n2\n", {"header": 0}, TypeError, "header must be"),
        ("1\n2\n", {"index": "id"}, TypeError, "index must be"),
    ],
)
@pytest.mark.parametrize("read", [read_matrix, read_vector])
def test_keywords_that_do_not_fit(path, read, content, options, error, message):
    path.write_text(content)
    with pytest.raises(error, match=message):
        read(path, **options)


@pytest.mark.parametrize("dialect", DIALECTS[:-1], ids=str)
def test_labels_do_not_close_the_fast_way(path, monkeypatch, dialect):
    values = np.random.default_rng(0).normal(size=(500, 3))
    pd.DataFrame(values, [f"row {i}/500" for i in range(500)]).to_csv(path, **dialect)
    monkeypatch.delattr(_table, "_parse_line")
    assert_array_equal(read_matrix(path), values)


def test_fast_and_slow_parsers_agree_on_damaged_labels(path, monkeypatch):
    rng = random.Random(0)
    for _ in range(300):
        letters = list(rng.choice(list(R_EXPORTS.values())))
        for _ in range(rng.choice([1, 2])):
            letters[rng.randrange(len(letters))] = rng.choice(["", *'01 \n\t\f,;."\\#%/x\xa0'])
        path.write_text("".join(letters), encoding="utf-8")
        monkeypatch.setattr(_lines, "BLOCK_BYTES", rng.choice([5, 2**18]))
        fast = outcome(path)
        with monkeypatch.context() as slow:
            slow.setattr(_table, "_parse_plain", lambda *arguments: None)
            assert repr(outcome(path)) == repr(fast), "".join(letters)


def test_the_shared_exports(shared):
    folder = shared / "exports"
    A = np.loadtxt(folder / "names_with_digits.csv", delimiter=",", skiprows=1)
    b = np.loadtxt(folder / "pandas_series_header.csv", skiprows=1)
    for name in ("names_with_digits.csv", "r_row_names.tsv"):
        assert_array_equal(read_matrix(folder / name), A)
    assert_array_equal(read_matrix(folder / "pandas_header_spaces.txt", header=True), A)
    assert_array_equal(read_matrix(folder / "pandas_index_no_header.csv", index=True), A)
    assert_array_equal(read_vector(folder / "r_vector.txt"), b)
    assert read_matrix(folder / "row_labels.csv").shape == (4, 3)
