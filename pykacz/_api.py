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
    """Solve ``A @ x = b``, or find the x that fits it best.

    The default method takes an A of any shape and rank. If no x solves the system, as with noisy
    data, it finds the least-squares solution. If several x fit equally well, it finds the one of
    minimum norm. Check ``result.converged`` before you use ``result.x``.

    Parameters
    ----------
    A : array_like, sparse matrix or operator, shape (m, n)
        Real or complex. An operator is any object with ``shape``, ``matvec`` and ``rmatvec``, such
        as SciPy's ``LinearOperator``; only "auto" and "cgls" take one. A may also be a pandas
        frame, a memory-mapped array, or an h5py, Zarr or Dask array.
    b : array_like or sparse matrix, shape (m,) or (m, k), or Interval
        Each of the k columns is solved and tested by itself. An `Interval` asks for an x with
        ``lower <= A @ x <= upper``.
    method : str or method object, default "auto"
        These methods find least-squares solutions:

        - "auto" chooses among Kaczmarz sweeps, conjugate gradients and factorisations. Use it
          unless you need a particular algorithm.
        - "cgls" is plain conjugate gradients, which is what SciPy's ``lsqr`` does.
        - "rek" is extended Kaczmarz. "rgs" and "grcd" are coordinate descent.

        These need a system that has an exact solution, and otherwise end without converging:

        - "grmk", "grk", "motzkin" and "max-distance" choose one row greedily.
        - "gmbk", "gdbk", "gbk" and "fdbk" choose a block of rows greedily.
        - "cyclic" (ART), "rk", "skm" and "rbk" take rows or blocks in turn or at random.
        - "sirt" and "sart" are the averaging methods of tomography.
        - "quantile" also tolerates some grossly wrong entries in b, if the others are exact.

        To set a method's parameters, pass an object, as in ``GMBK(xi=0.5)``. The help of each class
        gives its formula.
    damp : float, array_like of shape (n,), or matrix or operator with n columns, default 0
        Adds a penalty: minimise ``||Ax - b||^2 + ||Lx||^2``. A number makes ``L = damp * I``, which
        is ridge regression. A vector is the diagonal of L, so a 0 in it leaves that entry of x
        unpenalised. A matrix or an operator is L itself. `damping_path` helps to choose a value.
    row_weights : array_like, shape (m,) or (m, k), optional
        Minimise ``sum(row_weights * abs(b - Ax)**2)``. Use 1/variance for data of unequal accuracy,
        and 0 to leave a row out. The stopping test uses the weighted norms too. With shape (m, k),
        each column of b has its own weights, and b may be NaN where the weight is 0.
    real : bool, default False
        Find the best real x, although A or b is complex. `bounds` also make x real.
    M : "auto", None, "columns", matrix or operator, default "auto"
        The preconditioner, for the methods "auto" and "cgls". With "auto", the method "auto" builds
        one when that saves time, and "cgls" has none. None forbids preconditioners and
        factorisations. "columns" scales the columns of A to norm 1. A matrix or an operator should
        be close to the inverse of ``A^H A``. With "columns" or your own M, x need not be the
        solution of minimum norm.
    backend : {"auto", "compiled", "python"}, default "auto"
        "python" is a slow NumPy fallback. "auto" follows the environment variable PYKACZ_BACKEND if
        that is set, and otherwise takes the compiled backend if it is installed.
    workers : int, optional
        The number of threads that read A. The default is the number of cores that this process may
        use, or OMP_NUM_THREADS if that is less.
    max_memory : float, optional
        How many bytes the solver may use for factors and caches. A itself, one converted copy of
        it, and vectors of length m or n do not count. The default is a quarter of the available
        memory. A small limit makes a solve slower, not wrong.
    x0 : array_like, shape (n,) or (n, k), optional
        Where the iteration starts. The default is zero. Of several solutions, the solver finds the
        one nearest to x0.
    bounds : (lower, upper), optional
        Keep ``lower <= x <= upper``. Each side is a number, an array shaped as x, or None for no
        limit, so ``(0, None)`` asks for x >= 0. "auto" finds the best fit within the bounds.
        "cyclic", "rk", "skm", "quantile", "sirt" and "sart" take bounds too.
    rtol : float, default 1e-5
    atol : float, default 0
        Stop when ``||b - Ax|| <= max(rtol * ||b||, atol)``. The Notes give the tests for a system
        that has no exact solution, and for `damp`.
    maxiter : int, optional
        The limit on iterations. An iteration is a step on one row, a step on one block, or one pass
        over A, according to the method. A solve by a factorisation counts as one. The default is
        generous, and depends on the method and on A. To run exactly `maxiter` iterations without a
        warning, also pass ``rtol=0``.
    max_time : float, optional
        The limit in seconds. When it is reached, the x found so far is returned.
    x_true : array_like, shape (n,) or (n, k), optional
        The true solution, for experiments. The history then records the error, and ``stop="error"``
        can be used.
    stop : {"residual", "error", "noise"}, default "residual"
        "residual" is the test under `rtol`. "error" stops when
        ``||x - x_true|| <= max(rtol * ||x_true||, atol)``. "noise" is for deblurring and
        tomography, where the exact fit is mostly amplified noise. It returns the iterate that is
        estimated to be nearest to the truth, and needs no estimate of the noise level. On data
        without noise it acts as "residual" does.
    prox : callable, optional
        The solver sets ``x = prox(x)`` after each sweep over the rows, to apply a denoiser or a
        mask. Only "cyclic", "rk", "sart" and "sirt" take it.
    rng : int or numpy.random.Generator, optional
        The seed for methods that draw rows at random. The same seed gives the same x.
    callback : callable, optional
        ``callback(x)`` gets a copy of x every `report_every` iterations. It can end the solve by
        raising StopIteration.
    history : bool or "error", default False
        True records the residual, the time and the rows of each iteration in ``Result.history``.
        That can cost a product with A for each record. "error" is much cheaper: it records only the
        time and the error, and needs `x_true`.
    report_every : int, default 1
        The number of iterations between callbacks, and between the records of the history.
    progress : bool, default False
        Show a progress bar. This needs the package tqdm.
    loss : {"squares", "huber", "absolute"}, default "squares"
        "huber" and "absolute" resist outliers in b, by giving less weight to rows with large
        residuals. ``Result.robust_weights`` shows which rows those were. The methods "auto" and
        "cgls" take them.
    diagnose : bool, or indices of x, default False
        True fills ``Result.diagnosis`` with the rank of A, its condition number, the standard
        errors of x, and the entries of x that the data do not determine. On a large problem, pass
        the indices of just those entries whose standard errors you need.

    Returns
    -------
    Result
        ``x`` is the solution, and ``converged`` says whether it passed the stopping test. If it did
        not, ``message`` says why and what to try. ``plan`` shows what ran.

    Raises
    ------
    ValueError, TypeError
        If an argument is invalid, holds NaN or infinity, or does not go with the method. The
        message names the argument.

    Warns
    -----
    ConvergenceWarning
        If the solve ends without converging. There is no warning if the callback stopped it, or if
        it ran the fixed number of iterations that ``rtol=0`` and `maxiter` asked for.
    UserWarning
        If A, b or the weights are pandas objects whose indexes differ. Rows are always matched by
        position.

    See Also
    --------
    Solver : Keeps the work that depends only on A, for further right-hand sides.
    Stream : Fits rows that arrive over time.
    damping_path : Chooses `damp` by cross-validation.

    Notes
    -----
    **What "converged" means.** The test is recomputed from the x that is returned.

    - If the system can be solved, ``||b - Ax|| <= max(rtol * ||b||, atol)``. The status is
      CONVERGED.
    - If it cannot, ``||b - Ax||`` is proven to exceed the least possible value by at most
      0.1%, or by ``100 * rtol`` if that is more. The gradient is also small beside `rtol`, as in
      SciPy's ``lsqr``. The status is LEAST_SQUARES.
    - With `damp`, the same proof holds for ``sqrt(||Ax - b||^2 + ||Lx||^2)``, and the gradient
      meets ``||A^H (b - Ax) - L^H L x|| <= max(rtol * ||A^H b||, atol)``. The status is CONVERGED.
    - With a robust `loss`, the loss is proven to be within ``100 * rtol`` of the least. The status
      is CONVERGED.

    These are promises about the fit. The relative error of x itself can be as large as `rtol` times
    the condition number of A, so lower `rtol` if A is ill-conditioned and you need x accurately.

    **Types and copies.** The system is solved in the common type of A, b and x0: float32, float64,
    complex64 or complex128. A C-ordered array or a CSR matrix of that type is used without a copy.
    Your arrays are never changed.

    **Watching a solve does not change it.** x has the same bits with and without `callback`,
    `history` and `progress`.

    Examples
    --------
    A square system:

    >>> result = solve([[3, 1], [1, 2]], [9, 8])
    >>> result.converged, result.x.round(4)
    (True, array([2., 3.]))

    The straight line that best fits four points. No line passes through all of them:

    >>> A, b = [[1, 0], [1, 1], [1, 2], [1, 3]], [-1, 0.2, 0.9, 2.1]
    >>> fit = solve(A, b)
    >>> fit.status.name, fit.x.round(4)
    ('LEAST_SQUARES', array([-0.95,  1.  ]))

    The same fit with x >= 0, and then with a ridge penalty:

    >>> solve(A, b, bounds=(0, None)).x.round(4)
    array([0.    , 0.5929])
    >>> solve(A, b, damp=1.0).x.round(4)
    array([-0.4308,  0.7256])

    A published method, with a seed:

    >>> solve([[3, 1], [1, 2]], [9, 8], "grmk", rtol=1e-10, rng=0).x.round(4)
    array([2., 3.])
    """
    given, began = locals(), time.perf_counter()
    options = {name: given[name] for name in Solver.solve.__kwdefaults__ or ()}
    options["callback"] = with_current_errstate(callback)
    with np.errstate(all="ignore"):
        settings = Settings(scalar_part(damp), backend, workers, max_memory, M)
        prepared = _Prepared(A, method, settings, damp, row_weights, real, began, max_time)
        return prepared.solve(b, options, began, is_only_call=True)


