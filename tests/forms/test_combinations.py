"""Every combination of the forms, against lstsq or nnls on the stacked system."""

import itertools
import pickle

import numpy as np
import pytest
from objectives import Counted, best, differences, gaussian, relative_error, stacked
from scipy import sparse

import pykacz

STORAGES = {"dense": np.asarray, "sparse": sparse.csr_array, "operator": Counted}
PENALTIES = ["none", "number", "diagonal", "dense", "sparse", "operator"]


def draw_penalty(kind, rng, n, is_complex):
    """As it is passed, and as an array."""
    if kind in ("none", "number"):
        return (0.7 * (kind == "number"),) * 2
    if kind == "diagonal":
        return (np.append(0, rng.uniform(0.1, 3, n - 1)),) * 2
    L = 2 * differences(n).toarray()
    if rng.random() < 0.5:
        L = gaussian(rng, (rng.integers(1, 2 * n), n), is_complex and rng.random() < 0.5)
    return STORAGES[kind](L), L


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("storage", STORAGES)
def test_every_combination_matches_the_stacked_system(storage, penalty, backend):
    rng = np.random.default_rng([list(STORAGES).index(storage), PENALTIES.index(penalty)])
    for is_complex, is_weighted, constraint in itertools.product(
        [False, True], [False, True], ["none", "real", "nonnegative"]
    ):
        n = rng.integers(2, 14)
        m = rng.integers(3 * n, 60) if constraint == "nonnegative" else rng.integers(2, 60)
        A = gaussian(rng, (m, n), is_complex and rng.random() < 0.8) * rng.uniform(0.3, 3, n)
        b = gaussian(rng, (m, 2) if rng.random() < 0.3 else m, is_complex)
        weights = rng.uniform(0.05, 20, m) * (rng.random(m) > 0.2) if is_weighted else None
        damp, L = draw_penalty(penalty, rng, n, is_complex)
        fixed = {"damp": damp, "row_weights": weights, "real": constraint == "real"}
        options = {"bounds": (0, None) if constraint == "nonnegative" else None, "rtol": 1e-10}
        options["history"] = bool(rng.random() < 0.5)
        given = STORAGES[storage](A)
        if rng.random() < 0.5:
            result = pykacz.solve(given, b, backend=backend, **fixed, **options)
        else:
            method = "auto" if options["bounds"] else "cgls"
            solver = pykacz.Solver(given, method, backend=backend, **fixed)
            result = pickle.loads(pickle.dumps(solver)).solve(b, **options)
        expected = best(*stacked(A, b, weights, L, constraint != "none"), bool(options["bounds"]))
        assert result.converged
        assert result.x.dtype == expected.dtype
        assert relative_error(result.x, expected) < 1e-6
        plain = np.linalg.norm(b - A @ result.x, axis=0)
        assert result.residual_norm == pytest.approx(plain, abs=1e-12)
        if options["history"]:
            history = result.history
            assert history.residual_norm[0] == pytest.approx(np.linalg.norm(b, axis=0))
            assert history.residual_norm[-1] == pytest.approx(plain, abs=1e-12)
            assert b.ndim == 2 or all(len(rows) == m for rows in history.rows)


