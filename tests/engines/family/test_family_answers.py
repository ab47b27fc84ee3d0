"""Where the composed methods arrive, how they end, and what they refuse."""

import pickle

import numpy as np
import pytest
from scipy import optimize
from systems import (
    distance,
    minimum_norm,
    noisy,
    scattered,
    solve_quietly,
    uneven,
    with_spectrum,
)

import pykacz
from pykacz import (
    FDBK,
    GMBK,
    GRK,
    GRMK,
    RBK,
    RK,
    Coordinate,
    CustomRule,
    Extended,
    Interval,
    Quantile,
    Status,
)

FITTING = ["rek", "rgs", "grcd", "extended-grk", "extended-rbk", "coordinate-gmbk"]
COMPOSED = [RK(momentum=0.3), GRMK(momentum="adaptive"), GMBK(relaxation=0.8), RBK(), FDBK()]


def largest(r, weights, rng):
    return np.argmax(abs(r))


@pytest.mark.parametrize("method", [*COMPOSED, "rek"], ids=str)
def test_least_norm(method, backend):
    A, b = with_spectrum(30, 40, np.linspace(1, 2, 12))
    result = pykacz.solve(A, b, method, rtol=1e-9, rng=0, backend=backend)
    assert result.status == Status.CONVERGED
    assert distance(result.x, minimum_norm(A, b)) < 1e-7


@pytest.mark.parametrize("method", FITTING)
@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_noisy_b_ends_as_least_squares(method, dtype, backend):
    A, b = uneven(60, 8, dtype, spread=0.2)
    b = noisy(b, 0.1)
    result = pykacz.solve(A, b, method, rng=0, backend=backend)
    assert (result.status, result.method) == (Status.LEAST_SQUARES, method)
    assert distance(result.x, minimum_norm(A, b)) < 1e-4


@pytest.mark.parametrize("method", ["rek", "rgs", "grcd"])
def test_a_weak_direction_is_not_overlooked(method):
    A, _ = with_spectrum(40, 4, [1, 1, 1, 1e-7])
    left = np.linalg.svd(A)[0]
    b = left[:, 0] + left[:, 3] + left[:, 10]
    result = solve_quietly(A, b, method, rng=0, maxiter=10**5)
    # The least residual is 1, but 10⁵ iterations fit only the strong directions.
    assert result.residual_norm == pytest.approx(2**0.5, rel=1e-3)
    assert result.status == Status.MAX_ITER
    assert "without proof" in result.message


@pytest.mark.parametrize("method", ["rek", "rgs", "grcd"])
def test_forms_and_edges(method):
    A, b = uneven(40, 6, complex)
    b, weights = noisy(b, 0.1), np.linspace(0, 2, 40)
    rows, top = np.sqrt(weights)[:, None] * A, np.sqrt(weights) * b
    expected = minimum_norm(np.vstack([rows.real, rows.imag]), np.append(top.real, top.imag))
    result = pykacz.solve(
        1e-150 * A, b, method, row_weights=weights, real=True, x0=np.ones(6), rng=0
    )
    assert distance(1e-150 * result.x, expected) < 1e-3
    assert pykacz.solve(np.zeros((3, 2)), np.ones(3), method).status == Status.LEAST_SQUARES
    assert solve_quietly(A, b, method, rtol=1e-30, rng=0).status == Status.STALLED