class Solver:
    """Solves ``A @ x = b`` for one A and many b, and does the work that depends on A only once.

    That work is the check of A, its row norms, and any factor or Gram matrix that a solve makes. So
    the second solve is often much quicker than the first. If you have all the b at once, it is
    quicker still to pass them to `pykacz.solve` as the columns of one array.

    Parameters
    ----------
    A, method, damp, row_weights, real, M, backend, workers, max_memory
        As for `pykacz.solve`. The other arguments of that function go to `Solver.solve`.

    Notes
    -----
    The solver may refer to your array instead of copying it, so do not change A while the solver is
    in use. Several threads may call `solve` at once. A solver can be pickled; the kept work is left
    out of the pickle, and is done again when it is needed.

    Examples
    --------
    >>> solver = Solver([[3, 1], [1, 2]])
    >>> solver.solve([9, 8]).x.round(6)
    array([2., 3.])
    >>> solver.solve([4, 3]).x.round(6)
    array([1., 1.])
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
        """Solve ``A @ x = b`` with this solver's A, and return a `Result`.

        b has shape (m,) or (m, k). All arguments mean what they do in `pykacz.solve`.
        """
        options = {name: value for name, value in locals().items() if name not in ("self", "b")}
        options["callback"] = with_current_errstate(callback)
        with np.errstate(all="ignore"):
            return self._prepared.solve(b, options, time.perf_counter())

    def __repr__(self) -> str:
        m, n = self._prepared.A.shape
        return f"<Solver for a {m} x {n} matrix with {self._prepared.method!r}>"

    def __getstate__(self) -> dict[str, Any]:
        """The arguments that make this solver again. Factors and caches are left out."""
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
    """The part of a solve that does not depend on b: the checked A, objective and method.

    `solve` makes one for a single call, and a `Solver` keeps one. The dtype of a solve depends on b
    too, so the `Problem` for each dtype is made when it is first needed.
    """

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
        """The arguments of an equal `Solver`.

        They come from the checked copies, since the caller may have changed their own arrays by
        now.
        """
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
        """Check b and the options, and pass them to the driver or to a feature built on it."""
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
        # "auto" and "cgls" need no row norms, and can finish in less time than the pass that
        # computes the norms and looks for NaN. So at first only a sample of A's rows is checked.
        trust_sample = (
            is_only_call and self.method._needs_only_products and request.callback is None
        )
        trust_sample &= request.sides is None
        problem = self.problem(request.dtype, request.is_real, trust_sample)
        run = drive_without_proofs if problem.inexact_adjoint else drive
        return run(self.method, problem, request, began), problem


def _as_argument(checked: Array | Stored | Operator | Store) -> Any:
    if isinstance(checked, Operator | Store):
        return checked.source
    return checked.as_array() if isinstance(checked, Stored) else checked
