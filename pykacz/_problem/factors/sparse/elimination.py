"""The order in which a sparse factor eliminates its unknowns, and the cost of that factor.

A symmetric pattern is a graph with a node for each unknown. Eliminating a node joins all its
neighbours, which creates fill. A minimum-degree ordering keeps the fill low. The elimination tree
for that order then gives the number of entries in each column of the factor, and all the costs here
follow from those counts.
"""

import numpy as np

from ...._kernels.interface.sparse import PADDING_ENTRIES, PADDING_SHARE, PANEL_WIDTH, Tree
from ...._support import Array
from ...deadline import Deadline
from ...problem import Problem
from ..costs import (
    APPLY_CALL_SECONDS,
    IMPOSSIBLE,
    OVERHEAD_SECONDS,
    Cost,
    factor_dtype,
    flop_seconds,
)
from .arrays import entry_bytes

# A factor is never made if it costs more than both these seconds and this many passes. Higher
# limits would give more problems a last resort, but it would take longer to find that a problem has
# none. The `real` benchmark makes such an analysis without a factor to follow, on deltaX.
_HOPELESS_SECONDS = 10.0
_HOPELESS_PASSES = 2e4

# The model of the time. With larger figures the plan iterates for longer, or prefers a dense
# factor. With smaller ones it factors where iterating would be quicker. The `real` benchmark shows
# it, on gemat1 for Cholesky and on sherman3 for SuperLU.

# Ordering a pattern and counting its fill: the seconds for a node and for an entry. The key says
# whether the backend is compiled.
_ORDERING_SECONDS = {True: (5e-8, 3e-8), False: (1e-6, 1.5e-7)}
# The compiled Cholesky factorisation. It stores runs of similar columns as dense panels.
_COLUMN_SECONDS = 7e-8
_FILL_ENTRY_SECONDS = 1.1e-8
_SCATTERED_ENTRY_SECONDS = 1.2e-9  # for an entry that one panel adds to another
_MOST_GROWTH_IN_A_PANEL = 1.1  # the entries of a column over those of the one before
_FALLBACK_CHOLESKY_SLOWDOWN = 1.5  # the fallback's factorisation, over SuperLU's alone
# SuperLU, including the copy of its factors.
_SUPERLU_COLUMN_SECONDS = 4e-7
_SUPERLU_ENTRY_SECONDS = 3e-8
_SUPERLU_MULTIPLY_SECONDS = 2e-10
_SUPERLU_COMPLEX_SLOWDOWN = 3
# A solve with a factor.
_SOLVE_COLUMN_SECONDS = 2e-8
_SOLVE_ENTRY_SECONDS = 5e-10
_FALLBACK_SOLVE_CALL_SECONDS = 1.5e-4
_FALLBACK_SOLVE_SLOWDOWN = 4

# SuperLU needs memory for this many copies of its factors. Its arrays grow by half while the old
# ones still exist, and we copy the factors out. A smaller value would let a solve exceed
# `max_memory`. tests/problem/test_sparse_factors.py checks the memory that Python can trace.
_SUPERLU_COPIES = 3.5
# SuperLU computes the sizes of its arrays in 32 bits, which overflow beyond these limits.
_SUPERLU_MOST_COLUMNS = 1.1e7
_SUPERLU_MOST_INPUT_ENTRIES = 7e7
_SUPERLU_MOST_FILL = 2**30


def allowed_seconds(problem: Problem, limit: float | None = None) -> float:
    """Return the most estimated seconds that a factor may cost. `limit` can only lower them."""
    hopeless = max(_HOPELESS_SECONDS, _HOPELESS_PASSES * problem.pass_seconds)
    return hopeless if limit is None else min(limit, hopeless)


def within(cost: Cost, seconds: float) -> Cost:
    """Return `cost` if it takes at most `seconds`, and otherwise IMPOSSIBLE."""
    return cost if cost.seconds <= seconds else IMPOSSIBLE


class Elimination:
    """A symmetric pattern, which is ordered when its elimination tree is first asked for."""

    def __init__(self, indices: Array, indptr: Array) -> None:
        self._pattern = indices, indptr
        self._tree: Tree | None = None
        self._work = 0.0  # the operations that a factor needs, as far as the ordering has got

    def tree(self, problem: Problem, deadline: Deadline, seconds: float) -> Tree | None:
        """Return the elimination tree, or None if a factor would take longer than `seconds`.

        The ordering counts the factor's operations as it goes, and gives up once they are too many.
        The answer does not depend on the limits of earlier calls.
        """
        most_work, backend = seconds / flop_seconds(problem), problem.backend
        if self._tree is None and self._work <= most_work:
            order, work = backend.minimum_degree(*self._pattern, most_work, deadline.check)
            self._work = max(self._work, work)
            if order is not None:
                self._tree = backend.elimination_tree(*self._pattern, order, deadline.check)
        return self._tree if self._work <= most_work else None


