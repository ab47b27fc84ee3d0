"""However the residual is kept current, a greedy run takes the rows of the formulas."""

import numpy as np
import pytest
import reference
from reference import assert_replays
from scipy import sparse
from systems import DTYPES, distance, minimum_norm, scattered, stored_as, uneven, with_spectrum

import pykacz
from pykacz import GBK, GDBK, GMBK, GRK, GRMK, MaxDistance, Motzkin
from pykacz._engines.greedy import gram, products, strategies

SINGLE_ROW = [GRMK(), GRK(), Motzkin(), MaxDistance()]
BLOCKS = [GMBK(), GDBK(), GBK(), GMBK(update="average")]
STRATEGIES = ["recompute", "full-gram", "cached-gram", "columns"]  # screening has its own file
# Columns are for sparse matrices, and a cache is for single rows.
CASES = [
    pytest.param(strategy, layout, method, id=f"{strategy}-{layout}-{method}")
    for strategy in STRATEGIES
    for layout in ("dense", "csr32")
    for method in (SINGLE_ROW if strategy == "cached-gram" else SINGLE_ROW + BLOCKS)
    if (strategy, layout) != ("columns", "dense")
]


def steps_for(method):
    return 8 if method in BLOCKS else 50


@pytest.mark.parametrize(("strategy", "layout", "method"), CASES)
def test_replay(strategy, layout, method, backend, force):
    force(strategy)
    for dtype in DTYPES if backend == "compiled" else [np.complex128]:
        A, b = uneven(75, 43, dtype, density=0.3)
        A[[3, 40]], b[[3, 40]] = 0, 0
        assert_replays(method, stored_as(A, layout), b, steps_for(method), backend=backend)


@pytest.mark.parametrize(("strategy", "layout", "method"), CASES)
def test_damped_run_is_the_run_on_the_augmented_matrix(strategy, layout, method, backend, force):
    force(strategy)
    (A, b), steps = uneven(41, 23, complex, density=0.3), steps_for(method)
    result = pykacz.solve(
        stored_as(A, layout), b, method, damp=1.5, rtol=0, maxiter=steps, rng=1, backend=backend
    )
    iterates = reference.walk(method, np.hstack([A, 1.5 * np.eye(41)]), b, steps, rng=1)[1]
    assert distance(result.x, iterates[-1, :23]) < 1e-11


@pytest.mark.parametrize(("strategy", "layout", "method"), CASES)
def test_drift_of_the_kept_residual_costs_no_accuracy(strategy, layout, method, force):
    force(strategy)
    A, b = uneven(150, 40, density=0.3)
    result = pykacz.solve(stored_as(A, layout), b, method, rtol=1e-14, rng=0, backend="compiled")
    assert distance(A @ result.x, b) < 1.1e-14


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_replay_on_every_instruction_set(strategy, instructions, force):
    """Residuals of these lengths end inside, at and just past a vector of any width."""
    force(strategy)
    layout = "csr64" if strategy == "columns" else "dense"
    for dtype in DTYPES:
        for m in (15, 16, 33, 70):
            A, b = uneven(m, 2 * m + 1, dtype, seed=m)
            for method in [GRMK(), GRK(), MaxDistance() if strategy == "cached-gram" else GMBK()]:
                steps = 3 if method in BLOCKS else 10
                assert_replays(method, stored_as(A, layout), b, steps, backend="compiled")


@pytest.mark.parametrize("layout", ["dense", "csr64"])
@pytest.mark.parametrize("method", [GRMK(), MaxDistance()], ids=repr)
def test_cache_that_evicts(method, layout, backend, force, monkeypatch):
    force("cached-gram")
    capacity = 11
    monkeypatch.setattr(strategies, "GramCache", lambda rows, _: gram.GramCache(rows, capacity))
    A, b = uneven(90, 70, complex, density=0.5)
    result = assert_replays(method, stored_as(A, layout), b, 300, backend=backend)
    assert len(set(result.history.rows)) > 5 * capacity


@pytest.mark.parametrize("max_memory", [0, 3e5, 1e9])
@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("method", [GRMK(), GDBK()], ids=repr)
def test_memory_budget_does_not_change_the_rows(method, layout, max_memory, backend):
    A, b = uneven(300, 100, density=0.4)
    steps = 4 * steps_for(method)
    assert_replays(method, stored_as(A, layout), b, steps, max_memory=max_memory, backend=backend)


@pytest.mark.parametrize(("dtype", "layout"), [(float, "csr32"), (complex, "csr64")])
@pytest.mark.parametrize("method", [*SINGLE_ROW, GRK(0), *BLOCKS], ids=repr)
def test_tree_of_maxima_on_a_large_sparse_system(method, dtype, layout, force, engines):
    force("columns")
    A, b = scattered(5003, 1500, 3, dtype)
    keep = np.arange(5003) % 97 > 0
    A, b = sparse.csr_array(sparse.diags_array(1.0 * keep) @ A), keep * b
    assert_replays(method, stored_as(A, layout), b, 2 * steps_for(method), backend="compiled")
    assert engines[0]._strategy.few_rows_change


@pytest.mark.parametrize("method", [GRMK(), GRK()], ids=repr)
def test_running_sums_of_the_tree_stay_right_as_the_residual_shrinks(method, force, engines):
    A, b = scattered(2000, 300, 3)
    runs = []
    for strategy in ("columns", "recompute"):
        force(strategy)
        runs.append(pykacz.solve(A, b, method, rtol=1e-8, rng=0, history=True, backend="compiled"))
    assert engines[0]._strategy.few_rows_change
    np.testing.assert_array_equal(runs[0].history.rows, runs[1].history.rows)


