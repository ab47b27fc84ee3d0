"""A selection rule written in Python gets everything else from the greedy engine."""

import pickle

import numpy as np
import pytest
import reference
from reference import as_lists
from systems import distance, minimum_norm, noisy, solve_quietly, stored_as, uneven

import pykacz
from pykacz import GMBK, GRMK, CustomRule, MaxDistance


def greedy_set(r, weights):
    keys = np.where(weights > 0, abs(r) ** 2, 0)
    return np.flatnonzero(keys >= (keys.max() + weights @ keys / weights.sum()) / 2)


def grmk(r, weights, rng):
    rows = greedy_set(r, weights)
    cumulative = np.cumsum(abs(r[rows]) ** 2 / weights[rows])
    return rows[cumulative.searchsorted(rng.random() * cumulative[-1])]


def gmbk(r, weights, rng):
    return greedy_set(r, weights)


def farthest(r, weights, rng):
    return np.argmax(abs(r) ** 2 / np.where(weights > 0, weights, np.inf))


def system(layout="dense", dtype=float):
    A, b = uneven(75, 43, dtype, density=0.3)
    A[[0, 40]], b[0] = 0, 0
    return stored_as(A, layout), b


TWINS = [
    (CustomRule(grmk), GRMK(), 60),
    (CustomRule(farthest), MaxDistance(), 60),
    (CustomRule(gmbk), GMBK(), 10),
    (CustomRule(gmbk, "average"), GMBK(update="average"), 10),
]


@pytest.mark.parametrize("strategy", ["recompute", "full-gram", "cached-gram", "columns"])
@pytest.mark.parametrize(("custom", "built_in", "steps"), TWINS, ids=lambda each: str(each)[:12])
def test_it_rebuilds_the_named_methods(custom, built_in, steps, strategy, backend, force):
    force(strategy)
    for damp, dtype in [(0, float), (0.5, complex)]:
        options = {"damp": damp, "rtol": 0, "maxiter": steps, "rng": 3, "history": True}
        ours, theirs = (
            pykacz.solve(*system("csr32", dtype), method, backend=backend, **options)
            for method in (custom, built_in)
        )
        assert type(ours.history.rows) is type(theirs.history.rows)
        assert as_lists(ours.history.rows) == as_lists(theirs.history.rows)
        assert distance(ours.x, theirs.x) < 1e-12
        assert distance(ours.history.residual_norm, theirs.history.residual_norm) < 1e-12


@pytest.mark.parametrize("scale", [1, 1e-140, 1e100])
@pytest.mark.parametrize("layout", ["dense", "csr32"])
def test_it_sees_the_callers_rows_and_units(layout, scale, backend):
    A, b = system(layout)
    A, b, seen, iterates = scale * A, scale * 1e20 * b, [], [np.zeros(43)]

    def select(r, weights, rng):
        assert not r.flags.writeable
        assert not weights.flags.writeable
        seen.append((r.copy(), weights.copy()))
        return len(seen) + 50

    options = {"rtol": 0, "maxiter": 5, "callback": iterates.append, "backend": backend}
    result = pykacz.solve(A, b, CustomRule(select), history=True, **options)
    assert list(result.history.rows) == [51, 52, 53, 54, 55]
    assert len(seen) == 5
    for (r, weights), x in zip(seen, iterates, strict=False):
        np.testing.assert_allclose(r, b - A @ x, atol=1e-12 * abs(b).max())
        np.testing.assert_allclose(weights, (A * A).sum(axis=1))


@pytest.mark.parametrize("layout", ["dense", "csr32"])
def test_with_row_weights_and_a_real_x(layout, backend):
    """It sees weighted complex rows, and a step satisfies both parts of its equation."""
    A, _ = system(layout, complex)
    b, row_weights, seen, iterates = A @ np.arange(43.0), np.arange(75.0), [], [np.zeros(43)]

    def select(r, weights, rng):
        seen.append(r.copy())
        np.testing.assert_allclose(weights, row_weights * (abs(A) ** 2).sum(axis=1))
        return len(seen) + 50

    options = {"rtol": 0, "maxiter": 3, "callback": iterates.append, "backend": backend}
    pykacz.solve(A, b, CustomRule(select), real=True, row_weights=row_weights, **options)
    residuals = b - np.array(iterates) @ A.T
    np.testing.assert_allclose(seen, row_weights**0.5 * residuals[:-1], atol=1e-10)
    np.testing.assert_allclose(residuals[[1, 2, 3], [51, 52, 53]], 0, atol=1e-10)


