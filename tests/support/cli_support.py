"""Fixtures for running the command in this process."""

import json
from typing import NamedTuple

import numpy as np
import pytest

from pykacz._cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A consistent system in A.npy, b.npy and x_true.npy, in the current folder."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(1)
    A = rng.standard_normal((40, 6)) * rng.uniform(0.5, 2, (40, 1))
    x = rng.standard_normal(6)
    for name, array in {"A": A, "b": A @ x, "x_true": x}.items():
        np.save(name, array)
    return A, A @ x, x


@pytest.fixture
def run(capsys, system):
    def run(line, *more):
        code = main([*line.split(), *map(str, more)])
        return Outcome(code, *capsys.readouterr())

    return run
