"""`solve`, for a matrix of which each rank holds some rows."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .._driver.inexact_adjoint import drive_without_proofs
from .._driver.loop import drive
from .._input.objective import scalar_part
from .._input.request import check_request
from .._input.settings import Settings
from .._methods import Method
from .._problem.forms.whole import pose_objective
from .._result import Result
from .._support import Array
from .._support.float_errors import with_current_errstate
from ._agreement import (
    agree_on_request,
    agree_on_system,
    check_distributed_method,
    with_own_weights,
)
from ._objective import agree_on_objective
from ._placement import limited_blas, share_of_machine
from ._ranks import Ranks, run_together
from ._results import common_result


def solve(
    A_local: Any,
    b_local: Any,
    method: str | Method = "auto",
    *,
    comm: Any = None,
    damp: Any = 0.0,
    row_weights: Any = None,
    real: bool = False,
    M: Any = "auto",
    backend: str = "auto",
    workers: int | None = None,
    max_memory: float | None = None,
    x0: Any = None,
    bounds: None = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    max_time: float | None = None,
    x_true: Any = None,
    stop: str = "residual",
    rng: Any = None,
    callback: Callable[[Array], Any] | None = None,
    history: bool | str = False,
    report_every: int = 1,
    progress: bool = False,
) -> Result:
    """Solve ``A @ x = b``, where each MPI rank holds some of the rows of A and b.

    A is the ranks' `A_local` stacked in the order of the ranks, and b likewise. No row leaves its
    rank, and every rank keeps all of x. The iterates are those of the same method in one process,
    up to rounding.

    Every rank of `comm` must make this call. All ranks get the same `Result`, or all raise the same
    exception. An argument must be the same on all ranks, unless its entry below says otherwise.

    Parameters
    ----------
    A_local : array_like or sparse, shape (m_local, n)
        This rank's rows of A. The ranks may hold different numbers of rows, and a rank without rows
        passes shape (0, n). Operators are not supported.
    b_local : array_like or sparse, shape (m_local,) or (m_local, k)
        This rank's rows of b, with a column for each of k right-hand sides.
    method : str or method object, default "auto"
        "auto", "cgls", "fdbk", "gmbk", "gdbk" or "gbk". "auto" and "cgls" find the least-squares
        solution, and the others need a consistent system. Here the last three names mean
        ``update="average"``, because a projection needs a block's rows in one place. An object must
        say so itself, as in ``GMBK(update="average")``. Its `weights` may be given for this rank's
        rows or for all rows. Methods that take one row at a time are refused.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that take part; by default ``MPI.COMM_WORLD``. Messages travel on duplicates of
        this communicator, so they never meet your own.
    damp : float, array_like of shape (n,), or a matrix or operator with n columns, default 0
        Minimise ``||Ax - b||^2 + ||Lx||^2``, where L is this multiple of the identity, this
        diagonal, or this matrix. Every rank passes all of L.
    row_weights : array_like, shape (m_local,) or (m,), optional
        Each squared residual counts this many times, and a zero drops its row. Give the weights of
        this rank's rows or of all rows. If one rank has weights, all ranks with rows need them.
    real : bool, default False
        Find the best real x for a complex system.
    M : "auto", None, "columns", matrix or operator, default "auto"
        The preconditioner of the methods "auto" and "cgls". With "auto", the method "auto" builds
        one when that pays, and "cgls" has none. None forbids one. "columns" scales the columns of A
        to norm 1. A matrix or an operator should be close to the inverse of ``A^H A``.
    backend : {"auto", "compiled", "python"}, default "auto"
        The kernels to use. "auto" follows the environment variable PYKACZ_BACKEND, or else takes
        the compiled kernels if they are installed.
    workers : int, optional
        The threads of this rank; it may differ between ranks. By default a machine's cores are
        divided among the ranks that run on it. If threadpoolctl is installed, the BLAS is held to
        as many threads during the call.
    max_memory : float, optional
        The bytes that this rank may use beyond A and the vectors; it may differ between ranks. By
        default a quarter of the available memory is divided among the ranks on a machine.
    x0 : array_like, shape (n,) or (n, k), optional
        The first iterate; by default zero.
    bounds : None
        Bounds are not supported, so any other value is an error.
    rtol, atol : float, default 1e-5 and 0
        Stop at ``||b - Ax|| <= max(rtol * ||b||, atol)``, with the norms taken over all ranks.
        `pykacz.solve` describes the tests for damped and for inconsistent systems.
    maxiter : int, optional
        The most iterations. An iteration is a pass over A for "auto" and "cgls", and a step on one
        block for the others. With ``rtol=0`` that many are run, without a warning.
    max_time : float, optional
        A limit in seconds. It may differ between ranks, and the shortest limit stops all of them at
        the same iteration. It does not interrupt a factorisation.
    x_true : array_like, shape (n,) or (n, k), optional
        The known solution, which adds the error to the history.
    stop : {"residual", "error", "noise"}, default "residual"
        "error" stops at ``||x - x_true|| <= max(rtol * ||x_true||, atol)``. "noise" stops before
        the noise in b is fitted.
    rng : optional
        Whatever `numpy.random.default_rng` takes. It is not compared between ranks.
    callback : callable, optional
        Called with a copy of x every `report_every` iterations. Any of the ranks may have one. If
        it raises StopIteration on one rank, all ranks stop.
    history : bool or "error", default False
        Record a `History`. "error" needs `x_true`, and records only the iteration, the time and the
        error. If any rank asks for a history, all ranks get it.
    report_every : int, default 1
        The iterations between callbacks, and between the history's records. It must be the same on
        the ranks that ask for either.
    progress : bool, default False
        Show a progress bar, which needs tqdm. Only the lowest rank that asks shows one.

    Returns
    -------
    Result
        The same on all ranks, to the last bit, with all of x. `elapsed` is that of the slowest
        rank. The history numbers the rows as in the whole of A, and has the times of rank 0.

    Raises
    ------
    ValueError
        If the method cannot run across ranks, or if an argument differs that must be the same. The
        message then names the argument and two ranks that differ.
    ImportError
        If mpi4py or the MPI library is missing.
    RuntimeError
        If MPI is not initialised, or is already finalised.

    Warns
    -----
    ConvergenceWarning
        If the run ends short of its tolerance, unless the caller asked for that.

    See Also
    --------
    pykacz.solve : The same in one process, with more methods and options.

    Notes
    -----
    If some ranks raise an exception during the call, all ranks raise that of the lowest such rank,
    and `comm` stays usable. Row numbers in its message count within that rank's rows. A rank that
    fails before the call leaves the others waiting, unless the program is run as
    ``python -m mpi4py example.py``.

    Examples
    --------
    Save this as example.py, and run ``mpiexec -n 3 python example.py``::

        import numpy as np
        import pykacz
        from mpi4py import MPI

        rank = MPI.COMM_WORLD.rank
        A_local = np.random.default_rng(rank).standard_normal((1000, 20))
        b_local = A_local @ np.ones(20)
        result = pykacz.mpi.solve(A_local, b_local)
        if rank == 0:
            print(result.converged, result.x.round(3))  # True, and 20 ones
    """
    began = time.perf_counter()
    options = {
        "x0": x0,
        "rtol": rtol,
        "atol": atol,
        "maxiter": maxiter,
        "max_time": max_time,
        "x_true": x_true,
        "stop": stop,
        "rng": rng,
        "callback": with_current_errstate(callback),
        "history": history,
        "report_every": report_every,
        "progress": progress,
    }

    def work(ranks: Ranks) -> Result:
        if bounds is not None:
            raise ValueError("bounds are not supported across MPI ranks: use pykacz.solve")
        checked = check_distributed_method(method)
        share = share_of_machine(ranks)
        threads = share.threads if workers is None else workers
        settings = Settings(scalar_part(damp), backend, threads, max_memory, M)
        if max_memory is None:
            settings.max_memory /= share.ranks_on_machine
        with limited_blas(settings.workers):
            stored, b, edges = agree_on_system(ranks, A_local, b_local, x0, settings)
            checked = with_own_weights(checked, edges, ranks.rank)
            objective = agree_on_objective(
                ranks, edges, stored.shape[1], damp, row_weights, real, settings
            )
            dtype = objective.dtype_with(stored.dtype)
            request = check_request(stored.shape, dtype, b, objective.is_real, **options)
            request = agree_on_request(ranks, checked, settings.damp, request)
            checked._check_problem(False, objective.penalty is not None, settings)
            checked._check_request(request)
            problem = pose_objective(stored, objective, request.dtype, settings, ranks)
            run = drive_without_proofs if problem.inexact_adjoint else drive
            result = run(checked, problem, request, began)
        return common_result(ranks, result, edges, began)

    with np.errstate(all="ignore"):
        return run_together(comm, work)
