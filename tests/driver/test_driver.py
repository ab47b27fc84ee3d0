"""Stopping, history, callbacks, warnings and results, which are the same for every method."""

import copy
import dataclasses
import pickle
import sys
import time
import warnings

import numpy as np
import pytest
from systems import (
    BLOCK,
    LEAST_SQUARES,
    METHODS,
    distance,
    minimum_norm,
    noisy,
    residual_norm,
    solve_quietly,
    stored_as,
    uneven,
    with_spectrum,
)

import pykacz
from pykacz import GMBK, RK, ConvergenceWarning, Cyclic, Status

every_method = pytest.mark.parametrize("method", METHODS)
each_kind = pytest.mark.parametrize("method", ["grmk", "gmbk", "cyclic", "skm", "cgls", "auto"])
A, b = uneven(40, 12, spread=0.2)
X = minimum_norm(A, b)
SMALL = uneven(16, 4, spread=0.2)


@every_method
def test_result_describes_the_run(method, backend):
    began = time.perf_counter()
    result = pykacz.solve(*SMALL, method, rng=0, backend=backend)
    assert 0 < result.elapsed <= time.perf_counter() - began
    assert result.converged is True
    assert result.status == Status.CONVERGED
    assert result.method == ("cholesky" if method == "auto" else method)
    assert [(stage.name, stage.iterations) for stage in result.plan] == [
        (result.method, result.iterations)
    ]
    assert 0 < result.plan[0].seconds <= result.elapsed
    assert (result.backend, result.history) == (backend, None)
    assert type(result.iterations) is int
    assert isinstance(result.residual_norm, float)
    assert result.residual_norm == pytest.approx(residual_norm(*SMALL, result.x), abs=1e-14)
    assert result.residual_norm <= 1e-5 * np.linalg.norm(SMALL[1])
    assert result.x.flags.writeable


@each_kind
@pytest.mark.parametrize(("rtol", "atol"), [(1e-2, 0), (0, 1e-3), (1e-12, 0.1), (1e-3, 1e-12)])
def test_the_looser_tolerance_decides(method, rtol, atol, backend):
    result = pykacz.solve(A, b, method, rtol=rtol, atol=atol, M=None, rng=0, backend=backend)
    tighter, looser = sorted([rtol * np.linalg.norm(b), atol])
    assert tighter + 1e-9 < residual_norm(A, b, result.x) <= looser


@pytest.mark.parametrize(("miss", "is_met"), [(0.99e-3, True), (1.01e-3, False)])
def test_the_two_tolerances_do_not_add_up(miss, is_met):
    """rtol·‖b‖ and atol are both 10⁻³, and the residual of x0 is `miss`."""
    options = dict(x0=[3, 4 + miss], rtol=2e-4, atol=1e-3, maxiter=0)
    assert solve_quietly(np.eye(2), [3, 4], **options).converged == is_met


@pytest.mark.parametrize("method", ["grmk", "grk", "motzkin", "gmbk", "cgls"])
def test_a_method_that_knows_its_residual_stops_at_the_first_good_iterate(method, backend):
    history = pykacz.solve(A, b, method, rtol=1e-3, rng=0, history=True, backend=backend).history
    assert history.residual_norm[-1] <= 1e-3 * np.linalg.norm(b) < history.residual_norm[:-1].min()


@each_kind
def test_stop_on_error_at_the_first_good_iterate(method, backend):
    options = dict(x_true=X, stop="error", rtol=1e-2, rng=0, backend=backend)
    result = pykacz.solve(A, b, method, **options)
    errors = pykacz.solve(A, b, method, history=True, **options).history.error_norm
    assert result.converged
    assert distance(result.x, X) <= 1e-2
    assert len(errors) == result.iterations + 1
    assert errors[:-1].min() > 1e-2 * np.linalg.norm(X)


@each_kind
def test_stop_on_an_error_that_cannot_be_reached(method, backend):
    with pytest.warns(ConvergenceWarning, match="x_true"):
        result = pykacz.solve(*SMALL, method, x_true=np.ones(4), stop="error", backend=backend)
    assert result.status == Status.STALLED


@every_method
def test_a_fixed_count_runs_that_many_without_warning(method, backend):
    for count in (0, 1, 7):
        result = pykacz.solve(A, b, method, rtol=0, maxiter=count, rng=0, backend=backend)
        assert (result.iterations, result.status) == (count, Status.MAX_ITER)
        assert result.x.any() == bool(count)


