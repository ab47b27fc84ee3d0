"""Takes a plan's first stage on all right-hand sides at once, where that stage is a direct route.

The columns go through the factor and through the stopping test as blocks. A column that fails the
test has no outcome yet, and gets a run that takes it through the whole plan.
"""

import contextlib
import time
from typing import Any

import numpy as np

from .._engines.auto.direct_start import DirectStart
from .._engines.base import StageRecord
from .._input.request import Request
from .._methods import Method
from .._problem.block import Block
from .._problem.deadline import Deadline, OutOfTime
from .._problem.problem import Problem
from .._problem.system import System
from .._result import Status
from .._support.masks import every
from .messages import explain
from .outcome import Outcome, Outcomes
from .stopping.choice import choose_criterion
from .stopping.criteria import CheckContext, Criterion, Findings, Verdict

# A block of this many entries stays in the cache. But the BLAS needs some columns to be quick.
_ENTRIES_IN_A_BLOCK, _LEAST_WIDTH = 2**16, 32
# Each block reads all of a store again, so there it has this many columns whatever the memory.
_LEAST_WIDTH_IF_DEAR = 8
# How many arrays of doubles or complex numbers, each as large as b and x, a block holds at once.
_BYTES_PER_ENTRY = 6 * 16


def take_direct_route(
    method: Method,
    problem: Problem,
    request: Request,
    outcomes: Outcomes,
    deadline: Deadline,
    reserved_memory: float,
) -> None:
    """Stores the outcomes of the columns that pass."""
    if not (request.count and problem.holds_all_rows and request.maxiter != 0):
        return
    began = time.perf_counter()
    with contextlib.suppress(OutOfTime):
        if not (start := method._direct_start(problem, request, deadline, reserved_memory)):
            return
        settler = _Settler(method, request, outcomes, start, began)
        if request.count == 1:
            settler.settle_one(System(problem, request.column(0), deadline))
            return
        if problem.exponent or problem.plain_exponent:
            return  # a block is not rescaled
        length = problem.m + problem.n
        width = max(_ENTRIES_IN_A_BLOCK // length, _LEAST_WIDTH)
        if not problem.settings.allows(_BYTES_PER_ENTRY * length * width + start.memory):
            width = max(1, int(reserved_memory // (_BYTES_PER_ENTRY * length)))
        if problem.matrix.has_dear_passes:
            width = max(width, _LEAST_WIDTH_IF_DEAR)
        for first in range(0, request.count, width):
            deadline.check()
            columns = slice(first, min(first + width, request.count))
            if not settler.settle_block(Block(problem, request, columns, deadline), first):
                return


class _Settler:
    def __init__(
        self, method: Method, request: Request, outcomes: Outcomes, start: DirectStart, began: float
    ) -> None:
        self._method, self._request, self._outcomes = method, request, outcomes
        self._start, self._began = start, began

    def _solve(self, system: System, criterion: Criterion) -> tuple[Any, Any, Findings] | None:
        """x, ‖r‖ and the verdict. None if no direct route suits A."""
        if not (solved := self._start.solve(system)):
            return None
        x, has_all_digits, evidence = solved
        if not (system.x_exponent == 0 or np.array_equal(system.representable(x), x)):
            return None
        norm, found = criterion.findings(x, CheckContext(evidence, 0.0, is_last=True))
        # Without all the digits, a large part of b may hide the rest. A run looks into that.
        if not every(has_all_digits):
            found = found._replace(is_converged=found.is_converged & has_all_digits)
        return x, norm, found

    def _stages(self) -> list[StageRecord]:
        return self._start.stages(time.perf_counter() - self._began)

    def _message(self, criterion: Criterion, system: System, verdict: Verdict) -> str:
        assert verdict.status
        ran, method, request = self._start.name, self._method, self._request
        return explain(verdict.status, verdict, 1, ran, method, criterion, system, request)

    def settle_one(self, system: System) -> None:
        criterion = choose_criterion(self._method, system, self._request)
        # A first iterate that may pass as it is needs no iteration, and a run finds that out.
        if system.x0 is not None or system.lower is not None or not criterion.relative < 1:
            return
        if not (criterion.reference and (solved := self._solve(system, criterion))):
            return
        x, norm, found = solved
        if found.is_converged or found.is_least_squares:
            status = Status.CONVERGED if found.is_converged else Status.LEAST_SQUARES
            verdict = Verdict(status, norm, found.measure, criterion.tolerance)
            message, norm = (
                self._message(criterion, system, verdict),
                system.caller_residual(x, norm),
            )
            outcome = Outcome(
                system.caller_x(x),
                status,
                message,
                1,
                norm,
                self._start.name,
                False,
                self._stages(),
            )
            self._outcomes.store(0, outcome)

    def settle_block(self, block: Block, first: int) -> bool:
        criterion = choose_criterion(self._method, block, self._request)
        if not (solved := self._solve(block, criterion)):
            return False
        x, norm, found = solved
        is_in_range, caller_norm = block.is_in_range(x), block.caller_residual(x, norm)
        for status, mask in zip((Status.CONVERGED, Status.LEAST_SQUARES), found, strict=False):
            passed = np.flatnonzero(is_in_range & mask)
            places = slice(None) if len(passed) == len(norm) else passed

            def message(column: int, status: Status = status) -> str:
                k = column - first
                verdict = Verdict(status, norm[k], found.measure[k], criterion.tolerance[k])
                return self._message(criterion, block, verdict)

            name, stages = self._start.name, self._stages()
            self._outcomes.store_many(
                first + passed, x.T[places], status, 1, caller_norm[places], name, message, stages
            )
        return True
