"""SciPy's lsqr as a reference, held to the same stopping tests as the compared methods.

lsqr's own test agrees with ours only for the residual of an undamped system. In every other case,
untimed runs search for the number of iterations that lsqr needs to meet our test. A run of that
length is then timed.
"""

import dataclasses
import functools
import math
import time
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, lsqr

from .._driver.stopping.choice import choose_criterion
from .._driver.stopping.criteria import CheckContext
from .._engines.base import Evidence
from .._input.matrix import check_matrix
from .._input.request import check_request
from .._input.settings import Settings
from .._methods import CGLS
from .._problem.deadline import Deadline
from .._problem.problem import Problem, pose
from .._problem.system import System
from .._result import WORST_FIRST, Result, Status
from .._support import Array
from .._support.scaling import shifted, shifted_number
from .task import Task
from .timing import fastest

# These constants affect only lsqr's row of the table. tests/cli/test_compare.py covers them.
#
# The search for lsqr's number of iterations ends when it is known to within this factor. A factor
# nearer to 1 takes more untimed runs, and a larger one overstates lsqr's time by more.
_SEARCH_RESOLUTION = 1.02
# The steps of the power method that estimates ‖A‖₂. More steps take longer. Fewer give a lower
# estimate, which makes the least-squares test stricter for lsqr.
_POWER_ITERATIONS = 20
# Without --maxiter, lsqr gets the first number of iterations, plus the second times min(m, n).
# Larger limits let it converge on harder systems, and take longer to give up.
_BASE_ITERATION_LIMIT = 1000
_ITERATIONS_PER_DIMENSION = 100

_MET_BTOL = 1  # lsqr's istop when the residual has met the tolerance
_MESSAGES = {
    Status.STALLED: "lsqr ended short of the tolerance.",
    Status.MAX_TIME: "lsqr reached max_time.",
    Status.MAX_ITER: "lsqr reached its limit of iterations.",
    Status.LEAST_SQUARES: "lsqr found no exact solution: x is the least-squares one.",
    Status.CONVERGED: "lsqr met the tolerance.",
}


class _Run(NamedTuple):
    x: Array
    istop: int
    iterations: int
    elapsed: float


class _OutOfTime(Exception):
    """Raised inside lsqr at the time limit, with the number of iterations finished."""


def solve_with_lsqr(task: Task, dtype: np.dtype) -> Result:
    """Solve the task with lsqr, in the `dtype` that the methods solved in.

    Several right-hand sides are solved one by one, and their times are added.
    """
    A, b = task.A.astype(dtype, copy=False), task.b.astype(dtype, copy=False)
    columns = [b] if b.ndim == 1 else list(np.ascontiguousarray(b.T))
    seconds = task.options["max_time"]
    share = math.inf if seconds is None else seconds / max(len(columns), 1)
    given = (task.options.get(name) for name in ("damp", "backend", "workers", "max_memory"))
    settings = Settings(*given)
    problem = pose(check_matrix(A, settings), settings)
    with np.errstate(all="ignore"):
        results = [
            _LsqrSolve(problem, A, column, _options_of_column(task.options, j), share).solve()
            for j, column in enumerate(columns)
        ]
    if b.ndim == 1:
        return results[0]
    return dataclasses.replace(
        min(results, key=lambda result: WORST_FIRST.index(result.status)),
        x=np.stack([result.x for result in results], axis=1),
        iterations=max(result.iterations for result in results),
        residual_norm=np.array([result.residual_norm for result in results]),
        elapsed=sum(result.elapsed for result in results),
    )


def _options_of_column(options: dict[str, Any], j: int) -> dict[str, Any]:
    return options | {
        name: options[name][:, j] for name in ("x0", "x_true") if np.ndim(options[name]) == 2
    }


def _norm(vector: Array) -> float:
    return float(linalg.norm(vector, check_finite=False))