@pytest.mark.parametrize("size", [10, 320])
def test_dependent_columns_in_one_block(size, backend):
    A, b = with_spectrum(size + 20, size, np.linspace(1, 2, size // 2))
    b = noisy(b, 0.1)
    x = solve_quietly(A, b, Coordinate(RBK(size)), maxiter=1, backend=backend).x
    assert distance(A @ x, A @ minimum_norm(A, b)) < 1e-8


@pytest.mark.parametrize("method", [RK(shrink=5), GRK(shrink=5), FDBK(shrink=5)], ids=repr)
def test_shrink_finds_a_sparse_x(method):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((200, 500)), np.zeros(500)
    x[rng.choice(500, 10, replace=False)] = rng.standard_normal(10)
    assert distance(pykacz.solve(A, A @ x, method, rng=0).x, x) < 1e-3


def test_shrink_has_the_promised_minimum_in_any_units(backend):
    A, b = uneven(6, 12)

    def dual(y):
        x = np.sign(A.T @ y) * np.maximum(abs(A.T @ y) - 0.5, 0)
        return x @ x / 2 - b @ y, A @ x - b

    z = A.T @ optimize.minimize(dual, np.zeros(6), jac=True, tol=1e-12).x
    for unit in (1, 1e100):
        x = pykacz.solve(A, unit * b, GRK(shrink=0.5 * unit), rtol=1e-9, rng=0, backend=backend).x
        assert distance(x / unit, np.sign(z) * np.maximum(abs(z) - 0.5, 0)) < 1e-5


@pytest.mark.parametrize("method", [RK(momentum=0.99), RK(momentum="adaptive"), "rbk"], ids=str)
def test_a_hopeless_run_ends_by_itself(method):
    A, b = uneven(80, 10)
    result = solve_quietly(A, noisy(b, 0.3), method, rng=0)
    assert result.status == Status.STALLED
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("method", [*COMPOSED, *FITTING, GRK(shrink=0.1)], ids=str)
def test_watching_pickling_and_columns_change_no_bit(method):
    A, b = scattered(90, 12, 4)
    plain = pykacz.solve(A, b, method, rng=1)
    solver = pickle.loads(pickle.dumps(pykacz.Solver(A, method)))
    iterates = [np.zeros(12)]
    watched = solver.solve(b, rng=1, history=True, callback=iterates.append)
    assert np.array_equal(plain.x, watched.x)
    norms = [np.linalg.norm(b - A @ x) for x in iterates]
    np.testing.assert_allclose(watched.history.residual_norm, norms, rtol=1e-6, atol=1e-12)
    assert np.array_equal(solver.solve(np.c_[b, b], rng=1).x[:, 1], plain.x)


def test_a_factory_starts_afresh_for_each_solve_and_column(backend):
    class InTurn:
        step = -1

        def __call__(self, r, weights, rng):
            self.step += 1
            return self.step % len(r)

    A, b = uneven(9, 7)
    solver = pykacz.Solver(A, CustomRule(InTurn, factory=True), backend=backend)
    for _ in range(2):
        rows = solver.solve(np.c_[b, -b], rtol=0, maxiter=4, history=True).history.rows
        assert np.array_equal(rows, [range(4)] * 2)


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (lambda: GRK(momentum=1), {}, "momentum must lie in"),
        (lambda: GRK(momentum="heavy"), {}, "momentum, if a string"),
        (lambda: FDBK(shrink=-1), {}, "shrink must lie in"),
        (lambda: RK(relaxation=0.5, momentum="adaptive"), {}, "relaxation must be 1"),
        (lambda: RK(shrink=1, momentum="adaptive"), {}, "does not go with shrink"),
        (lambda: Quantile(momentum="adaptive"), {}, "consistent"),
        (lambda: Extended("cgls"), {}, "Extended does not take method 'cgls'"),
        (lambda: Extended("rgs"), {}, "does not take method 'rgs'"),
        (lambda: Extended(RK(momentum="adaptive")), {}, "adaptive"),
        (lambda: Coordinate(RK(shrink=1)), {}, "shrink"),
        (lambda: Coordinate(RK(p=[1, 1, 1])), {}, "p has 3 entries, but A has 2 columns"),
        (lambda: RBK([[0, 3]]), {}, "blocks holds row 3"),
        (lambda: "rek", {"damp": 1}, "'rek' does not support damp"),
        (lambda: "rek", {"max_memory": 8}, "copy of A by columns"),
        (lambda: RK(shrink=1), {"damp": 1}, "damp together with shrink"),
        (lambda: RK(momentum=0.1), {"prox": abs}, "prox together with momentum"),
        (lambda: RK(momentum="adaptive"), {"bounds": (0, 1)}, "bounds together with"),
        (lambda: RK(shrink=1), {"b": Interval(0)}, "an Interval together with shrink"),
        (lambda: CustomRule(largest, lambda *_: None), {}, "returned None"),
        (lambda: CustomRule(largest, lambda *_: [1.0]), {}, r"shape \(2,\)"),
        (lambda: CustomRule(largest, lambda *_: [1, np.nan]), {}, r"update\(x, rows, r\)"),
        (lambda: CustomRule(largest, lambda *_: [1, 1j]), {}, "complex"),
        (lambda: CustomRule(lambda: 3, factory=True), {}, "must return a function"),
    ],
)
def test_refusals(make, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        pykacz.solve(np.eye(3, 2), **{"b": [1.0, 2, 0]} | options, method=make())


@pytest.mark.parametrize("method", [GRK(relaxation=0.5), RK(momentum=0.1), FDBK(), "rek"], ids=str)
def test_theory_claims_no_bound_that_it_does_not_have(method):
    with pytest.raises(ValueError, match="no bound"):
        pykacz.theory.convergence_factor(np.eye(3), method)


@pytest.mark.parametrize("wrapper", [Extended, Coordinate])
@pytest.mark.parametrize("real", [False, True])
def test_a_custom_rule_fits_a_noisy_b(wrapper, real, backend):
    A, b = uneven(40, 6, complex, spread=0.2)
    b, method = noisy(b, 0.1), wrapper(CustomRule(largest, momentum=0.1))
    parts = (np.vstack([A.real, A.imag]), np.append(b.real, b.imag)) if real else (A, b)
    result = pykacz.solve(A, b, method, real=real, rng=0, backend=backend)
    assert result.status == Status.LEAST_SQUARES
    assert distance(result.x, minimum_norm(*parts)) < 1e-4
