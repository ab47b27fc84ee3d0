"""`solve` and `Solver`."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ._columnwise import fill_gaps
from ._driver.inexact_adjoint import drive_without_proofs
from ._driver.loop import drive
from ._extras import Extras, solve_with_extras
from ._input.interval import Interval
from ._input.labels import Labels
from ._input.loading import check_system_matrix
from ._input.objective import check_objective, scalar_part, split_weights
from ._input.operators import Operator
from ._input.request import Request, check_request
from ._input.settings import Settings
from ._input.stores import Store
from ._kernels.group import ALONE
from ._kernels.stored import Stored
from ._methods import Method, check_method
from ._model.model import Model
from ._problem.forms.whole import pose_objective
from ._problem.problem import Problem
from ._result import Result
from ._support import Array
from ._support.float_errors import with_current_errstate


def solve(
    A: Any,
    b: Any,
    method: str | Method = "auto",
    *,
    damp: Any = 0.0,
    row_weights: Any = None,
    real: bool = False,
    M: Any = "auto",
    backend: str = "auto",
    workers: int | None = None,
    max_memory: float | None = None,
    x0: Any = None,
    bounds: Any = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    max_time: float | None = None,
    x_true: Any = None,
    stop: str = "residual",
    prox: Callable[[Array], Any] | None = None,
    rng: Any = None,
    callback: Callable[[Array], Any] | None = None,
    history: bool | str = False,
    report_every: int = 1,
    progress: bool = False,
    loss: str = "squares",
    diagnose: Any = False,
) -> Result:
    """Solve ``A @ x = b``.

    From x0 = 0 a consistent system gives its minimum-norm solution. For an inconsistent one,
    ``"auto"`` and ``"cgls"`` give the least-squares solution, and the other methods end without
    converging. No argument is modified.

    Parameters
    ----------
    A : array_like, sparse or operator, shape (m, n)
        C-ordered dense and CSR matrices of the solution's dtype are used in place. "auto" and
        "cgls" also take anything with ``shape``, ``matvec`` and ``rmatvec``. An h5py, Zarr or
        Dask array that does not fit in `max_memory` is read a block of rows at a time.
    b : array_like or sparse, shape (m,) or (m, k)
        Or an `Interval`, for inequalities.
    method : str or method object
        "auto", "grmk", "grk", "gmbk", "gdbk", "gbk", "motzkin", "max-distance", "cyclic", "rk",
        "skm", "quantile", "sirt", "sart", "cgls", "fdbk", "rbk", "rek", "rgs" or "grcd", or an
        object with parameters, such as ``GMBK(xi=0.5)``.
    damp : float, array_like of shape (n,), or a matrix or operator with n columns
        Minimise ||Ax - b||^2 + ||Lx||^2, where L is this multiple of the identity, this diagonal,
        or this matrix. The test is then ||A^H(b - Ax) - L^H Lx|| <= max(rtol*||A^H b||, atol).
    row_weights : array_like, shape (m,) or (m, k), optional
        Each squared residual counts this many times, in the objective and in the tests. A zero
        drops its row. With weights for each column of b, b may be NaN where the weight is 0.
    real : bool
        Find the best real x for a complex system. `bounds` imply it.
    M : "auto", None, "columns", matrix or operator
        The preconditioner of "auto" and "cgls". By default "auto" builds one when that pays, and
        "cgls" has none. None: never. "columns": scale them to unit length. Or something close to
        the inverse of A^H A. The last two need not give the solution of least norm.
    backend : {"auto", "compiled", "python"}
        "auto" is the environment variable PYKACZ_BACKEND, or else compiled if that is installed.
    workers : int, optional
        Threads for passes over A; by default the cores that this process may use.
    max_memory : float, optional
        Bytes allowed beyond A, the vectors and any converted copy of A; by default a quarter of
        what is available.
    x0 : array_like, shape (n,) or (n, k), optional
        The first iterate.
    bounds : (lower, upper), optional
        Scalars, arrays or None, for "auto" and the sweeps.
    rtol, atol : float
        Stop at ||b - Ax|| <= max(rtol*||b||, atol).
    maxiter : int, optional
        An iteration is one row, one block, or for "sirt", "cgls" and "auto" one pass over A. With
        ``rtol=0`` that many are run, without a warning.
    max_time : float, optional
        Seconds.
    x_true : array_like, shape (n,) or (n, k), optional
        Adds the error to the history.
    stop : {"residual", "error", "noise"}
        "error" stops at ||x - x_true|| <= max(rtol*||x_true||, atol). "noise" stops before the
        noise in b is fitted, and needs no estimate of it; on clean data it is "residual".
    prox : callable, optional
        ``x = prox(x)`` after each sweep of "cyclic", "rk", "sart" or "sirt".
    rng : optional
        Whatever `numpy.random.default_rng` takes.
    callback : callable, optional
        Gets a copy of x every `report_every` iterations, and may raise StopIteration.
    history : bool or "error"
        Record a `History`. "error" needs `x_true`, and records only the iteration, the time and
        the error, which is far cheaper for the methods that keep no residual.
    report_every : int
        Iterations between callbacks, and between the history's records.
    progress : bool
        Show a progress bar; needs tqdm.
    loss : {"squares", "huber", "absolute"}
        The last two discount rows with large residuals, as `Result.robust_weights` shows.
        Converged then means a loss within a share 100*rtol of the least.
    diagnose : bool, or indices of x
        Fill `Result.diagnosis` with the rank, the condition number, the unidentified entries of x,
        and the standard errors of all entries or of these.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If the run ends short of its tolerance, unless the caller asked for that.
    UserWarning
        If A, b or the weights are pandas objects whose indexes differ.

    Examples
    --------
    >>> result = solve([[3, 1], [1, 2]], [9, 8])
    >>> result.converged, result.x.round(4)
    (True, array([2., 3.]))
    """
    given, began = locals(), time.perf_counter()
    options = {name: given[name] for name in Solver.solve.__kwdefaults__ or ()}
    options["callback"] = with_current_errstate(callback)
    with np.errstate(all="ignore"):
        settings = Settings(scalar_part(damp), backend, workers, max_memory, M)
        prepared = _Prepared(A, method, settings, damp, row_weights, real, began, max_time)
        return prepared.solve(b, options, began, is_only_call=True)


class Solver:
    """A matrix and a method, for many right-hand sides.

    Work that depends on A alone, such as its checks and its Gram matrix, is done once and kept.
    A may be used in place, so do not change it while the solver is in use. Several threads may
    call `solve` at once. The parameters are those of `pykacz.solve`.

    Examples
    --------
    >>> solver = Solver([[3, 1], [1, 2]], "grmk")
    >>> solver.solve([9, 8], rtol=1e-10).x.round(6)
    array([2., 3.])
    """

    def __init__(
        self,
        A: Any,
        method: str | Method = "auto",
        *,
        damp: Any = 0.0,
        row_weights: Any = None,
        real: bool = False,
        M: Any = "auto",
        backend: str = "auto",
        workers: int | None = None,
        max_memory: float | None = None,
    ) -> None:
        self._resources = dict(backend=backend, workers=workers, max_memory=max_memory)
        with np.errstate(all="ignore"):
            settings = Settings(scalar_part(damp), backend, workers, max_memory, M)
            self._prepared = prepared = _Prepared(A, method, settings, damp, row_weights, real)
            prepared.problem(prepared.dtype, prepared.objective.is_real)

    def solve(
        self,
        b: Any,
        *,
        x0: Any = None,
        bounds: Any = None,
        rtol: float = 1e-5,
        atol: float = 0.0,
        maxiter: int | None = None,
        max_time: float | None = None,
        x_true: Any = None,
        stop: str = "residual",
        prox: Callable[[Array], Any] | None = None,
        rng: Any = None,
        callback: Callable[[Array], Any] | None = None,
        history: bool | str = False,
        report_every: int = 1,
        progress: bool = False,
        loss: str = "squares",
        diagnose: Any = False,
    ) -> Result:
        """Solve ``A @ x = b``. The parameters are those of `pykacz.solve`."""
        options = {name: value for name, value in locals().items() if name not in ("self", "b")}
        options["callback"] = with_current_errstate(callback)
        with np.errstate(all="ignore"):
            return self._prepared.solve(b, options, time.perf_counter())

    def __repr__(self) -> str:
        m, n = self._prepared.A.shape
        return f"<Solver for a {m} x {n} matrix with {self._prepared.method!r}>"

    def __getstate__(self) -> dict[str, Any]:
        """For sending to another process, which redoes the kept work."""
        labels = self._prepared.labels
        has_labels = labels is not None and not labels.is_empty
        return (
            self._prepared.arguments()
            | self._resources
            | ({"labels": labels} if has_labels else {})
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        Solver.__init__(self, **{name: state[name] for name in state if name != "labels"})
        self._prepared.labels = state.get("labels")


class _Prepared:
    """A checked matrix, objective and method, with a problem for each type of b and x."""

    def __init__(
        self,
        A: Any,
        method: Any,
        settings: Settings,
        damp: Any,
        row_weights: Any,
        real: Any,
        *clock: Any,
    ) -> None:
        self.method, self._settings = check_method(method), settings
        self.A = check_system_matrix(A, settings, self.method, *clock)
        self.column_weights: Array | None = None
        self.labels: Labels | None = None
        if type(A) is not np.ndarray or row_weights is not None:
            self.labels = Labels(A, row_weights)
        if row_weights is not None:
            row_weights, self.column_weights = split_weights(self.A.shape[0], row_weights)
        self.objective = check_objective(self.A.shape, damp, row_weights, real, settings)
        self.dtype = self.objective.dtype_with(self.A.dtype)
        has_penalty = self.objective.penalty is not None
        self.method._check_problem(isinstance(self.A, Operator), has_penalty, settings)
        settings.check_columns(self.A.shape[1])
        self.method._check_rows(self.A.shape[0])
        self.method._check_columns(self.A.shape[1])
        self._problems: dict[tuple[np.dtype, bool], Problem] = {}

    def arguments(self) -> dict[str, Any]:
        """From the checked copies, since the caller may have changed their own arrays by now."""
        weights, penalty, is_real = self.objective
        return {
            "A": _as_argument(self.A),
            "method": self.method,
            "damp": self._settings.damp if penalty is None else _as_argument(penalty),
            "row_weights": weights if self.column_weights is None else self.column_weights,
            "real": is_real,
            "M": self._settings.M,
        }

    def problem(self, dtype: np.dtype, is_real: bool, trust_sample: bool = False) -> Problem:
        key = dtype, is_real and dtype.kind == "c"
        if key not in self._problems:
            objective = self.objective._replace(is_real=True) if key[1] else self.objective
            posed = pose_objective(self.A, objective, dtype, self._settings, ALONE, trust_sample)
            self._problems.setdefault(key, posed)
        return self._problems[key]

    def solve(
        self, b: Any, options: dict[str, Any], began: float, is_only_call: bool = False
    ) -> Result:
        loss, diagnose = options.pop("loss"), options.pop("diagnose")
        is_squares = isinstance(loss, str) and loss == "squares"
        is_plain = is_squares and diagnose is False and self.column_weights is None
        if isinstance(b, Interval) and not is_plain:
            raise ValueError(
                "an Interval in place of b does not go with loss, diagnose or row_weights"
            )
        if self.labels:
            self.labels.compare("b", b)
        if self.column_weights is not None:
            b = fill_gaps(b, self.column_weights)
        request = check_request(
            self.A.shape, self.dtype, b, self.objective.is_real, takes_interval=True, **options
        )
        self.method._check_request(request)
        if is_plain:
            return self._least_squares(request, began, is_only_call)[0]
        objective = self.objective._replace(is_real=request.is_real)
        return solve_with_extras(
            Model(self.A, objective, self._settings, request.dtype),
            self.method,
            request,
            began,
            Extras(loss, diagnose, self.column_weights, self.labels.names if self.labels else None),
            lambda: self._least_squares(request, began, is_only_call),
        )

    def _least_squares(
        self, request: Request, began: float, is_only_call: bool
    ) -> tuple[Result, Problem]:
        # These methods need no row norms, and may finish in less time than a pass for them takes.
        trust_sample = is_only_call and self.method._minimises and request.callback is None
        trust_sample &= request.sides is None
        problem = self.problem(request.dtype, request.is_real, trust_sample)
        run = drive_without_proofs if problem.inexact_adjoint else drive
        return run(self.method, problem, request, began), problem


def _as_argument(checked: Array | Stored | Operator | Store) -> Any:
    if isinstance(checked, Operator | Store):
        return checked.source
    return checked.as_array() if isinstance(checked, Stored) else checked
