"""The strategies by which a greedy run keeps r = b − Ax current, and the choice among them.

A step x += α·aᵢᴴ changes r by −α·A·aᵢᴴ. The strategies differ in how they get that product:

    Strategy            recomputes r by a pass over A
    FullGramStrategy    reads the product from the whole Gram matrix AAᴴ
    CachedGramStrategy  reads it from a cache of Gram rows, and computes the missing ones
    CosineStrategy      reads it from a Gram matrix that is rounded to 24 bits
    ColumnStrategy      adds up the columns of a sparse A that row i touches
    ScreenedStrategy    multiplies by a copy of A that is rounded to 16 bits

The two rounded strategies know a bound on the error of each rᵢ. They compute rᵢ exactly for the few
rows whose error could change the rule's choice, which is called *screening*. If the choice is still
in doubt, the step is *undecided*, and takes an exact pass. So all strategies take the same rows,
apart from ties.

`choose_strategy` takes the strategy that fits in `max_memory` and has the least estimated seconds
for the expected `Workload`. The estimates come from sizes and from the constants below, so the
choice does not depend on the machine's load.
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

# The cost model. Only the ratios between the costs matter to the choice. A cost that is too large
# makes a run pass over a strategy that would have been quicker. A cost that is too small makes a
# run take a strategy that is slower. Each group names the benchmarks that would show it.

# Costs that several strategies have: the `greedy` and `blocks` benchmarks.
_ALLOCATE_SECONDS = 2e-9  # to get 8 bytes of new memory
_SCAN_SECONDS = 5e-10  # to update one entry of r, and compare it with the rule's threshold
_RANK_ROW_SECONDS = 2e-8  # for each row, to rank it for a fetch or to set up its screening
# The inner products of a block's rows are formed in the processor's cache. So they go this many
# times as fast as a pass over as many entries.
_DENSE_BLOCK_SPEEDUP = 4
_SPARSE_BLOCK_SPEEDUP = 2
# Computing a row's residual and adding the row to x cost as much as this many inner products.
_INNER_PRODUCTS_TO_USE_A_ROW = 8

# `CachedGramStrategy`: no benchmark is aimed at it.
_FETCH_SECONDS = 1e-4  # the fixed cost of one fetch
# For each step, about 1 + this·√(m/n) rows are fetched. The taller A is, the sooner the likely rows
# change, and the more rows are fetched in vain.
_VAIN_FETCH_FACTOR = 1.25

# `ColumnStrategy`: the `step-cost` benchmark, and `greedy` on mk9-b3.
_TRANSPOSE_SECONDS = 1e-8  # for each entry of A
_TOUCH_SECONDS = 1.5e-9  # for each entry of r that a step changes
# If a step changes few entries of r, the kernel finds the largest one in a tree of maxima, and does
# not scan r. Updating one row in the tree costs as much as scanning this many rows.
_SCANNED_ROWS_PER_TREE_UPDATE = 16

# `ScreenedStrategy`: the `greedy-steps` benchmark.
_ROUND_ENTRY_SECONDS = 1.5e-9  # to round one entry of A for the copy
_SCREEN_ENTRY_SECONDS = 5e-11  # for each entry of the copy that a step reads
_SCREEN_ROW_SECONDS = 4e-10  # in each step, for each row of A
_SCREEN_COLUMN_SECONDS = 1e-8  # in each step, for each column of A
_SCREEN_STEP_SECONDS = 4e-6  # once in each step
_UNDECIDED_ROW_FRACTION = 0.04  # of the single-row steps
_UNDECIDED_BLOCK_FRACTION = 0.15  # of the block steps

# `CosineStrategy`: the `gram` benchmark.
_COSINE_MULTIPLY_SECONDS = 1e-11  # for one multiplication, while the table is filled
_COSINE_COPY_SECONDS = 1e-9  # to copy one entry of A for those multiplications
_ROWS_READ_FOR_COSINES = 3  # the rows of A whose exact residual a step needs
_UNDECIDED_COSINE_FRACTION = 0.009  # of the steps

# The first guess at the length of a run, as seen on the problems of Zhang and Li's paper. A guess
# that is too long pays for a table in vain. With one that is too short, the run takes slow steps
# until its first review. The `greedy` and `blocks` benchmarks show both.
_EXPECTED_ROWS_PER_UNKNOWN = 0.4  # that a run uses while ‖r‖ falls by a factor e
_EXPECTED_ROWS_IN_A_BLOCK = 40

# When a run reviews its strategy. Frequent reviews cost time in Python, and rare ones leave a run
# on a poor strategy for longer. The `greedy` and `gram` benchmarks show both.
_REVIEW_GROWTH = 4  # each review comes after this many times the steps of the last one
_STEPS_BETWEEN_COSINE_REVIEWS = 256  # at least

# From this many entries of A on, a screened run guesses its next rows, so that one pass over the
# copy serves several steps. That pays only if the copy is too large for the processor's cache. A
# smaller value would guess in vain, and a larger one would read the copy from memory at each step.
# The `greedy-steps` benchmark shows it, on Gaussian 40000×1000.
_LEAST_ENTRIES_TO_FORESEE = 2**23


class Workload(NamedTuple):
    """What a run is expected to ask of its strategy."""

    steps: float
    rows_per_step: float
    reads_all_of_r: bool  # the rule needs every entry of r exactly, as a custom rule does
    # The fraction of the steps that are undecided under `CosineStrategy`. A review measures it.
    undecided: float = _UNDECIDED_COSINE_FRACTION

    @classmethod
    def expected(
        cls, problem: Problem, goal: Goal, is_block: bool, reads_all_of_r: bool
    ) -> "Workload":
        """The first guess, from the shape of A and the tolerance."""
        rows = problem.shared(NonemptyRows)
        log_reduction = -math.log(min(max(goal.reduction, problem.epsilon), 0.5))
        per_step = max(1, min(_EXPECTED_ROWS_IN_A_BLOCK, rows.m / 4)) if is_block else 1
        steps = max(_EXPECTED_ROWS_PER_UNKNOWN * min(rows.m, rows.n), 4) * log_reduction / per_step
        return cls(min(steps, goal.maxiter), per_step, reads_all_of_r)

    @property
    def rows(self) -> float:
        """The rows that all the steps use together."""
        return self.steps * self.rows_per_step

    def overhead(self, per_step: float) -> float:
        """The estimated seconds of a step apart from keeping r, given those of a single row.

        The cubic term is for solving with the block's own Gram matrix.
        """
        return per_step * self.rows_per_step**0.5 + 1e-9 * self.rows_per_step**3


class Strategy:
    """The base class, and itself the plainest strategy: it recomputes r by a pass at each step.

    A new strategy knows only its costs, and holds no table. The one that is chosen gets a call of
    `build`, and then calls of `prepare` until it is ready. `residual_update` gives the object that
    the kernel uses.
    """

    memory = 0.0  # bytes, at the peak
    gram: Array | None = None  # the whole Gram matrix, if the strategy holds it
    few_rows_change = False  # a step changes so few entries of r that a tree of maxima pays
    has_all_rows = False  # of the Gram matrix, so that no other strategy could be quicker
    estimates_norm = False  # ‖r‖ is not known exactly, so a history has to compute it
    first_review = math.inf  # the latest step for the first review
    is_final = False  # its table is complete, and nothing will write to it again
    lock: Any = contextlib.nullcontext()  # a run holds this during each batch

    def __init__(self, problem: Problem, workload: Workload) -> None:
        self._rows, self._pass_seconds = problem.shared(NonemptyRows), problem.pass_seconds

    def setup_seconds(self, workload: Workload) -> float:
        """The estimated seconds to build the strategy, or infinity if it cannot serve the run."""
        return 0.0

    def step_seconds(self, workload: Workload) -> float:
        """The estimated seconds for one step."""
        return self._pass_seconds + _SCAN_SECONDS * self._rows.m + self._block_seconds(workload)

    def _block_seconds(self, workload: Workload) -> float:
        """The estimated seconds for the inner products of a block's rows, without a Gram table."""
        count = workload.rows_per_step
        inner_products = (count - 1) * (min(count, self._rows.n) / 2 + _INNER_PRODUCTS_TO_USE_A_ROW)
        speedup = _SPARSE_BLOCK_SPEEDUP if self._rows.stored.is_sparse else _DENSE_BLOCK_SPEEDUP
        return inner_products * self._pass_seconds / (max(self._rows.m, 1) * speedup)

    def seconds(self, workload: Workload) -> float:
        """The estimated seconds for the whole run, with the set-up."""
        return self.setup_seconds(workload) + workload.steps * self.step_seconds(workload)

    def seconds_to_go_on(self, workload: Workload) -> float:
        """The estimated seconds for a run that uses this strategy already."""
        return workload.steps * self.step_seconds(workload)

    def next_review(self, steps: int) -> int:
        """The step of the next review, after a review at step `steps`."""
        return _REVIEW_GROWTH * steps

    def build(self, deadline: Deadline) -> None:
        """Allocate what the strategy keeps, once it is chosen."""

    def residual_update(self) -> ResidualUpdate:
        """A new object by which one run's kernel brings r up to date."""
        return self._rows.backend.ResidualUpdate()

    def prepare(self) -> bool:
        """Do a short piece of the set-up, if any is left. Returns whether the strategy is ready.

        The driver can check the clock and Ctrl-C between the pieces.
        """
        return True

    def fetch(self, needed: Array, r: Array, most_steps: float) -> None:
        """Compute the Gram rows `needed`, after the kernel has come back with `NEEDS_ROWS`."""
        raise NotImplementedError


