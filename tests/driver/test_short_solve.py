"""A small plain call skips the set-up of a run, and must give just what the run would."""

import dataclasses

import numpy as np
import pytest
from scipy import sparse
from systems import noisy, solve_quietly, uneven, with_spectrum

import pykacz
from pykacz._driver.run import Run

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


def assert_same(*results):
    np.testing.assert_equal(
        *(dataclasses.asdict(dataclasses.replace(each, elapsed=0)) for each in results)
    )


@pytest.mark.parametrize("method", ["auto", "cgls"])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array], ids=["dense", "csr"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_same_result_as_a_run(name, layout, method):
    A, b = SYSTEMS[name]()
    A = layout(A)
    assert_same(solve_quietly(A, b, method), solve_quietly(A, b, method, max_time=1e9))


@pytest.mark.filterwarnings("ignore::pykacz.ConvergenceWarning")
@pytest.mark.parametrize("name", SYSTEMS)
def test_columns_and_solvers_get_what_their_runs_would(name):
    A, b = SYSTEMS[name]()
    fitted = A @ np.ones(A.shape[1])
    for B in (b, np.stack([fitted, b, 2 * fitted], axis=1)):
        run = pykacz.Solver(A).solve(B, max_time=1e9)
        assert_same(pykacz.Solver(A).solve(B), run)
        assert_same(pykacz.solve(A, B), run)


@pytest.mark.parametrize("condition", np.geomspace(2, 200, 12))
def test_it_gives_up_before_a_run_would_turn_to_a_factor(condition):
    A, b = with_spectrum(160, 100, np.geomspace(1, 1 / condition, 100))
    assert_same(pykacz.solve(A, b), pykacz.solve(A, b, max_time=1e9))


@pytest.mark.skipif(pykacz.solve([[1]], [1]).backend != "compiled", reason="needs compiled loops")
def test_no_run_is_set_up(monkeypatch):
    monkeypatch.delattr(Run, "advance")
    A, b = with_spectrum(160, 100, np.geomspace(1, 1 / 6, 100))
    B = np.stack([b, -b], axis=1)
    for result in (pykacz.solve(A, b), pykacz.Solver(A, "cgls").solve(b), pykacz.solve(A, B)):
        assert result.iterations > 25
        x = result.x.reshape(100, -1)[:, 0]
        assert np.linalg.norm(b - A @ x) <= 1e-5 * np.linalg.norm(b)


@pytest.mark.parametrize("name", ["A", "b"])
def test_bad_values_are_still_refused(name):
    given = {"A": np.ones((200, 2)), "b": np.ones(200)}
    given[name][101] = np.nan
    with pytest.raises(ValueError, match=f"{name} must be finite"):
        pykacz.solve(**given)