@pytest.mark.parametrize("method", ["grmk", "gmbk", "cyclic", "rk", "quantile"])
@pytest.mark.parametrize("level", [0, 0.1])
def test_a_fixed_count_is_not_cut_short_by_a_plateau(method, level, backend):
    A, b = SMALL
    result = pykacz.solve(A, noisy(b, level), method, rtol=0, maxiter=1100, rng=0, backend=backend)
    assert result.iterations == 1100 or result.residual_norm == 0


@pytest.mark.parametrize("method", ["grmk", "gmbk", "cyclic", "auto"])
def test_a_fixed_count_on_a_homogeneous_system_decays_without_warning(method, backend):
    options = dict(x0=np.ones(4), rtol=0, maxiter=2000, rng=0, backend=backend)
    assert abs(pykacz.solve(SMALL[0], np.zeros(16), method, **options).x).max() < 1e-100


@every_method
def test_maxiter_gives_one_warning_at_the_callers_line(method, backend):
    with pytest.warns(ConvergenceWarning, match="maxiter") as caught:
        result = pykacz.solve(A, b, method, maxiter=3, M=None, backend=backend)
    assert [(str(warning.message), warning.filename) for warning in caught] == [
        (result.message, __file__)
    ]
    assert (result.status, result.converged, result.iterations) == (Status.MAX_ITER, False, 3)
    assert result.residual_norm == pytest.approx(residual_norm(A, b, result.x))


@each_kind
def test_converging_on_the_last_allowed_iteration_counts(method, backend):
    needed = pykacz.solve(A, b, method, rng=0, backend=backend).iterations
    result = pykacz.solve(A, b, method, maxiter=needed, rng=0, backend=backend)
    assert (result.status, result.iterations) == (Status.CONVERGED, needed)
    assert distance(A @ result.x, b) <= 1e-5


@pytest.mark.parametrize("method", LEAST_SQUARES)
def test_least_squares_on_the_last_allowed_iteration_counts(method, backend):
    needed = pykacz.solve(A, noisy(b, 0.1), method, backend=backend).iterations
    result = pykacz.solve(A, noisy(b, 0.1), method, maxiter=needed, backend=backend)
    assert (result.status, result.iterations) == (Status.LEAST_SQUARES, needed)
    assert distance(result.x, minimum_norm(A, noisy(b, 0.1))) < 1e-4


@each_kind
@pytest.mark.parametrize("seconds", [0, 0.02])
def test_max_time(method, seconds, backend):
    hard = with_spectrum(300, 200, np.geomspace(1, 1e-12, 200))
    with pytest.warns(ConvergenceWarning, match="max_time") as caught:
        result = pykacz.solve(
            *hard, method, M=None, rtol=1e-15, maxiter=10**12, max_time=seconds, backend=backend
        )
    assert (len(caught), result.status) == (1, Status.MAX_TIME)
    assert result.elapsed >= seconds
    assert result.residual_norm == pytest.approx(residual_norm(*hard, result.x), rel=1e-4)


@every_method
@pytest.mark.parametrize("every", [1, 3])
def test_history_and_callback_see_the_same_iterates(method, every, backend):
    seen, x0 = [], np.ones(12)
    options = dict(x0=x0, rtol=0, rng=0, backend=backend)
    observers = dict(x_true=X, history=True, callback=seen.append, report_every=every)
    result = pykacz.solve(A, b, method, maxiter=7, **options, **observers)
    history = result.history
    assert list(history.iteration) == ([0, 3, 6, 7] if every == 3 else list(range(8)))
    assert len(seen) == 7 // every
    iterates = [pykacz.solve(A, b, method, maxiter=k, **options).x for k in history.iteration]
    np.testing.assert_allclose(seen, iterates[1 : 1 + len(seen)])
    np.testing.assert_allclose(history.residual_norm, [residual_norm(A, b, x) for x in iterates])
    np.testing.assert_allclose(history.error_norm, np.linalg.norm(iterates - X, axis=1))
    assert history.time.shape == history.iteration.shape
    assert (np.diff([0, *history.time, result.elapsed]) >= 0).all()
    assert len(history.rows) == 7
    is_array = method in BLOCK + LEAST_SQUARES
    assert all(np.ndim(rows) == is_array for rows in history.rows)


