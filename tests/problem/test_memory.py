"""Measured peaks against the formulas of docs/memory.md, and against max_memory."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from systems import traced

import pykacz
from pykacz._engines.greedy import strategies
from pykacz._methods import METHODS

PAGE = (Path(__file__).parents[2] / "docs" / "memory.md").read_text(encoding="utf-8")
FIXED = 60_000  # Python objects and other small change


@pytest.fixture(autouse=True, scope="module")
def _warm_up():
    """A process's first solve imports the compiled backend, which is no part of a peak."""
    pykacz.solve(np.eye(2), [1, 1], "grmk")


def documented(label, A, **known):
    """The formula in the table row whose first cell is, or names, `label`."""
    for line in PAGE.splitlines():
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if cells and (cells[0] == label or f"`{label}`" in cells[0]):
            (formula,) = (cell for cell in cells[1:] if re.fullmatch("`[^`]*`", cell))
            sizes = {"m": A.shape[0], "n": A.shape[1], "s": A.dtype.itemsize, "i": 4}
            return eval(formula.strip("`"), {**sizes, "nnz": A.size, **known})
    raise LookupError(label)


def system(m, n, density=None):
    rng = np.random.default_rng(0)
    if density is None:
        A = rng.standard_normal((m, n))
    else:
        per_row = round(density * n)
        rows = np.repeat(np.arange(m, dtype=np.int32), per_row)
        columns = rng.integers(0, n, m * per_row, dtype=np.int32)
        A = sparse.csr_array((rng.standard_normal(m * per_row), (rows, columns)), (m, n))
        A.sum_duplicates()  # SciPy 1.13.0 leaves them in, and summing them takes a copy
    return A, A @ rng.standard_normal(n)


def peak(A, b, method, steps, **options):
    return traced(lambda: pykacz.solve(A, b, method, rtol=0, maxiter=steps, rng=0, **options))[1]


@pytest.mark.parametrize("shape", [(40_000, 60), (60, 40_000)], ids=["tall", "wide"])
@pytest.mark.parametrize("density", [None, 0.2], ids=["dense", "sparse"])
@pytest.mark.parametrize("method", METHODS)
def test_vectors(method, density, shape):
    A, b = system(*shape, density)
    used = peak(A, b, method, 6, max_memory=0, workers=1)
    assert 8 * max(shape) < used <= documented(method, A) + FIXED


@pytest.mark.parametrize(
    ("label", "kind", "density", "products"),
    [
        ("recompute", strategies.Strategy, None, "dense"),
        ("columns", strategies.ColumnStrategy, 0.2, "transposed for the columns"),
        *(
            (label, kind, density, products)
            for label, kind in [
                ("cached Gram", strategies.CachedGramStrategy),
                ("full Gram", strategies.FullGramStrategy),
            ]
            for density, products in [(None, "dense"), (1, "over a quarter full"), (0.1, "sparser")]
        ),
    ],
)
def test_strategy(label, kind, density, products, monkeypatch):
    monkeypatch.setattr(strategies, "candidates", lambda operator: [kind])
    A, b = system(1200, 500, density)
    steps, work = 300, documented(products, A)
    least = documented(label, A, c=2 * steps, work=0)
    most = documented(label, A, c=2 * steps + 48, work=work) + documented("grmk", A) + FIXED
    assert least <= peak(A, b, "grmk", steps) <= most


@pytest.mark.parametrize("density", [None, 0.1], ids=["dense", "sparse"])
def test_screened_strategy(density, monkeypatch):
    monkeypatch.setattr(strategies, "candidates", lambda operator: [strategies.ScreenedStrategy])
    A, b = system(6000, 300, density)
    used = peak(A, b, "grmk", 50, backend="compiled")
    assert 2 * 6000 * 300 <= used <= documented("screened", A) + documented("grmk", A) + FIXED


@pytest.mark.parametrize("density", [None, 0.1], ids=["dense", "sparse"])
def test_strategy_of_cosines(density, monkeypatch):
    monkeypatch.setattr(strategies, "candidates", lambda operator: [strategies.CosineStrategy])
    A, b = system(1200, 500, density)
    used = peak(A, b, "grmk", 50, backend="compiled")
    assert 3 * 1200**2 <= used <= documented("cosines", A) + documented("grmk", A) + FIXED


@pytest.mark.parametrize("budget", [0, 1e6, 5e6, 30e6])
@pytest.mark.parametrize("method", ["grmk", "gmbk"])
@pytest.mark.parametrize("density", [None, 0.1], ids=["dense", "sparse"])
def test_nothing_is_allocated_past_the_budget(density, method, budget):
    A, b = system(1500, 200, density)
    result, used = traced(lambda: pykacz.solve(A, b, method, max_memory=budget, rng=0))
    assert np.linalg.norm(b - A @ result.x) <= 1e-5 * np.linalg.norm(b)
    assert used <= budget + documented(method, A) + FIXED


def test_right_hand_sides_share_one_budget():
    A, b = system(1500, 300)
    columns, budget = np.outer(b, np.ones(6)), 20e6
    used = peak(A, columns, "grmk", 400, max_memory=budget)
    assert used <= budget + 6 * documented("grmk", A) + FIXED


def test_a_short_run_builds_no_gram_matrix():
    A, b = system(2000, 500)
    assert peak(A, b, "grmk", 5) < 8 * 2000**2 / 20


def test_a_solver_builds_the_gram_matrix_once_short_solves_have_paid_for_it():
    A, b = system(1000, 300)
    solver = pykacz.Solver(A, "grmk")
    runs = [traced(lambda: solver.solve(b, rtol=0, maxiter=20, rng=0)) for _ in range(20)]
    built = [used > 8 * 1000**2 for _, used in runs]
    assert not built[0]
    assert sum(built) == 1
    np.testing.assert_array_equal(runs[0][0].x, runs[-1][0].x)


@pytest.mark.parametrize("method", ["grmk", "gmbk"])
def test_a_dense_column_does_not_make_a_dense_gram_matrix(method):
    A, _ = system(8000, 200, 0.02)
    A = sparse.hstack([A, np.ones((8000, 1))], format="csr")
    b = A @ np.random.default_rng(1).standard_normal(201)
    result, used = traced(lambda: pykacz.solve(A, b, method, max_memory=10e6, rng=0))
    assert np.linalg.norm(b - A @ result.x) <= 1e-5 * np.linalg.norm(b)
    assert used <= 10e6 + documented(method, A)
