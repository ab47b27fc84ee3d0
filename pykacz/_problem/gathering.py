"""Many right-hand sides in one pass over A.

Each column has its own engine and stopping tests, which ask for passes as if it were alone. In a
lockstep those calls wait, and `Server` takes the like ones through A together, as a panel.
"""

import collections
from typing import Any, NamedTuple

import numpy as np

from .._kernels.interface import Backend
from .._kernels.interface.matrix import PANEL_BYTES, Matrix
from .._kernels.interface.panels import Panels
from .._kernels.stored import Stored
from .._support import Array
from .._support.lockstep import ask, is_in_lockstep, wave_size

# The nominal work that repays the two switches of thread which a wait takes.
LEAST_SECONDS_TO_GATHER = 1.5e-4
# Entries of A for each row and column. With few, interleaving the vectors costs more than it saves.
_LEAST_FILL, _FILL_FOR_TWO_VECTORS = 4, 32
_REGISTER_BYTES = 32


class Call(NamedTuple):
    """A method of `Panels`, with one column's vectors and the arguments that all must share."""

    passes: "Passes"
    name: str
    vectors: tuple[Array | None, ...]
    shared: tuple[Any, ...] = ()
    # Steps of a row method: how many the column has taken, and the rows or edges of the next ones.
    position: int | None = None
    sequence: Any = None

    def kind(self) -> tuple[Any, ...]:
        shared = (each if isinstance(each, float) else id(each) for each in self.shared)
        return self.passes, self.name, *[vector is None for vector in self.vectors], *shared


class Passes:
    """The passes of a `Matrix` and the steps of `Panels`, for one vector.

    Steps return how many were taken, which may be fewer than asked for, and their sum of squares.
    """

    def __init__(
        self, stored: Stored, kernel: Matrix, backend: Backend, workers: int, seconds: float
    ) -> None:
        self.kernel, self._backend, self._itemsize = kernel, backend, stored.data.itemsize
        fill = stored.data.size / sum(stored.shape) if stored.data.size else 0
        # Fewer vectors than these are faster each by itself, and their sweeps each in a thread.
        if stored.is_sparse:
            self.least_products = 2 if fill >= _FILL_FOR_TWO_VECTORS else 4
            self._least_sweeps = workers + 1
        else:
            self.least_products = _REGISTER_BYTES // self._itemsize
            self._least_sweeps = workers * self.least_products
        self.is_worth_gathering = seconds >= LEAST_SECONDS_TO_GATHER and fill >= _LEAST_FILL

    def panels(self, count: int) -> Panels:
        return self._backend.Panels(self.kernel, min(count, PANEL_BYTES // self._itemsize))

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        return self._product("residual", (x, b, r))

    def normal(
        self, x: Array, b: Array | None, r: Array, total: Array, row_factors: Array | None = None
    ) -> float:
        return self._product("normal", (x, b, r, total), row_factors)

    def adjoint(self, r: Array, total: Array) -> None:
        self._product("adjoint", (r, total))

    def _product(self, name: str, vectors: tuple[Array | None, ...], *shared: Any) -> Any:
        if wave_size() >= self.least_products:
            return ask(Call(self, name, vectors, shared))
        return getattr(self.kernel, name)(*vectors, *shared)

    def sweep(
        self,
        x: Array,
        b: Array,
        ranges: Array,
        lower: Array | None,
        upper: Array | None,
        row_scales: Array | None = None,
    ) -> tuple[float, float, int]:
        if wave_size() >= max(self._least_sweeps, 2):
            return ask(Call(self, "sweep", (x, b, lower, upper), (ranges, row_scales)))
        return self.kernel.sweep(x, b, ranges, lower, upper, row_scales)

    def project(
        self,
        vectors: tuple[Array | None, ...],
        position: int,
        rows: Array,
        relaxation: float,
        damp: float,
        row_scales: Array | None,
    ) -> tuple[int, float]:
        """`vectors` are x, b and the two bounds."""
        shared = relaxation, damp, row_scales
        return self._steps(Call(self, "project", vectors, shared, position, rows))

    def average(
        self,
        vectors: tuple[Array | None, ...],
        position: int,
        rows: Array,
        edges: Array,
        relaxation: float,
    ) -> tuple[int, float]:
        return self._steps(Call(self, "average", vectors, (rows, relaxation), position, edges))

    def _steps(self, call: Call) -> tuple[int, float]:
        return ask(call) if is_in_lockstep() else Server(1)([call])[0]


class Server:
    """Answers the calls of at most `columns` columns."""

    def __init__(self, columns: int) -> None:
        self._columns = columns
        self._panels: tuple[Passes, Panels] | None = None  # only the latest, for their memory

    def __call__(self, calls: list[Call]) -> dict[int, Any]:
        # Steps wait for products, so that a column that is being checked stays with the others.
        places = [place for place, call in enumerate(calls) if call.position is None]
        groups = collections.defaultdict(list)
        for place in places or range(len(calls)):
            groups[calls[place].kind()].append(place)
        answers: dict[int, Any] = {}
        for group in groups.values():
            serve = self._passes if places else self._steps
            answers |= serve({place: calls[place] for place in group})
        return answers

    def _together(self, calls: list[Call], name: str, *shared: Any) -> Any:
        passes = calls[0].passes
        if self._panels is None or self._panels[0] is not passes:
            self._panels = passes, passes.panels(self._columns)
        lists = zip(*[call.vectors for call in calls], strict=True)
        vectors = [None if each[0] is None else each for each in lists]
        with np.errstate(all="ignore"):
            return getattr(self._panels[1], name)(*vectors, *shared)

    def _passes(self, group: dict[int, Call]) -> dict[int, Any]:
        calls = list(group.values())
        passes, name, _, shared, *_ = calls[0]
        if name == "sweep":
            rows, row_scales = _rows_of(shared[0]), shared[1]
            distances, *sums = self._together(calls, "project", rows, 1.0, 0.0, row_scales)
            answers = [(own, *sums) for own in distances]
        elif len(calls) >= passes.least_products:
            answers = self._together(calls, name, *shared) or [None] * len(calls)
        else:
            with np.errstate(all="ignore"):
                answers = [getattr(passes.kernel, name)(*call.vectors, *shared) for call in calls]
        return dict(zip(group, answers, strict=True))

    def _steps(self, group: dict[int, Call]) -> dict[int, Any]:
        """The columns that are furthest behind go as far as the next ones."""
        first, *later = sorted({call.position or 0 for call in group.values()})
        group = {place: call for place, call in group.items() if call.position == first}
        leader = next(iter(group.values()))
        has_edges = leader.name == "average"
        count = min(len(call.sequence) for call in group.values()) - has_edges
        count = min(count, later[0] - first) if later else count
        sequence = leader.sequence[: count + has_edges]
        group = {
            place: call
            for place, call in group.items()
            if np.array_equal(call.sequence[: len(sequence)], sequence)
        }
        calls = list(group.values())
        if has_edges:
            rows, relaxation = leader.shared
            sums = self._together(calls, "average", rows, sequence, relaxation)
        else:
            sums = self._together(calls, "project", sequence, *leader.shared)[0]
        return {place: (count, own) for place, own in zip(group, sums, strict=True)}


def _rows_of(ranges: Array) -> Array:
    lengths = ranges[:, 1] - ranges[:, 0]
    return np.repeat(ranges[:, 1] - lengths.cumsum(), lengths) + np.arange(lengths.sum())