@each_kind
@pytest.mark.parametrize("scale", [1, 1e200])
def test_history_of_a_whole_run_in_the_callers_units(method, scale, backend):
    result = pykacz.solve(A, scale * b, method, rtol=1e-11, rng=0, history=True, backend=backend)
    history = result.history
    assert list(history.iteration) == list(range(result.iterations + 1))
    assert history.residual_norm[0] == pytest.approx(scale * np.linalg.norm(b))
    assert history.residual_norm[-1] == result.residual_norm
    assert history.error_norm is None
    assert len(history.rows) == result.iterations


@each_kind
def test_history_of_a_run_without_iterations(method, backend):
    history = pykacz.solve(A, b, method, x0=X, history=True, backend=backend).history
    assert (list(history.iteration), len(history.rows)) == ([0], 0)


def test_history_and_callback_across_a_hand_over():
    A, b = uneven(500, 60, spread=2)
    b, seen = noisy(b, 0.01), []
    plain = pykacz.solve(A, b, M=None, backend="compiled")
    result = pykacz.solve(A, b, M=None, history=True, callback=seen.append, backend="compiled")
    assert set(result.method.split("+")) == {"sweeps", "cgls"}
    assert len(seen) == result.iterations == plain.iterations
    expected = [residual_norm(A, b, x) for x in seen]
    np.testing.assert_allclose(result.history.residual_norm[1:], expected)


@each_kind
def test_history_and_callback_with_several_columns(method, backend):
    B, seen = np.column_stack([b, 0 * b, A[:, 0]]), []
    result = pykacz.solve(A, B, method, rng=0, history=True, callback=seen.append, backend=backend)
    assert np.shape(seen) == (result.iterations, 12, 3)
    expected = [residual_norm(A, B, x) for x in [0 * seen[0], *seen]]
    np.testing.assert_allclose(result.history.residual_norm, expected, atol=1e-12)
    assert len(result.history.rows) == 3


def test_history_leaves_out_the_time_of_callbacks(backend):
    options = dict(rtol=0, maxiter=3, history=True, backend=backend)
    result = pykacz.solve(A, b, "grmk", callback=lambda x: time.sleep(0.02), **options)
    assert result.history.time[-1] <= result.elapsed - 0.04


@each_kind
def test_a_callback_cannot_spoil_the_run(method, backend):
    options = dict(rtol=0, maxiter=6, rng=0, backend=backend)
    spoilt = pykacz.solve(A, b, method, callback=lambda x: x.fill(np.nan), **options)
    np.testing.assert_allclose(spoilt.x, pykacz.solve(A, b, method, **options).x)


@every_method
def test_stop_iteration_ends_the_run_without_warning(method, backend):
    seen = []

    def callback(x):
        seen.append(x)
        if len(seen) == 2:
            raise StopIteration

    result = pykacz.solve(A, b, method, M=None, callback=callback, report_every=2, backend=backend)
    assert (result.status, result.converged, result.iterations) == (Status.STOPPED, False, 4)
    np.testing.assert_array_equal(result.x, seen[-1])


def test_a_callback_may_use_the_solver_and_its_generator(backend):
    solver, rng, inner = pykacz.Solver(A, "grmk", backend=backend), np.random.default_rng(0), []

    def callback(x):
        inner.append(solver.solve(-b, rng=rng).x)

    assert solver.solve(b, rng=rng, callback=callback, report_every=30).converged
    assert distance(inner[0], -X) < 1e-3


@every_method
def test_same_seed_same_bits_and_no_global_state(method, backend):
    state = np.random.get_state()  # noqa: NPY002
    seeds = [5, 5, np.random.default_rng(5), np.random.SeedSequence(5), np.random.PCG64(5), 6, None]
    first, *same, other, unseeded = (
        pykacz.solve(A, b, method, rtol=0, maxiter=11, rng=rng, backend=backend).x.tobytes()
        for rng in seeds
    )
    assert same == [first] * 4
    is_random = method in ("grmk", "grk", "rk", "skm", "quantile")
    assert (other != first) == is_random
    assert is_random or unseeded == first
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


@pytest.mark.parametrize("bits", [np.random.MT19937, np.random.Philox, np.random.SFC64])
def test_backends_agree_on_any_bit_generator(bits):
    compiled, python = (
        pykacz.solve(A, b, "grmk", rtol=0, maxiter=20, rng=bits(1), backend=backend).x
        for backend in ("compiled", "python")
    )
    assert distance(compiled, python) < 1e-12


