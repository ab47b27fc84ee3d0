"""What every method must find on awkward systems, and how it must end where it cannot."""

import numpy as np
import pytest
import reference
from scipy import sparse
from systems import (
    BLOCK,
    GREEDY,
    LEAST_SQUARES,
    METHODS,
    SWEEPS,
    distance,
    minimum_norm,
    noisy,
    normal,
    residual_norm,
    scattered,
    stored_as,
    uneven,
    with_spectrum,
)

import pykacz
from pykacz import GBK, GDBK, GMBK, RK, ConvergenceWarning, Cyclic, Quantile, Status

AVERAGED = [GMBK(update="average"), GDBK(update="average", weights="uniform")]
every_method = pytest.mark.parametrize("method", [*METHODS, *AVERAGED], ids=str)
# Quantile leaves the farthest rows alone, so it needs many more rows than unknowns.
every_row_counts = pytest.mark.parametrize(
    "method", [*GREEDY, *SWEEPS, *LEAST_SQUARES, *AVERAGED], ids=str
)
either_layout = pytest.mark.parametrize("layout", ["dense", "csr32"])


@every_row_counts
@pytest.mark.parametrize(
    ("m", "n", "rank", "dtype", "layout"),
    [(40, 9, 5, float, "dense"), (8, 20, 8, complex, "dense"), (16, 25, 4, float, "csr32")],
)
def test_minimum_norm_solution(method, m, n, rank, dtype, layout, backend):
    A, b = with_spectrum(m, n, np.linspace(1, 2, rank), dtype)
    result = pykacz.solve(stored_as(A, layout), b, method, rtol=1e-9, rng=0, backend=backend)
    assert result.status == Status.CONVERGED
    assert distance(result.x, np.linalg.pinv(A, 1e-12) @ b) < 1e-7


@every_method
def test_warm_start_gives_the_nearest_solution(method, backend):
    (A, b), x0 = with_spectrum(20, 9, [1, 1.5, 2, 2]), np.arange(9.0)
    result = pykacz.solve(A, b, method, x0=x0, rtol=1e-9, rng=0, backend=backend)
    assert distance(result.x, x0 + minimum_norm(A, b - A @ x0)) < 1e-7


@every_method
@either_layout
def test_zero_rows_repeated_rows_and_a_zero_column(method, layout, backend):
    A, _ = uneven(14, 5, spread=0.2)
    A[:, 2] = 0
    A = np.vstack([np.zeros((30, 5)), A, A[:4], -2 * A[:2], np.zeros((1, 5))])
    result = pykacz.solve(stored_as(A, layout), A @ np.ones(5), method, rng=0, backend=backend)
    np.testing.assert_allclose(result.x, [1, 1, 0, 1, 1], atol=1e-3)


@every_method
def test_rows_of_stored_zeros(method, backend):
    A = sparse.csr_array(([0.0, 0, 2, 4], [0, 1, 0, 1], [0, 2, 3, 4]), (3, 2))
    x = pykacz.solve(A, [0, 2, 8], method, rng=0, backend=backend).x
    np.testing.assert_allclose(x, [1, 2], rtol=1e-4)


@every_row_counts
def test_all_residuals_tie(method, backend):
    for n in (3, 7, 19):
        x = pykacz.solve(np.eye(n), np.full(n, 0.1), method, rng=0, backend=backend).x
        np.testing.assert_allclose(x, 0.1, rtol=1e-4)


@every_method
@pytest.mark.parametrize(
    ("A", "b", "x"), [([[4]], [2], [0.5]), ([[3, 4]], [25], [3, 4]), ([[1], [2]], [3, 6], [3])]
)
def test_smallest_systems(method, A, b, x, backend):
    np.testing.assert_allclose(pykacz.solve(A, b, method, rng=0, backend=backend).x, x, rtol=1e-4)


@every_method
def test_nothing_to_do(method, backend):
    A, x = uneven(9, 4)[0], np.arange(4.0)
    zero = pykacz.solve(A, np.zeros(9), method, backend=backend)
    assert (zero.status, zero.iterations, zero.residual_norm) == (Status.CONVERGED, 0, 0)
    assert not zero.x.any()
    solved = pykacz.solve(A, A @ x, method, x0=x, backend=backend)
    assert (solved.status, solved.iterations) == (Status.CONVERGED, 0)
    np.testing.assert_array_equal(solved.x, x)
    assert not np.shares_memory(solved.x, x)


@every_method
def test_zero_b_from_a_warm_start(method, backend):
    result = pykacz.solve(uneven(9, 4)[0], np.zeros(9), method, x0=np.ones(4), backend=backend)
    assert result.converged
    assert not result.x.any()


