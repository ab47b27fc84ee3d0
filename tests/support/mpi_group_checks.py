"""What three ranks assert of their `Group`: `mpiexec -n 3 python -m mpi4py mpi_group_checks.py`."""

import contextlib
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

from pykacz import GMBK
from pykacz.mpi import _ranks, solve
from pykacz.mpi._ranks import run_together

WORLD = MPI.COMM_WORLD
PIECE = 3000
LENGTHS = (0, 1, 100, 2000, PIECE, 2 * PIECE + 1)


def numbers_of(rank, length, dtype=np.float64):
    values = np.random.default_rng([rank, length]).standard_normal((2, length))
    return (values[0] + 1j * values[1] if np.dtype(dtype).kind == "c" else values[0]).astype(dtype)


def is_same_everywhere(*values):
    return len(set(WORLD.allgather(b"".join(np.array(each).tobytes() for each in values)))) == 1


def the_librarys_own_sums_differ():
    """Or else the other checks would prove little."""
    if MPI.get_vendor()[0] == "MPICH":
        numbers = numbers_of(WORLD.rank, 100)
        WORLD.Iallreduce(MPI.IN_PLACE, numbers).Wait()
        assert not is_same_everywhere(numbers)


def sums_have_the_same_bits():
    for length in LENGTHS:
        for dtype in (np.float32, np.float64, np.complex128):
            vector, scalars = numbers_of(WORLD.rank, length, dtype), numbers_of(WORLD.rank, 3)
            sums = run_together(None, lambda ranks: ranks.add(vector, *scalars))  # noqa: B023
            expected = sum(numbers_of(k, length, dtype).astype(complex) for k in range(3))
            assert_allclose(vector, expected, rtol=0, atol=8 * np.finfo(dtype).eps)
            assert_allclose(sums, sum(numbers_of(k, 3) for k in range(3)), rtol=0, atol=1e-14)
            assert is_same_everywhere(vector, sums)


def sums_out_of_range_give_no_warning():
    own = np.inf if WORLD.rank else -np.inf
    assert_array_equal(run_together(None, lambda r: r.add(None, own, 1e308)), [np.nan, np.inf])


def the_leaders_numbers_are_copied():
    for length in LENGTHS:
        vector = numbers_of(WORLD.rank, length, np.complex64)
        scalars = (np.nan, 1.0) if WORLD.rank else (-0.0, 0.1)
        shared = run_together(None, lambda ranks: ranks.share(vector, *scalars))  # noqa: B023
        assert_array_equal(vector, numbers_of(0, length, np.complex64))
        assert repr(shared) == "(-0.0, 0.1)"


def only_the_leader_works():
    work = mock.Mock(return_value=numbers_of(WORLD.rank, 10_000).reshape(100, 100).T)
    found = run_together(None, lambda ranks: ranks.from_leader(work))
    assert_array_equal(found.T.ravel(), numbers_of(0, 10_000))
    assert found.flags.f_contiguous
    assert work.call_count == (WORLD.rank == 0)


def the_leaders_exception_can_be_caught():
    def work(ranks):
        with pytest.raises(ZeroDivisionError):
            ranks.from_leader(lambda: 1 / 0)
        return ranks.add(None, 1)

    assert run_together(None, work) == (3,)


def an_exception_while_the_leader_runs_ahead():
    def work(ranks):
        if ranks.rank == 2:
            raise KeyError
        for _ in range(5):
            ranks.share(None, 1.0)
        ranks.from_leader(lambda: bytes(5 * PIECE))
        ranks.add(np.ones(2000))

    with pytest.raises(KeyError):
        run_together(None, work)


def an_exception_between_the_halves_of_a_sum():
    def work(ranks):
        failing = mock.patch.object(ranks.interrupts, "deliver", side_effect=[None, KeyError])
        with failing if ranks.rank == 1 else contextlib.nullcontext():
            ranks.add(np.ones(2000))

    with pytest.raises(KeyError):
        run_together(None, work)


def a_long_history_travels_in_pieces():
    A = numbers_of(0, 9000 * 20).reshape(9000, 20)
    b, own = A @ np.ones(20), slice(3000 * WORLD.rank, 3000 * (WORLD.rank + 1))
    options = {"method": GMBK(xi=0.01, update="average"), "rtol": 0, "maxiter": 3, "history": True}
    lengths = []

    class Measuring(MPI.Intracomm):
        def allgather(self, value):
            lengths.append(len(MPI.pickle.dumps(value)))
            return super().allgather(value)

    def measure(ranks, kind, message, *rest):
        lengths.append(len(message))
        return start(ranks, kind, message, *rest)

    start = _ranks.Ranks._start
    with mock.patch.object(_ranks.Ranks, "_start", measure):
        rows = solve(A[own], b[own], comm=Measuring(WORLD), **options).history.rows
    assert max(lengths) == PIECE
    np.testing.assert_equal(rows, solve(A, b, comm=MPI.COMM_SELF, **options).history.rows)


CHECKS = (
    the_librarys_own_sums_differ,
    sums_have_the_same_bits,
    sums_out_of_range_give_no_warning,
    the_leaders_numbers_are_copied,
    only_the_leader_works,
    the_leaders_exception_can_be_caught,
    an_exception_while_the_leader_runs_ahead,
    an_exception_between_the_halves_of_a_sum,
    a_long_history_travels_in_pieces,
)

if __name__ == "__main__":
    _ranks._ITEMS_IN_A_PIECE = PIECE
    for check in CHECKS:
        check()
    print("passed", flush=True)
