"""The choice of how a greedy run keeps r current, from nominal costs and the memory budget.

Only the ratios between the costs matter. They are fixed, so that the choice does not depend on
the machine's load.
"""

import contextlib
import math
import threading
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.interface.greedy import Cosines, ResidualUpdate, RoundedRows
from ..._kernels.stored import Stored
from ..._problem.deadline import Deadline
from ..._problem.problem import Problem
from ..._support import Array
from ..base import Goal
from .gram import FullGram, GramCache
from .nonempty_rows import NonemptyRows
from .products import choose_products

# Seconds for one entry of new memory, one row of a scan, one entry of a transposition, one row that
# a sparse step touches, and one row that a fetch looks at.
_ALLOCATE, _SCAN, _TRANSPOSE, _TOUCH, _LOOK = 2e-9, 5e-10, 1e-8, 1.5e-9, 2e-8
# A row that the tree of maxima follows costs as much as this many rows of a scan.
_TREE_FACTOR = 16
# Seen on the paper's problems: rows used, per unknown and per factor e of the residual, and rows in
# a block.
_ROWS_PER_UNKNOWN, _BLOCK_ROWS = 0.4, 40
# A block's own Gram matrix is formed in the cache, this much faster than a pass reads A.
_DENSE_SPEEDUP, _SPARSE_SPEEDUP = 4, 2
# Reading a row's residual and adding the row to x cost as much as this many of those products.
_PAIRS_TO_USE_A_ROW = 8
# Seconds to round an entry of A, to screen an entry of the rounded copy, and for the rest of a
# screen: for each row, for each column, and once.
_ROUND, _SCREEN, _SCREEN_ROW, _SCREEN_COLUMN, _SCREEN_STEP = 1.5e-9, 5e-11, 4e-10, 1e-8, 4e-6
# The share of the screens that need an exact pass after all, for single rows and for blocks.
_UNDECIDED_ROW, _UNDECIDED_BLOCK = 0.04, 0.15
# Seconds for one multiplication of the table of cosines, and to copy an entry of A for it.
_COSINE_MULTIPLY, _COSINE_COPY = 1e-11, 1e-9
# The rows of A that a step on that table reads, and the share of the steps that need an exact pass.
_ROWS_READ_FOR_COSINES, _UNDECIDED_COSINES = 3, 0.009
_FIRST_COSINE_REVIEW = 256
_LEAST_ENTRIES_TO_FORESEE = 2**23


class Workload(NamedTuple):
    """The expected length of a run."""

    steps: float
    rows_per_step: float
    reads_all_of_r: bool  # at every step, as a custom rule does
    # The share of its steps for which a run on the table of cosines has needed an exact pass.
    undecided: float = _UNDECIDED_COSINES

    @classmethod
    def expected(
        cls, problem: Problem, goal: Goal, is_block: bool, reads_all_of_r: bool
    ) -> "Workload":
        rows = problem.shared(NonemptyRows)
        factors = -math.log(min(max(goal.reduction, problem.epsilon), 0.5))
        per_step = max(1, min(_BLOCK_ROWS, rows.m / 4)) if is_block else 1
        steps = max(_ROWS_PER_UNKNOWN * min(rows.m, rows.n), 4) * factors / per_step
        return cls(min(steps, goal.maxiter), per_step, reads_all_of_r)

    @property
    def rows(self) -> float:
        return self.steps * self.rows_per_step

    def overhead(self, per_step: float) -> float:
        return per_step * self.rows_per_step**0.5 + 1e-9 * self.rows_per_step**3