@pytest.mark.filterwarnings("ignore::pykacz.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(8))
def test_a_converged_objective_is_least_in_any_units(seed):
    rng, arrived = np.random.default_rng(seed), 0
    for _ in range(15):
        m, n = rng.integers(40, 90), rng.integers(3, 25)
        units = 10 ** rng.uniform(-3, 3, n)
        A = (gaussian(rng, (m, n)) + rng.choice([0, 100])) * units
        b = A @ (rng.standard_normal(n) / units) + 0.1 * gaussian(rng, m)
        weights = 10 ** rng.uniform(-3, 3, m) * (rng.random(m) > 0.1)
        kind = rng.choice(PENALTIES[2:])
        L = 10 ** rng.uniform(-4, 1) * draw_penalty(kind, rng, n, False)[1] * units
        damp = L if kind == "diagonal" else STORAGES[kind](L)
        given = STORAGES[rng.choice(list(STORAGES))](A)
        bounds, x0 = (0, None) if rng.random() < 0.3 else None, rng.integers(2) / units
        result = pykacz.solve(given, b, damp=damp, row_weights=weights, bounds=bounds, x0=x0)
        K, c = stacked(A, b, weights, L)
        least = np.linalg.norm(c - K / units @ best(K / units, c, bool(bounds)))
        if result.converged:
            arrived += 1
            assert np.linalg.norm(c - K @ result.x) <= max(1.001 * least, 1e-5 * np.linalg.norm(c))
    assert arrived >= 12


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    ("dtype", "of_A", "of_b", "of_roots"),
    [
        (float, 1e200, 1e200, 1e-100),
        (float, 1e-200, 1, 1e100),
        (float, 1, 1e-250, 1e-120),
        (float, 1, 1e250, 1e120),
        (float, 1e-150, 1e-150, 1e150),
        (np.float32, 1, 1, 1),
        (np.float32, 1e15, 1, 1e-40),
        (np.float32, 1, 1e-25, 1e-30),
        (np.float32, 1e-15, 1e10, 1e60),
    ],
)
def test_magnitudes_do_not_matter(storage, dtype, of_A, of_b, of_roots, backend):
    rng = np.random.default_rng(0)
    A, b, weights, d = gaussian(rng, (40, 6)), gaussian(rng, 40), rng.random(40), np.arange(6.0)
    given, right = STORAGES[storage]((of_A * A).astype(dtype)), (of_b * b).astype(dtype)
    for damp in (0.0, 2.0, d, differences(6)):
        scaled = {"row_weights": of_roots**2 * weights, "damp": of_A * of_roots * damp}
        result = pykacz.solve(given, right, backend=backend, **scaled)
        x = result.x.astype(float) / (of_b / of_A)
        assert (result.converged, result.x.dtype) == (True, dtype)
        assert relative_error(x, best(*stacked(A, b, weights, damp))) < 1e-3
        assert result.residual_norm / of_b == pytest.approx(np.linalg.norm(b - A @ x), rel=1e-5)


@pytest.mark.parametrize("storage", STORAGES)
def test_a_dropped_row_may_hold_any_finite_number(storage, backend):
    rng = np.random.default_rng(1)
    A, b, weights = gaussian(rng, (200, 6)), gaussian(rng, 200), np.arange(200) % 50 > 0
    expected = best(A[weights], b[weights])
    for in_A in (1, 1e36):
        A[50], b[100] = in_A, 1e300
        result = pykacz.solve(STORAGES[storage](A), b, row_weights=weights, backend=backend)
        assert relative_error(result.x, expected) < 1e-4
        assert result.residual_norm == pytest.approx(1e300)


@pytest.mark.parametrize("weight", [0, 1])
@pytest.mark.parametrize("method", ["auto", "cgls", "rk"])
def test_nan_in_A_is_named_whatever_its_weight(method, weight):
    A, weights = gaussian(np.random.default_rng(2), (500, 4), is_complex=True), np.ones(500)
    A[123, 2], weights[123] = np.nan, weight
    with pytest.raises(ValueError, match=r"A\[123, 2\] is"):
        pykacz.solve(A, np.ones(500), method, row_weights=weights, real=True)


@pytest.mark.parametrize("storage", STORAGES)
def test_starts_and_targets_are_those_of_the_objective(storage):
    rng = np.random.default_rng(3)
    A, b, weights = gaussian(rng, (30, 50), True), gaussian(rng, 30, True), rng.random(30)
    objective = {"row_weights": weights, "damp": differences(50), "real": True}
    solver, x = pykacz.Solver(STORAGES[storage](A), **objective), best(*stacked(A, b, **objective))
    assert relative_error(solver.solve(b, x0=np.full(50, 9 + 0j), rtol=1e-10).x, x) < 1e-6
    result = solver.solve(b, x_true=x, stop="error", rtol=1e-8, history=True)
    error = np.linalg.norm(result.x - x)
    assert result.history.error_norm[-1] == pytest.approx(error, rel=1e-6, abs=0)
    assert relative_error(result.x, x) <= 1e-8
    with pytest.warns(pykacz.ConvergenceWarning, match="Damping moves the solution"):
        solver.solve(b, x_true=x + 1, stop="error")