@every_method
def test_solver_serves_many_right_hand_sides_of_any_type(method, backend):
    A = SMALL[0].astype(np.float32)
    solver = pykacz.Solver(A, method, backend=backend)
    x = np.arange(4, dtype=np.float32)
    first = solver.solve(A @ x, rng=0).x
    for other in (x.astype(float), 1j * x, np.column_stack([x, -x])):
        result = solver.solve(A @ other, rng=0)
        assert result.x.dtype == other.dtype
        assert distance(result.x, other) < 1e-3
    np.testing.assert_array_equal(solver.solve(A @ x, rng=0).x, first)


@pytest.mark.parametrize("method", ["grmk", "gmbk"])
def test_a_used_solver_walks_the_same_path_as_a_new_one(method):
    A, b = uneven(900, 300)
    used = pykacz.Solver(A, method, backend="compiled")
    used.solve(A[:, 0], rtol=1e-12, rng=1)
    for options in ({"rtol": 0, "maxiter": 5}, {}):
        new = pykacz.solve(A, b, method, rng=0, backend="compiled", **options)
        assert distance(used.solve(b, rng=0, **options).x, new.x) < 1e-13


@pytest.mark.parametrize("layout", ["dense", "csr64"])
@pytest.mark.parametrize("method", ["auto", GMBK(xi=0.3), Cyclic(range(39, -1, -1))], ids=str)
def test_solver_and_result_can_be_pickled(method, layout, backend):
    solver = pykacz.Solver(stored_as(A, layout), method, damp=3, backend=backend)
    result = solver.solve(b, history=True, report_every=50)
    for twin in (pickle.loads(pickle.dumps(solver)), copy.deepcopy(solver)):
        again = twin.solve(b)
        assert again.backend == backend
        np.testing.assert_allclose(again.x, result.x)
    restored = pickle.loads(pickle.dumps(result))
    assert restored.status is result.status
    np.testing.assert_array_equal(restored.history.residual_norm, result.history.residual_norm)


def test_result_is_frozen_and_prints_briefly():
    result = pykacz.solve(np.ones((1, 5000)), [5000], "grmk", history=True)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.converged = False
    assert len(repr(result)) < 800
    for field in dataclasses.fields(result):
        assert field.name in repr(result) or getattr(result, field.name) is None
    judged = repr(pykacz.solve(A, A.sum(axis=1) + np.sin(range(40)), loss="huber", diagnose=True))
    assert "robust_weights" in judged
    assert "diagnosis" in judged
    assert "CONVERGED" in repr(result)
    assert "40 x 12" in repr(pykacz.Solver(A))


def test_methods_are_frozen_values():
    p = np.ones(1000)
    method = RK(p)
    p[0] = 7
    assert method == RK(np.ones(1000)) == pickle.loads(pickle.dumps(method))
    assert len({method, RK(np.ones(1000)), RK(p)}) == 2
    assert len(repr(method)) < 100
    assert dataclasses.replace(method, relaxation=0.5) == RK(np.ones(1000), 0.5)
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.relaxation = 0.5


@each_kind
def test_the_callers_error_and_warning_settings_are_neither_tripped_nor_changed(method, backend):
    filters, (A, b) = list(warnings.filters), SMALL
    with np.errstate(all="raise"):
        for scale in (1, 1e-200, 1e200):
            assert pykacz.solve(scale * A, b, method, history=True, backend=backend).converged
        assert set(np.geterr().values()) == {"raise"}
    assert warnings.filters == filters


@each_kind
def test_progress_bar(method, capsys):
    pytest.importorskip("tqdm")
    quiet = pykacz.solve(A, b, method, rng=0)
    assert capsys.readouterr() == ("", "")
    np.testing.assert_array_equal(pykacz.solve(A, b, method, rng=0, progress=True).x, quiet.x)
    out, err = capsys.readouterr()
    assert out == ""
    assert "100%" in err


def test_progress_bar_is_not_full_short_of_the_tolerance(capsys):
    pytest.importorskip("tqdm")
    solve_quietly(A, noisy(b, 0.1), "grmk", rng=0, progress=True)
    shown = capsys.readouterr().err
    assert "%" in shown
    assert "100%" not in shown


def test_progress_without_tqdm_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install"):
        pykacz.solve(A, b, progress=True)


def test_a_zero_x_true_does_not_become_the_answer(backend):
    with pytest.warns(ConvergenceWarning, match="x_true"):
        result = pykacz.solve(
            np.eye(2), [1, 2], x0=[5, 5], x_true=[0, 0], stop="error", backend=backend
        )
    np.testing.assert_allclose(result.x, [1, 2])
