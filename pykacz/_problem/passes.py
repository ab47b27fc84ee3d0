"""How one right-hand side asks for a pass over A that it could share with others.

The code that solves for a right-hand side is written for that one alone, as a generator of the type
`Work`. Where it needs a pass, it yields one of the requests below and is sent the answer:

    squared_norm = yield Product(matrix, "residual", (x, b, r))

`alone` runs one generator, and answers each request at once by calling its `answer`.
`gathering.together` runs several generators, and answers matching requests from one pass.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._kernels.interface.panels import Panels
from .._kernels.interface.sweeps import RowRule
from .._support import Array
from .linear_map import LinearMap
from .stored_matrix import StoredMatrix
from .system import System

# Right-hand sides share a pass only if one of them alone would spend about this many estimated
# seconds on it. Sharing takes extra Python, so a smaller value slows small problems. A larger value
# makes mid-sized problems read A once for each right-hand side. The `several` and `slices`
# benchmarks show the gain from sharing.
LEAST_SECONDS_TO_SHARE = 1.5e-4

Value = TypeVar("Value")
Vectors = tuple[Array | None, ...]


class Product(NamedTuple):
    """A request to call `residual`, `normal` or `adjoint` on the kernel of a matrix."""

    matrix: LinearMap
    name: str  # of the method to call
    vectors: Vectors  # the first arguments, which belong to this right-hand side
    shared: tuple[Array, ...] = ()  # further arguments, the same for all right-hand sides

    def answer(self) -> Any:
        return getattr(self.matrix.kernel, self.name)(*self.vectors, *self.shared)


class Sweep(NamedTuple):
    """A request to call `LinearMap.sweep`."""

    matrix: LinearMap
    vectors: Vectors  # x, b and the two bounds
    ranges: Array

    def answer(self) -> Any:
        x, b, lower, upper = self.vectors
        assert x is not None
        assert b is not None
        return self.matrix.sweep(x, b, self.ranges, lower, upper)


class RowSteps(NamedTuple):
    """A request for steps of a row method.

    Without `edges`, step k is a Kaczmarz projection onto row rows[k]. With `edges`, step k is
    SART's step on the block rows[edges[k]:edges[k + 1]].

    The answer is a pair. First comes the number of steps taken, which may be fewer than were asked
    for. Then comes a sum over the rows of those steps: Σ|rᵢ|²/‖aᵢ‖² for projections, and Σ|rᵢ|² for
    SART.
    """

    matrix: StoredMatrix
    vectors: Vectors  # x, b and the two bounds
    iteration: int  # how many steps this right-hand side has taken before these
    rows: Array
    edges: Array | None
    shared: tuple[Any, ...]  # the last arguments of `Panels.project` or `Panels.average`

    @property
    def length(self) -> int:
        """The number of steps that are asked for."""
        return len(self.rows) if self.edges is None else len(self.edges) - 1

    def sequence(self, count: int) -> Array:
        """The rows or edges of the first `count` steps. Requests with equal ones can be joined."""
        return self.rows[:count] if self.edges is None else self.edges[: count + 1]

    def take(self, count: int, panels: Panels, columns: Sequence[Vectors]) -> list[float]:
        """Take the first `count` steps for each of several right-hand sides. Return their sums."""
        lists, sequence = by_argument(columns), self.sequence(count)
        if self.edges is None:
            return panels.project(*lists, sequence, *self.shared)[0]  # type: ignore[call-arg]
        return panels.average(*lists, self.rows, sequence, *self.shared)  # type: ignore[call-arg]

    def answer(self) -> tuple[int, float]:
        return self.length, self.take(self.length, self.matrix.panels(), [self.vectors])[0]


class Draw(NamedTuple):
    """A request for the next `length` rows of a rule whose only state is that of `rng`.

    Drawing a row can cost more than one right-hand side's part of a shared step. So among the
    right-hand sides whose random generators are in the same state, only the first draws.
    """

    rule: RowRule
    rng: np.random.Generator
    length: int

    def answer(self) -> Array:
        return self.rule.take(self.length)


class UpcomingCheck(NamedTuple):
    """A notice that this right-hand side is about to ask for the residual or the gradient at x.

    Those that give notice at the same iteration get a common `Lookahead`. Each keeps it until it
    yields its next request. `is_for_history` marks a residual that is wanted only for a record of
    the history.
    """

    system: System
    x: Array
    iteration: int
    is_for_history: bool = False

    def answer(self) -> None:
        """Do nothing, since a right-hand side that runs alone has no pass to share."""


PassRequest = Product | Sweep | RowSteps | Draw | UpcomingCheck
Work = Generator[PassRequest, Any, Value]


def alone(work: Work[Value]) -> Value:
    """Run the generator of one right-hand side to its end, and return its value."""
    answer = None
    while True:
        try:
            request = work.send(answer)
        except StopIteration as end:
            return end.value
        answer = request.answer()


def by_argument(columns: Sequence[Vectors]) -> list[Any]:
    """Regroup the vectors by argument: [(x1, b1), (x2, b2)] becomes [(x1, x2), (b1, b2)].

    An argument that is None for the right-hand sides becomes a single None.
    """
    return [None if each[0] is None else each for each in zip(*columns, strict=True)]