class Strategy:
    """Recomputation: a pass over A for each step, and no memory."""

    memory = 0.0
    gram: Array | None = None
    few_rows_change = has_all_rows = False
    estimates_norm = False  # ‖r‖ is not known exactly, so a history has to compute it
    first_review = math.inf  # the step by which a run should look at its real costs
    is_final = False  # nothing will write to what it keeps
    lock: Any = contextlib.nullcontext()

    def __init__(self, problem: Problem, workload: Workload) -> None:
        self._rows, self._pass_seconds = problem.shared(NonemptyRows), problem.pass_seconds

    def setup_seconds(self, workload: Workload) -> float:
        return 0.0

    def step_seconds(self, workload: Workload) -> float:
        return self._pass_seconds + _SCAN * self._rows.m + self._block_seconds(workload)

    def _block_seconds(self, workload: Workload) -> float:
        """For the inner products of a block's rows, if there is no table to read them from."""
        count = workload.rows_per_step
        pairs = (count - 1) * (min(count, self._rows.n) / 2 + _PAIRS_TO_USE_A_ROW)
        speedup = _SPARSE_SPEEDUP if self._rows.stored.is_sparse else _DENSE_SPEEDUP
        return pairs * self._pass_seconds / (max(self._rows.m, 1) * speedup)

    def seconds(self, workload: Workload) -> float:
        return self.setup_seconds(workload) + workload.steps * self.step_seconds(workload)

    def seconds_to_go_on(self, workload: Workload) -> float:
        """For a run that already uses this strategy."""
        return workload.steps * self.step_seconds(workload)

    def next_review(self, steps: int) -> int:
        return 4 * steps

    def build(self, deadline: Deadline) -> None:
        """Allocate what the strategy keeps, once it is chosen."""

    def residual_update(self) -> ResidualUpdate:
        return self._rows.backend.ResidualUpdate()

    def prepare(self) -> bool:
        """Do a bounded piece of the set-up, or return True if none is left."""
        return True

    def fetch(self, needed: Array, r: Array, most_steps: float) -> None:
        raise NotImplementedError


class FullGramStrategy(Strategy):
    has_all_rows = True
    _table: FullGram | None = None

    def __init__(self, problem: Problem, workload: Workload) -> None:
        super().__init__(problem, workload)
        products, entries = choose_products(self._rows), self._rows.m**2
        self.memory = self._rows.stored.data.itemsize * entries + products.memory
        self._filling_seconds = (
            products.setup_seconds + products.row_seconds * self._rows.m / 2 + _ALLOCATE * entries
        )
        self._filling = threading.Lock()

    def setup_seconds(self, workload: Workload) -> float:
        return 0.0 if self._table else self._filling_seconds

    def step_seconds(self, workload: Workload) -> float:
        return _SCAN * self._rows.m * workload.rows_per_step

    def build(self, deadline: Deadline) -> None:
        self._table = FullGram(self._rows)
        self.gram = self._table.table

    def residual_update(self) -> ResidualUpdate:
        assert self._table
        return self._rows.backend.GramUpdate(self._table.table, self._table.slots)

    def prepare(self) -> bool:
        assert self._table
        if not self.is_final:
            with self._filling:
                self.is_final = not self._table.fill_panel()
        return self.is_final


