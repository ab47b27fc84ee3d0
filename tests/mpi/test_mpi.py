"""Real MPI ranks against a single process. One launch of mpi_cases.py serves all the tests."""

import dataclasses
import pickle
import re

import mpi_cases as cases
import numpy as np
import pytest
from mpi_cases import STEPS, N, Raised, system
from mpi_launch import launch, require_mpi
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import pykacz
from pykacz import Status


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    """A function from the number of ranks to each rank's outcomes."""
    require_mpi()
    done = {}

    def outcomes(size):
        if size not in done:
            done[size] = None  # a launch that hangs is not repeated for every test
            folder = tmp_path_factory.mktemp("ranks")
            launch(size, cases.__file__, folder)
            done[size] = [pickle.loads((folder / f"{k}.pickle").read_bytes()) for k in range(size)]
        assert done[size], f"the launch of {size} ranks failed in an earlier test"
        return done[size]

    return outcomes


@pytest.fixture(params=[1, 2, 3])
def size(request):
    return request.param


@pytest.fixture
def each(launched, size):
    """What every rank got from a case."""
    return lambda name: [outcomes[name] for outcomes in launched(size)]


@pytest.fixture
def common(each):
    """What a case gave, which must be the same on every rank to the last bit."""

    def outcome(name):
        first, *others = each(name)
        for other in others:
            np.testing.assert_equal(plain(other), plain(first))
        return first

    return outcome


def plain(value):
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


def assert_close(found, expected):
    tolerance = 2000 * np.finfo(expected.dtype).eps
    assert found.dtype == expected.dtype
    assert_allclose(found, expected, rtol=0, atol=tolerance * abs(expected).max())


def single(method="cgls", kind="dense", **options):
    return pykacz.solve(*system(kind), method, **STEPS | options)


@pytest.mark.parametrize("name", cases.WALKS)
def test_iterates_are_those_of_a_single_process(common, name, backend):
    kind, method, options, _ = cases.WALKS[name]
    iterates = []
    expected = single(
        method, kind, backend=backend, callback=iterates.append, history=True, **options
    )
    result, found = common(f"walk {name} {backend}")
    assert_close(np.array(found), np.array(iterates))
    assert_close(result.x, expected.x)
    for field in ("status", "iterations", "method", "backend"):
        assert getattr(result, field) == getattr(expected, field)
    history, tolerance = result.history, 1e-3 if kind == "single" else 1e-9
    np.testing.assert_equal(history.rows, expected.history.rows)
    assert history.method == expected.history.method
    assert_array_equal(history.iteration, expected.history.iteration)
    assert_allclose(history.residual_norm, expected.history.residual_norm, tolerance)
    assert_allclose(result.residual_norm, expected.residual_norm, tolerance)
    assert 0 < history.time[0] <= history.time[-1] <= result.elapsed
    if "x_true" in options:
        assert_allclose(history.error_norm, expected.history.error_norm, tolerance)


@pytest.mark.parametrize("name", cases.SOLVES)
def test_solutions_are_numpys(common, name):
    kind, shape, _, options = cases.SOLVES[name]
    A, b = system(kind, *shape)
    A, n = A.toarray() if sparse.issparse(A) else A, shape[1]
    stacked = np.vstack([A, options.get("damp", 0) * np.eye(n)])
    expected = np.linalg.lstsq(stacked, np.append(b, np.zeros(n)), rcond=None)[0]
    result = common(f"whole_solve {name}")
    assert result.status == (Status.LEAST_SQUARES if name == "noisy" else Status.CONVERGED)
    assert_allclose(result.x, expected, atol=1e-7)
    assert_allclose(result.residual_norm, np.linalg.norm(b - A @ result.x), atol=1e-12)


def test_blocks_find_out_that_a_system_is_inconsistent(common):
    result = common("inconsistent_blocks")
    assert result.status == Status.STALLED
    assert "inconsistent" in result.message


@pytest.mark.parametrize("name", cases.BAD_INPUT)
def test_an_exception_on_one_rank_is_raised_on_all(common, size, name):
    _, kind, pattern = cases.BAD_INPUT[name]
    raised = common(f"bad_input {name}")
    assert raised.kind == kind.__name__
    assert re.search(pattern, raised.message)
    assert raised.notes == [f"Raised on rank {size - 1} of {size}."] * (size > 1)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("name", cases.MISMATCHES)
def test_ranks_must_agree(common, size, name):
    raised = common(f"mismatch {name}")
    assert raised.kind == "ValueError"
    assert re.fullmatch(f"{name} must be the same .* on rank 0 .* rank {size - 1}", raised.message)


