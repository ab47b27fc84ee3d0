"""The order in which a sparse factor eliminates its unknowns, and what that order costs."""

import numpy as np

from ...._kernels.interface.sparse import PADDING_ENTRIES, PADDING_SHARE, PANEL_WIDTH, Tree
from ...._support import Array
from ...deadline import Deadline
from ...problem import Problem
from ..costs import IMPOSSIBLE, OVERHEAD, Cost, factor_dtype, flop_seconds
from .arrays import entry_bytes

# A factor is hopeless if it costs more than both of these. Higher limits would leave a last resort
# to more problems, and would make it dearer to find out that a problem has none.
_HOPELESS_SECONDS, _HOPELESS_PASSES = 10.0, 2e4

# Seconds to order a node and an entry of a pattern and to count its fill, compiled and in Python.
_ORDERING = {True: (5e-8, 3e-8), False: (1e-6, 1.5e-7)}
# Seconds of the compiled factorisation for a column, for an entry of the factor, and for an entry
# that one panel adds to another.
_COLUMN, _ENTRY, _SCATTERED = 7e-8, 1.1e-8, 1.2e-9
# Seconds of SuperLU, with the copy of its factors, for a column, an entry and a multiplication.
_SUPERLU_COLUMN, _SUPERLU_ENTRY, _SUPERLU_MULTIPLY = 4e-7, 3e-8, 2e-10
# SuperLU's arrays grow by half while the old ones still exist, and its factors are copied out.
_SUPERLU_COPIES = 3.5
# SuperLU computes the sizes of its arrays in 32 bits, which overflow beyond these.
_SUPERLU_MOST_COLUMNS, _SUPERLU_MOST_INPUT, _SUPERLU_MOST_FILL = 1.1e7, 7e7, 2**30


def most_seconds(problem: Problem, limit: float | None = None) -> float:
    hopeless = max(_HOPELESS_SECONDS, _HOPELESS_PASSES * problem.pass_seconds)
    return hopeless if limit is None else min(limit, hopeless)


def within(cost: Cost, seconds: float) -> Cost:
    return cost if cost.seconds <= seconds else IMPOSSIBLE


class Elimination:
    """A symmetric pattern, which is ordered when a factor of it is first asked for."""

    def __init__(self, indices: Array, indptr: Array) -> None:
        self._pattern = indices, indptr
        self._tree: Tree | None = None
        self._work = 0.0  # that the ordering has found to be needed

    def tree(self, problem: Problem, deadline: Deadline, seconds: float) -> Tree | None:
        """None if it shows early that a factor takes longer than `seconds`.

        The answer does not depend on what has been asked before.
        """
        most_work, backend = seconds / flop_seconds(problem), problem.backend
        if self._tree is None and self._work <= most_work:
            order, work = backend.minimum_degree(*self._pattern, most_work, deadline.check)
            self._work = max(self._work, work)
            if order is not None:
                self._tree = backend.elimination_tree(*self._pattern, order, deadline.check)
        return self._tree if self._work <= most_work else None


def ordering_cost(problem: Problem, n: int, entries: float) -> Cost:
    """For a pattern with n nodes and that many entries."""
    if problem.backend.IS_NATIVE:
        memory = 8 * entries + 160 * n
    elif n <= _SUPERLU_MOST_COLUMNS and entries <= _SUPERLU_MOST_INPUT:
        memory = 80 * entries + 1000 * n
    else:
        return IMPOSSIBLE
    per_node, per_entry = _ORDERING[problem.backend.IS_NATIVE]
    return Cost(per_node * n + per_entry * entries, memory)


def cholesky_cost(problem: Problem, tree: Tree, matrix_entries: int) -> Cost:
    n, size = len(tree.counts), factor_dtype(problem).itemsize
    if not problem.backend.IS_NATIVE:
        seconds, memory = superlu_cost(problem, tree, matrix_entries)
        return Cost(OVERHEAD / 2 + 1.5 * seconds, memory + 80 * matrix_entries)
    counts = tree.counts.astype(float)
    entries, squares = float(counts.sum()), counts * counts
    # A panel ends where the next column is no parent, or is much longer.
    is_last = (tree.parent[:-1] != np.arange(1, n)) | (counts[1:] > 1.1 * counts[:-1])
    seconds = _COLUMN * n + _ENTRY * entries + _SCATTERED * float(squares[:-1][is_last].sum()) / 2
    seconds = seconds * size / 8 + flop_seconds(problem) * float(squares.sum())
    # A panel is a rectangle, so it also stores the zeros above its diagonal.
    padded = (1 + PADDING_SHARE) * entries + PADDING_ENTRIES * n
    stored = padded + min(padded, PANEL_WIDTH / 2 * n)
    buffer = min(stored, PANEL_WIDTH * (float(counts.max()) + PANEL_WIDTH))
    return Cost(OVERHEAD + seconds, size * (stored + buffer + 8 * n) + 4 * entries + 100 * n)


def superlu_cost(problem: Problem, tree: Tree, matrix_entries: int, share: float = 1.0) -> Cost:
    """Of an L and a U that each fit into the tree's factor, and mostly fill `share` of it."""
    counts, n, size = tree.counts.astype(float), len(tree.counts), entry_bytes(problem)
    entries = 2 * float(counts.sum())
    is_too_large = n > _SUPERLU_MOST_COLUMNS or matrix_entries > _SUPERLU_MOST_INPUT
    if is_too_large or entries > _SUPERLU_MOST_FILL:
        return IMPOSSIBLE
    multiply = _SUPERLU_MULTIPLY * (3 if problem.dtype.kind == "c" else 1) * share**2
    seconds = 2 * OVERHEAD + _SUPERLU_COLUMN * n + _SUPERLU_ENTRY * share * entries
    seconds += multiply * float(np.square(counts).sum())
    return Cost(seconds, size * (_SUPERLU_COPIES * entries + 3 * matrix_entries + 60 * n))


def solve_seconds(problem: Problem, n: int, entries: float) -> float:
    """For a substitution with each of two triangles, which have that many entries together."""
    seconds = 2e-5 + (2e-8 * n + 5e-10 * entries) * factor_dtype(problem).itemsize / 8
    return seconds if problem.backend.IS_NATIVE else 1.5e-4 + 4 * seconds
