"""Inequalities in place of b."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array
from .arrays import as_numbers, converted, working_dtype


@dataclasses.dataclass(frozen=True, eq=False)
class Interval:
    """In place of b: find an x with ``lower <= A @ x <= upper``.

    The residual is then ``clip(A @ x, lower, upper) - A @ x``. If no x fits, "auto" finds the one
    with the least residual.

    Parameters
    ----------
    lower, upper : float, array_like of shape (m,), or None
        None and infinity leave that side open. A row with equal sides is an equation.

    Examples
    --------
    >>> pykacz.solve([[1, 1], [1, -1]], Interval([2, 0], None), "motzkin").x
    array([1., 1.])
    """

    lower: ArrayLike | None = None
    upper: ArrayLike | None = None


def check_interval(interval: Interval, m: int, dtype: np.dtype) -> tuple[Array, Array]:
    """New vectors, of the common type of `dtype` and those sides that are arrays of floats."""
    if dtype.kind == "c":
        raise TypeError("an Interval needs a real A and x0, since complex numbers have no order")
    lower, upper = _side("lower", interval.lower, -1, m), _side("upper", interval.upper, 1, m)
    for side in (lower, upper):
        if side.ndim and side.dtype.kind == "f":
            dtype = np.promote_types(dtype, working_dtype(side.dtype))
    given = np.broadcast_to(lower, m), np.broadcast_to(upper, m)
    lower, upper = (np.array(converted(side, dtype)) for side in given)
    for is_wrong, cause in (
        (given[0] > given[1], "lower must not be above upper"),
        ((lower == np.inf) | (upper == -np.inf), f"no finite {dtype} lies between them"),
    ):
        if is_wrong.any():
            row = int(np.argmax(is_wrong))
            sides = f"lower = {given[0][row]} and upper = {given[1][row]}"
            raise ValueError(f"row {row} of the Interval has {sides}: {cause}")
    return lower, upper


def _side(name: str, value: Any, sign: int, m: int) -> Array:
    name = f"the Interval's {name}"
    side = as_numbers(name, sign * np.inf if value is None else value)
    if side.dtype.kind == "c":
        raise TypeError(f"{name} must be real, since complex numbers have no order")
    if side.shape not in ((), (m,)):
        raise ValueError(
            f"{name} must be a number or have shape ({m},), as A has {m} rows, but its shape is "
            f"{side.shape}"
        )
    if np.isnan(side).any():
        place = f" in row {np.argmax(np.isnan(side))}" if side.ndim else ""
        raise ValueError(f"{name} is NaN{place}: None or infinity leaves a side open")
    return side
