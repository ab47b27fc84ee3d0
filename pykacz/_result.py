"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import numpy as np

from ._findings import Diagnosis
from ._methods import Method
from ._support import Array


class ConvergenceWarning(RuntimeWarning):
    """A solve ended without converging. `Result.message` says why, and what to try."""


class Status(enum.Enum):
    """Why a solve ended. `Result.converged` is true for the first three.

    Attributes
    ----------
    CONVERGED
        x passed the stopping test, which by default is ``||b - Ax|| <= rtol * ||b||``.
    LEAST_SQUARES
        No exact solution was found, as is usual with noisy data. x is proven to be a best fit.
    NOISE_LEVEL
        With ``stop="noise"``: further iterations would have fitted the noise in b.
    MAX_ITER
        `maxiter` was reached first.
    MAX_TIME
        `max_time` was reached first.
    STALLED
        More iterations would not help. For example, `rtol` is below the rounding level, or the
        method needs an exact solution and there is none. `Result.message` names the cause.
    STOPPED
        The callback raised StopIteration.
    """

    CONVERGED = "converged"
    LEAST_SQUARES = "least_squares"
    NOISE_LEVEL = "noise_level"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    STALLED = "stalled"
    STOPPED = "stopped"


# With several right-hand sides, `Result.status` is whichever of their statuses comes first here.
WORST_FIRST = (
    Status.STALLED,
    Status.MAX_TIME,
    Status.MAX_ITER,
    Status.STOPPED,
    Status.NOISE_LEVEL,
    Status.LEAST_SQUARES,
    Status.CONVERGED,
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class History:
    """The record of a solve, made by ``history=True``. `pykacz.plot.convergence` draws it.

    There is a record for iteration 0, for every `report_every` iterations, and for the last one.

    Attributes
    ----------
    iteration : ndarray of int
        The iteration at which each record was made.
    time : ndarray
        Seconds since the call. The set-up counts. The time spent in callbacks and on recording does
        not.
    residual_norm : ndarray or None
        ``||b - Ax||`` at each record, or None with ``history="error"``. If b has k columns, so has
        this array, and a right-hand side that has finished keeps its last value.
    error_norm : ndarray or None
        ``||x - x_true||`` in the same shape, or None if no `x_true` was given.
    rows : sequence or None
        For every iteration, the index of the row that it used, or an array of them for a block. If
        b has several columns, this is a list with one such sequence for each. None with
        ``history="error"``.
    method : method object
        The method that ran, with its parameters. `pykacz.theory` needs it.
    damp : float
        The `damp` of the solve if that was one number, and otherwise 0.
    """

    iteration: Array
    time: Array
    residual_norm: Array | None
    error_norm: Array | None
    rows: Any
    method: Method
    damp: float

    def __repr__(self) -> str:
        return f"<History: {len(self.iteration)} records over {self.iteration[-1]} iterations>"


class Stage(NamedTuple):
    """One entry of `Result.plan`: a stretch of the solve that used one algorithm.

    Attributes
    ----------
    name : str
        The algorithm, such as "cgls" or "cholesky", named as in `Result.method`.
    reason : str
        Why it was chosen. This is for people to read, and its wording may change.
    iterations : int
        How many iterations it took. This is 0 for a factorisation that failed on this A.
    seconds : float
        How long it took.
    """

    name: str
    reason: str
    iterations: int
    seconds: float


class Plan(tuple[Stage, ...]):
    """The stages of a solve, as a tuple of `Stage` in the order that they ran. Prints a table."""

    __slots__ = ()

    def __repr__(self) -> str:
        rows = [("stage", "iterations", "seconds", "reason")]
        rows += [
            (each.name, str(each.iterations), f"{each.seconds:.3g}", each.reason) for each in self
        ]
        widths = [max(len(row[column]) for row in rows) for column in range(3)]
        return "\n".join(
            f"{name:<{widths[0]}}  {count:>{widths[1]}}  {seconds:>{widths[2]}}  {reason}"
            for name, count, seconds, reason in rows
        )


# The default of `Result.plan`. Pickles of format versions 1 and 2 have no plan, and get this one.
_NO_PLAN = Plan()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `pykacz.solve` returns. Print it for a summary.

    Attributes
    ----------
    x : ndarray
        The solution, of shape (n,), or (n, k) if b has k columns. It is always finite, also if the
        solve did not converge.
    converged : bool
        Whether x passed the stopping test: the status is CONVERGED, LEAST_SQUARES or NOISE_LEVEL.
    status : Status
        Why the solve ended. With several right-hand sides, this is the worst of their statuses.
    message : str
        The same in words, with advice if the solve did not converge. It also warns if a
        factorisation found A rank-deficient or ill-conditioned.
    iterations : int
        The number of updates of x. With several right-hand sides, the most that any of them took.
    residual_norm : float or ndarray
        ``||b - Ax||``, recomputed from `x`. If b is two-dimensional, there is one for each column.
    method : str
        What ran. For "auto" this names the algorithms that it used, as in "cgls+cholesky".
    backend : str
        "compiled" or "python".
    elapsed : float
        The seconds that the call took.
    history : History or None
        The record of the iterations, if `history` asked for one.
    plan : Plan
        The stages that ran, each with its reason, iterations and time. Print it to see a table.
        With several right-hand sides, these are the stages of the one that took the most
        iterations.
    diagnosis : Diagnosis or None
        The rank, the condition number and the standard errors, if `diagnose` asked for them.
    robust_weights : ndarray or None
        With a robust `loss`, how much each entry of b counted: 1 in full, less for an outlier, and
        0 if its row weight was 0.
    """

    x: Array
    converged: bool
    status: Status
    message: str
    iterations: int
    residual_norm: Any
    method: str
    backend: str
    elapsed: float
    history: History | None
    plan: Plan = _NO_PLAN
    diagnosis: Diagnosis | None = None
    robust_weights: Array | None = None

    def __repr__(self) -> str:
        def brief(array: Any) -> str:
            return np.array2string(np.asarray(array), precision=4, threshold=6, edgeitems=3)

        shown = {
            "converged": self.converged,
            "status": self.status.name,
            "message": self.message,
            "x": brief(self.x).replace("\n", "\n" + " " * 17),
            "residual_norm": brief(self.residual_norm),
            "iterations": self.iterations,
            "method": self.method,
            "backend": self.backend,
            "elapsed": f"{self.elapsed:.3g} s",
            "history": self.history,
            "plan": ", ".join(f"{each.name} ({each.iterations})" for each in self.plan),
        }
        if self.robust_weights is not None:
            shown["robust_weights"] = brief(self.robust_weights).replace("\n", "\n" + " " * 17)
        if self.diagnosis:
            shown["diagnosis"] = str(self.diagnosis).replace("\n", "\n" + " " * 17)
        lines = "".join(f"{name:>15}: {value}\n" for name, value in shown.items())
        return f"Result(\n{lines})"
