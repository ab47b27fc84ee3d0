"""A small plain call skips the set-up of a run, and must give just what the run would."""

import dataclasses

import numpy as np
import pytest
from scipy import sparse
from systems import noisy, solve_quietly, uneven, with_spectrum

import pykacz

SYSTEMS = {
    "identity": lambda: (np.eye(3), np.arange(3.0)),
    "tall": lambda: uneven(60, 8, spread=0),
    "wide": lambda: uneven(8, 60, spread=0),
    "uneven": lambda: uneven(60, 8, spread=3),
    "slow": lambda: with_spectrum(60, 40, np.geomspace(1, 1e-4, 40)),
    "noisy": lambda: (uneven(60, 8)[0], noisy(uneven(60, 8)[1], 0.1)),
    "zero b": lambda: (np.eye(3), np.zeros(3)),
    "zero A": lambda: (np.zeros((3, 2)), np.ones(3)),
    "tiny": lambda: (1e-200 * np.eye(3), np.full(3, 1e-190)),
    "strided": lambda: (np.eye(6)[::2, ::2], np.arange(6.0)[::2]),
}


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array], ids=["dense", "csr"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_same_result_as_a_run(name, layout):
    A, b = SYSTEMS[name]()
    short, run = solve_quietly(layout(A), b), solve_quietly(layout(A), b, max_time=1e9)
    np.testing.assert_equal(
        *(dataclasses.asdict(dataclasses.replace(each, elapsed=0)) for each in (short, run))
    )


@pytest.mark.parametrize("name", ["A", "b"])
def test_bad_values_are_still_refused(name):
    given = {"A": np.ones((200, 2)), "b": np.ones(200)}
    given[name][101] = np.nan
    with pytest.raises(ValueError, match=f"{name} must be finite"):
        pykacz.solve(**given)
