"""`pykacz.theory` against formulas and NumPy. Real runs are in test_theory_mathematics.py."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from systems import DTYPES, GREEDY, LAYOUTS, is_single, stored_as, uneven, with_spectrum

import pykacz
from pykacz import GMBK, GRK, GRMK, RK, SKM, problems
from pykacz.theory import (
    _spectrum,
    convergence_factor,
    observed_rate,
    smallest_positive_eigenvalue,
    step_factors,
)

A, B = uneven(12, 5)
X = np.linalg.lstsq(A, B, None)[0]
W = (A**2).sum(axis=1)
F, LAMBDA = W.sum(), np.linalg.eigvalsh(A.T @ A)[0]
LIFT = F / (F - W.min())


def run(method="grmk", b=B, **options):
    return pykacz.solve(A, b, method, **{"rng": 0, "history": True, "x_true": X, **options})


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
def test_lambda_min_of_a_rank_deficient_matrix(shape, dtype, layout):
    matrix = stored_as(with_spectrum(*shape, [3, 2, 0.5], dtype)[0], layout)
    tolerance = 1e-5 if is_single(dtype) else 1e-12
    assert smallest_positive_eigenvalue(matrix) == pytest.approx(0.25, rel=tolerance)


def test_lambda_min_is_not_lost_to_ill_conditioning_or_short_rows():
    matrix = with_spectrum(20, 6, [1, 1, 1e-10])[0]
    np.testing.assert_allclose(smallest_positive_eigenvalue(matrix), 1e-20, 1e-4)
    for layout in LAYOUTS:
        short_row = stored_as(np.diag([1, 1e-30]), layout)
        np.testing.assert_allclose(smallest_positive_eigenvalue(short_row), 1e-60)


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("transposed", [False, True])
def test_lambda_min_by_panels(monkeypatch, layout, transposed):
    monkeypatch.setattr(_spectrum, "_LEAST_PANEL_ENTRIES", 1)
    tall = uneven(101, 4, complex)[0]
    expected = np.linalg.eigvalsh(tall.conj().T @ tall)[0]
    matrix = stored_as(tall.T if transposed else tall, layout)
    assert smallest_positive_eigenvalue(matrix) == pytest.approx(expected)


def test_mk9_b3_gives_grk_and_grmk_one_factor():
    matrix = problems.mk9_b3(rng=0).A
    lambda_min = smallest_positive_eigenvalue(matrix)
    for method in ("grk", "grmk"):
        gain = 1 - convergence_factor(matrix, method, lambda_min=lambda_min)
        assert gain == pytest.approx((1 / 3776 + 1 / 3780) / 2)


@pytest.mark.parametrize(
    ("method", "first", "later"),
    [
        ("rk", 1, 1),
        ("grk", 1, (LIFT + 1) / 2),
        ("gdbk", 1, (LIFT + 1) / 2),
        (GRK(theta=0.2), 1, 0.2 * LIFT + 0.8),
        ("max-distance", 1, LIFT),
        (pykacz.GBK(eta=0.3), 0.3, 0.3 * LIFT),
        ("grmk", W.min() / W.max(), W.min() / W.max() * (LIFT + 1) / 2),
        ("gmbk", W.min() / W.max(), W.min() / W.max() * (LIFT + 1) / 2),
        ("motzkin", W.min() / W.max(), W.min() / W.max() * LIFT),
        (GMBK(update="average"), W.min() / W.max(), W.min() / W.max()),
    ],
    ids=str,
)
def test_factors_are_the_published_formulas(method, first, later):
    assert 1 - convergence_factor(A, method) == pytest.approx(later * LAMBDA / F)
    assert 1 - convergence_factor(A, method, first_step=True) == pytest.approx(first * LAMBDA / F)


@pytest.mark.parametrize("method", [RK(), RK(relaxation=1.7), RK(p=np.arange(1, 13))], ids=str)
def test_rk_factor_bounds_the_worst_expected_step(method):
    p = W if method.p is None else np.array(method.p)
    steps = [np.eye(5) - method.relaxation * np.outer(a, a) / (a @ a) for a in A]
    worst = np.linalg.eigvalsh(np.average([step @ step for step in steps], 0, p))[-1]
    factor = convergence_factor(A, method)
    assert worst - 1e-12 <= factor < 1
    assert method.p is not None or factor == pytest.approx(worst)
    result = run(method)
    np.testing.assert_array_equal(step_factors(A, result), np.full(result.iterations, factor))


def test_rk_that_never_draws_some_row_promises_nothing():
    assert convergence_factor(np.eye(2), RK(p=[1, 0])) == 1


@pytest.mark.parametrize("size", [1, 3])
def test_skm_factor_bounds_the_expected_step(size):
    error = np.linalg.eigh(A.T @ A)[1][:, 0]
    r2 = (A @ error) ** 2
    taken = [max(sample, key=r2.__getitem__) for sample in itertools.combinations(range(12), size)]
    assert 1 - np.mean(r2[taken] / W[taken]) <= convergence_factor(A, SKM(size)) < 1


@pytest.mark.parametrize("method", [*GREEDY, "rk", "skm"])
def test_zero_rows_and_scale_change_nothing(method):
    padded, b = np.insert(A, [0, 7, 7], 0, axis=0), np.insert(B, [0, 7, 7], 0)
    expected = convergence_factor(A, method), step_factors(A, run(method, rtol=1e-2), b=B)
    for matrix, scale in [(sparse.coo_array(padded), 1), (padded, 2.0**600), (padded, 2.0**-600)]:
        result = pykacz.solve(matrix * scale, b * scale, method, rng=0, rtol=1e-2, history=True)
        assert convergence_factor(matrix * scale, method) == pytest.approx(expected[0], rel=1e-12)
        np.testing.assert_allclose(step_factors(matrix * scale, result, b=b * scale), expected[1])


@pytest.mark.parametrize("method", [*GREEDY, GRMK(theta=0), "rk"], ids=str)
def test_a_single_row_is_solved_in_one_step(method):
    assert convergence_factor([[3, 4], [0, 0]], method) == pytest.approx(0, abs=1e-15)


def test_a_large_matrix_is_refused_until_lambda_min_is_given():
    m = 200_000
    large = 2 * sparse.eye_array(m, format="csr")
    with pytest.raises(ValueError, match=r"too large.*lambda_min="):
        convergence_factor(large, "rk")
    assert 1 - convergence_factor(large, "rk", lambda_min=4) == pytest.approx(1 / m)
    result = pykacz.solve(large, np.ones(m), "gmbk", history=True)
    with pytest.raises(ValueError, match="lambda_min="):
        step_factors(large, result)
    np.testing.assert_allclose(step_factors(large, result, lambda_min=4), [0], atol=1e-12)


def test_empty_rows_and_columns_do_not_count_as_size():
    matrix = sparse.csr_array(([3.0, 2.0], ([5, 90_000], [70_000, 1])), (10**5, 10**5))
    assert smallest_positive_eigenvalue(matrix) == pytest.approx(4)


def test_huge_blocks_get_a_weaker_bound(monkeypatch):
    result = run("gmbk")
    exact = step_factors(A, result)
    monkeypatch.setattr(_spectrum, "_MOST_BLOCK_WORK", 0)
    cheap = step_factors(A, result)
    assert (cheap >= exact - 1e-15).all()
    assert (cheap > exact).any()


def test_a_given_lambda_min_follows_the_scale_of_the_matrix():
    factor = convergence_factor(1e100 * A, "rk", lambda_min=1e200 * LAMBDA / 2)
    assert 1 - factor == pytest.approx(LAMBDA / F / 2)
    assert smallest_positive_eigenvalue(1e100 * A) == pytest.approx(1e200 * LAMBDA)


def test_step_factors_cover_every_step_however_few_are_reported():
    every = step_factors(A, run())
    np.testing.assert_array_equal(step_factors(A, run(report_every=7)), every)
    np.testing.assert_array_equal(
        step_factors(A, run(b=B[:, None]), b=B[:, None]).shape, len(every)
    )
    assert step_factors(A, run("gmbk", b=0 * B)).shape == (0,)


def test_observed_rate_averages_squared_errors_up_to_the_shortest_run():
    iterates = [[] for _ in range(4)]
    results = [run("rk", rng=seed, callback=own.append) for seed, own in enumerate(iterates)]
    count = min(result.iterations for result in results)
    assert count < max(result.iterations for result in results)
    squares = ((np.array([own[:count] for own in iterates]) - X) ** 2).sum(axis=2)
    expected = (squares.mean(axis=0) / (X @ X)) ** (1 / np.arange(1, count + 1))
    np.testing.assert_allclose(observed_rate(results), expected)
    np.testing.assert_allclose(observed_rate(iter(results)), expected)


def test_observed_rate_with_sparse_records_and_several_columns():
    fixed = {"rtol": 0, "maxiter": 20}
    every = observed_rate(run(**fixed))
    np.testing.assert_allclose(observed_rate(run(report_every=5, **fixed)), every[4::5])
    both = run(b=np.outer(B, [1, 2]), x_true=np.outer(X, [1, 2]), **fixed)
    np.testing.assert_allclose(observed_rate(both), np.column_stack([every, every]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: convergence_factor(A, "cyclic"), ValueError, "'cyclic' has no bound"),
        (lambda: convergence_factor(A, "grnk"), ValueError, "unknown method"),
        (lambda: convergence_factor(A, GMBK(update="average", weights=W)), ValueError, "weights"),
        (lambda: convergence_factor(A, RK(p=[1, 2])), ValueError, "p has 2 entries"),
        (lambda: convergence_factor(0 * A, "rk"), ValueError, "no nonzero row"),
        (lambda: convergence_factor(np.empty((0, 3)), "rk"), ValueError, "no nonzero row"),
        (lambda: convergence_factor([[1, np.nan]], "rk"), ValueError, "A must be finite"),
        (lambda: convergence_factor(B, "rk"), ValueError, "two-dimensional"),
        (lambda: convergence_factor(A, "rk", lambda_min=0), ValueError, "lambda_min must lie"),
        (lambda: convergence_factor(A, "rk", lambda_min=2 * F), ValueError, "no eigenvalue"),
        (lambda: step_factors(A, X), TypeError, "result must come from solve"),
        (lambda: step_factors(A, run(history=False)), ValueError, "history=True"),
        (lambda: step_factors(A, run("auto")), ValueError, "no bound"),
        (lambda: step_factors(A, run(damp=1)), ValueError, "damp"),
        (lambda: step_factors(A, run(b=np.outer(B, [1, 2]))), ValueError, "one right-hand side"),
        (lambda: step_factors(A[:2], run()), ValueError, "not the matrix"),
        (lambda: step_factors(A, run(), b=X), ValueError, "b must have shape"),
        (lambda: step_factors(A, run(), x0=X), ValueError, "together with b"),
        (lambda: observed_rate([]), ValueError, "empty"),
        (lambda: observed_rate(run(x_true=None)), ValueError, "x_true"),
        (lambda: observed_rate(run(x0=X)), ValueError, "starts at x_true"),
        (lambda: observed_rate([run(), run(b=np.outer(B, [1, 2]))]), ValueError, "same number"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
