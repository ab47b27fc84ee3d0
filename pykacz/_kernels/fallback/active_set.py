"""The active-set method of Lawson and Hanson, with bounds on both sides and a warm start."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import linalg

from ..._support import Array


class ActiveSet:
    """For each row c of `targets`, the row d of `steps` minimises ‖c − Rd‖ within its bounds.

    All arrays are C-ordered doubles. R has columns of about unit length, and lower ≤ 0 ≤ upper.

    An unknown is either *held* on a bound, which it then equals exactly, or *free*. A held unknown
    is freed only if its gradient exceeds that row's `noise`, and if its column is farther from the
    span of the free columns than a least pivot. `least_pivots[0]` applies to the unknowns that are
    free at the start, and `least_pivots[1]` to the later ones.
    """

    def __init__(
        self,
        R: Array,
        targets: Array,
        lower: Array,
        upper: Array,
        noise: Array,
        least_pivots: tuple[float, float],
    ) -> None:
        self.steps, self._least_pivots = np.zeros_like(lower), least_pivots
        self._changes = (
            True
            for target, *vectors in zip(targets, self.steps, lower, upper, noise, strict=True)
            for _ in self._solve(np.column_stack([R, target]), *vectors)
        )

    def advance(self, changes: int) -> bool:
        """Free or hold up to that many unknowns, and tell whether all the rows are solved."""
        return sum(islice(self._changes, changes)) < changes

    def _solve(
        self, W: Array, d: Array, lower: Array, upper: Array, noise: float
    ) -> Iterator[None]:
        """Solve for one row d, yielding after each change of the free set.

        W is [R, c − Rd], rotated so that the columns `free` are upper triangular.
        """
        free: list[int] = []
        for j in np.flatnonzero((lower < 0) & (upper > 0)).tolist():
            _release(W, free, j, self._least_pivots[0])
            yield
        is_dependent = np.zeros(len(d), bool)
        for _ in range(10 * len(d) + 100):  # rounding could make it cycle
            while _move(W, free, d, lower, upper):
                is_dependent[:] = False
                yield
            gradient = W[len(free) :, -1] @ W[len(free) :, :-1]
            may_move = np.where(gradient > 0, d < upper, d > lower) & ~is_dependent
            pull = np.abs(gradient) * may_move
            j = int(pull.argmax())
            if not pull[j] > noise:
                return
            is_dependent[j] = not _release(W, free, j, self._least_pivots[1])
            yield


def _release(W: Array, free: list[int], j: int, least_pivot: float) -> bool:
    """Free unknown j, by a Householder reflection that adds its column to the triangle.

    Returns False, with nothing changed, if the column depends on the free ones.
    """
    below = W[len(free) :]
    v = np.trim_zeros(below[:, j], "b").copy()
    length = math.sqrt(v @ v)
    if not length > least_pivot:
        return False
    if len(v) > 1:
        pivot, rows = -math.copysign(length, v[0]), below[: len(v)]
        v[0] -= pivot
        rows += np.outer(v / (pivot * v[0]), v @ rows)
        rows[0, j], rows[1:, j] = pivot, 0
    free.append(j)
    return True


def _move(W: Array, free: list[int], d: Array, lower: Array, upper: Array) -> bool:
    """Move d toward the minimum over the free unknowns.

    If a bound is in the way, d stops there, that unknown is held, and the result is True.
    """
    if not free:
        return False
    residual = W[: len(free), -1]
    step = linalg.solve_triangular(W[: len(free), free], residual, check_finite=False)
    ends = np.where(step > 0, upper[free], lower[free])
    fractions = np.divide(ends - d[free], step, out=np.full(len(free), np.inf), where=step != 0)
    first = int(fractions.argmin())
    fraction = min(fractions[first], 1)
    d[free] = np.clip(d[free] + fraction * step, lower[free], upper[free])
    residual *= 1 - fraction
    if not fraction < 1:
        return False
    d[free.pop(first)] = ends[first]
    for i, j in enumerate(free[first:], first):  # Givens rotations restore the triangle
        cosine, sine = W[i : i + 2, j] / math.hypot(W[i, j], W[i + 1, j])
        W[i : i + 2] = np.array([[cosine, sine], [-sine, cosine]]) @ W[i : i + 2]
        W[i + 1, j] = 0
    return True
