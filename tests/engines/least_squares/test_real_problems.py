"""The default solver on problems from practice, against LAPACK and certified values."""

import json
from pathlib import Path

import numpy as np
import pytest
from optimum import best_x, objective

import pykacz
from pykacz._cli import main


@pytest.fixture
def problems(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3])
    from benchmarks import real_problems

    return real_problems


def digits(x, certified):
    return -np.log10(abs(x / certified - 1).max() + 1e-15)


@pytest.mark.parametrize("name", ["Longley", "Norris", "Pontius", "Wampler1", "Wampler4"])
def test_certified_regressions(name, problems, shared, backend):
    A, b, certified = problems.nist(shared / "real" / "nist" / f"{name}.dat")
    assert digits(pykacz.solve(A, b, backend=backend).x, certified) >= 4
    tight = pykacz.solve(A, b, rtol=1e-14, backend=backend)
    assert digits(tight.x, certified) >= digits(best_x(A, b), certified) - 2


@pytest.mark.parametrize(
    "name", ["real/photogrammetry", "real/Maragal_2", "real/cod-rna", "matrices/illc1033"]
)
def test_least_residuals(name, problems, shared, backend):
    system = problems.from_file(shared / f"{name}.mat")
    A, b = system.A, system.b
    found = pykacz.solve(A, b, backend=backend).residual_norm
    assert found == pytest.approx(objective(A, b, best_x(A, b)), rel=1e-4)


@pytest.mark.parametrize("name", ["sherman3", "lp_pds_06"])
def test_the_command_solves_systems_with_their_own_b(name, problems, shared, tmp_path, capsys):
    path, output = shared / "real" / f"{name}.mat", tmp_path / "x.npy"
    assert main(["solve", str(path), "--json", "-o", str(output)]) == 0
    assert json.loads(capsys.readouterr().out)["status"] == "converged"
    assert problems.from_file(path).is_solved_by(np.load(output))
