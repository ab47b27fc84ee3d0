"""Solves all right-hand sides at once, if the first stage of the plan is a direct route.

The right-hand sides go through the factor and through the stopping test in blocks. One that fails
the test is left without an outcome. It later gets a `Run`, which takes it through the whole plan.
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
from .stopping.criteria import CheckContext, Criterion, Verdict, VerdictMasks

# A block has about this many entries of b and x, but at least this many right-hand sides. Larger
# blocks leave the cache. Narrower ones make the BLAS slow, and spend more time in Python. No
# benchmark has enough right-hand sides on this path to show it: `several` has 8.
_ENTRIES_IN_A_BLOCK = 2**16
_LEAST_BLOCK_WIDTH = 32
# Each block reads all of a store again. So for a store, a block has this many right-hand sides even
# if that exceeds max_memory. A smaller value costs passes. No benchmark shows it.
_LEAST_BLOCK_WIDTH_FOR_STORE = 8
# The memory of a block for each entry of b and x: six arrays of complex doubles at worst.
_BYTES_PER_ENTRY = 6 * 16


def take_direct_route(
    method: Method,
    problem: Problem,
    request: Request,
    outcomes: Outcomes,
    deadline: Deadline,
    reserved_memory: float,
) -> None:
    """If the plan starts with a direct route, take it and store the outcomes that pass."""
    if not (request.count and problem.holds_all_rows and request.maxiter != 0):
        return
    began = time.perf_counter()
    with contextlib.suppress(OutOfTime):
        if not (start := method._direct_start(problem, request, deadline, reserved_memory)):
            return
        solver = _DirectSolver(method, request, outcomes, start, began)
        if request.count == 1:
            solver.solve_one(System(problem, request.column(0), deadline))
            return
        if problem.exponent or problem.plain_exponent:
            return  # A was rescaled, and only a `System` can follow that, not a `Block`
        length = problem.m + problem.n
        width = max(_ENTRIES_IN_A_BLOCK // length, _LEAST_BLOCK_WIDTH)
        if not problem.settings.allows(_BYTES_PER_ENTRY * length * width + start.memory):
            width = max(1, int(reserved_memory // (_BYTES_PER_ENTRY * length)))
        if problem.matrix.has_expensive_passes:
            width = max(width, _LEAST_BLOCK_WIDTH_FOR_STORE)
        for first in range(0, request.count, width):
            deadline.check()
            columns = slice(first, min(first + width, request.count))
            if not solver.solve_block(Block(problem, request, columns, deadline), first):
                return


class _DirectSolver:
    """Solves by the direct route, applies the stopping test, and stores what passes."""

    def __init__(
        self, method: Method, request: Request, outcomes: Outcomes, start: DirectStart, began: float
    ) -> None:
        self._method, self._request, self._outcomes = method, request, outcomes
        self._start, self._began = start, began

    def _solve(self, system: System, criterion: Criterion) -> tuple[Any, Any, VerdictMasks] | None:
        """Return x, ‖r‖ and the verdict. Return None if no route suits A or x is out of range."""
        if not (solved := self._start.solve(system)):
            return None
        x, has_all_digits, evidence = solved
        if not (system.x_exponent == 0 or np.array_equal(system.representable(x), x)):
            return None
        norm, found = criterion.judge_as_masks(x, CheckContext(evidence, 0.0, is_last=True))
        # If x lacks some of the digits that the factor can give, a small residual may hide a poor
        # fit beside a dominant part of b. A `Run` makes the stricter test for that.
        if not every(has_all_digits):
            found = found._replace(is_converged=found.is_converged & has_all_digits)
        return x, norm, found

    def _stages(self) -> list[StageRecord]:
        return self._start.stages(time.perf_counter() - self._began)

    def _message(self, criterion: Criterion, system: System, verdict: Verdict) -> str:
        assert verdict.status
        ran, method, request = self._start.name, self._method, self._request
        return explain(verdict.status, verdict, 1, ran, method, criterion, system, request)

    def solve_one(self, system: System) -> None:
        """Solve the only right-hand side of a call."""
        criterion = choose_criterion(self._method, system, self._request)
        # With x0, bounds or a relative tolerance of 1 or more, the first iterate may pass as it is.
        # A `Run` finds that out, and then reports no iteration.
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

    def solve_block(self, block: Block, first: int) -> bool:
        """Solve a block that starts at right-hand side `first`. Return False if no route suits."""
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
