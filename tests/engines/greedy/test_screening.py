"""Screening reads a rounded copy of A, and still takes the rows of the formulas."""

import numpy as np
import pytest
import reference
from reference import as_lists, assert_replays
from scipy import sparse
from systems import DTYPES, distance, normal, scattered, solve_quietly, stored_as, uneven

import pykacz
from pykacz import GBK, GDBK, GMBK, GRK, GRMK, MaxDistance, Motzkin
from pykacz._engines.greedy import strategies

SINGLE_ROW = [GRMK(), GRK(), GRMK(0.1), Motzkin(), MaxDistance()]
BLOCKS = [GMBK(), GDBK(), GBK(), GMBK(update="average")]
# Each record of the history costs a pass, so few steps are recorded.
SELDOM = {"report_every": 19, "backend": "compiled"}


@pytest.fixture
def screens(force, engines):
    """Forces screening, and tells how many steps of the last run needed no pass."""
    force("screened")
    return lambda: engines[-1]._residual_update.screens


def steps_for(method):
    return 8 if method in BLOCKS else 60


def rows_taken(A, b, method, steps, **options):
    options = {"rtol": 0, "rng": 0, "report_every": 10**6, "backend": "compiled", **options}
    return as_lists(
        solve_quietly(A, b, method, maxiter=steps, history=True, **options).history.rows
    )


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("method", SINGLE_ROW + BLOCKS, ids=repr)
def test_replay(method, layout, screens):
    for dtype in DTYPES:
        A, b = uneven(333, 70, dtype, density=0.3)
        A[[3, 40]], b[3] = 0, 0  # the second stays in the residual
        assert_replays(method, stored_as(A, layout), b, steps_for(method), **SELDOM)
        assert screens() > steps_for(method) / 2


@pytest.mark.parametrize(("layout", "density"), [("dense", 1), ("csr64", 0.1), ("csr32", 0.6)])
def test_replay_on_every_instruction_set(layout, density, instructions, screens):
    """These shapes end inside, at and just past a panel of rows and a group of columns."""
    for dtype in DTYPES:
        for m, n in [(31, 33), (64, 32), (65, 150), (200, 67)]:
            A, b = uneven(m, n, dtype, density=density, seed=m)
            for method in (GRMK(), GRK()):
                assert_replays(method, stored_as(A, layout), b, 12, **SELDOM)
                assert screens() > 6


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("method", [GRMK(), GRK(), GMBK(), GDBK()], ids=repr)
def test_repeated_rows(method, dtype, screens):
    A, b = uneven(120, 50, dtype)
    copies = np.random.default_rng(0).integers(120, size=700)
    assert_replays(method, A[copies], b[copies], steps_for(method), **SELDOM)
    assert screens() > steps_for(method) / 2


@pytest.mark.parametrize("spread", [3, 12, 35])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("method", [GRMK(), GRK(), MaxDistance()], ids=repr)
def test_rows_of_very_different_norms(method, dtype, spread, screens):
    """At the widest spread, the squared norms do not fit single precision."""
    A, b = uneven(400, 60, dtype, spread=spread)
    steps = 6 if method == GRMK() else 60  # soon the rounding of the longest row would lead
    assert rows_taken(A, b, method, steps) == as_lists(
        reference.walk(method, A, b, steps, rng=0)[0]
    )
    assert screens()


@pytest.mark.parametrize("method", [GRMK(), GRK(), GRK(0), MaxDistance()], ids=repr)
def test_rows_that_the_copy_cannot_tell_apart(method, screens):
    """They differ by less than the rounding, and crowd every threshold and every maximum."""
    rng = np.random.default_rng(0)
    A = np.repeat(normal(rng, (60, 40)), 30, axis=0) + 3e-6 * normal(rng, (1800, 40))
    b, steps = A @ normal(rng, 40), 150
    assert rows_taken(A, b, method, steps) == as_lists(
        reference.walk(method, A, b, steps, rng=0)[0]
    )
    assert screens()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("method", [GRMK(0.3), GRK(0.05), GRMK(), MaxDistance()], ids=repr)
def test_rows_that_round_badly(method, dtype, screens):
    """Beside a large first entry, the others keep only a few bits. They alone move the keys."""
    rng = np.random.default_rng(0)
    A = normal(rng, (900, 30), dtype)
    A[100:, 0], A[:100, 0] = 3000, 0
    b = A[:, 1:] @ normal(rng, 29, dtype)
    assert rows_taken(A, b, method, 80) == as_lists(reference.walk(method, A, b, 80, rng=0)[0])
    assert screens()


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("method", [GRMK(), GRK(), GMBK(), GBK(update="average")], ids=repr)
def test_damped_run_is_the_run_on_the_augmented_matrix(method, layout, screens):
    (A, b), steps = uneven(150, 23, complex, density=0.3), steps_for(method)
    options = {"damp": 1.5, "rtol": 0, "maxiter": steps, "rng": 1, "backend": "compiled"}
    result = pykacz.solve(stored_as(A, layout), b, method, **options)
    iterates = reference.walk(method, np.hstack([A, 1.5 * np.eye(150)]), b, steps, rng=1)[1]
    assert distance(result.x, iterates[-1, :23]) < 1e-11
    assert screens() > steps / 3