class CosineStrategy(Strategy):
    """A rounded Gram matrix, which is filled sooner but needs an exact pass now and then."""

    estimates_norm = True
    first_review = _FIRST_COSINE_REVIEW
    _table: Cosines | None = None

    def __init__(self, problem: Problem, workload: Workload) -> None:
        super().__init__(problem, workload)
        side = self._rows.m + 64  # with its padding
        self.memory = side * (3 * side + 4 * self._rows.n + 24)
        self._filling = threading.Lock()

    def setup_seconds(self, workload: Workload) -> float:
        # The errors of a block's rows add up, so that most blocks would need an exact pass.
        if workload.reads_all_of_r or workload.rows_per_step > 1:
            return math.inf
        m, n = self._rows.m + 24, self._rows.n
        products = _COSINE_MULTIPLY * m * m * n / 2 + _COSINE_COPY * m * n
        return 0.0 if self._table else products + _ALLOCATE * self.memory / 8

    def step_seconds(self, workload: Workload) -> float:
        passes = workload.undecided + _ROWS_READ_FOR_COSINES / max(self._rows.m, 1)
        return 1.5 * _SCAN * self._rows.m + passes * self._pass_seconds

    def next_review(self, steps: int) -> int:
        """Soon, since every step becomes undecided once r is down to the rounding of x."""
        return steps + max(steps // 4, _FIRST_COSINE_REVIEW)

    def build(self, deadline: Deadline) -> None:
        assert self._rows.backend.Cosines
        self._table = self._rows.backend.Cosines(self._rows.kernel, self._rows.weights)

    def residual_update(self) -> ResidualUpdate:
        assert self._table
        assert self._rows.backend.CosineUpdate
        return self._rows.backend.CosineUpdate(self._table)

    def prepare(self) -> bool:
        assert self._table
        if not self.is_final:
            with self._filling:
                self.is_final = not self._table.fill_some()
        return self.is_final


class CachedGramStrategy(Strategy):
    _cache: GramCache | None = None

    def __init__(self, problem: Problem, workload: Workload) -> None:
        super().__init__(problem, workload)
        m, self._products = self._rows.m, choose_products(self._rows)
        row_bytes = self._rows.stored.data.itemsize * m + 8
        wanted = min(m, 2 * workload.steps + self._products.batch)
        if not problem.settings.allows(wanted * row_bytes + self._products.memory):
            wanted = (problem.settings.max_memory - self._products.memory) / row_bytes
        self._capacity = int(max(wanted, min(m, 8)))
        self.memory = self._capacity * row_bytes + self._products.memory
        self.lock = threading.RLock()  # one run's fetch evicts another's rows

    def setup_seconds(self, workload: Workload) -> float:
        m, products = self._rows.m, self._products
        if workload.rows_per_step > 1:
            return math.inf  # a block's rows cost more than the pass that they would save
        # The taller A is, the sooner the likely rows change, and the more are fetched in vain.
        fetched = workload.steps * min(1 + 1.25 * math.sqrt(m / self._rows.n), products.batch)
        fetched = min(fetched, m + fetched * (1 - self._capacity / m))
        batches = 1 + fetched / min(products.batch, self._capacity)
        return (
            products.setup_seconds
            + batches * (products.batch_seconds + _LOOK * m + 1e-4)
            + fetched * (products.row_seconds + _ALLOCATE * m)
        )

    def step_seconds(self, workload: Workload) -> float:
        return _SCAN * self._rows.m

    def seconds_to_go_on(self, workload: Workload) -> float:
        return self.seconds(workload)  # its set-up is spread over the run

    def build(self, deadline: Deadline) -> None:
        self._cache = GramCache(self._rows, self._capacity)

    def residual_update(self) -> ResidualUpdate:
        assert self._cache
        return self._rows.backend.GramUpdate(self._cache.table, self._cache.slots)

    def fetch(self, needed: Array, r: Array, most_steps: float) -> None:
        assert self._cache
        self._cache.fetch(needed, r, most_steps)


class ColumnStrategy(Strategy):
    _columns: Any = None

    def __init__(self, problem: Problem, workload: Workload) -> None:
        super().__init__(problem, workload)
        data, indices, _, (m, n) = self._rows.stored
        assert indices is not None
        # Older versions of SciPy copy the indices while they transpose.
        self.memory = data.nbytes + 2 * indices.nbytes + indices.itemsize * (n + 1)
        self._touched = problem.shared(_rows_touched_by_a_step)
        self.few_rows_change = _TREE_FACTOR * self._touched < m

    def setup_seconds(self, workload: Workload) -> float:
        return 0.0 if self._columns else _TRANSPOSE * self._rows.stored.data.size

    def step_seconds(self, workload: Workload) -> float:
        touched = self._touched * workload.rows_per_step
        scanned = min(self._rows.m, _TREE_FACTOR * touched)
        return _TOUCH * touched + _SCAN * scanned + self._block_seconds(workload)

    def build(self, deadline: Deadline) -> None:
        columns = self._rows.stored.as_array().tocsc()
        np.conjugate(columns.data, out=columns.data)
        adjoint = Stored.from_csr(columns)._replace(shape=columns.shape[::-1])
        self._columns = self._rows.backend.Matrix(*adjoint, 1)
        self.is_final = True

    def residual_update(self) -> ResidualUpdate:
        return self._rows.backend.ColumnUpdate(self._columns, self.few_rows_change)


class ScreenedStrategy(Strategy):
    """A step reads a 16-bit copy of the columns that it moves, and the few rows that matter."""

    estimates_norm = True
    _rounded: RoundedRows | None = None

    def __init__(self, problem: Problem, workload: Workload) -> None:
        super().__init__(problem, workload)
        self._parts = 2 if problem.dtype.kind == "c" else 1
        m, n, backend = self._rows.m, self._rows.n, problem.backend
        # Guessing pays where the cosines do, with wide registers, if the copy is beyond the cache.
        self._foresees = (
            not self._rows.stored.is_sparse
            and m * n >= _LEAST_ENTRIES_TO_FORESEE
            and bool(backend.Cosines and backend.Cosines.suit(problem.dtype))
        )
        self.memory = (m + 128) * (2 * self._parts * n + 20) + 64 * (m + n) * self._foresees

    def setup_seconds(self, workload: Workload) -> float:
        if workload.reads_all_of_r:
            return math.inf
        rounding = _ROUND * self._parts * self._rows.stored.data.size + _ALLOCATE * self.memory / 8
        return _LOOK * self._rows.m + (0.0 if self._rounded else rounding)

    def step_seconds(self, workload: Workload) -> float:
        m, n, count = self._rows.m, self._rows.n, workload.rows_per_step
        moved = min(n, count * self._rows.stored.data.size / m)
        screen = m * (_SCREEN * moved + _SCREEN_ROW) + _SCREEN_COLUMN * n + _SCREEN_STEP
        exact_share = _UNDECIDED_BLOCK if count > 1 else _UNDECIDED_ROW
        exact = self._pass_seconds + 4 * _SCAN * m
        return self._parts * screen + exact_share * exact + self._block_seconds(workload)

    def build(self, deadline: Deadline) -> None:
        rows = self._rows
        assert rows.backend.RoundedRows
        self._rounded = rows.backend.RoundedRows(rows.kernel, rows.weights, deadline.check)
        self.is_final = True

    def residual_update(self) -> ResidualUpdate:
        assert self._rounded
        assert self._rows.backend.ScreenedUpdate
        return self._rows.backend.ScreenedUpdate(self._rounded, self._foresees)


def _rows_touched_by_a_step(problem: Problem) -> float:
    """The mean over the rows of the entries in their columns, from a sample if A is large."""
    _, indices, _, (m, n) = problem.shared(NonemptyRows).stored
    assert indices is not None
    stride = 1 + len(indices) // max(2 * n, 2**14)
    while math.gcd(stride, max(1, len(indices) // max(m, 1))) > 1:
        stride += 1  # or rows of one length would show the same few columns
    counts = np.bincount(indices[::stride]).astype(float)
    return float((stride**2 * (counts * (counts - 1)).sum() + len(indices)) / max(m, 1))


def candidates(problem: Problem) -> list[type[Strategy]]:
    if not problem.holds_all_rows:
        return [Strategy]  # the other processes' steps arrive only as a change in x
    kinds = [Strategy, FullGramStrategy, CachedGramStrategy]
    if problem.rows.stored.is_sparse:
        kinds.append(ColumnStrategy)
    if problem.backend.RoundedRows:
        kinds.append(ScreenedStrategy)
    if problem.backend.Cosines and problem.backend.Cosines.suit(problem.dtype):
        kinds.append(CosineStrategy)
    return kinds


def plan_strategy(problem: Problem, workload: Workload) -> Strategy:
    """The cheapest that fits, for a first solve."""
    options = [kind(problem, workload) for kind in candidates(problem)]
    return min(
        (option for option in options if problem.settings.allows(option.memory)),
        key=lambda option: option.seconds(workload),
    )
