"""The plan and the guess about A, without solving anything."""

import itertools
import math

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator
from systems import normal, scattered, uneven, with_spectrum

import pykacz
from pykacz._engines.auto.facts import Facts
from pykacz._engines.auto.pace import Pace
from pykacz._engines.auto.plan import plan
from pykacz._engines.auto.wishes import Wishes
from pykacz._problem.deadline import Deadline

RNG = np.random.default_rng(0)


def facts_of(A, **settings):
    prepared = pykacz.Solver(A, workers=2, backend="compiled", **settings)._prepared
    return Facts(prepared.problem(prepared.dtype, False), Deadline())


def stages(A, settings=None, **wishes):
    return list(plan(facts_of(A, **(settings or {})), Wishes(**wishes)))


def names(A, settings=None, **wishes):
    """Of the routes, without repeats in a row."""
    routes = (stage.route.name for stage in stages(A, settings, **wishes))
    return [name for name, _ in itertools.groupby(routes)]


def blur(n, width):
    return linalg.toeplitz(np.exp(-((np.arange(n) / width) ** 2) / 2))


def one_hot(m, levels):
    return np.hstack([np.eye(count)[RNG.integers(count, size=m)] for count in levels])


def ricker(n, width):
    t = np.arange(n) / width
    return linalg.toeplitz((1 - t**2) * np.exp(-(t**2) / 2))


def box_blur(side):
    along = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kron(along, along, format="csr")


def vertical_blur(side):
    along = sparse.diags_array([0.2] * 5, offsets=range(-2, 3), shape=(side, side))
    return sparse.kron(along, sparse.eye_array(side), format="csr")


def poisson(side):
    along = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(along, along))


SIGNS = (-1.0) ** np.arange(100)
ILL_POSED = {
    "blur": lambda: blur(100, 2),
    "blur as wide as the image": lambda: blur(100, 60),
    "modulated blur": lambda: blur(100, 3) * SIGNS * SIGNS[:, None],
    "seismic wavelet": lambda: ricker(200, 4),
    "box blur": lambda: box_blur(20),
    "vertical blur": lambda: vertical_blur(30),
    "scan": lambda: pykacz.problems.tomography(32, 45).A,
    "scan of whole pixels": lambda: (pykacz.problems.tomography(32, 45).A > 0.3).astype(float),
    "operator": lambda: aslinearoperator(blur(100, 2)),
}
WELL_POSED = {
    "few unknowns": lambda: blur(20, 2),
    "very tall": lambda: np.tile(blur(40, 2), (20, 1)),
    "signed": lambda: normal(RNG, (200, 100)),
    "positive features": lambda: RNG.random((200, 40)),
    "unlike units": lambda: blur(100, 2) * np.logspace(0, 6, 100),
    "one long column": lambda: blur(100, 2) * np.append(1e4, np.ones(99)),
    "one-hot": lambda: one_hot(900, [90, 30]),
    "one-hot with many factors": lambda: one_hot(600, [5] * 12),
    "identity": lambda: sparse.eye_array(100, format="csr"),
    "derivatives": lambda: poisson(12),
    "short scattered rows": lambda: abs(scattered(4000, 400, 4)[0]),
}


@pytest.mark.parametrize("name", ILL_POSED | WELL_POSED)
def test_the_guess(name):
    assert facts_of((ILL_POSED | WELL_POSED)[name]()).is_ill_posed == (name in ILL_POSED)


def test_an_ill_posed_plan_is_smooth_then_shifted_then_exact():
    first, *later = stages(blur(200, 2))
    assert (first.route.name, first.iterations) == ("cgls", 100)
    assert "ill-posed" in first.reason
    factors = [stage.relative_damp for stage in later if stage.route.recipe]
    shifts = [reach for reach in factors if reach]
    assert factors[: len(shifts)] == sorted(set(shifts), reverse=True)
    assert (shifts[0], shifts[-1]) == (pytest.approx(0.01, rel=0.3), 1e-6)
    assert len(factors) > len(shifts)


@pytest.mark.parametrize("bounds", [False, True])
def test_a_small_maxiter_on_a_blur_gets_only_plain_iterates(bounds):
    expected = ["projected-cgls" if bounds else "cgls"]
    assert names(blur(200, 2), maxiter=1000, has_bounds=bounds) == expected
    factored = "block-pivoting" if bounds else "cholesky"
    assert names(blur(200, 2), maxiter=1001, has_bounds=bounds)[:2] == [*expected, factored]


def test_a_loose_tolerance_within_bounds_waits_for_a_thousand_iterations():
    loose, usual = (stages(blur(200, 2), has_bounds=True, tolerance=t)[0] for t in (1e-3, 1e-5))
    assert (loose.iterations, usual.iterations) == (1000, 100)


def test_the_guess_can_be_overridden():
    scan = pykacz.problems.tomography(64, 90).A
    assert names(scan, maxiter=10) == ["cgls"]
    assert "sweeps" in names(scan, {"M": None}, ill_posed=False)
    assert stages(normal(RNG, (20, 5)), ill_posed=True)[0].iterations == 100


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((5, 5), ["lu", "cholesky", "qr"]),
        ((50, 5), ["cholesky", "qr"]),
        ((5, 50), ["cholesky", "qr"]),
    ],
)
def test_a_small_matrix_starts_with_the_cheapest_factor(shape, expected):
    assert names(normal(RNG, shape)) == [*expected, "cgls"]