@pytest.mark.parametrize("scale", [1, 1e-120, 1e120])
@pytest.mark.parametrize("method", ["grmk", "grk", "gmbk"])
def test_a_whole_run_has_the_bits_of_one_that_recomputes(method, scale, screens, force):
    A, b = scattered(3000, 60, 12)
    options = {"x0": np.full(60, scale), "rtol": 1e-10, "rng": 0, "backend": "compiled"}
    screened = pykacz.solve(A, scale * b, method, **options)
    assert screens() > screened.iterations / 2
    force("recompute")
    exact = pykacz.solve(A, scale * b, method, **options)
    assert screened.iterations == exact.iterations
    np.testing.assert_array_equal(screened.x, exact.x)


@pytest.fixture
def foreseen(screens, engines, monkeypatch):
    """Lets a small matrix guess its next rows, and tells how many steps that has served."""
    plan = strategies.ScreenedStrategy.__init__

    def plan_with_guesses(self, *args):
        plan(self, *args)
        self._foresees = True

    monkeypatch.setattr(strategies.ScreenedStrategy, "__init__", plan_with_guesses)
    return lambda: engines[-1]._residual_update.foreseen


@pytest.mark.parametrize("method", SINGLE_ROW, ids=repr)
def test_replay_with_guessed_rows(method, instructions, foreseen):
    A, b = uneven(2001, 333, spread=0.1)
    A[3], b[3] = 0, 0
    assert_replays(method, A, b, 80, workers=2, report_every=19, backend="compiled")
    assert foreseen() > (0 if method == GRMK(0.1) else 40)


@pytest.mark.parametrize("shape", [(31, 33), (65, 150), (3000, 5)])
def test_guesses_that_fail_change_nothing(shape, foreseen):
    assert_replays(GRK(), *uneven(*shape), 12, backend="compiled")


def test_guessing_draws_nothing_from_the_generator(foreseen):
    rng = np.random.default_rng(0)
    pykacz.solve(*uneven(2001, 333), "grk", rtol=0, maxiter=50, rng=rng, backend="compiled")
    assert foreseen()
    assert rng.random() == np.random.default_rng(0).random(51)[-1]


@pytest.mark.parametrize("scale", [1, 1e-120])
def test_a_whole_run_with_guesses_has_the_bits_of_one_that_recomputes(scale, foreseen, force):
    A, b = uneven(2500, 250, spread=0.1)
    options = {"x0": np.full(250, scale), "rtol": 1e-10, "rng": 0, "backend": "compiled"}
    guessed = pykacz.solve(A, scale * b, "grmk", **options)
    assert foreseen() > guessed.iterations / 4
    force("recompute")
    np.testing.assert_array_equal(guessed.x, pykacz.solve(A, scale * b, "grmk", **options).x)


def test_threads_and_later_solves_share_the_copy(screens, engines):
    A, b = uneven(4000, 150)
    solver = pykacz.Solver(A, "grmk", workers=2, backend="compiled")
    for seed in range(2):
        x = solver.solve(b, rtol=0, maxiter=40, rng=seed).x
        assert distance(x, reference.walk(GRMK(), A, b, 40, rng=seed)[1][-1]) < 1e-11
        assert screens() > 30
    assert engines[0]._strategy is engines[1]._strategy


def test_a_run_that_turns_out_long_changes_to_the_gram_matrix(engines):
    A, _ = uneven(1500, 40)
    A *= np.geomspace(1, 1e-3, 40)
    with pytest.warns(pykacz.ConvergenceWarning, match="limit of 30000 iterations"):
        pykacz.solve(A, A @ np.ones(40), "grmk", maxiter=30_000, rtol=1e-9, backend="compiled")
    assert engines[0]._strategy.gram is not None


@pytest.mark.parametrize(
    ("options", "is_screened"),
    [({}, True), ({"history": True}, True), ({"max_memory": 1e6}, False)],
)
def test_it_is_chosen_for_a_tall_matrix_if_it_fits_and_pays(options, is_screened, engines):
    A, b = uneven(20_000, 40)
    pykacz.solve(A, b, "grmk", rtol=0, maxiter=60, backend="compiled", **options)
    assert isinstance(engines[0]._strategy, strategies.ScreenedStrategy) == is_screened


@pytest.mark.parametrize("name", ["a9a", "cod-rna", "mushrooms"])
def test_real_tall_matrices(name, shared, screens, force):
    A = sparse.csr_array(pykacz.io.read_matrix(shared / "real" / f"{name}.mat"))
    b = A @ normal(np.random.default_rng(0), A.shape[1])
    screened = rows_taken(A, b, "grmk", 400)
    assert screens() > 300
    force("recompute")
    assert screened == rows_taken(A, b, "grmk", 400)
