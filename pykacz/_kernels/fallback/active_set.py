"""The active-set method of Lawson and Hanson, with bounds on both sides and a warm start."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import linalg

from ..._support import Array


class ActiveSet:
    """For each row c of `targets`, the row d of `steps` minimises ‖c − Rd‖ within its bounds.

    All arrays are C-ordered doubles. R has columns of about unit length, and lower ≤ 0 ≤ upper. An
    unknown that ends on a bound equals it exactly. A gradient below that row's `noise` frees no
    unknown. Nor is one freed whose column is nearer to the span of the free ones than
    `least_pivots`, of which the first applies to the start and the second later.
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
        """W is [R, c − Rd], rotated so that the columns `free` are upper triangular."""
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
    """Add column j to the triangle by a Householder reflection, unless it depends on the rest."""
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
    """Go toward the minimum over the free unknowns. True if a bound is in the way."""
    if not free:
        return False
    residual = W[: len(free), -1]
    step = linalg.solve_triangular(W[: len(free), free], residual, check_finite=False)
    ends = np.where(step > 0, upper[free], lower[free])
    shares = np.divide(ends - d[free], step, out=np.full(len(free), np.inf), where=step != 0)
    first = int(shares.argmin())
    share = min(shares[first], 1)
    d[free] = np.clip(d[free] + share * step, lower[free], upper[free])
    residual *= 1 - share
    if not share < 1:
        return False
    d[free.pop(first)] = ends[first]
    for i, j in enumerate(free[first:], first):  # Givens rotations restore the triangle
        cosine, sine = W[i : i + 2, j] / math.hypot(W[i, j], W[i + 1, j])
        W[i : i + 2] = np.array([[cosine, sine], [-sine, cosine]]) @ W[i : i + 2]
        W[i + 1, j] = 0
    return True