@pytest.mark.parametrize("method", [GRMK(), GRK(), GRMK(0.01), GRK(0.95)], ids=repr)
def test_tree_of_maxima_when_thousands_of_rows_reach_the_threshold(method, force, engines):
    force("columns")
    A, _ = scattered(4001, 6000, 2)
    A.data = np.sign(A.data)
    b = np.random.default_rng(0).uniform(0.9, 1, 4001)
    assert_replays(method, A, b, 300, backend="compiled")
    assert engines[0]._strategy.few_rows_change


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", [GRMK(), MaxDistance(), GMBK(), GBK()], ids=repr)
def test_wide_system_on_which_the_updates_of_x_are_deferred(method, dtype, force, engines):
    force("full-gram")
    A, b = uneven(130, 2100, dtype)
    assert_replays(method, A, b, 6 if method in BLOCKS else 60, backend="compiled")
    assert engines[0]._deferred is not None


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("method", ["grmk", "gmbk"])
def test_deferred_updates_reach_full_accuracy(method, layout, force, engines):
    force("full-gram")
    A, b = uneven(130, 2100)
    A[1], b[1] = A[0], b[0]
    x0 = np.ones(2100)
    result = pykacz.solve(
        stored_as(A, layout), b, method, x0=x0, rtol=1e-13, rng=0, backend="compiled"
    )
    assert engines[0]._deferred is not None
    assert distance(result.x, x0 + minimum_norm(A, b - A @ x0)) < 1e-11


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_kept_work_serves_the_next_solve(strategy, backend, force):
    force(strategy)
    A, _ = uneven(75, 43, density=0.3)
    solver = pykacz.Solver(sparse.csr_array(A), "grmk", backend=backend)
    for seed, steps in enumerate([5, 120, 30]):
        b = A @ np.random.default_rng(seed).standard_normal(43)
        x = solver.solve(b, rtol=0, maxiter=steps, rng=seed).x
        assert distance(x, reference.walk(GRMK(), A, b, steps, rng=seed)[1][-1]) < 1e-11


def test_gram_matrix_of_several_panels(force, monkeypatch):
    force("full-gram")
    assert_replays(GRMK(), *uneven(1100, 60, complex), 100, backend="compiled")
    monkeypatch.setattr(products, "_MOST_PRODUCT_WORK", 1e7)
    assert_replays(GRMK(), *uneven(1100, 60), 100, backend="compiled")


@pytest.mark.parametrize("kind", [products.DenseProducts, products.SparseProducts])
@pytest.mark.parametrize("strategy", ["full-gram", "cached-gram"])
def test_either_way_to_the_gram_rows_of_a_sparse_matrix(
    strategy, kind, instructions, force, monkeypatch
):
    force(strategy)
    monkeypatch.setattr(gram, "choose_products", kind)
    for dtype, layout in zip(DTYPES, ["csr32", "csr64"] * 2, strict=True):
        A, b = uneven(101, 43, dtype, density=0.2)
        assert_replays(GRK(), stored_as(A, layout), b, 40, backend="compiled")


@pytest.mark.parametrize("strategy", ["full-gram", "cached-gram"])
def test_gram_rows_of_a_matrix_that_is_full_but_for_empty_columns(strategy, backend, force):
    force(strategy)
    for dtype, layout in zip(DTYPES, ["csr32", "csr64"] * 2, strict=True):
        A, b = uneven(60, 45, dtype, density=0.9)
        wide = np.zeros((60, 900), dtype)
        wide[:, 7::20] = A
        assert_replays(GRMK(), stored_as(wide, layout), b, 40, backend=backend)


def test_empty_columns_take_no_room_in_the_dense_copy(force, engines):
    force("full-gram")
    A, b = uneven(300, 300)
    wide = sparse.hstack([sparse.csr_array((300, 20_000)), A], format="csr")
    pykacz.solve(wide, b, "grmk", rtol=0, maxiter=1, backend="compiled")
    chosen = products.choose_products(engines[0]._rows)
    assert isinstance(chosen, products.DenseProducts)
    assert chosen.memory < 2 * A.nbytes


@pytest.mark.parametrize(("method", "steps"), [(GRMK(), 600), (GMBK(), 40)], ids=str)
def test_changing_the_strategy_in_the_middle_of_a_run(method, steps, backend, engines, force):
    force("recompute", later="full-gram")
    A, b = with_spectrum(30, 20, np.geomspace(1, 1e-3, 20))
    assert_replays(method, A, b, steps, backend=backend)
    assert engines[0]._strategy.gram is not None


def test_short_solves_earn_a_gram_matrix_and_keep_their_bits(engines):
    A, b = uneven(400, 300)
    solver = pykacz.Solver(A, "grmk", backend="compiled")
    answers = {solver.solve(b, rtol=0, maxiter=10, rng=0).x.tobytes() for _ in range(60)}
    assert engines[0]._strategy.gram is None
    assert engines[-1]._strategy.gram is not None
    assert len(answers) == 1


@pytest.mark.parametrize("method", ["grmk", "gmbk"])
def test_large_sparse_matrix_with_a_dense_column(method):
    """Its Gram matrix would take 20 GB."""
    A, _ = scattered(50_000, 60, 3)
    A = sparse.hstack([A, np.full((50_000, 1), 0.3)], format="csr")
    x = np.arange(61.0)
    result = pykacz.solve(A, A @ x, method, rng=0, max_memory=5e7, backend="compiled")
    assert distance(result.x, x) < 1e-4
