"""How the run of one right-hand side ended, and the `Result` of them all."""

from typing import NamedTuple

import numpy as np

from .._input.request import Request
from .._problem.problem import Problem
from .._problem.system import System
from .._result import WORST_FIRST, History, Result, Status
from .._support import Array
from .stopping.criteria import Verdict
from .stopping.stalls import LARGEST_RESIDUAL, Stall


class Outcome(NamedTuple):
    """In the caller's units."""

    x: Array
    status: Status
    message: str
    iterations: int
    residual_norm: float
    ran: str
    is_unwanted: bool  # the caller did not ask for such an end, and gets a warning


class BestChecked:
    """The iterate with the least measure among those that were checked."""

    def __init__(self, x: Array, first: Verdict) -> None:
        self.x, self._verdict, self.first = x, first, first

    def offer(self, x: Array, verdict: Verdict) -> None:
        if verdict.measure < self._verdict.measure:
            self.x, self._verdict = x.copy(), verdict

    def in_place_of(self, x: Array, last: Verdict, may_go_back: bool) -> tuple[Array, Verdict]:
        """If x has blown up, or is worse than the first iterate. Otherwise x itself."""
        is_worse = not (last.status or last.unproven_by or last.measure <= self.first.measure)
        if not last.residual_norm < LARGEST_RESIDUAL or (is_worse and may_go_back):
            return self.x, self._verdict
        return x, last


def outcome_of(
    ending: Status | Stall,
    x: Array,
    verdict: Verdict,
    message: str,
    iterations: int,
    ran: str,
    system: System,
    request: Request,
) -> Outcome:
    is_counted_out = request.fixed_count and ending in (Status.MAX_ITER, Stall.PRECISION)
    is_wanted = verdict.status or is_counted_out or ending == Status.STOPPED
    status = ending if isinstance(ending, Status) else Status.STALLED
    norm = system.caller_residual(x, verdict.residual_norm)
    return Outcome(system.caller_x(x), status, message, iterations, norm, ran, not is_wanted)


def side_by_side(vectors: list[Array], request: Request) -> Array:
    return vectors[0] if request.is_vector else np.stack(vectors, axis=1)


def combine(
    outcomes: list[Outcome],
    name: str,
    problem: Problem,
    request: Request,
    elapsed: float,
    history: History | None,
) -> Result:
    x, status = np.empty((problem.n, 0), problem.dtype), Status.CONVERGED
    message, norms = "b has no columns.", [each.residual_norm for each in outcomes]
    if outcomes:
        ranks = [WORST_FIRST.index(each.status) for each in outcomes]
        column = ranks.index(min(ranks))
        x, name = side_by_side([each.x for each in outcomes], request), outcomes[0].ran
        status, message = outcomes[column].status, outcomes[column].message
        if len(outcomes) > 1:
            alike = ranks.count(ranks[column])
            message = f"Column {column} ({alike} of {len(outcomes)} ended this way): {message}"
    names = [part for each in outcomes if each.iterations for part in each.ran.split("+")]
    return Result(
        x=x,
        converged=status in (Status.CONVERGED, Status.LEAST_SQUARES, Status.NOISE_LEVEL),
        status=status,
        message=message,
        iterations=max([0] + [each.iterations for each in outcomes]),
        residual_norm=norms[0] if request.is_vector else np.array(norms),
        method="+".join(dict.fromkeys(names)) or name,
        backend=problem.backend.NAME,
        elapsed=elapsed,
        history=history,
    )
