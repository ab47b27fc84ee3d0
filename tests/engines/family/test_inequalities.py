"""An `Interval` in place of b."""

import numpy as np
import pytest
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import aslinearoperator
from systems import solve_quietly, stored_as, uneven

import pykacz
from pykacz import Interval, Status

TAKERS = ["auto", "cyclic", "rk", "skm", "motzkin", "grk", "grmk", "gmbk", "fdbk"]


def violation(A, interval, x):
    products = A.astype(float) @ x
    return np.linalg.norm(np.clip(products, interval.lower, interval.upper) - products)


def sides(noise, m=80, n=10, dtype=float, seed=0):
    """Rows with one side, with two, and equations."""
    A, b = uneven(m, n, dtype, seed=seed, spread=0.2)
    b += noise * np.random.default_rng(seed + 1).standard_normal(m)
    lower, upper = b - 0.2, b + 0.2
    lower[::3], upper[1::3], lower[2::40], upper[2::40] = -np.inf, np.inf, b[2::40], b[2::40]
    return A, Interval(lower, upper)


def least_violation(A, interval, bounds=(-np.inf, np.inf)):
    """The least ‖Ax − s‖ with s between the sides is a problem of bounded least squares."""
    m, n = A.shape
    lower = np.append(np.full(n, bounds[0]), interval.lower)
    upper = np.append(np.full(n, bounds[1]), interval.upper + 1e-12)
    fit = optimize.lsq_linear(np.c_[A, -np.eye(m)], np.zeros(m), (lower, upper), "bvls", 1e-14)
    return np.linalg.norm(fit.fun)


@pytest.mark.parametrize("method", TAKERS)
@pytest.mark.parametrize(("dtype", "layout"), [(np.float32, "dense"), (float, "csr32")])
def test_feasible(method, dtype, layout, backend):
    A, interval = sides(0, dtype=dtype)
    result = pykacz.solve(stored_as(A, layout), interval, method, rng=0, backend=backend)
    assert (result.status, result.x.dtype) == (Status.CONVERGED, dtype)
    found = violation(A, interval, result.x)
    assert found <= 1e-5 * violation(A, interval, np.zeros(10))
    assert result.residual_norm == pytest.approx(found, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("method", TAKERS[1:])
def test_infeasible_is_never_converged(method):
    result = solve_quietly(*sides(1), method, rng=0)
    assert result.status == Status.STALLED
    assert "inconsistent" in result.message


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("bounds", [None, (-0.5, 0.7)])
def test_auto_finds_the_least_violation(seed, bounds, backend):
    A, interval = sides(1, seed=seed)
    A[:, -1] = A[:, 0]
    least = least_violation(A, interval, *[bounds] * bool(bounds))
    for given, options in (
        (A, {}),
        (sparse.csr_array(A), {}),
        (aslinearoperator(A), {}),
        (A, {"max_memory": 9000}),
    ):
        result = pykacz.solve(given, interval, bounds=bounds, backend=backend, **options)
        assert (result.status, result.method) == (Status.LEAST_SQUARES, "newton")
        assert violation(A, interval, result.x) == pytest.approx(least, rel=1e-3)
        assert bounds is None or np.array_equal(result.x, np.clip(result.x, *bounds))


@pytest.mark.parametrize("seed", range(10))
def test_an_equation_counts_in_the_proof_whatever_the_sign_of_its_residual(seed, backend):
    """The two equations are so heavy that rounding decides the signs of their residuals."""
    A, interval = sides(1, seed=seed)
    units = np.where(interval.lower == interval.upper, 1e10, 1)
    # With the equations through zero, ‖r‖ at the start is that of the light rows.
    lower, upper = (np.where(units > 1, 0, side) for side in (interval.lower, interval.upper))
    free = linalg.null_space(A[units > 1])
    least = least_violation(A @ free, Interval(lower, upper))
    result = pykacz.solve(A * units[:, None], Interval(lower, upper), backend=backend)
    assert result.status == Status.LEAST_SQUARES
    assert violation(A, Interval(lower, upper), result.x) == pytest.approx(least, rel=1e-3)


def test_a_far_feasible_point_is_not_given_up():
    """Along the second column the gradient is next to nothing."""
    A, interval = np.array([[1, 1e-8], [-1, 1e-8]]), Interval(1)
    result = pykacz.solve(A, interval)
    assert result.status == Status.CONVERGED
    assert (A @ result.x).min() > 1 - 2e-5


@pytest.mark.parametrize("method", ["auto", "cyclic", "rk", "skm"])
def test_bounds_and_the_reference_at_x0(method):
    A = np.random.default_rng(0).standard_normal((60, 5))
    A *= np.sign(A.sum(axis=1, keepdims=True))
    result = pykacz.solve(A, Interval(0), method, x0=[9, 1, 1, 1, 9], bounds=(1, 9), rng=0)
    assert result.iterations
    assert result.x.min() >= 1
    assert np.linalg.norm(np.minimum(A @ result.x, 0)) < 1e-3


@pytest.mark.parametrize("method", ["auto", "rk", "grk"])
@pytest.mark.parametrize("unit", [1, 1e150])
def test_history_and_units(method, unit):
    A, interval = sides(0)
    scaled, iterates = Interval(unit * interval.lower, unit * interval.upper), [np.zeros(10)]
    watched = pykacz.solve(A, scaled, method, rng=0, history=True, callback=iterates.append)
    assert np.array_equal(watched.x, pykacz.solve(A, scaled, method, rng=0).x)
    norms = [violation(A, interval, x / unit) for x in iterates]
    np.testing.assert_allclose(watched.history.residual_norm / unit, norms, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("interval", "options", "cause"),
    [
        (Interval([0, 2, 0], 1), {}, "row 1 of the Interval has lower = 2 and upper = 1"),
        (Interval(np.inf), {}, "row 0 .* no finite"),
        (Interval([0, 0, np.nan]), {}, "lower is NaN in row 2"),
        (Interval(None, [1, 2]), {}, r"upper must be a number or have shape \(3,\)"),
        (Interval(1j), {}, "must be real"),
        (Interval(1), {"x0": [1j, 0]}, "real A and x0"),
        (Interval(1), {"damp": 1}, "damp"),
        (Interval(1), {"row_weights": [1, 2, 3]}, "row_weights"),
        (Interval(1), {"loss": "huber"}, "loss"),
        (Interval(1), {"diagnose": True}, "diagnose"),
        (Interval(1), {"stop": "noise"}, "noise"),
        *((Interval(1), {"method": name}, "an Interval") for name in ("cgls", "rek", "quantile")),
    ],
)
def test_refusals(interval, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        pykacz.solve(np.eye(3, 2), interval, **options)


def test_a_store_that_stays_on_disk(tmp_path):
    A, interval = sides(1, m=400)
    with pytest.importorskip("h5py").File(tmp_path / "A.h5", "w") as file:
        store = file.create_dataset("A", data=A, chunks=(50, 10))
        found = pykacz.solve(store, interval, max_memory=30_000)
        assert found.residual_norm == pytest.approx(pykacz.solve(A, interval).residual_norm, 1e-3)
        with pytest.raises(ValueError, match="read from a store"):
            pykacz.solve(store, interval, "cyclic", max_memory=30_000)
        swept = pykacz.solve(store, A[:, 0], pykacz.Cyclic(momentum=0.1), max_memory=30_000)
        np.testing.assert_allclose(swept.x, np.eye(10)[0], atol=1e-4)


def test_other_entry_points_do_not_take_it_for_a_vector():
    with pytest.raises(TypeError, match="Interval"):
        pykacz.damping_path(np.eye(3), Interval(1))
