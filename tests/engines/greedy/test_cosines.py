"""A run on the rounded table of cosines still takes the rows of the formulas."""

import numpy as np
import pytest
import reference
from reference import as_lists, assert_replays
from systems import distance, normal, solve_quietly, stored_as, uneven

import pykacz
from pykacz import GDBK, GMBK, GRK, GRMK, MaxDistance, Motzkin
from pykacz._engines.greedy import strategies

SINGLE_ROW = [GRMK(), GRK(), GRMK(0.1), Motzkin(), MaxDistance()]


@pytest.fixture
def screens(force, engines):
    """Forces the table, and tells how many steps of the last run needed no pass."""
    force("cosines")
    return lambda: engines[-1]._residual_update.screens


def assert_takes_the_rows(A, b, method, steps):
    options = {"rtol": 0, "rng": 0, "report_every": 10**6, "backend": "compiled"}
    result = solve_quietly(A, b, method, maxiter=steps, history=True, **options)
    assert as_lists(result.history.rows) == as_lists(reference.walk(method, A, b, steps, rng=0)[0])


@pytest.mark.parametrize("layout", ["dense", "csr32", "csr64"])
@pytest.mark.parametrize("method", [*SINGLE_ROW, GMBK(), GDBK()], ids=repr)
def test_replay(method, layout, screens):
    (A, b), steps = uneven(333, 150, density=0.4), 100 if method in SINGLE_ROW else 8
    A[[3, 40]], b[3] = 0, 0  # the second stays in the residual
    assert_replays(method, stored_as(A, layout), b, steps, backend="compiled")
    assert screens() > steps / 2


@pytest.mark.parametrize("workers", [1, 2])
def test_replay_on_every_instruction_set(workers, instructions, screens):
    """These shapes end inside, at and just past a panel of rows and a chunk of columns."""
    for m, n in [(47, 31), (48, 32), (49, 33), (150, 128), (200, 301)]:
        assert_replays(GRK(), *uneven(m, n, seed=m), 20, backend="compiled", workers=workers)
        assert screens() > 15


@pytest.mark.parametrize("spread", [3, 12, 35])
@pytest.mark.parametrize("method", [GRMK(), GRK(), MaxDistance()], ids=repr)
def test_rows_of_very_different_norms(method, spread, screens):
    steps = 6 if method == GRMK() else 60  # soon the rounding of the longest row would lead
    assert_takes_the_rows(*uneven(400, 60, spread=spread), method, steps)
    assert screens()


@pytest.mark.parametrize("gap", [1e-5, 1e-8])
@pytest.mark.parametrize("method", [GRMK(), GRK(), GRK(0), MaxDistance()], ids=repr)
def test_rows_that_the_table_cannot_tell_apart(method, gap, screens):
    """They differ by about the rounding or by less, and crowd every threshold and maximum."""
    rng = np.random.default_rng(0)
    A = np.repeat(normal(rng, (60, 40)), 12, axis=0) + gap * normal(rng, (720, 40))
    assert_takes_the_rows(A, A @ normal(rng, 40), method, 150)
    assert screens()


@pytest.mark.parametrize("method", [GRMK(), GRK(0.05), MaxDistance()], ids=repr)
def test_nearly_parallel_rows(method, screens):
    """All cosines are within 1e-6 of 1, so the table keeps hardly a digit of what matters."""
    rng = np.random.default_rng(0)
    A = 1 + 1e-3 * normal(rng, (300, 100))
    assert_takes_the_rows(A, A @ normal(rng, 100), method, 80)
    assert screens()


@pytest.mark.parametrize("method", [GRMK(), GRK()], ids=repr)
def test_damped_run_is_the_run_on_the_augmented_matrix(method, screens):
    A, b = uneven(150, 23, density=0.3)
    x = pykacz.solve(A, b, method, damp=1.5, rtol=0, maxiter=60, rng=1, backend="compiled").x
    iterates = reference.walk(method, np.hstack([A, 1.5 * np.eye(150)]), b, 60, rng=1)[1]
    assert distance(x, iterates[-1, :23]) < 1e-11
    assert screens() > 50


@pytest.mark.parametrize("scale", [1, 1e-120, 1e120])
@pytest.mark.parametrize("method", ["grmk", "grk"])
def test_a_whole_run_has_the_bits_of_one_that_recomputes(method, scale, screens, force):
    A, b = uneven(700, 100)
    options = {"x0": np.full(100, scale), "rtol": 1e-10, "rng": 0, "backend": "compiled"}
    rounded = pykacz.solve(A, scale * b, method, **options)
    assert screens() > 0.8 * rounded.iterations
    force("recompute")
    exact = pykacz.solve(A, scale * b, method, **options)
    assert rounded.iterations == exact.iterations
    np.testing.assert_array_equal(rounded.x, exact.x)


def test_a_table_that_is_filled_in_several_pieces(screens):
    assert_takes_the_rows(*uneven(1700, 800), GRMK(), 40)
    assert screens() > 30


@pytest.mark.parametrize(("offset", "changes"), [(0, False), (1e12, True)])
def test_undecided_steps_make_a_run_change_to_the_exact_table(
    offset, changes, engines, monkeypatch
):
    """Beside a huge x, rounding leaves every step in doubt."""
    kinds = iter([[strategies.CosineStrategy]] * 2)
    both = [strategies.CosineStrategy, strategies.FullGramStrategy]
    monkeypatch.setattr(strategies, "candidates", lambda _: next(kinds, both))
    (A, b), x0 = uneven(600, 400), np.full(400, offset)
    solve_quietly(A, b + A @ x0, "grmk", x0=x0, rtol=0, maxiter=600, rng=0, backend="compiled")
    assert engines[0]._strategy.has_all_rows == changes
