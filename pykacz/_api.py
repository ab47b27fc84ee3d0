"""`solve` and `Solver`."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ._driver.loop import drive
from ._input.matrix import check_matrix, with_dtype
from ._input.request import check_request
from ._input.settings import Settings
from ._kernels.group import ALONE
from ._methods import Method, check_method
from ._problem.problem import Problem, pose
from ._result import Result
from ._support import Array


def solve(
    A: Any,
    b: Any,
    method: str | Method = "auto",
    *,
    damp: float = 0.0,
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
    rng: Any = None,
    callback: Callable[[Array], Any] | None = None,
    history: bool = False,
    report_every: int = 1,
    progress: bool = False,
) -> Result:
    """Solve ``A @ x = b``.

    From x0 = 0 a consistent system gives its minimum-norm solution. For an inconsistent one,
    ``"auto"`` and ``"cgls"`` give the least-squares solution, and the other methods end without
    converging. No argument is modified.

    Parameters
    ----------
    A : array_like or sparse, shape (m, n)
        C-ordered dense and CSR matrices of the solution's dtype are used in place.
    b : array_like or sparse, shape (m,) or (m, k)
    method : str or method object
        "auto", "grmk", "grk", "gmbk", "gdbk", "gbk", "motzkin", "max-distance", "cyclic", "rk",
        "skm", "quantile" or "cgls", or an object with parameters, such as ``GMBK(xi=0.5)``.
    damp : float
        Minimise ||Ax - b||^2 + damp^2 ||x||^2. The test is then
        ||A^H(b - Ax) - damp^2 x|| <= max(rtol*||A^H b||, atol).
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
        An iteration is one row, one block, or for "cgls" and "auto" one pass over A. With
        ``rtol=0`` that many are run, without a warning.
    max_time : float, optional
        Seconds.
    x_true : array_like, shape (n,) or (n, k), optional
        Adds the error to the history.
    stop : {"residual", "error"}
        "error" stops at ||x - x_true|| <= max(rtol*||x_true||, atol).
    rng : optional
        Whatever `numpy.random.default_rng` takes.
    callback : callable, optional
        Gets a copy of x every `report_every` iterations, and may raise StopIteration.
    history : bool
        Record a `History`.
    report_every : int
        Iterations between callbacks, and between the history's records.
    progress : bool
        Show a progress bar; needs tqdm.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If the run ends short of its tolerance, unless the caller asked for that.

    Examples
    --------
    >>> result = solve([[3, 1], [1, 2]], [9, 8])
    >>> result.converged, result.x.round(4)
    (True, array([2., 3.]))
    """
    began = time.perf_counter()
    prepared = _Prepared(A, method, Settings(damp, backend, workers, max_memory))
    options = {
        "x0": x0,
        "bounds": bounds,
        "rtol": rtol,
        "atol": atol,
        "maxiter": maxiter,
        "max_time": max_time,
        "x_true": x_true,
        "stop": stop,
        "rng": rng,
        "callback": callback,
        "history": history,
        "report_every": report_every,
        "progress": progress,
    }
    # These methods need no row norms, and may finish in less time than a pass for them takes.
    trust_sample = prepared.method._minimises and callback is None
    return prepared.solve(b, options, began, trust_sample)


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
        damp: float = 0.0,
        backend: str = "auto",
        workers: int | None = None,
        max_memory: float | None = None,
    ) -> None:
        self._arguments = dict(damp=damp, backend=backend, workers=workers, max_memory=max_memory)
        self._prepared = _Prepared(A, method, Settings(damp, backend, workers, max_memory))
        self._prepared.problem(self._prepared.stored.data.dtype)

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
        rng: Any = None,
        callback: Callable[[Array], Any] | None = None,
        history: bool = False,
        report_every: int = 1,
        progress: bool = False,
    ) -> Result:
        """Solve ``A @ x = b``. The parameters are those of `pykacz.solve`."""
        options = {name: value for name, value in locals().items() if name not in ("self", "b")}
        return self._prepared.solve(b, options, time.perf_counter())

    def __repr__(self) -> str:
        m, n = self._prepared.stored.shape
        return f"<Solver for a {m} x {n} matrix with {self._prepared.method!r}>"

    def __getstate__(self) -> dict[str, Any]:
        """For sending to another process, which redoes the kept work."""
        prepared = self._prepared
        return {"A": prepared.stored.as_array(), "method": prepared.method, **self._arguments}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Solver.__init__(self, **state)


class _Prepared:
    """A checked matrix and method, with a problem for each dtype that b has called for."""

    def __init__(self, A: Any, method: Any, settings: Settings) -> None:
        self.method, self._settings = check_method(method), settings
        self.method._check_problem(settings.damp, has_bounds=False)
        self.stored = check_matrix(A, settings)
        self.method._check_rows(self.stored.shape[0])
        self._problems: dict[np.dtype, Problem] = {}

    def problem(self, dtype: np.dtype, trust_sample: bool = False) -> Problem:
        if dtype not in self._problems:
            stored = with_dtype(self.stored, dtype, self._settings)
            self._problems.setdefault(dtype, pose(stored, self._settings, ALONE, trust_sample))
        return self._problems[dtype]

    def solve(
        self, b: Any, options: dict[str, Any], began: float, trust_sample: bool = False
    ) -> Result:
        request = check_request(self.stored.shape, self.stored.data.dtype, b, **options)
        self.method._check_problem(self._settings.damp, request.has_bounds)
        return drive(self.method, self.problem(request.dtype, trust_sample), request, began)
