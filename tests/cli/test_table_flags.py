"""The flags that say how a text file is laid out."""

from pathlib import Path

import numpy as np
import pytest
from cli_support import run, system  # noqa: F401
from numpy.testing import assert_allclose

pd = pytest.importorskip("pandas")


def solves(run, system, arguments):  # noqa: F811
    outcome = run(f"solve {arguments} --rtol 1e-12 -o x.npy")
    assert (outcome.code, outcome.err) == (0, "")
    assert_allclose(np.load("x.npy"), system[2])


@pytest.mark.parametrize(
    ("options", "flag"),
    [({}, ""), ({"index": False}, "--header"), ({"header": False}, "--index")],
)
def test_one_flag_serves_files_that_were_saved_alike(run, system, options, flag):  # noqa: F811
    A, b, x = system
    pd.DataFrame(A).to_csv("A.csv", **options)
    pd.Series(b).to_csv("b.csv", **options)
    pd.Series(x).to_csv("x0.csv", **options)
    np.savetxt("plain.txt", b)
    solves(run, system, f"A.csv b.csv --x0 x0.csv {flag}")
    solves(run, system, f"A.csv plain.txt {flag}")
    solves(run, system, f"A.npy b.csv {flag.replace('--', '--rhs-')}")


@pytest.mark.filterwarnings("default::UserWarning")
def test_doubts_name_the_flags(run, system):  # noqa: F811
    pd.DataFrame(system[0]).to_csv("A.csv", header=False)
    pd.Series(system[1]).to_csv("b.csv", index=False)
    outcome = run("solve A.csv b.csv")
    assert outcome.code == 2
    assert "pass --rhs-header for labels or --no-rhs-header for data" in outcome.err
    assert "pass --index for labels or --no-index for data" in outcome.err
    outcome = run("solve A.csv b.csv --no-index --rhs-header")
    assert (outcome.err, "40 x 7" in outcome.out) == ("", True)


def test_libsvm_brings_its_b_and_triplets_need_the_flag(run, system):  # noqa: F811
    A, b, _ = system
    rows = (" ".join(f"{j}:{value}" for j, value in enumerate(row, 1)) for row in A)
    Path("A.svm").write_text("".join(map("{} {}\n".format, b, rows)))
    solves(run, system, "A.svm")
    np.savetxt("A.dat", [(i + 1, j + 1, value) for (i, j), value in np.ndenumerate(A)])
    solves(run, system, "A.dat b.npy --format triplets")
