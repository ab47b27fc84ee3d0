"""The adapter between the kernels and the `select` function of a `CustomRule`.

The kernels may work on another system than the caller's: scaled by a power of two, without empty
rows, or with each complex row split into two real ones. `select` sees r and the row weights in the
caller's units and numbering, and its answer is checked and translated back.
"""

import collections
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._problem.system import System
from ..._support import Array
from ..._support.scaling import shifted
from .nonempty_rows import NonemptyRows

Select = Callable[[Array, Array, np.random.Generator], ArrayLike]

# `select` is asked again if it returns only zero rows. If it returns the same zero row this many
# times for one step, it is taken to be stuck. A smaller limit could stop a random rule that is
# merely unlucky, and a larger one only delays the error. tests/engines/greedy/test_custom_rule.py
# covers it.
_MOST_RETURNS_OF_A_ZERO_ROW = 100


class CustomChoice:
    """A callable that asks `select` for the rows of the next step.

    The rows that it returns are distinct, ascending, nonzero, and in the kernel's numbering.
    """

    def __init__(self, select: Select, system: System, rows: NonemptyRows, r: Array) -> None:
        problem = system.problem
        self._select, self._rng, self._original_rows, self._r = (
            select,
            system.rng,
            rows.original_rows,
            r,
        )
        self._weights, self._exponent = problem.rows.weights, system.b_exponent
        # For a real x, each of the caller's complex rows is two real ones here.
        self._is_split = problem.rows_per_equation == 2
        # No step changes the residual of a row that the kernels leave out.
        self._whole_r = r if rows.original_rows is None else system.b.copy()
        weights = self._weights[::2] + self._weights[1::2] if self._is_split else self._weights
        self._shown_weights = _read_only(shifted(weights, 2 * problem.exponent))

    def __call__(self) -> Array:
        if self._original_rows is not None:
            self._whole_r[self._original_rows] = self._r
        chosen = self._ask()
        if np.count_nonzero(self._weights[chosen]) < len(chosen):
            chosen = self._without_zero_rows(chosen)
        return chosen if self._original_rows is None else self._original_rows.searchsorted(chosen)

    def _ask(self) -> Array:
        """Call `select` once. Returns rows of the problem's matrix, which may be zero rows."""
        r = shifted(self._whole_r, self._exponent)
        if self._is_split:
            r = r.view(np.promote_types(r.dtype, np.complex64))
        try:
            returned = self._select(_read_only(r), self._shown_weights, self._rng)
        except StopIteration as stop:
            # Python does the same in a generator. A loop further up the stack would take the
            # StopIteration for the end of its own iterator.
            raise RuntimeError("select raised StopIteration") from stop
        rows = _checked(returned, len(r))
        return np.add.outer(2 * rows, [0, 1]).ravel() if self._is_split else rows

    def _without_zero_rows(self, chosen: Array) -> Array:
        """The nonzero rows among `chosen`. If there is none, `select` is asked again.

        So a zero row takes no iteration, as in the built-in methods.
        """
        returns: collections.Counter[int] = collections.Counter()
        while not self._weights[chosen].any():
            row = chosen[0] // (1 + self._is_split)
            returns[row] += 1
            if returns[row] == _MOST_RETURNS_OF_A_ZERO_ROW:
                raise ValueError(
                    f"select keeps returning row {row}, which is zero and allows no step: "
                    "leave out the rows whose weight is 0"
                )
            chosen = self._ask()
        return chosen[self._weights[chosen] > 0]


def _read_only(vector: Array) -> Array:
    view = vector.view()
    view.flags.writeable = False
    return view


def _checked(returned: Any, m: int) -> Array:
    """What `select` returned, as a sorted array of distinct rows. Raises if it is not rows."""
    try:
        rows = np.asarray(returned)
    except ValueError:
        rows = np.asarray(None)  # a ragged list
    if not rows.size:
        raise ValueError("select returned an empty block: a step needs at least one row")
    if rows.dtype.kind == "b":
        raise TypeError("select must return row indices, not booleans: use np.flatnonzero(mask)")
    if rows.dtype.kind not in "iu":
        found = reprlib.repr(returned) if rows.ndim == 0 else f"an array of {rows.dtype}"
        raise TypeError(f"select must return an integer row index or an array of them, not {found}")
    if rows.ndim > 1:
        raise ValueError(
            f"select must return a row or a 1-D array of rows, but the shape is {rows.shape}"
        )
    rows = np.unique(rows) if rows.size > 1 else rows.reshape(1)
    for row in (int(rows[0]), int(rows[-1])):
        if not 0 <= row < m:
            raise ValueError(f"select returned row {row}, but the rows of A are 0 to {m - 1}")
    return rows.astype(np.intp)
