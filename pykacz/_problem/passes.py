"""How one right-hand side asks for a pass over A that it could share with others.

The code of a column is written for that column only, as a generator. Where it needs a pass it
yields one of the requests below, and is sent the answer:

    squared_norm = yield Product(matrix, "residual", (x, b, r))

`alone` answers each request of one generator at once. `gathering.together` runs the generators of
several columns, and answers like requests from one pass.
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

# The nominal work of one column in a pass that repays the Python which sharing the pass takes.
LEAST_SECONDS_TO_SHARE = 1.5e-4

Value = TypeVar("Value")
Vectors = tuple[Array | None, ...]


class Product(NamedTuple):
    """A call of `residual`, `normal` or `adjoint`, the methods of `Products`."""

    matrix: LinearMap
    name: str
    vectors: Vectors  # the column's own arguments
    shared: tuple[Array, ...] = ()  # the arguments after those, which all columns have in common

    def answer(self) -> Any:
        return getattr(self.matrix.kernel, self.name)(*self.vectors, *self.shared)


class Sweep(NamedTuple):
    """A call of `LinearMap.sweep`."""

    matrix: LinearMap
    vectors: Vectors  # x, b and the two bounds
    ranges: Array

    def answer(self) -> Any:
        x, b, lower, upper = self.vectors
        assert x is not None
        assert b is not None
        return self.matrix.sweep(x, b, self.ranges, lower, upper)


class Steps(NamedTuple):
    """Steps of a row method: Kaczmarz's on each of `rows`, or SART's on each block between `edges`.

    The answer is how many were taken, which may be fewer, and their sum of squares.
    """

    matrix: StoredMatrix
    vectors: Vectors  # x, b and the two bounds
    iteration: int  # how many steps the column has taken before these
    rows: Array
    edges: Array | None
    shared: tuple[Any, ...]  # the last arguments of `Panels.project` or `Panels.average`

    @property
    def length(self) -> int:
        return len(self.rows) if self.edges is None else len(self.edges) - 1

    def sequence(self, count: int) -> Array:
        """What the first `count` steps of another column must be, for it to take them too."""
        return self.rows[:count] if self.edges is None else self.edges[: count + 1]

    def take(self, count: int, panels: Panels, columns: Sequence[Vectors]) -> list[float]:
        """The first `count` steps, for the vectors of each of those columns."""
        lists, sequence = by_argument(columns), self.sequence(count)
        if self.edges is None:
            return panels.project(*lists, sequence, *self.shared)[0]  # type: ignore[call-arg]
        return panels.average(*lists, self.rows, sequence, *self.shared)  # type: ignore[call-arg]

    def answer(self) -> tuple[int, float]:
        return self.length, self.take(self.length, self.matrix.panels(), [self.vectors])[0]


class Draw(NamedTuple):
    """The next rows of a rule that has no state but that of `rng`.

    Drawing a row can cost more than a column's share of its step. So of the columns whose
    generators are in one state, only the first draws.
    """

    rule: RowRule
    rng: np.random.Generator
    length: int

    def answer(self) -> Array:
        return self.rule.take(self.length)


class Look(NamedTuple):
    """The column is about to ask its `System` for the residual or the gradient at x.

    The columns that look at the same iteration get a `Lookahead`, until their next requests.
    """

    system: System
    x: Array
    iteration: int
    is_for_history: bool = False

    def answer(self) -> None:
        """A column that is alone has nothing to prepare."""


PassRequest = Product | Sweep | Steps | Draw | Look
Work = Generator[PassRequest, Any, Value]


def alone(work: Work[Value]) -> Value:
    """Run one column's work to its end, and return its value."""
    answer = None
    while True:
        try:
            request = work.send(answer)
        except StopIteration as end:
            return end.value
        answer = request.answer()


def by_argument(columns: Sequence[Vectors]) -> list[Any]:
    """For each argument, the vectors of all the columns, or None if they have none."""
    return [None if each[0] is None else each for each in zip(*columns, strict=True)]
