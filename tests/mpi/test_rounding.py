"""Ranks whose sums, builds or libraries round differently."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from mpi_launch import launch
from mpi_rounding_cases import CASES
from numpy.linalg import norm
from numpy.testing import assert_array_equal

SUPPORT = Path(__file__).parents[1] / "support"
# With three ranks, this all-reduce of MPICH's gives them sums that differ.
UNEVEN_SUMS = {
    "MPIR_CVAR_IALLREDUCE_INTRA_ALGORITHM": "tsp_recexch_single_buffer",
    "MPIR_CVAR_IALLREDUCE_RECEXCH_KVAL": "3",
}


def test_the_group_keeps_its_promises():
    output = launch(3, "-m", "mpi4py", SUPPORT / "mpi_group_checks.py", **UNEVEN_SUMS)
    assert output.count("passed") == 3


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    launch(3, "-m", "mpi4py", SUPPORT / "mpi_rounding_cases.py", folder, **UNEVEN_SUMS)
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(3)]


def test_the_second_build_took_part(outcomes):
    if "PYKACZ_SECOND_BUILD" not in os.environ:
        pytest.skip("PYKACZ_SECOND_BUILD is not set; .ci/compilers sets it")
    packages = [Path(each["package"]).parent for each in outcomes]
    modules = [next(package.rglob("vectors.*.so")).read_bytes() for package in packages]
    assert [b"clang version" in module for module in modules] == [False, True, False]


@pytest.mark.parametrize("name", CASES)
def test_all_ranks_get_one_result(outcomes, name):
    first, *others = (each[name, True] for each in outcomes)
    for other in others:
        assert_array_equal(other.x, first.x)
        assert (other.message, other.iterations) == (first.message, first.iterations)
        if first.history:
            assert_array_equal(other.history.error_norm, first.history.error_norm)


@pytest.mark.parametrize("name", CASES)
def test_rounding_costs_few_iterations(outcomes, name):
    alike, unlike = (outcomes[0][name, differs] for differs in (False, True))
    assert unlike.converged
    assert unlike.status == alike.status
    # So ill-conditioned a run varies as much with any change of rounding.
    assert unlike.iterations <= (1.6 if CASES[name].condition > 1e6 else 1.2) * alike.iterations + 2


@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_numpys(outcomes, name):
    case, x = CASES[name], outcomes[0][name, True].x
    (A, b, x_true), rtol = case.system(), case.options.get("rtol", 1e-5)
    A = np.vstack([A, case.options.get("damp", 0) * np.eye(len(x))])
    b = np.append(b, np.zeros(len(x)))
    least = norm(b - A @ np.linalg.lstsq(A, b, rcond=None)[0])
    if "stop" in case.options:
        assert norm(x - x_true) <= rtol * norm(x_true)
    elif case.noise:
        assert norm(b - A @ x) <= (1 + 100 * rtol) * least
    else:
        assert norm(b - A @ x) <= 1.1 * rtol * norm(b)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("auto-1e-14", "cholesky"),
        ("auto-null-space", "cholesky"),
        ("auto-sketch", "sketch"),
        ("auto-no-factor", "cgls"),
        ("cgls-unit-columns", "unit-columns"),
        ("cgls-given-M", "preconditioned-cgls"),
    ],
)
def test_the_cases_meet_each_preconditioner(outcomes, name, method):
    assert outcomes[0][name, True].method == method
