"""What every rank runs for test_mpi.py: `mpiexec -n 3 python mpi_cases.py FOLDER`.

Each rank saves what each case returned or raised, and the tests judge that.
"""

import contextlib
import functools
import io
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import sparse

from pykacz import GBK, GDBK, GMBK
from pykacz.mpi import solve

M, N = 60, 12
BACKENDS = ("compiled", "python")
WEIGHTS = np.linspace(0.1, 0.4, M)
STEPS = {"rtol": 0, "maxiter": 6}


def system(kind="dense", m=M, n=N):
    """With rows of uneven norms, and two that are zero."""
    rng = np.random.default_rng(5)
    A = rng.standard_normal((m, n)) * rng.uniform(0.5, 2, (m, 1))
    if kind == "complex":
        A = A + 1j * rng.standard_normal((m, n))
    if kind == "sparse":
        A *= rng.random((m, n)) < 0.4
    A[[1, m - 2]] = 0
    b = A @ rng.standard_normal((n, 2) if kind == "columns" else n)
    if kind == "noisy":
        b += rng.standard_normal(m)
    if kind == "single":
        A, b = A.astype(np.float32), b.astype(np.float32)
    if kind == "huge":
        A, b = A * 1e200, b * 1e190
    return (sparse.csr_array(A) if kind == "sparse" else A), b


def slab(rank, size, m=M, empty=None):
    """Uneven slabs, of which that of rank `empty` has no rows."""
    shares = np.array([0] + [(1 + 2 * k) * (k != empty or size == 1) for k in range(size)])
    edges = shares.cumsum() * m // shares.sum()
    return slice(edges[rank], edges[rank + 1])


class Walk(NamedTuple):
    """A few steps, to be compared with those of a single process."""

    kind: str
    method: object
    options: dict = {}  # noqa: RUF012
    empty: int | None = None


WALKS = {
    "gmbk": Walk("dense", GMBK(update="average")),
    "gmbk-xi-uniform": Walk("sparse", GMBK(xi=0.3, update="average", weights="uniform"), empty=0),
    "gdbk-complex": Walk("complex", GDBK(update="average"), {"x_true": np.ones(N)}, empty=1),
    "gdbk-weights": Walk("sparse", GDBK(update="average", weights=WEIGHTS)),
    "gbk-damped": Walk("sparse", GBK(update="average"), {"damp": 0.7, "x0": np.ones(N)}),
    "gbk-columns": Walk("columns", GBK(0.3, "average"), {"report_every": 4}),
    "gmbk-huge": Walk("huge", GMBK(update="average"), empty=1),
    "fdbk": Walk("sparse", "fdbk", empty=1),
    "cgls": Walk("sparse", "cgls", {"x0": np.ones(N)}, empty=1),
    "cgls-damped": Walk("complex", "cgls", {"damp": 2.0}),
    "cgls-single": Walk("single", "cgls", empty=0),
    "cgls-columns": Walk("columns", "cgls"),
}

# Whole solves: the system, its shape, the method and the options.
SOLVES = {
    "tall": ("sparse", (M, N), "auto", {"rtol": 1e-12}),
    "wide": ("dense", (8, 30), "auto", {"rtol": 1e-12}),
    "noisy": ("noisy", (M, N), "auto", {"rtol": 1e-10}),
    "damped": ("noisy", (M, N), "auto", {"rtol": 1e-10, "damp": 3.0}),
    "gmbk": ("dense", (M, 3), "gmbk", {"rtol": 1e-9}),
    "gbk-damped": ("noisy", (6, N), "gbk", {"rtol": 1e-9, "damp": 9.0}),
}


class Raised(NamedTuple):
    kind: str
    message: str
    notes: list


class Unsendable(ArithmeticError):
    def __init__(self):
        super().__init__("holds a lock")
        self.lock = threading.Lock()


class Rank:
    def __init__(self, comm):
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        self.is_last = self.rank == self.size - 1
        self.A, self.b = self.own(*system())

    def own(self, A, b, empty=None):
        rows = slab(self.rank, self.size, len(b), empty)
        return A[rows], b[rows]

    def solve(self, on_last=(), **arguments):
        """`on_last` has the arguments that only the last rank is given."""
        arguments = {"A_local": self.A, "b_local": self.b, **STEPS, **arguments}
        return solve(**arguments | dict(on_last if self.is_last else ()))


