"""Fitting one column of a table to the others."""

from pathlib import Path

import numpy as np
import pytest
from cli_support import run, system  # noqa: F401
from numpy.testing import assert_allclose

from pykacz.io import _lines, read_matrix

pd = pytest.importorskip("pandas")

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(rng.normal(size=(40, 4)).round(5), columns=["age", "y", "dose mg", "w"])
OTHERS = ["age", "dose mg", "w"]
WRITERS = {
    "plain": lambda frame: frame.to_csv("t", index=False),
    "index": lambda frame: frame.to_csv("t"),
    "labels": lambda frame: frame.rename(index="p{}".format).rename_axis("who").to_csv("t"),
    "german": lambda frame: frame.to_csv("t", sep=";", decimal=",", index=False),
    "tabs": lambda frame: frame.to_csv("t", sep="\t", encoding="utf-16", index=False),
    "R": lambda frame: frame.to_csv("t", sep=" ", index_label=False, quoting=2),
    "title": lambda frame: Path("t").write_text("Fit of y\n\n" + frame.to_csv(index=False)),
    "parquet": lambda frame: frame.set_axis(frame.index[::-1].tolist()).to_parquet("t", index=True),
}


def write(writer, frame):
    if writer == "parquet":
        # Recent versions of pyarrow install beside NumPy 1, but then refuse to be imported.
        pytest.importorskip("pyarrow", exc_type=ImportError)
    WRITERS[writer](frame)


def assert_fits(outcome, names):
    assert (outcome.code, outcome.err) == (0, "")
    assert outcome.json()["columns"] == names
    expected = np.linalg.lstsq(FRAME.assign(intercept=1)[names], FRAME["y"], rcond=None)[0]
    assert_allclose(outcome.json()["coefficients"], expected, rtol=1e-9)


@pytest.mark.parametrize("writer", WRITERS)
def test_forms_of_a_table(run, writer, monkeypatch):  # noqa: F811
    monkeypatch.setattr(_lines, "BLOCK_BYTES", 300)
    write(writer, FRAME)
    assert_fits(run("solve t --target y --json"), OTHERS)
    write(writer, FRAME.assign(note=["a, b", None] * 20))
    assert_fits(run("solve t --target y --json --exclude note --intercept"), ["intercept", *OTHERS])
    assert_fits(run("solve t --target Y --json --columns W,age"), ["w", "age"])
    refused = run("solve t --target y")
    assert refused.code == 2
    assert "'note'" in refused.err
    assert "--exclude" in refused.err


def test_columns_by_number(run):  # noqa: F811
    FRAME.to_csv("t", index=False)
    assert_fits(run("solve t --target 2 --json"), OTHERS)
    assert_fits(run("solve t --target -3 --columns 3-4 --json"), OTHERS[1:])
    np.savetxt("plain.txt", FRAME)
    np.save("plain.npy", FRAME)
    expected = run("solve t --target y --json").json()["coefficients"]
    for file in ("plain.txt", "plain.npy"):
        found = run("solve --target 2 --json", file).json()
        assert found["columns"] == ["column 1", "column 3", "column 4"]
        assert_allclose(found["coefficients"], expected)


def test_the_report_names_the_columns_as_text(run):  # noqa: F811
    Path("t").write_text("y,a\x1b[2Jb\n1,0\n3,1\n5,2\n")
    out = run("solve t --target y --intercept").out
    assert [line.split() for line in out.splitlines()[-2:]] == [
        ["intercept", "1"],
        ["a\\x1b[2Jb", "2"],
    ]
    assert run("solve t --target y --intercept --diagnose").out.count("intercept") == 2


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize("writer", ["plain", "parquet"])
def test_an_id_warns(run, writer):  # noqa: F811
    write(writer, pd.concat([pd.Series(range(101, 141), name="id"), FRAME], axis=1))
    assert "may label the rows" in run("solve t --target y").err
    if writer == "plain":
        assert_fits(run("solve t --target y --index --json"), OTHERS)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("a,price\n1.5,2\n3,4\n", "--target prize", "did you mean 'price'"),
        ('a,y\n"b\nc",2\n3,4\n', "--target y", "line 2: a cell in quotes"),
        ("a,y\n1.5,2\n3,4\n", "--target 0", "the first column is 1"),
        ("a,y\n1.5,2\n3,4\n", "--target y --columns y", "is the target"),
        ("a,y\n1.5,2\n3,4\n", "--target y --exclude a", "no column is left"),
        ("a,y\n1.5,2\n3,4\n", "--columns a", "needs --target"),
        ("a,y\n1.5,2\n3,4\n", "b.npy --target y", "cannot go with RHS"),
        ("a,y\n1.5,2\n3,NA\n", "--target y", "line 3: the value is missing in column 'y'"),
        ("a,y,c\n1.5,2,x\n3,4\n", "--target y --columns a", "line 3: 2 cells"),
        ("y,a,y\n1.5,2,3\n3,4,5\n", "--target y", "both called 'y'"),
        ("1.5,2\n3,4\n", "--target y", "has no header"),
    ],
)
def test_faults_are_named(run, text, options, cause):  # noqa: F811
    Path("t").write_text(text)
    outcome = run(f"solve t {options}")
    assert outcome.code == 2
    assert cause in outcome.err


def test_parquet_as_a_matrix(system):  # noqa: F811
    write("parquet", FRAME)
    assert_allclose(read_matrix("t"), FRAME, rtol=0)
    Path("t").write_bytes(Path("t").read_bytes()[:-20])
    with pytest.raises(ValueError, match="t: damaged Parquet"):
        read_matrix("t")
