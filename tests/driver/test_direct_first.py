"""Many columns within bounds, which one factor settles together."""

import numpy as np
import pytest
from optimum import best_x
from scipy import linalg
from systems import distance, normal, residual_norm, solve_quietly, stored_as

import pykacz
from pykacz import Status
from pykacz._driver import run
from pykacz._engines.least_squares.bounded.many_columns import SharedActiveSet

NONNEGATIVE = (0, np.inf)


@pytest.fixture
def runs(monkeypatch):
    """A list that grows by one with each ordinary run."""
    made, make = [], run.Run.__init__
    monkeypatch.setattr(run.Run, "__init__", lambda *args: made.append(1) or make(*args))
    return made


def mixtures(count=12, dtype=float):
    rng = np.random.default_rng(0)
    A = rng.random((40, 8))
    B = A @ np.maximum(normal(rng, (8, count)), 0)
    B[:, 2:] += 0.05 * normal(rng, (40, count - 2))
    B[:, 1] = 0
    return A.astype(dtype), B.astype(dtype)


@pytest.mark.parametrize(
    ("layout", "dtype", "options"),
    [
        ("dense", float, {}),
        ("csr32", float, {"damp": 0.5}),
        ("dense", np.float32, {}),
        ("dense", float, {"x0": np.ones(8), "rtol": 1e-10}),
        ("dense", float, {"row_weights": np.linspace(0, 1, 40), "damp": np.arange(8.0) / 8}),
    ],
)
def test_each_column_agrees_with_its_own_call(layout, dtype, options, backend, runs):
    A, B = mixtures(dtype=dtype)
    A, options = stored_as(A, layout), {"bounds": NONNEGATIVE, "backend": backend, **options}
    result = pykacz.solve(A, B, **options)
    assert len(runs) <= 1  # from x0, rounding keeps the zero column from being exactly solved
    alone = [pykacz.solve(A, b, **options) for b in B.T]
    accuracy = 1e-9 if dtype is float else 1e-4
    assert result.x.dtype == dtype
    assert distance(result.x, np.column_stack([each.x for each in alone])) < accuracy
    np.testing.assert_allclose(result.residual_norm, residual_norm(A, B, result.x), atol=accuracy)
    first = next(k for k, each in enumerate(alone) if each.status == result.status)
    assert result.message.startswith(f"Column {first} ")
    if result.status == Status.LEAST_SQUARES:
        assert result.message.endswith(alone[first].message)


def test_each_column_may_have_its_own_bounds(backend, runs):
    A, B = mixtures()
    upper = np.linspace(0.1, 2, 8 * 12).reshape(8, 12)
    result = pykacz.solve(A, B, bounds=(0.05, upper), backend=backend)
    expected = [best_x(A, b, bounds=(0.05, each)) for b, each in zip(B.T, upper.T, strict=True)]
    assert not runs
    assert distance(result.x.T, np.array(expected)) < 1e-9


def test_columns_out_of_range_get_runs_of_their_own(runs):
    A, B = mixtures(3000)
    scales = np.ones(3000)
    scales[[3, 2500]] = 1e-200, 1e200
    result = pykacz.solve(A, B * scales, bounds=NONNEGATIVE)
    assert len(runs) == 2
    for k in (2, 3, 4, 2500, 2999):
        assert distance(result.x[:, k] / scales[k], best_x(A, B[:, k], bounds=NONNEGATIVE)) < 1e-9


@pytest.mark.parametrize("damp", [0, 0.1])
def test_a_wrong_answer_of_the_kernel_is_not_believed(damp, monkeypatch, runs):
    """It is off along a column that is too short to show in the gradient's norm."""
    (A, B), solve = mixtures(), SharedActiveSet.minimise
    A, B, error = A * np.logspace(0, 8, 8), B[:, 2:], np.eye(8, 1)
    A[:, 0] = linalg.null_space(A.T)[:, 0]
    monkeypatch.setattr(SharedActiveSet, "minimise", lambda *args: solve(*args) + error)
    result = pykacz.solve(A, B, bounds=NONNEGATIVE, damp=damp)
    assert len(runs) == B.shape[1]
    assert distance(result.x[:, 0], best_x(A, B[:, 0], damp, NONNEGATIVE)) < 1e-6


def test_a_column_too_small_to_square_is_not_overlooked():
    A, B = mixtures()
    result = solve_quietly(A * np.append(1e-170, np.ones(7)), B, bounds=NONNEGATIVE)
    assert result.status == Status.STALLED
    assert "without proof" in result.message
    others = [residual_norm(A[:, 1:], b, best_x(A[:, 1:], b, bounds=NONNEGATIVE)) for b in B.T]
    np.testing.assert_allclose(result.residual_norm, others, 1e-6, 1e-9)


def test_a_blur_is_still_regularised():
    A, t = linalg.toeplitz(np.exp(-((np.arange(40) / 1.5) ** 2) / 2)), np.linspace(0, 3, 40)
    B = (A @ (1 + np.sin(t)))[:, None] + 1e-2 * normal(np.random.default_rng(0), (40, 3))
    options = {"bounds": NONNEGATIVE, "rtol": 1e-2}
    alone = [pykacz.solve(A, b, **options).x for b in B.T]
    assert distance(pykacz.solve(A, B, **options).x.T, np.array(alone)) < 1e-9