def ordering_cost(problem: Problem, n: int, entries: float) -> Cost:
    """Return the cost of ordering a pattern that has n nodes and `entries` entries."""
    if problem.backend.IS_NATIVE:
        memory = 8 * entries + 160 * n
    elif n <= _SUPERLU_MOST_COLUMNS and entries <= _SUPERLU_MOST_INPUT_ENTRIES:
        memory = 80 * entries + 1000 * n
    else:
        return IMPOSSIBLE
    per_node, per_entry = _ORDERING_SECONDS[problem.backend.IS_NATIVE]
    return Cost(per_node * n + per_entry * entries, memory)


def sparse_cholesky_cost(problem: Problem, tree: Tree, matrix_entries: int) -> Cost:
    """Return the cost of the Cholesky factorisation that has this tree."""
    n, size = len(tree.counts), factor_dtype(problem).itemsize
    if not problem.backend.IS_NATIVE:
        seconds, memory = superlu_cost(problem, tree, matrix_entries)
        seconds = OVERHEAD_SECONDS / 2 + _FALLBACK_CHOLESKY_SLOWDOWN * seconds
        return Cost(seconds, memory + 80 * matrix_entries)
    counts = tree.counts.astype(float)
    entries, squares = float(counts.sum()), counts * counts
    # A panel ends at a column if the next column is not its parent in the tree, or is much longer.
    is_much_longer = counts[1:] > _MOST_GROWTH_IN_A_PANEL * counts[:-1]
    is_last = (tree.parent[:-1] != np.arange(1, n)) | is_much_longer
    seconds = _COLUMN_SECONDS * n + _FILL_ENTRY_SECONDS * entries
    seconds += _SCATTERED_ENTRY_SECONDS * float(squares[:-1][is_last].sum()) / 2
    seconds = seconds * size / 8 + flop_seconds(problem) * float(squares.sum())
    # A panel is a rectangle, so it also stores the zeros above its diagonal.
    padded = (1 + PADDING_SHARE) * entries + PADDING_ENTRIES * n
    stored = padded + min(padded, PANEL_WIDTH / 2 * n)
    buffer = min(stored, PANEL_WIDTH * (float(counts.max()) + PANEL_WIDTH))
    return Cost(
        OVERHEAD_SECONDS + seconds, size * (stored + buffer + 8 * n) + 4 * entries + 100 * n
    )


def superlu_cost(problem: Problem, tree: Tree, matrix_entries: int, fraction: float = 1.0) -> Cost:
    """Return the cost of SuperLU's factors L and U, or IMPOSSIBLE if they are too large for it.

    Each of L and U has at most the fill of the tree's Cholesky factor, and is expected to have
    `fraction` of it. The seconds are for the expected fill, and the memory is for the most.
    """
    counts, n, size = tree.counts.astype(float), len(tree.counts), entry_bytes(problem)
    entries = 2 * float(counts.sum())
    is_too_large = n > _SUPERLU_MOST_COLUMNS or matrix_entries > _SUPERLU_MOST_INPUT_ENTRIES
    if is_too_large or entries > _SUPERLU_MOST_FILL:
        return IMPOSSIBLE
    slowdown = _SUPERLU_COMPLEX_SLOWDOWN if problem.dtype.kind == "c" else 1
    multiply = _SUPERLU_MULTIPLY_SECONDS * slowdown * fraction**2
    seconds = (
        2 * OVERHEAD_SECONDS
        + _SUPERLU_COLUMN_SECONDS * n
        + _SUPERLU_ENTRY_SECONDS * fraction * entries
    )
    seconds += multiply * float(np.square(counts).sum())
    return Cost(seconds, size * (_SUPERLU_COPIES * entries + 3 * matrix_entries + 60 * n))


def solve_seconds(problem: Problem, n: int, entries: float) -> float:
    """Return the estimated seconds of a solve with two triangles that have `entries` together."""
    if_real = _SOLVE_COLUMN_SECONDS * n + _SOLVE_ENTRY_SECONDS * entries
    seconds = APPLY_CALL_SECONDS + if_real * factor_dtype(problem).itemsize / 8
    if problem.backend.IS_NATIVE:
        return seconds
    return _FALLBACK_SOLVE_CALL_SECONDS + _FALLBACK_SOLVE_SLOWDOWN * seconds