def walk(rank, name, backend):
    kind, method, options, empty = WALKS[name]
    iterates = []
    result = solve(
        *rank.own(*system(kind), empty),
        method,
        backend=backend,
        callback=iterates.append,
        history=True,
        **STEPS,
        **options,
    )
    return result, iterates


def whole_solve(rank, name):
    kind, shape, method, options = SOLVES[name]
    return solve(*rank.own(*system(kind, *shape)), method, **options)


def with_entry(array, value):
    array = array.copy()
    array.flat[-1] = value
    return array


def at_third_call(action):
    calls = []

    def callback(x):
        calls.append(x)
        if len(calls) == 3:
            action()

    return callback


def throw(error):
    raise error


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


# What only the last rank is given, and the exception and message that all should have.
BAD_INPUT = {
    "nan-in-A": (
        lambda r: {"A_local": with_entry(r.A, np.nan)},
        ValueError,
        r"A\[\d+, 11\] is nan",
    ),
    "inf-in-b": (lambda r: {"b_local": with_entry(r.b, np.inf)}, ValueError, "b must be finite"),
    "short-b": (lambda r: {"b_local": r.b[1:]}, ValueError, "b must have shape"),
    "no-A": (lambda r: {"A_local": None}, TypeError, "A must hold"),
    "rtol": (lambda r: {"rtol": -1}, ValueError, "rtol must lie in"),
    "workers": (lambda r: {"workers": 0}, ValueError, "workers must be at least"),
    "row-method": (lambda r: {"method": "grmk"}, ValueError, "'grmk'.*MPI.*'cgls'"),
    "projection": (lambda r: {"method": GMBK()}, ValueError, r"GMBK\(update='average'\)"),
    "bounds": (lambda r: {"bounds": (0, None)}, ValueError, "bounds are not supported"),
    "weights": (
        lambda r: {"method": GBK(update="average", weights=[1, 1])},
        ValueError,
        "weights has 2 entries",
    ),
    "callback": (
        lambda r: {"callback": at_third_call(lambda: throw(KeyError("mine")))},
        KeyError,
        "mine",
    ),
    "exit": (lambda r: {"callback": lambda x: sys.exit(3)}, SystemExit, "3"),
    "ctrl-c-in-callback": (
        lambda r: {"callback": lambda x: (press_ctrl_c(), time.sleep(1000))},
        KeyboardInterrupt,
        "",
    ),
}

# Valid, but unlike what the other ranks have. The message should start with the key.
MISMATCHES = {
    "the number of columns of A": lambda r: {"A_local": r.A[:, 1:], "x0": None},
    "the shape of b": lambda r: {"b_local": r.b[:, None]},
    "method": lambda r: {"method": "cgls"},
    "backend": lambda r: {"backend": "python"},
    "M": lambda r: {"M": None},
    "damp": lambda r: {"damp": 1},
    "rtol": lambda r: {"rtol": 1e-3},
    "atol": lambda r: {"atol": 1e-3},
    "maxiter": lambda r: {"maxiter": None},
    "stop": lambda r: {"stop": "error"},
    "x0": lambda r: {"x0": with_entry(np.ones(N), 1 + 1e-15)},
    "x_true": lambda r: {"x_true": None},
    "report_every": lambda r: {"report_every": 2},
}


def bad_input(rank, name):
    return rank.solve(BAD_INPUT[name][0](rank))


def mismatch(rank, name):
    common = {"x0": np.ones(N), "x_true": np.ones(N), "history": True, "backend": "compiled"}
    return rank.solve(MISMATCHES[name](rank), **common)


def fault(rank, method, collective, action):
    """The last rank meets trouble while the others have gone on to the given collective."""
    from pykacz.mpi._ranks import Ranks

    exchange, calls = Ranks._exchange, []

    def faulty(self, *arguments, **keywords):
        calls.append(self)
        if rank.is_last and len(calls) == collective:
            action()
        return exchange(self, *arguments, **keywords)

    # A lone rank's iterations need no collective, unless it has a callback.
    callback = (lambda x: None) if rank.size == 1 else None
    with mock.patch.object(Ranks, "_exchange", faulty):
        return rank.solve(method=method, maxiter=20, callback=callback)


FAULTS = {
    f"{name}-{method}-{collective}": (method, collective, action)
    for name, action in [("MemoryError", lambda: throw(MemoryError())), ("Ctrl-C", press_ctrl_c)]
    for method, collective in [("cgls", 1), ("cgls", 8), ("cgls", 25), ("gmbk", 30), ("gmbk", 31)]
}

