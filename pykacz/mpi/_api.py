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
    """Solve ``A @ x = b``, where A and b are the ranks' slabs stacked in the order of the ranks.

    Every rank of `comm` must call this. All get the same `Result`, or all raise the same
    exception. The parameters that are not listed are those of `pykacz.solve`, and must be the same
    on all ranks.

    Parameters
    ----------
    A_local : array_like or sparse, shape (m_local, n)
        This rank's rows, of which there may be none.
    b_local : array_like or sparse, shape (m_local,) or (m_local, k)
    method : str or method object
        "auto", "cgls", or a block method with ``update="average"``, which is also what the names
        "gmbk", "gdbk" and "gbk" stand for here. Its `weights` may be given for this rank's rows
        or for all rows.
    comm : mpi4py.MPI.Intracomm, optional
        By default ``MPI.COMM_WORLD``. Messages travel on duplicates of it.
    row_weights : array_like, optional
        For this rank's rows or for all rows.
    workers, max_memory : optional
        For this rank. The defaults are divided among the ranks that share a machine.
    bounds : None
        Bounds are not supported.
    max_time, callback, history, progress : optional
        May be given on only some ranks. A time limit or StopIteration on one stops all, all get
        the history, and only the lowest rank that asks for a progress bar shows one.

    Returns
    -------
    Result
        With all of x, and with the history's rows numbered as in the whole of A.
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