def test_all_of_r_is_exact_where_a_named_method_would_screen():
    A, b = uneven(20_000, 40)
    seen, iterates = [], [np.zeros(40)]
    rule = CustomRule(lambda r, weights, rng: seen.append(r[:9].copy()) or farthest(r, weights, 0))
    pykacz.solve(A, b, rule, rtol=0, maxiter=60, callback=iterates.append)
    np.testing.assert_allclose(seen, b[:9] - np.array(iterates[:-1]) @ A[:9].T, atol=1e-11)


@pytest.mark.parametrize(
    "select",
    [
        farthest,
        lambda r, weights, rng: int(rng.integers(len(r))),
        lambda r, weights, rng: rng.integers(len(r), size=rng.integers(1, 99), dtype=np.uint8),
        lambda r, weights, rng: list(np.argsort(abs(r))[-5:]),
    ],
)
def test_it_stops_at_the_solution_of_each_column(select, backend):
    A = system("csr32")[0][:, :12]
    b = A @ np.random.default_rng(0).standard_normal((12, 2))
    result = pykacz.solve(A, b, CustomRule(select), rtol=1e-7, rng=0, backend=backend)
    assert (result.status, result.method) == (pykacz.Status.CONVERGED, "custom")
    assert distance(result.x, minimum_norm(A, b)) < 1e-5


def test_it_ends_by_itself_on_an_inconsistent_system():
    A, b = uneven(60, 10)
    result = solve_quietly(A, noisy(b, 0.1), CustomRule(farthest))
    assert result.status == pykacz.Status.STALLED
    assert "inconsistent" in result.message


def test_zero_rows_take_no_iteration_and_repeats_count_once(backend):
    answers = iter([0, [40, 0], [40, 7, 9, 7], 12])
    rule = CustomRule(lambda *_: next(answers))
    result = pykacz.solve(*system(), rule, rtol=0, maxiter=2, history=True, backend=backend)
    assert as_lists(result.history.rows) == [[7, 9], [12]]


@pytest.mark.parametrize(
    ("returned", "error", "words"),
    [
        (75, ValueError, "row 75, but the rows of A are 0 to 74"),
        (-1, ValueError, "row -1"),
        ([3, 2**40], ValueError, f"row {2**40}"),
        (np.array([3, 2**63], np.uint64), ValueError, f"row {2**63}"),
        ([], ValueError, "empty block"),
        (np.empty(0, int), ValueError, "empty block"),
        ([[1, 2]], ValueError, r"shape is \(1, 2\)"),
        (0, ValueError, "keeps returning row 0, which is zero"),
        (None, TypeError, "not None"),
        (2.0, TypeError, "not 2.0"),
        ([1.0, 2.0], TypeError, "an array of float64"),
        ([[1], [2, 3]], TypeError, r"not \[\[1\], \[2, 3\]\]"),
        (np.ones(75, bool), TypeError, "flatnonzero"),
    ],
)
def test_a_bad_selection_is_named(returned, error, words, backend):
    with pytest.raises(error, match=f"^select.*{words}"):
        pykacz.solve(*system("csr32"), CustomRule(lambda *_: returned), backend=backend)


def test_the_rules_own_exception_comes_through_and_the_solver_lives_on(backend):
    (A, b), failures = uneven(50, 20), [KeyError("mine")]

    def select(r, weights, rng):
        if failures and rng.random() < 0.1:
            raise failures.pop()
        return farthest(r, weights, rng)

    solver = pykacz.Solver(A, CustomRule(select), backend=backend)
    with pytest.raises(KeyError, match="mine"):
        solver.solve(b, rng=0)
    assert distance(A @ solver.solve(b).x, b) < 1e-5


def test_an_exhausted_iterator_does_not_hang(backend):
    rows = iter([1, 2])
    with pytest.raises(RuntimeError, match="select raised StopIteration"):
        pykacz.solve(*system(), CustomRule(lambda *_: next(rows)), backend=backend)


def test_bad_parameters():
    with pytest.raises(TypeError, match="select must be a function"):
        CustomRule("grmk")
    with pytest.raises(ValueError, match="update"):
        CustomRule(farthest, "mean")
    with pytest.raises(ValueError, match="'custom' does not support bounds"):
        pykacz.solve(*system(), CustomRule(farthest), bounds=(0, 1))


def test_it_pickles_with_its_function():
    rule = CustomRule(reference.largest_residual, "average")
    assert pickle.loads(pickle.dumps(rule)) == rule
    solver = pickle.loads(pickle.dumps(pykacz.Solver(np.eye(3), rule)))
    result = pickle.loads(pickle.dumps(solver.solve([1, 3, 2], history=True)))
    assert (list(result.history.rows), result.history.method) == ([1, 2, 0], rule)