def test_an_expensive_factor_waits_unless_many_columns_share_it():
    A = normal(RNG, (900, 600))
    first = stages(A)[0]
    assert (first.route.name, first.iterations < 20) == ("cgls", True)
    assert names(A)[:2] == ["cgls", "cholesky"]
    assert names(A, columns=200)[0] == "cholesky"


@pytest.mark.parametrize("maxiter", [5, 1000, 10**6])
def test_maxiter_does_not_move_the_plan_of_a_regression(maxiter):
    A = RNG.lognormal(0, 0.3, (900, 600)) * np.logspace(0, 6, 600)
    assert stages(A, maxiter=maxiter) == stages(A)


@pytest.mark.parametrize(
    ("settings", "wishes"),
    [({}, {"is_fixed_count": True}), ({}, {"stops_at_noise": True}), ({"M": None}, {})],
)
def test_plain_iterates_get_no_factor(settings, wishes):
    assert names(normal(RNG, (50, 5)), settings, **wishes) == ["cgls"]


@pytest.mark.parametrize(
    ("has_x0", "maxiter", "may_sweep"), [(True, 50, False), (True, 51, True), (False, 50, True)]
)
def test_a_short_resumed_run_gets_no_sweeps(has_x0, maxiter, may_sweep):
    """On noisy data, each of many short calls would spend its iterations on sweeps that fail."""
    A = uneven(400, 300, spread=2)[0]
    expected = ["cgls", "sweeps", "cgls"] if may_sweep else ["cgls"]
    assert names(A, {"M": None}, has_x0=has_x0, maxiter=maxiter) == expected


def test_uneven_columns_are_scaled_unless_the_matrix_is_wide():
    A = normal(np.random.default_rng(0), (900, 900)) * np.logspace(0, 3, 900)
    settings = {"max_memory": 0}
    assert names(A[:, :600], settings)[-1] == "unit-columns"
    assert names(A[:600], settings)[-1] == "cgls"


def test_an_operator_iterates_first():
    assert names(aslinearoperator(normal(RNG, (50, 5))))[:2] == ["cgls", "cholesky"]


def test_the_columns_in_flight_leave_less_memory_for_a_factor():
    A, settings = normal(RNG, (900, 600)), {"max_memory": 3e7}
    assert names(A, settings) == ["cgls", "cholesky", "cgls"]
    assert names(A, settings, reserved_memory=2.5e7) == ["cgls", "sweeps", "cgls"]


@pytest.mark.parametrize(
    ("condition", "units", "route", "is_exact"),
    [
        (1, 1, "cgls", None),
        (1, 1e4, "unit-columns", None),
        (60, 1, "cholesky", False),
        (1e5, 1, "cholesky", True),
    ],
)
def test_a_sample_of_rows_decides_for_a_very_tall_matrix(condition, units, route, is_exact):
    mixer = with_spectrum(300, 300, np.geomspace(1, 1 / condition, 300))[0]
    facts = facts_of(normal(RNG, (5000, 300)) @ mixer * np.geomspace(1, units, 300))
    stage = next(each for each in plan(facts, Wishes()) if each.route.name != "sweeps")
    assert stage.route.name == route
    factor = stage.route.recipe and stage.route.recipe.factor(facts.problem, Deadline())
    assert (factor and factor.is_exact) is is_exact


def test_sparse_matrices_get_sparse_factors():
    square = poisson(60)
    assert next(name for name in names(square) if name != "cgls") == "sparse-lu"
    for A in (sparse.vstack([square, square]), sparse.hstack([square, square])):
        assert next(name for name in names(A.tocsr()) if name != "cgls") == "sparse-cholesky"


def test_the_first_stage_of_a_large_sparse_matrix_needs_no_analysis(monkeypatch):
    facts = facts_of(scattered(60_000, 6000, 6)[0])
    monkeypatch.delattr(facts.problem.backend, "minimum_degree")
    assert next(plan(facts, Wishes())).route.name == "sweeps"


def test_every_plan_ends_with_a_stage_that_has_no_limit():
    for A in (blur(60, 2), normal(RNG, (50, 5)), poisson(20), uneven(400, 300, spread=2)[0]):
        for bounds in (False, True):
            last = stages(A, has_bounds=bounds)[-1]
            assert math.inf in (last.iterations, last.seconds)


def test_the_pace_is_that_of_the_later_half():
    pace = Pace(1.0)
    pace.mark(10, 1e-4, 0.5)
    pace.mark(20, 1e-5, 0.05)
    assert pace.iterations_left(1e-8, 0) == pytest.approx(30)
    assert pace.iterations_left(1e-8, 5e-4) == pytest.approx(20)
    pace.mark(40, 1.0, 1.0)
    assert pace.iterations_left(1e-8, 5e-4) == math.inf


def test_the_result_shows_the_stages_that_ran():
    A, b = with_spectrum(900, 600, np.geomspace(1, 1e-4, 600))
    result = pykacz.solve(A, b)
    assert [stage.name for stage in result.plan] == result.method.split("+") == ["cgls", "cholesky"]
    assert sum(stage.iterations for stage in result.plan) == result.iterations
    assert 0 < sum(stage.seconds for stage in result.plan) <= result.elapsed
    header, *lines = str(result.plan).splitlines()
    assert header.split() == ["stage", "iterations", "seconds", "reason"]
    assert [line.split()[:2] for line in lines] == [
        [s.name, str(s.iterations)] for s in result.plan
    ]


def test_ill_posed_must_be_a_flag():
    with pytest.raises(TypeError, match="ill_posed"):
        pykacz.Auto(ill_posed="yes")