@pytest.mark.parametrize("name", cases.FAULTS)
def test_trouble_between_any_two_collectives_ends_all_ranks(common, name):
    expected = "KeyboardInterrupt" if name.startswith("Ctrl-C") else "MemoryError"
    assert common(f"fault {name}").kind == expected


def test_the_lowest_ranks_exception_wins(common, size):
    assert common("two_errors").kind == ("ValueError" if size > 1 else "TypeError")


def test_an_exception_that_cannot_be_sent_keeps_its_base_and_message(each):
    *others, last = each("unsendable")
    assert last[:2] == ("Unsendable", "holds a lock")
    assert all(other[:2] == ("ArithmeticError", "Unsendable: holds a lock") for other in others)


def test_a_warning_that_is_an_error_on_one_rank(common):
    assert common("warning_is_an_error_on_one").kind == "ConvergenceWarning"


def test_one_ranks_callback_stops_all(common):
    result = common("stop_on_one")
    assert (result.status, result.iterations) == (Status.STOPPED, 3)
    assert_close(result.x, single(pykacz.GMBK(update="average"), maxiter=3).x)


def test_one_ranks_time_limit_stops_all(common):
    result, warned = common("time_limit_on_one")
    assert result.status == Status.MAX_TIME
    assert warned == [("ConvergenceWarning", "mpi_cases.py")]
    assert result.iterations <= 1


def test_one_ranks_history_is_given_to_all(common):
    assert_array_equal(common("history_on_one").history.iteration, [0, 4, 6])


def test_a_history_of_the_error_alone(common):
    result = common("errors_on_one")
    assert result.history.rows is result.history.residual_norm is None
    assert result.history.error_norm[-1] == pytest.approx(np.linalg.norm(result.x - 1))


def test_weights_for_a_ranks_own_rows(common):
    method = cases.WALKS["gdbk-weights"].method
    result = common("own_weights")
    assert_close(result.x, single(method, "sparse").x)
    assert result.history.method == method


def test_slabs_promote_together(common, size):
    A, b = (each.astype(complex) for each in system("single"))
    last = cases.slab(size - 1, size)
    A[last] *= 1j
    b[last] *= 1j
    assert_close(common("mixed_slabs").x, pykacz.solve(A, b, "cgls", **STEPS).x)


def test_an_empty_slab_does_not_promote(common):
    assert_close(common("untyped_empty_slab").x, single(kind="single").x)


def test_no_rows_at_all(common):
    result = common("no_rows_at_all")
    assert result.converged
    assert_array_equal(result.x, np.zeros(N))


def test_nothing_is_left_changed(common):
    assert common("arguments_kept") is True
    assert common("handler_restored") is True


def test_only_one_rank_shows_progress(each):
    first, *others = each("progress")
    assert "100%" in first
    assert not any(others)


def test_communicators(each, common):
    for rank, result in enumerate(each("own_communicator")):
        assert_close(result.x, (rank + 1) * single().x)
    assert common("users_messages") == 7
    message = "comm must be an mpi4py intracommunicator, not 'world'"
    assert common("not_a_communicator") == Raised("TypeError", message, [])


def test_outside_the_main_thread(common):
    assert_close(common("in_a_thread").x, single().x)


def test_only_the_callers_thread_calls_mpi(common):
    assert common("many_columns") == {"MainThread"}


def test_ranks_divide_the_cores(common, size):
    assert common("threads") == {
        "workers": 12 // size,
        "blas": min(12 // size, 8),
        "blas afterwards": {8},
        "chosen workers": 5,
    }


def test_split_communicators_divide_the_machine(common, size):
    assert common("split_communicators") == (12 // size, 3e6 / size)


def test_omp_num_threads_holds_for_each_rank(common):
    assert common("threads_under_a_limit") == 3


@pytest.mark.parametrize("size", [2])
@pytest.mark.parametrize("name", cases.COUNTED)
def test_collectives_in_an_iteration(common, name):
    """From the difference between runs of 2 and 7 iterations."""
    shorter, longer = map(np.array, common(f"count_collectives {name}"))
    assert (longer >= N).sum() - (shorter >= N).sum() == 5
    assert longer.max() <= N + 4
    each_iteration = (len(longer) - len(shorter)) / 5
    if name.endswith("time-limit"):
        assert 2 <= each_iteration < 3  # the clock is looked at only now and then
    else:
        calls_back = name.endswith(("callback", "everything"))
        records_residual = "damped" in name or name in ("cgls-history", "cgls-everything")
        assert each_iteration == 2 + calls_back + records_residual
