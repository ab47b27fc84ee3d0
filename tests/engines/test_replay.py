"""Every method, step by step, against its formulas."""

import numpy as np
import pytest
import reference
from reference import as_lists, assert_replays
from scipy import stats
from systems import DTYPES, LAYOUTS, distance, is_single, normal, stored_as, uneven

import pykacz
from pykacz import GBK, GDBK, GMBK, GRK, GRMK, RK, SKM, Cyclic, MaxDistance, Motzkin, Quantile

M, N = 61, 37
ROW_VALUES = np.random.default_rng(5).uniform(0.05, 0.3, M)
DEFAULTS = [GRMK(), GRK(), Motzkin(), MaxDistance(), GMBK(), GDBK(), GBK(), Cyclic(), RK()]
VARIANTS = [
    *(kind(theta) for kind in (GRMK, GRK, GMBK, GDBK) for theta in (0, 0.2, 0.9, 1)),
    *(GMBK(xi=xi) for xi in (0.2, 0.7, 1)),
    *(GBK(eta) for eta in (0.2, 1)),
    *(
        kind(update="average", weights=weights)
        for kind in (GMBK, GDBK, GBK)
        for weights in (None, "uniform", ROW_VALUES)
    ),
    GMBK(xi=0.3, update="average"),
    Cyclic(relaxation=0.4),
    Cyclic(order=range(M - 1, -1, -1), relaxation=1.6),
    Cyclic(order=[5, 5, 60, 0, 17, 5, 33], relaxation=0.7),
    RK(relaxation=1.5),
    RK(p=ROW_VALUES * (np.arange(M) % 3 > 0)),
]
# How these draw their samples is not part of their definition, so their rows are judged by law.
SAMPLERS = [Cyclic("shuffle"), Cyclic("shuffle", 1.3), SKM(), SKM(3), Quantile(), Quantile(0.4, 9)]


def system(dtype=float, layout="dense", shape=(M, N)):
    """With zero rows at both ends and in between, which must not disturb the numbering."""
    A, b = uneven(*shape, dtype, density=0.6)
    A[[0, 20, -1]], b[[0, 20, -1]] = 0, 0
    return stored_as(A, layout), b


def rows_taken(A, b, method, steps, **options):
    return pykacz.solve(A, b, method, rtol=0, maxiter=steps, history=True, **options).history.rows


def steps_for(method):
    return 10 if isinstance(method, GMBK | GDBK | GBK) else 70


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", [*DEFAULTS, GMBK(update="average")], ids=repr)
def test_method_follows_its_formulas(method, dtype, layout, backend):
    assert_replays(method, *system(dtype, layout), steps_for(method), backend=backend)


@pytest.mark.parametrize(("dtype", "layout"), [(float, "dense"), (complex, "csr32")])
@pytest.mark.parametrize("method", VARIANTS, ids=repr)
def test_variant_follows_its_formulas(method, dtype, layout, backend):
    assert_replays(method, *system(dtype, layout), steps_for(method), backend=backend)


@pytest.mark.parametrize("method", DEFAULTS, ids=repr)
def test_wide_system_from_a_warm_start(method, backend):
    x0 = normal(np.random.default_rng(2), 90, complex)
    A, b = system(complex, shape=(M, 90))
    assert_replays(method, A, b, steps_for(method), x0=x0, backend=backend)


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("method", [*DEFAULTS, *SAMPLERS], ids=repr)
def test_observing_a_run_does_not_change_its_iterates(method, layout):
    """Unobserved, a kernel may take several rows at a time."""
    A, b = system(layout=layout)
    options = dict(rtol=0, maxiter=3 * steps_for(method) + 1, rng=4, backend="compiled")
    plain = pykacz.solve(A, b, method, **options)
    observed = pykacz.solve(A, b, method, history=True, callback=lambda x: None, **options)
    assert distance(plain.x, observed.x) < 1e-12


