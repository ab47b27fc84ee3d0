"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import numpy as np

from ._findings import Diagnosis
from ._methods import Method
from ._support import Array


class ConvergenceWarning(RuntimeWarning):
    """A solve ended before it met its tolerance."""


class Status(enum.Enum):
    """Why a solve ended."""

    CONVERGED = "converged"
    """The recomputed residual, or error, met the tolerance."""
    LEAST_SQUARES = "least_squares"
    """No exact solution was found, and x is the least-squares one. Counts as converged."""
    NOISE_LEVEL = "noise_level"
    """With stop="noise": later iterates than x would fit the noise in b. Counts as converged."""
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    STALLED = "stalled"
    """More iterations would not help; the message says why."""
    STOPPED = "stopped"
    """The callback raised StopIteration."""


# Of several right-hand sides, the one whose status comes first here speaks for all.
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
    """The course of a solve, at iteration 0, every `report_every` iterations, and the last.

    Attributes
    ----------
    iteration : ndarray of int
    time : ndarray
        Seconds since the call, with set-up but without callbacks and the recording itself.
    residual_norm : ndarray or None
        ||b - Ax||. If b is two-dimensional there is a column for each of its columns, in which a
        finished one keeps its last value. None with ``history="error"``.
    error_norm : ndarray or None
        ||x - x_true||, in the same shape, if `x_true` was given.
    rows : sequence or None
        The row index, or array of them, that each iteration used. If b has several columns, a
        list with one such sequence for each. None with ``history="error"``.
    method : method object
    damp : float
        The parameters of the run, on which its theory depends.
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
    """A part of a solve.

    Attributes
    ----------
    name : str
        The route or the method, as in `Result.method`.
    reason : str
        Why it was taken. The wording may change.
    iterations : int
        0 if the route turned out not to suit A.
    seconds : float
    """

    name: str
    reason: str
    iterations: int
    seconds: float


class Plan(tuple[Stage, ...]):
    """The stages that ran, in order. It prints as a table."""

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


_NO_PLAN = Plan()  # also that of a result that was pickled before results had plans


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve.

    Attributes
    ----------
    x : ndarray
        Shape (n,) or (n, k), as b has. It is always finite.
    converged : bool
        Whether the status is CONVERGED, LEAST_SQUARES or NOISE_LEVEL.
    status : Status
        With several right-hand sides, that of the column that did worst.
    message : str
        Why the solve ended, and what to try.
    iterations : int
        Updates of x; with several right-hand sides, the most that any took.
    residual_norm : float or ndarray
        ||b - Ax||, recomputed from `x`; one for each column if b is two-dimensional.
    method : str
        What really ran.
    backend : str
        "compiled" or "python".
    elapsed : float
        Seconds that the call took.
    history : History or None
    plan : sequence of Stage
        The stages that ran, and why; with several right-hand sides, those of the column that took
        the most iterations. It prints as a table.
    diagnosis : Diagnosis or None
        The rank, the condition number and the standard errors, if `diagnose` asked for them.
    robust_weights : ndarray or None
        With a robust `loss`, shaped as b: 1 for a row that counts in full, less for one that was
        discounted, and 0 for one without a weight.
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
