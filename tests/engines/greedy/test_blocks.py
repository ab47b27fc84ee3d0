"""Block steps with more rows than A has columns, and block steps that outlast max_time."""

import time

import numpy as np
import pytest
import reference
from scipy import sparse
from systems import DTYPES, distance, is_single, noisy, normal, solve_quietly, stored_as, uneven

import pykacz
from pykacz import GBK, GMBK
from pykacz._problem.deadline import Deadline, OutOfTime

ALL_ROWS = GBK(eta=1e-300)


def one_hot(m, levels, dtype=float):
    """Each factor's columns add up to ones, so the rank is short. Some rows repeat."""
    rng = np.random.default_rng(0)
    odds = [0.5 ** np.arange(count) for count in levels]
    A = np.hstack([np.eye(len(p))[rng.choice(len(p), m, p=p / p.sum())] for p in odds])
    A = (A * normal(rng, A.shape[1], dtype) if np.dtype(dtype).kind == "c" else A).astype(dtype)
    return A, A @ normal(rng, A.shape[1], dtype)


def first_step(A, b, **options):
    return pykacz.solve(A, b, ALL_ROWS, rtol=0, maxiter=1, backend="compiled", **options).x


@pytest.mark.parametrize("layout", ["dense", "csr32", "csr64"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("spread", [0.5, 4])
def test_step_is_that_of_the_pseudoinverse(spread, dtype, layout, hard_blocks):
    """With dependent and zero columns, where only the shortest solution is right."""
    A, _ = uneven(203, 21, dtype, density=0.5, spread=spread)
    A[:, 4], A[:, 9], A[:, 15] = 0, 2 * A[:, 3], -A[:, 20] / 4
    x = normal(np.random.default_rng(1), 21, dtype)
    expected = np.linalg.pinv(A / np.linalg.norm(A, axis=1)[:, None], 1e-5) @ (
        A @ x / np.linalg.norm(A, axis=1)
    )
    step = first_step(stored_as(A, layout), A @ x)
    assert distance(step, expected) < (1e-4 if is_single(dtype) else 1e-12)
    assert not hard_blocks


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_replay_on_a_one_hot_design(dtype, layout, instructions, hard_blocks):
    A, b = one_hot(2000, [7, 6, 5, 9, 4], dtype)
    result = reference.assert_replays(GMBK(), stored_as(A, layout), b, 4, backend="compiled")
    assert np.median(list(map(len, result.history.rows))) > A.shape[1]
    assert not hard_blocks


def test_unsorted_sparse_rows():
    A, b = uneven(90, 12, complex)
    order = np.random.default_rng(0).permuted(np.tile(np.arange(12), (90, 1)), axis=1)
    data = np.take_along_axis(A, order, axis=1).ravel()
    shuffled = sparse.csr_array((data, order.ravel(), 12 * np.arange(91)))
    assert distance(first_step(shuffled, b), np.linalg.lstsq(A, b, None)[0]) < 1e-12


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("is_deficient", [False, True])
def test_inconsistent_block_keeps_the_weights_of_its_rows(is_deficient, layout, hard_blocks):
    A, b = one_hot(300, [4, 5], complex) if is_deficient else uneven(300, 9, complex, spread=1)
    b = noisy(b, 0.1)
    assert distance(first_step(stored_as(A, layout), b), np.linalg.lstsq(A, b, 1e-12)[0]) < 1e-12
    assert bool(hard_blocks) == is_deficient


@pytest.mark.parametrize("smallest", [1e-2, 1e-4, 1e-6, 1e-9])
def test_ill_conditioned_block(smallest):
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(normal(rng, (10, 10)))[0]
    for A in (scaled := normal(rng, (200, 10)) * np.geomspace(1, smallest, 10), scaled @ mixing):
        x = normal(rng, 10)
        assert distance(first_step(A, A @ x), x) < 1e-12 / smallest


@pytest.mark.parametrize("layout", ["dense", "csr32", "csr64"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("smallest", [1e-5, 1e-9])
def test_nearly_dependent_rows_need_no_svd(smallest, dtype, layout, instructions, hard_blocks):
    """The block has 30 rows and rank 12, and touches a third of the columns."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(normal(rng, (20, 12), dtype))[0].conj().T
    A, x = np.zeros((30, 60), dtype), normal(rng, 60, dtype)
    A[:, ::3] = normal(rng, (30, 12), dtype) * np.geomspace(1, smallest, 12) @ basis
    expected = np.zeros(60, dtype)
    expected[::3] = basis.conj().T @ (basis @ x[::3])
    assert distance(first_step(stored_as(A, layout), A @ x), expected) < 1e-13 / smallest
    assert not hard_blocks


@pytest.mark.parametrize("name", ["well1033", "illc1033"])
def test_real_ill_conditioned_blocks(name, shared, hard_blocks):
    A = sparse.csr_array(pykacz.io.read_matrix(shared / "matrices" / f"{name}.mat"))
    b = A @ normal(np.random.default_rng(1), 320)
    result = pykacz.solve(A, b, "gmbk", rtol=0, maxiter=60, history=True, backend="compiled")
    rows, iterates = reference.walk(GMBK(), A, b, 60)
    assert reference.as_lists(result.history.rows) == reference.as_lists(rows)
    assert distance(result.x, iterates[-1]) < 1e-8
    assert len(hard_blocks) < 3


@pytest.mark.parametrize("layout", ["dense", "csr32"])
def test_damped_steps_are_those_on_the_augmented_matrix(layout, hard_blocks):
    (A, b), method = uneven(200, 8, complex, density=0.7), GMBK(xi=0.01)
    rows, iterates = reference.walk(method, np.hstack([A, 0.7 * np.eye(200)]), noisy(b, 0.3), 5)
    options = {"damp": 0.7, "rtol": 0, "maxiter": 5, "backend": "compiled"}
    x = pykacz.solve(stored_as(A, layout), noisy(b, 0.3), method, **options).x
    assert distance(x, iterates[-1, :8]) < 1e-11
    assert min(map(len, rows)) > 8
    assert not hard_blocks


def test_real_one_hot_features(shared, hard_blocks):
    A = sparse.csr_array(pykacz.io.read_matrix(shared / "real" / "a9a.mat"))
    b = A @ normal(np.random.default_rng(1), 123)
    result = pykacz.solve(A, b, "gmbk", rtol=0, maxiter=8, history=True, backend="compiled")
    assert max(map(len, result.history.rows)) > 4000
    expected = reference.walk(GMBK(), A, b, 8, rows=result.history.rows)[1][-1]
    assert distance(result.x, expected) < 1e-10
    assert not hard_blocks


@pytest.mark.parametrize("max_memory", [0, 1e9], ids=["iterative", "direct"])
def test_a_block_that_runs_out_of_time_leaves_the_last_iterate(max_memory, force, monkeypatch):
    force("recompute")
    A, b = uneven(120, 200)
    options = {"rtol": 0, "max_memory": max_memory, "history": True, "backend": "python"}
    iterates = []

    def check(self):
        if len(iterates) == 3:
            time.sleep(max(0, self.moment - time.perf_counter()))
            raise OutOfTime

    note = pykacz._kernels.fallback.Monitor.note
    monkeypatch.setattr(Deadline, "check", check)
    monkeypatch.setattr(
        pykacz._kernels.fallback.Monitor,
        "note",
        lambda self, rows, norm, x: iterates.append(x.copy()) or note(self, rows, norm, x),
    )
    result = solve_quietly(A, b, GBK(0.1), max_time=0.25, maxiter=9, **options)
    assert result.status == pykacz.Status.MAX_TIME
    assert result.iterations == len(result.history.rows) == 3
    np.testing.assert_array_equal(result.x, iterates[-1])


def test_max_time_ends_a_block_that_would_take_seconds(shared, backend):
    A = pykacz.io.read_matrix(shared / "real" / "gemat1.mat")
    b = A @ normal(np.random.default_rng(0), A.shape[1])
    with pytest.warns(pykacz.ConvergenceWarning):
        result = pykacz.solve(A, b, GBK(eta=0.01), max_time=0.2, maxiter=1, backend=backend)
    assert (result.status, result.iterations) == (pykacz.Status.MAX_TIME, 0)
    assert not result.x.any()
