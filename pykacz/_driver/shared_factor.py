"""Settles the columns of a small bounded problem together, since a run costs more than each."""

import contextlib

import numpy as np

from .._engines.least_squares import early_stopping
from .._engines.least_squares.bounded.many_columns import ManyColumns, many_columns
from .._input.request import Column, Request
from .._methods import Method
from .._problem.deadline import Deadline, OutOfTime
from .._problem.problem import Problem
from .._problem.system import System
from .._result import Status
from .._support import Array
from .messages import explain
from .outcome import Outcome
from .stopping.choice import choose_criterion
from .stopping.criteria import Verdict
from .stopping.many_columns import Verdicts, judge_columns

_ENTRIES_AT_ONCE, _ARRAYS = 2**16, 12


def settled_columns(
    method: Method, problem: Problem, request: Request, began: float
) -> dict[int, Outcome]:
    """The outcomes of those columns that need no run, by their numbers."""
    count = request.count
    if not (count > 1 and request.has_bounds and _asks_only_for_x(method, problem, request)):
        return {}
    deadline, length = Deadline(began + request.max_time), problem.m + problem.n + 1
    width = 1 + _ENTRIES_AT_ONCE // length
    if not problem.settings.allows(8 * _ARRAYS * length * min(width, count)):
        return {}
    outcomes: dict[int, Outcome] = {}
    with np.errstate(all="ignore"), contextlib.suppress(OutOfTime):
        solver = many_columns(problem, count, deadline)
        if solver:
            batch = _Batch(method, problem, request, solver, deadline)
            for first in range(0, count, width):
                deadline.check()
                columns = [request.column(k) for k in range(first, min(first + width, count))]
                outcomes.update(batch.settle(first, columns))
    return outcomes


def _asks_only_for_x(method: Method, problem: Problem, request: Request) -> bool:
    is_short = request.maxiter is not None and request.maxiter <= early_stopping.LONGEST_EARLY_STOP
    if request.has_hooks or is_short or request.fixed_count:
        return False
    if request.stop_on_error or request.stop_on_noise or problem.exponent:
        return False
    return method._preconditions(problem.settings) and problem.checked() is problem


class _Batch:
    def __init__(
        self,
        method: Method,
        problem: Problem,
        request: Request,
        solver: ManyColumns,
        deadline: Deadline,
    ) -> None:
        self._method, self._problem, self._request = method, problem, request
        self._solver, self._deadline = solver, deadline
        # A result quotes only the first column with its status, so one message for each will do.
        self._messages: dict[Status, str] = {}

    def settle(self, first: int, columns: list[Column]) -> dict[int, Outcome]:
        problem, solver = self._problem, self._solver
        bs, exponents = zip(*[problem.right_hand_side(each.b) for each in columns], strict=True)
        B, lower = np.array(bs, float), _stacked([each.lower for each in columns])
        bounds = lower, _stacked([each.upper for each in columns])
        start = 0.0 if columns[0].x0 is None else _stacked([each.x0 for each in columns])
        X = solver.solve(B, np.clip(start, *bounds), *bounds).astype(problem.dtype)
        verdicts = judge_columns(problem, self._request, solver, B, X.astype(float), bounds)
        is_settled = (verdicts.is_converged | verdicts.is_least_squares) & ~np.array(
            exponents, bool
        )
        is_settled &= ~self._may_have_amplified_noise(verdicts)
        norms, is_converged = verdicts.residual_norm.tolist(), verdicts.is_converged.tolist()
        outcomes, converged, least_squares = {}, Status.CONVERGED, Status.LEAST_SQUARES
        for k in np.flatnonzero(is_settled).tolist():
            x, norm, status = X[k], norms[k], converged if is_converged[k] else least_squares
            if not problem.has_plain_residual:
                norm = problem.plain_residual_norm(x, 0, columns[k].b)
            message = self._messages.get(status) or self._explain(status, columns[k], verdicts, k)
            outcomes[first + k] = Outcome(
                x, status, message, solver.steps, norm, solver.name, False
            )
        return outcomes

    def _may_have_amplified_noise(self, verdicts: Verdicts) -> Array:
        """A run of its own would then approach the solution gradually, and stop short of it."""
        problem = self._problem
        is_harmless = self._solver.least_singular_value >= early_stopping.HARMLESS_SINGULAR_VALUE
        if is_harmless or not problem.shared(early_stopping.is_like_imaging):
            return np.zeros_like(verdicts.is_converged)
        fits = verdicts.is_converged & (verdicts.residual_norm > 0) & (not problem.is_damped)
        return fits | early_stopping.may_stand_for_noise(verdicts.relative)

    def _explain(self, status: Status, column: Column, verdicts: Verdicts, k: int) -> str:
        method, request, solver = self._method, self._request, self._solver
        system = System(self._problem, column, self._deadline)
        criterion = choose_criterion(method, system, request)
        norm, measure = float(verdicts.residual_norm[k]), float(verdicts.measure[k])
        verdict = Verdict(status, norm, measure, criterion.tolerance)
        self._messages[status] = explain(
            status, verdict, solver.steps, solver.name, method, criterion, system, request
        )
        return self._messages[status]


def _stacked(vectors: list[Array | None]) -> Array:
    """As doubles."""
    return np.array(vectors, float)