@pytest.mark.parametrize("method", [*GREEDY, *SWEEPS, *AVERAGED], ids=str)
@pytest.mark.parametrize("kind", ["faint noise", "zero row", "sparse zero row", "clash"])
def test_inconsistent_system_ends_by_itself(method, kind, backend):
    A, b = uneven(25, 5)
    if kind == "faint noise":
        b = noisy(b, 1e-3)
    elif kind == "clash":
        A, b = A[[0, 1, 2, 2]], np.array([1.0, 2, 3, 4])
    else:
        A[7] = 0
        A = sparse.csr_array(A) if "sparse" in kind else A
    with pytest.warns(ConvergenceWarning, match="inconsistent.*'auto'") as caught:
        result = pykacz.solve(A, b, method, rng=0, backend=backend)
    assert len(caught) == 1
    assert (result.status, result.converged) == (Status.STALLED, False)
    assert result.residual_norm == pytest.approx(residual_norm(A, b, result.x))
    assert result.iterations < 20_000


@pytest.mark.parametrize("method", ["grmk", "gmbk", "cyclic", "rk", *LEAST_SQUARES])
def test_slow_but_consistent_system_is_not_given_up(method):
    A, b = with_spectrum(30, 10, np.geomspace(1, 4e-3, 10))
    result = pykacz.solve(A, b, method, rtol=1e-8, rng=0, backend="compiled")
    assert result.status == Status.CONVERGED
    assert distance(result.x, minimum_norm(A, b)) < 1e-8 / 4e-3


@pytest.mark.parametrize("method", [Cyclic([0, 1]), RK([1, 1, 0, 0])], ids=repr)
def test_rows_left_out_by_the_caller_still_count(method, backend):
    with pytest.warns(ConvergenceWarning, match="leave out others"):
        result = pykacz.solve(np.eye(4), np.ones(4), method, rng=0, maxiter=20_000, backend=backend)
    assert result.status == Status.STALLED
    np.testing.assert_array_equal(result.x, [1, 1, 0, 0])


def test_weights_that_diverge_leave_a_finite_x(backend):
    method = GMBK(theta=0, update="average", weights=np.full(30, 50.0))
    with pytest.warns(ConvergenceWarning, match="diverged"):
        result = pykacz.solve(*uneven(30, 6), method, backend=backend)
    assert result.status == Status.STALLED
    assert np.isfinite(result.x).all()


def one_block(A, b, backend, **options):
    """x after one step on a block of all the rows."""
    result = pykacz.solve(
        A, b, GMBK(xi=1e-30), rtol=0, maxiter=1, history=True, backend=backend, **options
    )
    assert len(result.history.rows[0]) == len(b)
    return result.x


@either_layout
@pytest.mark.parametrize("dtype", [np.float32, float, complex])
@pytest.mark.parametrize("consistent", [True, False])
@pytest.mark.parametrize(
    ("m", "n", "rank"), [(12, 30, 12), (12, 30, 5), (60, 7, 7), (60, 9, 4), (1300, 20, 20)]
)
def test_block_step_is_the_pseudoinverse(m, n, rank, consistent, dtype, layout, backend):
    A, b = with_spectrum(m, n, np.linspace(1, 3, rank), dtype)
    scales = np.random.default_rng(0).choice([0.25, 1, 4], m).astype(dtype)
    A, b = A * scales[:, None], (b if consistent else noisy(b, 0.1)) * scales
    x = one_block(stored_as(A, layout), b, backend)
    assert distance(x, minimum_norm(A, b)) < (1e-3 if dtype == np.float32 else 1e-9)


@either_layout
@pytest.mark.parametrize("condition", [1e3, 1e5, 1e7, 1e10])
@pytest.mark.parametrize("shape", [(15, 40), (40, 15)])
def test_ill_conditioned_block_keeps_the_accuracy_of_an_orthogonal_solve(
    shape, condition, layout, backend
):
    A, b = with_spectrum(*shape, np.geomspace(1, 1 / condition, 15))
    x = one_block(stored_as(A, layout), b, backend)
    assert distance(x, minimum_norm(A, b)) < max(1e-13 * condition, 1e-8)


def test_block_of_rows_of_very_different_lengths(backend):
    (A, b), scales = uneven(8, 20), np.geomspace(1, 1e-10, 8)
    assert distance(one_block(A * scales[:, None], b * scales, backend), minimum_norm(A, b)) < 1e-9


@either_layout
@pytest.mark.parametrize("consistent", [True, False])
def test_block_step_without_memory(layout, consistent, backend):
    A, b = with_spectrum(50, 30, np.linspace(1, 5, 20), complex)
    b = b if consistent else noisy(b, 0.1)
    x = one_block(stored_as(A, layout), b, backend, max_memory=0)
    assert distance(x, minimum_norm(A, b)) < 1e-9