@pytest.mark.parametrize("layout", ["dense", "csr64"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", SAMPLERS, ids=repr)
def test_sampling_methods_project_onto_the_same_rows_in_both_backends(method, dtype, layout):
    A, b = system(dtype, layout)
    compiled, python = (
        pykacz.solve(A, b, method, rtol=0, maxiter=70, rng=3, history=True, backend=backend)
        for backend in ("compiled", "python")
    )
    assert as_lists(compiled.history.rows) == as_lists(python.history.rows)
    x = reference.walk(method, A, b, 70, rows=compiled.history.rows)[1][-1]
    for result in (compiled, python):
        assert distance(result.x, x) < (1e-4 if is_single(dtype) else 1e-11)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("damp", [0, 2.5])
def test_cgls_follows_the_textbook(damp, dtype, layout, backend):
    A, b = system(dtype, layout)
    result = pykacz.solve(A, b, "cgls", damp=damp, rtol=0, maxiter=5, backend=backend)
    assert distance(result.x, reference.cgls(A, b, 5, damp)) < (1e-4 if is_single(dtype) else 1e-11)


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("method", [Cyclic(), Cyclic(relaxation=1.4), RK()], ids=repr)
def test_bounded_sweeps_clip_after_every_row(method, layout, backend):
    (A, b), bounds = system(layout=layout), (-0.3, np.linspace(0, 1, N))
    result = pykacz.solve(A, b, method, bounds=bounds, rtol=0, maxiter=150, rng=1, backend=backend)
    expected = reference.walk(method, A, b, 150, rng=1, bounds=bounds)[1][-1]
    assert distance(result.x, expected) < 1e-11


def test_the_system_tells_the_greedy_rules_apart():
    walks = [as_lists(reference.walk(method, *system(), 10, rng=1)[0]) for method in DEFAULTS]
    assert len(set(map(repr, walks))) == len(DEFAULTS)


@pytest.mark.parametrize("method", ["grmk", "grk"])
def test_a_randomized_step_takes_one_number_from_the_generator(method, backend):
    rng = np.random.default_rng(7)
    pykacz.solve(*system(), method, rtol=0, maxiter=25, rng=rng, backend=backend)
    assert rng.random() == np.random.default_rng(7).random(26)[-1]


def test_motzkin_breaks_ties_by_distance(backend):
    rows = rows_taken(np.diag([3.0, 1, 2, 4]), [1, -1, 1, 0.5], "motzkin", 4, backend=backend)
    assert list(rows) == [1, 2, 0, 3]


def test_shuffle_takes_every_nonzero_row_once_in_a_new_order(backend):
    A, b = system()
    nonzero = np.flatnonzero(A.any(axis=1))
    rows = rows_taken(A, b, Cyclic("shuffle"), 3 * len(nonzero), rng=0, backend=backend)
    sweeps = np.reshape(rows, (3, -1))
    assert (np.sort(sweeps) == nonzero).all()
    assert len({tuple(sweep) for sweep in [nonzero, *sweeps]}) == 4


def test_skm_on_all_rows_is_motzkin(backend):
    A, b = system()
    rows = rows_taken(A, b, SKM(10 * M), 70, rng=0, backend=backend)
    assert as_lists(rows) == as_lists(reference.walk(Motzkin(), A, b, 70)[0])


def assert_drawn_from(samples, odds):
    counts = np.bincount(samples, minlength=len(odds))
    assert not counts[odds == 0].any()
    expected = odds[odds > 0] * len(samples) / odds.sum()
    assert stats.chisquare(counts[odds > 0], expected).pvalue > 1e-3


@pytest.mark.parametrize("method", [GRMK(0.05), GRK(0.05)], ids=repr)
def test_greedy_rows_are_drawn_with_the_papers_probabilities(method, backend):
    A, b = uneven(30, 5, spread=0.4)[0], np.linspace(-1, 1.2, 30)
    rows, odds = reference.greedy_set(method, b, reference.row_weights(A))
    assert len(rows) > 2
    solver, rng = pykacz.Solver(A, method, backend=backend), np.random.default_rng(0)
    first = [
        solver.solve(b, rtol=0, maxiter=1, rng=rng, history=True).history.rows[0]
        for _ in range(300)
    ]
    assert_drawn_from(first, np.bincount(rows, odds, len(b)))


def restless(m):
    """An inconsistent system, on which the residuals never fall to rounding."""
    return uneven(m, 4)[0], normal(np.random.default_rng(1), m)


@pytest.mark.parametrize("p", [None, np.arange(12.0)], ids=["norms", "given"])
def test_rk_draws_in_proportion(p, backend):
    A, b = restless(12)
    rows = rows_taken(A, b, RK(p), 5000, rng=0, report_every=5000, backend=backend)
    assert_drawn_from(rows, reference.row_weights(A) if p is None else p)


def ranks_of_rows_taken(method, m, by_distance, backend):
    """The place of each row taken among all rows at its step, 0 for the smallest."""
    A, b = restless(m)
    rows = rows_taken(A, b, method, 1500, rng=0, report_every=1500, backend=backend)
    keys = (b - reference.walk(method, A, b, len(rows), rows=rows)[1][:-1] @ A.T) ** 2
    if by_distance:
        keys /= reference.row_weights(A)
    return (keys < keys[np.arange(len(rows)), rows][:, None]).sum(axis=1)


def test_skm_takes_the_largest_residual_of_a_sample_without_replacement(backend):
    rank = np.arange(12.0)
    assert_drawn_from(ranks_of_rows_taken(SKM(3), 12, False, backend), abs(rank * (rank - 1)))


def test_quantile_takes_any_row_up_to_the_quantile_and_none_above(backend):
    ranks = ranks_of_rows_taken(Quantile(0.6, 20), 20, True, backend)
    assert_drawn_from(ranks, 1.0 * (np.arange(20) < 12))


def test_grk_takes_the_published_number_of_steps():
    """7458 is the mean of ten runs in the logs of the repository inesalfe/Review-Seq-Kaczmarz."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((4000, 1000))
    solver, steps = pykacz.Solver(A, "grk", backend="compiled"), []
    for x in rng.standard_normal((3, 1000)):
        result = solver.solve(A @ x, x_true=x, stop="error", rtol=0, atol=1e-4, rng=rng)
        assert np.sum((result.x - x) ** 2) < 1e-8
        steps.append(result.iterations)
    assert np.mean(steps) == pytest.approx(7458, rel=0.04)


@pytest.mark.parametrize(("method", "peer"), [(MaxDistance(), "MaxDistance"), (Cyclic(), "Cyclic")])
def test_same_iterates_as_kaczmarz_algorithms(method, peer):
    theirs = getattr(pytest.importorskip("kaczmarz"), peer)
    (A, b), ours = uneven(M, N), []
    pykacz.solve(A, b, method, rtol=0, maxiter=9, callback=ours.append)
    np.testing.assert_allclose(ours, list(theirs.iterates(A, b, tol=None, maxiter=9))[1:])