COUNTED = {
    f"{method}-{name}": (method, options)
    for method in ("cgls", "gmbk")
    for name, options in {
        "plain": {},
        "python": {"backend": "python"},
        "callback": {"callback": lambda x: None},
        "history": {"history": True},
        "time-limit": {"max_time": 1e4},
        "everything": {"history": True, "callback": lambda x: None, "max_time": 1e4},
        "damped-history": {"history": True, "damp": 0.1},
    }.items()
}


def count_collectives(rank, name):
    """The lengths of all that is sent on the communicator or its duplicates, for two runs."""
    from mpi4py import MPI

    lengths = []

    class Counting(MPI.Intracomm):
        def __getattribute__(self, name):
            found = super().__getattribute__(name)
            words = ("reduce", "gather", "scatter", "cast", "barrier", "alltoall", "scan", "send")
            if not any(word in name.lower() for word in words):
                return found

            def counted(*arguments):
                sizes = [each.size for each in arguments if getattr(each, "dtype", "") == np.double]
                lengths[-1].append(min(sizes, default=0))
                return found(*arguments)

            return counted

    method, options = COUNTED[name]
    for maxiter in (2, 7):
        lengths.append([])
        rank.solve(method=method, comm=Counting(rank.comm), maxiter=maxiter, **options)
    return lengths


def stop_on_one(rank):
    return rank.solve({"callback": at_third_call(lambda: throw(StopIteration))}, method="gmbk")


def unsendable(rank):
    return rank.solve({"callback": lambda x: throw(Unsendable())})


def two_errors(rank):
    return rank.solve({"rtol": "tight"}, rtol=-1)


def time_limit_on_one(rank):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = rank.solve({"max_time": 0}, method="gmbk", maxiter=10**9)
    return result, [(each.category.__name__, Path(each.filename).name) for each in caught]


def warning_is_an_error_on_one(rank):
    with warnings.catch_warnings():
        warnings.simplefilter("error" if rank.is_last else "ignore")
        return rank.solve(rtol=1e-9, maxiter=1, M=None, history=True)


def inconsistent_blocks(rank):
    with warnings.catch_warnings(action="ignore"):
        return solve(*rank.own(*system("noisy", 20, 2)), "gdbk")


def errors_on_one(rank):
    return rank.solve({"history": "error"}, x_true=np.ones(N))


def history_on_one(rank):
    return rank.solve({"history": True, "report_every": 4})


def own_weights(rank):
    method = GDBK(update="average", weights=WEIGHTS[slab(rank.rank, rank.size)])
    return solve(*rank.own(*system("sparse")), method, history=True, **STEPS)


def mixed_slabs(rank):
    """Dense float32 beside sparse complex128."""
    A, b = rank.own(*system("single"))
    if rank.is_last:
        A, b = sparse.coo_array(A.astype(complex) * 1j), b.astype(complex) * 1j
    return solve(A, b, **STEPS)


def untyped_empty_slab(rank):
    A, b = rank.own(*system("single"), empty=0)
    return solve(*((A, b) if len(b) else (np.empty((0, N)), [])), **STEPS)


def no_rows_at_all(rank):
    return solve(np.empty((0, N)), np.empty(0), "gmbk", history=True)


def arguments_kept(rank):
    A, b, x0 = rank.A.copy(), rank.b.copy(), np.ones(N)
    solve(A, b, "gbk", damp=1, x0=x0, **STEPS)
    return np.array_equal(A, rank.A) and np.array_equal(b, rank.b) and bool((x0 == 1).all())


def progress(rank):
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        rank.solve(progress=True)
    return shown.getvalue()


def own_communicator(rank):
    """Each rank alone, with a right-hand side of its own."""
    from mpi4py import MPI

    A, b = system()
    return solve(A, (rank.rank + 1) * b, comm=MPI.COMM_SELF, **STEPS)


def not_a_communicator(rank):
    return rank.solve(comm="world")


def users_messages(rank):
    """A receive from anyone must not catch an alarm."""
    received = np.zeros(1)
    request = rank.comm.Irecv(received)
    with contextlib.suppress(KeyError):
        rank.solve({"callback": lambda x: throw(KeyError())})
    rank.comm.Send(np.full(1, 7.0), rank.rank)
    request.Wait()
    return received[0]