class _LsqrSolve:
    """Runs lsqr on one right-hand side, with a limit of `seconds` for the first run."""

    def __init__(
        self, problem: Problem, A: Any, b: Array, options: dict[str, Any], seconds: float
    ) -> None:
        self._A, self._transposed, self._b, self._seconds = A, A.T, b, seconds
        self._damp = options["damp"]
        # Given both damp and x0, lsqr would penalise x − x0 and not x. So x0 is dropped.
        self._x0 = None if self._damp or options["x0"] is None else options["x0"].astype(b.dtype)
        self._on_residual = options["stop"] != "error" and not self._damp
        maxiter = options["maxiter"]
        default_limit = _BASE_ITERATION_LIMIT + _ITERATIONS_PER_DIMENSION * min(A.shape)
        self._limit = default_limit if maxiter is None else maxiter
        tested = {name: options[name] for name in ("rtol", "atol", "x_true", "stop")}
        request = check_request(A.shape, b.dtype, b, **tested)
        self._system = System(problem, request.column(0), Deadline())
        self._criterion = choose_criterion(CGLS(), self._system, request)

    def solve(self) -> Result:
        btol = self._criterion.relative if self._on_residual else 0.0
        try:
            run = self._run(self._limit, btol, self._seconds)
            if btol and run.istop == _MET_BTOL and not self._status(run.x):
                btol = 0.0  # lsqr's estimate of the residual was below the true one
                run = self._run(self._limit, btol, self._seconds)
            failure = Status.MAX_ITER if run.iterations >= self._limit else Status.STALLED
        except _OutOfTime as late:
            run, failure = self._run(late.args[0], btol), Status.MAX_TIME
        status, count = self._status(run.x), run.iterations
        if status == Status.LEAST_SQUARES or (status and not btol):
            count = self._fewest_iterations(status, count)
        if status:
            run = fastest(lambda: self._run(count, btol))
        return Result(
            x=run.x,
            converged=status is not None,
            status=status or failure,
            message=_MESSAGES[status or failure],
            iterations=run.iterations,
            residual_norm=_norm(self._b - self._A @ run.x),
            method="lsqr",
            backend="scipy",
            elapsed=run.elapsed,
            history=None,
        )

    def _fewest_iterations(self, wanted: Status, enough: int) -> int:
        """Bisect for the fewest iterations, at most `enough`, that give the status `wanted`."""
        too_few = -1
        while enough > max(too_few + 1, _SEARCH_RESOLUTION * too_few):
            middle = (too_few + enough) // 2
            if self._status(self._run(middle, 0.0).x) == wanted:
                enough = middle
            else:
                too_few = middle
        return enough

    def _run(self, limit: int, btol: float, seconds: float = math.inf) -> _Run:
        began, products = time.perf_counter(), 0

        def product(v: Array) -> Array:
            nonlocal products
            if time.perf_counter() - began > seconds:
                raise _OutOfTime(products)
            products += 1
            return self._A @ v

        operator = LinearOperator(self._A.shape, product, self._adjoint, dtype=self._b.dtype)
        settings = {"atol": 0.0, "btol": btol, "conlim": 0.0, "iter_lim": limit, "x0": self._x0}
        x, istop, iterations = lsqr(operator, self._b, self._damp, **settings)[:3]
        elapsed = time.perf_counter() - began
        return _Run(x.astype(self._b.dtype), istop, iterations, elapsed)

    def _adjoint(self, r: Array) -> Array:
        """Return Aᴴr. SciPy's own wrapper would copy the matrix to conjugate it."""
        return (self._transposed @ r.conj()).conj()

    def _status(self, x: Array) -> Status | None:
        """Return the status that our stopping test gives x, or None if x does not meet it."""
        problem = self._system.problem
        evidence = Evidence(shifted_number(self._matrix_norm, -problem.exponent))
        context = CheckContext(evidence, 2 * self._limit * problem.pass_seconds)
        return self._criterion.judge(shifted(x, -self._system.x_exponent), context).status

    @functools.cached_property
    def _matrix_norm(self) -> float:
        """A lower bound on ‖A‖₂ from the power method. The methods use a lower bound too."""
        v = np.random.default_rng(0).standard_normal(self._A.shape[1]).astype(self._b.dtype)
        estimate = 0.0
        for _ in range(_POWER_ITERATIONS):
            u = self._A @ (v / _norm(v))
            estimate = max(estimate, _norm(u))
            v = self._adjoint(u / _norm(u))
        return estimate
