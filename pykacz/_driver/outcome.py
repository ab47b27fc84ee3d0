"""How each right-hand side ended, and the `Result` that sums up all of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engines.base import StageRecord
from .._input.request import Request
from .._problem.problem import Problem
from .._problem.system import System
from .._result import WORST_FIRST, History, Plan, Result, Stage, Status
from .._support import Array
from .._support.scaling import is_zero
from .hints import hint_from_factors
from .stopping.criteria import Verdict
from .stopping.stalls import LARGEST_RESIDUAL, Stall


class Outcome(NamedTuple):
    """How the run of one right-hand side ended, in the caller's units."""

    x: Array
    status: Status
    message: str
    iterations: int
    residual_norm: float
    ran: str  # the routes that ran, joined by "+", for `Result.method`
    is_unwanted: bool  # the caller did not ask for such an end, and gets a warning
    stages: list[StageRecord]


class BestChecked:
    """The iterate with the least measure among those checked, and the first iterate's verdict."""

    def __init__(self, x: Array, first: Verdict) -> None:
        self.x, self._verdict, self.first = x, first, first

    def offer(self, x: Array, verdict: Verdict) -> None:
        if verdict.measure < self._verdict.measure:
            self.x, self._verdict = x.copy(), verdict

    def final_iterate(
        self, x: Array, last: Verdict, may_go_back: bool, wants_best: bool
    ) -> tuple[Array, Verdict]:
        """Return the iterate for the result, and its verdict. `last` is the verdict on x.

        That iterate is normally x. It is the best checked one if x has blown up, or if
        `may_go_back` and x has failed with a larger measure than the first iterate. With
        `wants_best`, it is the best checked one whenever that has a smaller measure than x.
        """
        if wants_best and self._verdict.measure < last.measure:
            return self.x, self._verdict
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
    stages: list[StageRecord],
    system: System,
    request: Request,
) -> Outcome:
    """Convert the end of a run to the caller's units, and decide whether it deserves a warning."""
    is_counted_out = request.fixed_count and ending in (Status.MAX_ITER, Stall.PRECISION)
    is_wanted = verdict.status or is_counted_out or ending == Status.STOPPED
    status = ending if isinstance(ending, Status) else Status.STALLED
    norm = system.caller_residual(x, verdict.residual_norm)
    return Outcome(
        system.caller_x(x), status, message, iterations, norm, ran, not is_wanted, stages
    )


_PENDING = -1
_PASSED = [WORST_FIRST.index(Status.CONVERGED), WORST_FIRST.index(Status.LEAST_SQUARES)]


class Outcomes:
    """How each right-hand side of a call ended, in the caller's units.

    `x` has a row for each right-hand side. `status` holds indices into `WORST_FIRST`. The `Result`
    quotes the first right-hand side with the worst status, so only that message is kept.
    """

    def __init__(self, problem: Problem, request: Request) -> None:
        self._problem, self._is_vector, self._count = problem, request.is_vector, request.count
        # Stored transposed, so that the caller's n×k array is in C order.
        self.x = np.zeros((problem.n, self._count), problem.dtype).T
        self.status = np.empty(self._count, np.int8)
        self.status.fill(_PENDING)
        self.iterations, self.residual_norm = np.zeros(self._count, np.int64), np.zeros(self._count)
        self.is_unwanted = False  # some outcome deserves a warning
        self.most_iterations = self._stored = 0
        # The status and the number of the column to quote, and its message.
        self._quoted, self._message = (len(WORST_FIRST) - 1, self._count), "b has no columns."
        self._first_ran = ""
        self._stages: list[StageRecord] = []  # of the column that took the most iterations
        self._ran: dict[str, int] = {}  # for each `Outcome.ran`, the first column to iterate so

    def pending(self) -> Array:
        """Return the numbers of the right-hand sides that have no outcome yet."""
        is_empty = self._quoted[1] == self._count
        return np.arange(self._count) if is_empty else np.flatnonzero(self.status == _PENDING)

    @property
    def is_complete(self) -> bool:
        return self._stored == self._count

    def store(self, column: int, outcome: Outcome) -> None:
        rank = WORST_FIRST.index(outcome.status)
        self._stored += 1
        self.x[column], self.status[column] = outcome.x, rank
        self.iterations[column], self.residual_norm[column] = (
            outcome.iterations,
            outcome.residual_norm,
        )
        self._note(column, outcome.iterations, outcome.ran, outcome.is_unwanted, outcome.stages)
        if (rank, column) < self._quoted:
            self._quoted, self._message = (rank, column), outcome.message

    def store_many(
        self,
        columns: Array,
        x: Array,
        status: Status,
        iterations: int,
        residual_norm: Array,
        ran: str,
        explain: Callable[[int], str],
        stages: list[StageRecord],
        is_unwanted: bool = False,
    ) -> None:
        """Store right-hand sides that ended alike. `columns` ascends, and `x` has a row for each.

        `explain(column)` returns the message of one of them, and is called at most once.
        """
        if not len(columns):
            return
        rank, first = WORST_FIRST.index(status), int(columns[0])
        self._stored += len(columns)
        is_range = columns[-1] - first + 1 == len(columns)  # a slice is quicker to write to
        places = slice(first, first + len(columns)) if is_range else columns
        self.x[places], self.status[places] = x, rank
        self.iterations[places], self.residual_norm[places] = iterations, residual_norm
        self._note(first, iterations, ran, is_unwanted, stages)
        if (rank, first) < self._quoted:
            self._quoted, self._message = (rank, first), explain(first)

    def _note(
        self, column: int, iterations: int, ran: str, is_unwanted: bool, stages: list[StageRecord]
    ) -> None:
        if iterations >= self.most_iterations:
            self._stages = stages
        self.is_unwanted |= is_unwanted
        self.most_iterations = max(self.most_iterations, iterations)
        if column == 0:
            self._first_ran = ran
        if iterations:
            self._ran[ran] = min(column, self._ran.get(ran, column))

    def prove_A_finite(self) -> bool:
        """Whether some outcome shows that A is finite.

        A NaN or an infinity in A spoils every product with A. So a passed check shows A to be
        finite, unless x is zero, for which no product is computed.
        """
        ranks = self.status.tolist()
        return any(rank in _PASSED and not is_zero(self.x[k]) for k, rank in enumerate(ranks))

    def as_given(self, x: Array) -> Array:
        """Return a view of `x`, which has a row for each right-hand side, in the caller's shape."""
        return x[0] if self._is_vector else x.T

    def result(self, name: str, elapsed: float, history: History | None) -> Result:
        """Make the `Result`. The method's `name` is used only if b has no columns."""
        (rank, column), message = self._quoted, self._message
        if self._count > 1:
            alike = np.count_nonzero(self.status == rank)
            message = f"Column {column} ({alike} of {self._count} ended this way): {message}"
        status, in_order = WORST_FIRST[rank], sorted(self._ran, key=self._ran.__getitem__)
        return Result(
            x=self.as_given(self.x),
            converged=status in (Status.CONVERGED, Status.LEAST_SQUARES, Status.NOISE_LEVEL),
            status=status,
            message=message + hint_from_factors(self._problem),
            iterations=self.most_iterations,
            residual_norm=self.residual_norm.item() if self._is_vector else self.residual_norm,
            method="+".join(dict.fromkeys("+".join(in_order).split("+")))
            or self._first_ran
            or name,
            backend=self._problem.backend.NAME,
            elapsed=elapsed,
            history=history,
            plan=Plan([Stage(*each) for each in self._stages]),
        )