def in_a_thread(rank):
    results = []
    thread = threading.Thread(target=lambda: results.append(rank.solve()))
    thread.start()
    thread.join()
    return results[0]


def many_columns(rank):
    """Enough work for `pykacz.solve` to give each column a thread. Returns the threads' names."""
    from pykacz.mpi._ranks import Ranks

    exchange, names = Ranks._exchange, set()

    def watched(*arguments, **keywords):
        names.add(threading.current_thread().name)
        return exchange(*arguments, **keywords)

    with mock.patch.object(Ranks, "_exchange", watched):
        solve(*rank.own(*system("columns", 3000, 100)), "cgls", workers=2, **STEPS)
    return names


def threads(rank):
    """On a machine that seems to have 12 cores."""
    import threadpoolctl

    from pykacz._kernels import compiled as _compiled

    def blas_threads(x=None):
        return {each["num_threads"] for each in threadpoolctl.threadpool_info()}

    seen = {}
    with (
        mock.patch("os.sched_getaffinity", return_value=set(range(12)), create=True),
        mock.patch("pykacz._support.machine._container_cores", list),
        mock.patch.object(_compiled, "Matrix", wraps=_compiled.Matrix) as matrix,
        threadpoolctl.ThreadpoolController().limit(limits=8),
    ):
        rank.solve(backend="compiled", callback=lambda x: seen.update(blas=min(blas_threads())))
        seen["workers"], seen["blas afterwards"] = matrix.call_args.args[-1], blas_threads()
        rank.solve(backend="compiled", workers=5)
        seen["chosen workers"] = matrix.call_args.args[-1]
    return seen


def split_communicators(rank):
    """The last rank solves alone, on a machine that seems to have 12 cores and 12 MB free."""
    from pykacz.mpi import _api

    comm = rank.comm.Split(rank.is_last)
    with (
        mock.patch("os.sched_getaffinity", return_value=set(range(12)), create=True),
        mock.patch("pykacz._support.machine._container_cores", list),
        mock.patch("pykacz._support.machine.free_memory", return_value=12e6),
        mock.patch.object(_api, "agree_on_system", wraps=_api.agree_on_system) as agree,
    ):
        rank.solve(comm=comm)
    comm.Free()
    settings = agree.call_args.args[-1]
    return settings.workers, settings.max_memory


def threads_under_a_limit(rank):
    """OMP_NUM_THREADS is for each process, so it is not divided."""
    with mock.patch.dict("os.environ", OMP_NUM_THREADS="3"):
        return threads(rank)["workers"]


def handler_restored(rank):
    return signal.getsignal(signal.SIGINT) is signal.default_int_handler


def cases(size):
    for name in WALKS:
        for backend in BACKENDS:
            yield f"walk {name} {backend}", functools.partial(walk, name=name, backend=backend)
    tables = {whole_solve: SOLVES, bad_input: BAD_INPUT}
    if size == 2:
        tables[count_collectives] = COUNTED
    if size > 1:
        tables[mismatch] = MISMATCHES
    for case, table in tables.items():
        for name in table:
            yield f"{case.__name__} {name}", functools.partial(case, name=name)
    for name, arguments in FAULTS.items():
        yield f"fault {name}", lambda rank, arguments=arguments: fault(rank, *arguments)
    for case in (
        *(stop_on_one, unsendable, two_errors, time_limit_on_one, warning_is_an_error_on_one),
        errors_on_one,
        *(inconsistent_blocks, history_on_one, own_weights, mixed_slabs, untyped_empty_slab),
        *(no_rows_at_all, arguments_kept, progress, own_communicator, not_a_communicator),
        *(users_messages, in_a_thread, threads, threads_under_a_limit, handler_restored),
        *(split_communicators, many_columns),
    ):
        yield case.__name__, case


def main(folder):
    from mpi4py import MPI

    # A job in the background of a shell starts with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.environ.pop("OMP_NUM_THREADS", None)
    rank, outcomes = Rank(MPI.COMM_WORLD), {}
    for name, case in cases(rank.size):
        if rank.rank == 0:
            print(name, flush=True)  # the last line tells which case hung
        try:
            outcomes[name] = case(rank)
        except BaseException as error:
            notes = getattr(error, "__notes__", [])
            outcomes[name] = Raised(type(error).__name__, str(error), notes)
    Path(folder, f"{rank.rank}.pickle").write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    import mpi_cases  # under the name by which the tests unpickle `Raised`

    mpi_cases.main(sys.argv[1])
