"""Lets several right-hand sides share the passes that their checks and their set-ups take.

The code of a stopping test knows only one right-hand side, and asks its `System` for the residual
or the gradient. Suppose that several right-hand sides are about to be checked, one after another.
When the first asks for its residual, one pass computes the residuals of them all, and the others
find theirs ready. The same goes for Aᴴr. Nothing is computed until some right-hand side asks.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._support import Array


@dataclasses.dataclass
class _Point:
    """The x and b of one right-hand side, and the products that have been computed for them."""

    x: Array
    b: Array
    caller_b: Array
    r: Array | None = None
    adjoint_of_r: Array | None = None
    adjoint_of_b: Array | None = None
    caller_r: tuple[Array, Array] | None = None  # an x, and the caller's b − Ax for that x


class Lookahead:
    """Computes a product for all the right-hand sides that were added, when one asks for it.

    The key `column` is the `System` of a right-hand side. A method returns None if it has no
    answer, as when x has changed since the shared pass. The `System` then takes a pass of its own.
    """

    def __init__(self, whole: Any, plain: Any) -> None:
        """Both come from `BlockProducts.of`: for `Problem.matrix`, and for `Problem.plain`."""
        self._whole, self._plain = whole, plain
        self._points: dict[Hashable, _Point] = {}

    def add(self, column: Hashable, x: Array, b: Array, caller_b: Array) -> None:
        self._points[column] = _Point(x, b, caller_b)

    def remove(self, column: Hashable) -> None:
        del self._points[column]

    def residual(self, column: Hashable, x: Array) -> Array | None:
        """b − Ax, as a new vector."""
        if (own := self._points.get(column)) is None:
            return None
        if own.r is None:
            own.x, points = x, list(self._points.values())
            for point in points:
                # The copy keeps x and r a pair, even if an engine moves its x in the meantime.
                point.x, point.r = point.x.copy(), np.empty_like(point.b)
            self._whole.residual(*zip(*[(p.x, p.b, p.r) for p in points], strict=True))
        assert own.r is not None
        return own.r.copy() if np.array_equal(own.x, x) else None

    def adjoint(self, column: Hashable, r: Array) -> Array | None:
        """Aᴴr as a new vector, if r is this right-hand side's b or its shared residual."""
        if (own := self._points.get(column)) is None:
            return None
        points = list(self._points.values())
        if r is own.b:
            if own.adjoint_of_b is None:
                for point in points:
                    point.adjoint_of_b = np.empty_like(point.x)
                self._whole.adjoint([p.b for p in points], [p.adjoint_of_b for p in points])
            return np.array(own.adjoint_of_b)
        if own.r is None or not np.array_equal(own.r, r):
            return None
        if own.adjoint_of_r is None:
            for point in points:
                point.adjoint_of_r = np.empty_like(point.x)
            self._whole.adjoint([p.r for p in points], [p.adjoint_of_r for p in points])
        return np.array(own.adjoint_of_r)

    def caller_residual(self, column: Hashable, x: Array) -> Array | None:
        """The caller's b − Ax, without weights or a penalty. The product Ax is not rescaled."""
        if (own := self._points.get(column)) is None:
            return None
        if own.caller_r is None:
            points = list(self._points.values())
            xs = [(x if p is own else p.x).astype(p.caller_b.dtype) for p in points]
            rs = [np.empty_like(p.caller_b) for p in points]
            self._plain.residual(xs, [p.caller_b for p in points], rs)
            for point, pair in zip(points, zip(xs, rs, strict=True), strict=True):
                point.caller_r = pair
        assert own.caller_r is not None
        known_x, r = own.caller_r
        return r if np.array_equal(known_x, x) else None