class FullGramStrategy(Strategy):
    """Holds all of AAᴴ. The set-up takes m²n/2 multiplications, and a step reads m numbers."""

    has_all_rows = True
    _table: FullGram | None = None

    def __init__(self, problem: Problem, workload: Workload) -> None:
        super().__init__(problem, workload)
        products, entries = choose_products(self._rows), self._rows.m**2
        self.memory = self._rows.stored.data.itemsize * entries + products.memory
        self._filling_seconds = (
            products.setup_seconds
            + products.row_seconds * self._rows.m / 2
            + _ALLOCATE_SECONDS * entries
        )
        self._filling = threading.Lock()

    def setup_seconds(self, workload: Workload) -> float:
        return 0.0 if self._table else self._filling_seconds

    def step_seconds(self, workload: Workload) -> float:
        return _SCAN_SECONDS * self._rows.m * workload.rows_per_step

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
    """Holds the cosines between the rows, in 24 bits each. They are a rounded Gram matrix.

    The table is smaller than the exact one, and is filled sooner. In return, a few steps are
    undecided and take a pass.
    """

    estimates_norm = True
    first_review = _STEPS_BETWEEN_COSINE_REVIEWS
    _table: Cosines | None = None

    def __init__(self, problem: Problem, workload: Workload) -> None:
        super().__init__(problem, workload)
        side = self._rows.m + 64  # with its padding
        # 3 bytes for each cosine, and 4 for each entry of the copy of A that they come from.
        self.memory = side * (3 * side + 4 * self._rows.n + 24)
        self._filling = threading.Lock()

    def setup_seconds(self, workload: Workload) -> float:
        # The errors of a block's rows add up, so that most blocks would need an exact pass.
        if workload.reads_all_of_r or workload.rows_per_step > 1:
            return math.inf
        m, n = self._rows.m + 24, self._rows.n
        products = _COSINE_MULTIPLY_SECONDS * m * m * n / 2 + _COSINE_COPY_SECONDS * m * n
        return 0.0 if self._table else products + _ALLOCATE_SECONDS * self.memory / 8

    def step_seconds(self, workload: Workload) -> float:
        passes = workload.undecided + _ROWS_READ_FOR_COSINES / max(self._rows.m, 1)
        return 1.5 * _SCAN_SECONDS * self._rows.m + passes * self._pass_seconds

    def next_review(self, steps: int) -> int:
        """Review often, since every step is undecided once r is down to the rounding of x."""
        return steps + max(steps // 4, _STEPS_BETWEEN_COSINE_REVIEWS)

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
    """Holds the Gram rows that a run has needed, and those that it is likely to need next.

    It suits a run that is too short to repay the whole Gram matrix, or a Gram matrix that does not
    fit in memory. A *fetch* computes a group of missing rows.
    """

    _cache: GramCache | None = None

    def __init__(self, problem: Problem, workload: Workload) -> None:
        super().__init__(problem, workload)
        m, self._products = self._rows.m, choose_products(self._rows)
        row_bytes = self._rows.stored.data.itemsize * m + 8
        wanted = min(m, 2 * workload.steps + self._products.rows_at_once)
        if not problem.settings.allows(wanted * row_bytes + self._products.memory):
            wanted = (problem.settings.max_memory - self._products.memory) / row_bytes
        self._capacity = int(max(wanted, min(m, 8)))
        self.memory = self._capacity * row_bytes + self._products.memory
        self.lock = threading.RLock()  # one run's fetch evicts another's rows

    def setup_seconds(self, workload: Workload) -> float:
        m, products = self._rows.m, self._products
        if workload.rows_per_step > 1:
            return math.inf  # a block's Gram rows cost more than the pass that they would save
        fetched = workload.steps * min(
            1 + _VAIN_FETCH_FACTOR * math.sqrt(m / self._rows.n), products.rows_at_once
        )
        fetched = min(fetched, m + fetched * (1 - self._capacity / m))
        fetches = 1 + fetched / min(products.rows_at_once, self._capacity)
        return (
            products.setup_seconds
            + fetches * (products.fetch_seconds + _RANK_ROW_SECONDS * m + _FETCH_SECONDS)
            + fetched * (products.row_seconds + _ALLOCATE_SECONDS * m)
        )

    def step_seconds(self, workload: Workload) -> float:
        return _SCAN_SECONDS * self._rows.m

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
    """Holds a copy of a sparse A by columns.

    A step changes only the entries of x where its row is nonzero. So r changes only by those
    columns of A.
    """

    _columns: Any = None

    def __init__(self, problem: Problem, workload: Workload) -> None:
        super().__init__(problem, workload)
        data, indices, _, (m, n) = self._rows.stored
        assert indices is not None
        # Older versions of SciPy copy the indices while they transpose.
        self.memory = data.nbytes + 2 * indices.nbytes + indices.itemsize * (n + 1)
        self._touched = problem.shared(_rows_touched_by_a_step)
        self.few_rows_change = _SCANNED_ROWS_PER_TREE_UPDATE * self._touched < m

    def setup_seconds(self, workload: Workload) -> float:
        return 0.0 if self._columns else _TRANSPOSE_SECONDS * self._rows.stored.data.size

    def step_seconds(self, workload: Workload) -> float:
        touched = self._touched * workload.rows_per_step
        scanned = min(self._rows.m, _SCANNED_ROWS_PER_TREE_UPDATE * touched)
        return _TOUCH_SECONDS * touched + _SCAN_SECONDS * scanned + self._block_seconds(workload)

    def build(self, deadline: Deadline) -> None:
        columns = self._rows.stored.as_array().tocsc()
        np.conjugate(columns.data, out=columns.data)
        adjoint = Stored.from_csr(columns)._replace(shape=columns.shape[::-1])
        self._columns = self._rows.backend.Matrix(*adjoint, 1)
        self.is_final = True

    def residual_update(self) -> ResidualUpdate:
        return self._rows.backend.ColumnUpdate(self._columns, self.few_rows_change)


class ScreenedStrategy(Strategy):
    """Holds a copy of A in 16 bits. It suits a tall A, whose Gram matrix is far larger than A.

    A step updates r roughly, from the copy's columns whose entries of x have moved. It then reads
    the few rows of A that are near the rule's threshold.
    """

    estimates_norm = True
    _rounded: RoundedRows | None = None

    def __init__(self, problem: Problem, workload: Workload) -> None:
        super().__init__(problem, workload)
        self._reals_per_entry = 2 if problem.dtype.kind == "c" else 1
        m, n, backend = self._rows.m, self._rows.n, problem.backend
        # Guessing the next rows needs wide vector registers, as the cosines do. `Cosines.suit`
        # tells whether the processor has them.
        self._foresees = (
            not self._rows.stored.is_sparse
            and m * n >= _LEAST_ENTRIES_TO_FORESEE
            and bool(backend.Cosines and backend.Cosines.suit(problem.dtype))
        )
        self.memory = (m + 128) * (2 * self._reals_per_entry * n + 20) + 64 * (
            m + n
        ) * self._foresees

    def setup_seconds(self, workload: Workload) -> float:
        if workload.reads_all_of_r:
            return math.inf
        rounding = (
            _ROUND_ENTRY_SECONDS * self._reals_per_entry * self._rows.stored.data.size
            + _ALLOCATE_SECONDS * self.memory / 8
        )
        return _RANK_ROW_SECONDS * self._rows.m + (0.0 if self._rounded else rounding)

    def step_seconds(self, workload: Workload) -> float:
        m, n, count = self._rows.m, self._rows.n, workload.rows_per_step
        moved = min(n, count * self._rows.stored.data.size / m)
        screen = (
            m * (_SCREEN_ENTRY_SECONDS * moved + _SCREEN_ROW_SECONDS)
            + _SCREEN_COLUMN_SECONDS * n
            + _SCREEN_STEP_SECONDS
        )
        undecided = _UNDECIDED_BLOCK_FRACTION if count > 1 else _UNDECIDED_ROW_FRACTION
        exact = self._pass_seconds + 4 * _SCAN_SECONDS * m
        return self._reals_per_entry * screen + undecided * exact + self._block_seconds(workload)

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
    """The mean number of entries of A in the columns that one row touches.

    With cⱼ entries in column j, the mean is Σcⱼ²/m. On a large A, the cⱼ are estimated from every
    `stride`-th entry.
    """
    _, indices, _, (m, n) = problem.shared(NonemptyRows).stored
    assert indices is not None
    stride = 1 + len(indices) // max(2 * n, 2**14)
    while math.gcd(stride, max(1, len(indices) // max(m, 1))) > 1:
        stride += 1  # a stride that divides the row length would sample the same few columns
    counts = np.bincount(indices[::stride]).astype(float)
    return float((stride**2 * (counts * (counts - 1)).sum() + len(indices)) / max(m, 1))


def candidates(problem: Problem) -> list[type[Strategy]]:
    """The strategies that this problem and its backend allow."""
    if not problem.holds_all_rows:
        return [Strategy]  # under MPI, other processes' steps show only as a change in x
    kinds = [Strategy, FullGramStrategy, CachedGramStrategy]
    if problem.rows.stored.is_sparse:
        kinds.append(ColumnStrategy)
    if problem.backend.RoundedRows:
        kinds.append(ScreenedStrategy)
    if problem.backend.Cosines and problem.backend.Cosines.suit(problem.dtype):
        kinds.append(CosineStrategy)
    return kinds


def choose_strategy(problem: Problem, workload: Workload) -> Strategy:
    """The cheapest strategy that fits in `max_memory`, not yet built.

    It ignores what earlier solves have left. `kept.build_strategy` takes that into account.
    """
    options = [kind(problem, workload) for kind in candidates(problem)]
    return min(
        (option for option in options if problem.settings.allows(option.memory)),
        key=lambda option: option.seconds(workload),
    )