def test_large_sparse_block(backend):
    """Dense, it would take 5 GB."""
    A, _ = scattered(10_000, 60_000, 6)
    x = A.T @ normal(np.random.default_rng(1), 10_000)
    assert distance(one_block(A, A @ x, backend), x) < 1e-9


@pytest.mark.parametrize("method", [*BLOCK, GBK(0.01)], ids=str)
def test_blocks_of_copies_and_near_copies(method, backend):
    A, _ = uneven(10, 25)
    A = np.vstack([A, A, A + 1e-9 * np.roll(A, 1, axis=0)])
    b = A @ np.ones(25)
    result = pykacz.solve(A, b, method, rtol=1e-11, maxiter=1000, backend=backend)
    assert distance(result.x, minimum_norm(A[:10], b[:10])) < 1e-5


def corrupted(size, dtype=float, shape=(300, 8)):
    A, b = uneven(*shape, dtype)
    x, rng = minimum_norm(A, b), np.random.default_rng(1)
    wrong = rng.choice(len(b), len(b) // 10, replace=False)
    b[wrong] += size * normal(rng, len(wrong), dtype)
    return A, b, x


@pytest.mark.parametrize(
    ("size", "dtype", "layout"),
    [(10, float, "dense"), (1e9, float, "csr32"), (0.1, complex, "dense"), (100, "f4", "dense")],
)
def test_quantile_recovers_x_when_a_tenth_of_b_is_wrong(size, dtype, layout, backend):
    A, b, x = corrupted(size, dtype)
    result = pykacz.solve(stored_as(A, layout), b, "quantile", rng=0, backend=backend)
    assert result.converged
    assert distance(result.x, x) < 1e-4
    assert result.residual_norm == pytest.approx(residual_norm(A, b, result.x), rel=1e-5)


def test_quantile_on_a_large_sparse_system():
    A, _ = scattered(3000, 60, 40)
    b = A @ np.ones(60)
    b[::10] = 1000
    assert distance(pykacz.solve(A, b, "quantile", rng=0, backend="compiled").x, np.ones(60)) < 1e-4


def test_quantile_does_not_pass_off_rows_that_x_needs_as_outliers(backend):
    with pytest.warns(ConvergenceWarning, match="too few"):
        assert not pykacz.solve(np.eye(7), np.ones(7), "quantile", rng=0, backend=backend).converged


def test_quantile_with_noise_on_every_row_ends_near_x():
    A, b, x = corrupted(100)
    with pytest.warns(ConvergenceWarning, match="rtol"):
        result = pykacz.solve(A, b + 1e-2 * np.sin(range(300)), "quantile", rng=0)
    assert result.status == Status.STALLED
    assert distance(result.x, x) < 0.05


def test_quantile_always_finds_a_row_to_take(backend):
    A, b = uneven(30, 9)
    for x0 in normal(np.random.default_rng(0), (20, 9)):
        result = pykacz.solve(
            A, b, Quantile(0.01), x0=x0, rtol=0, maxiter=1, history=True, backend=backend
        )
        assert result.history.rows[0] == np.argmin((b - A @ x0) ** 2 / reference.row_weights(A))


@every_method
def test_several_right_hand_sides_are_each_solved_as_if_alone(method, backend):
    A, _ = uneven(20, 4, spread=0.2)
    X = normal(np.random.default_rng(1), (4, 3)) * [1, 1e-9, 1e6]
    B, x0 = A @ X, X * [0, 0.5, 2]
    result = pykacz.solve(A, B, method, x0=x0, rng=0, backend=backend)
    alone = [pykacz.solve(A, B[:, j], method, x0=x0[:, j], rng=0, backend=backend) for j in (0, 1)]
    assert result.x.shape == (4, 3)
    assert (np.linalg.norm(result.x - X, axis=0) < 1e-3 * np.linalg.norm(X, axis=0)).all()
    for j, own in enumerate(alone):
        assert distance(result.x[:, j], own.x) < 1e-10
        assert result.iterations >= own.iterations
    error = abs(result.residual_norm - residual_norm(A, B, result.x))
    assert (error < 1e-14 * np.linalg.norm(B, axis=0)).all()


def test_one_bad_column_gives_one_warning_and_spares_the_others(backend):
    A, b = uneven(20, 4)
    B = np.column_stack([b, noisy(b, 0.2), noisy(b, 0.3)])
    with pytest.warns(ConvergenceWarning, match="Column 1") as caught:
        result = pykacz.solve(A, B, "grmk", rng=0, backend=backend)
    assert (len(caught), result.status, result.converged) == (1, Status.STALLED, False)
    assert distance(A @ result.x[:, 0], b) <= 1e-5
