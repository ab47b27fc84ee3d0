"""`Interval`, which takes the place of b to make a system of inequalities, and its check."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array
from .arrays import as_numbers, converted, working_dtype


@dataclasses.dataclass(frozen=True, eq=False)
class Interval:
    """Inequalities ``lower <= A @ x <= upper``, to be passed in place of b.

    ``pykacz.solve(A, Interval(lower, upper))`` finds an x that satisfies them. `Solver.solve` takes
    an Interval too.

    Parameters
    ----------
    lower, upper : float, array_like of shape (m,), or None
        The limits on ``A @ x``. A number applies to every row. None, the default, leaves that side
        open in every row, and an infinite entry leaves it open in one row. A row with equal sides
        is an equation.

    Raises
    ------
    ValueError
        If a side is NaN or has the wrong shape, or if lower is above upper in some row. The sides
        are checked by the solve, not when the Interval is made.
    TypeError
        If A, x0 or a side is complex.

    See Also
    --------
    pykacz.solve : Its `bounds` put limits on x itself, not on ``A @ x``.

    Notes
    -----
    The residual is ``r = clip(A @ x, lower, upper) - A @ x``, which is zero in each row that holds.
    `Result.residual_norm` and the history report its norm. Let r0 be the larger of ``||r||`` at
    x = 0 and at the first iterate. A solve converges at ``||r|| <= max(rtol * r0, atol)``, so the x
    that is returned may still violate a side by that much.

    The methods "auto", "cyclic", "rk" and "skm" take an Interval, also together with `bounds`. The
    greedy methods take one without `bounds`. "auto" uses Han's Newton method, in which each
    iteration is a least-squares fit of the violated rows.

    If no x satisfies all the rows, "auto" returns an x with the least ``||r||``, and the status
    LEAST_SQUARES. The other methods end as STALLED.

    An Interval is one right-hand side. It cannot be combined with `damp`, `row_weights`, `loss`,
    `diagnose`, `prox` or ``stop="noise"``, and `pykacz.mpi.solve` does not take one.

    Examples
    --------
    Find an x with ``x[0] + x[1] >= 2`` and ``x[0] - x[1] >= 0``:

    >>> pykacz.solve([[1, 1], [1, -1]], Interval(lower=[2, 0]), "motzkin").x
    array([1., 1.])

    No number is both at least 3 and at most 1. The answer violates both rows equally:

    >>> result = pykacz.solve([[1], [1]], Interval([3, -np.inf], [np.inf, 1]))
    >>> result.status.name, result.x.round(6)
    ('LEAST_SQUARES', array([2.]))
    """

    lower: ArrayLike | None = None
    upper: ArrayLike | None = None


def check_interval(interval: Interval, m: int, dtype: np.dtype) -> tuple[Array, Array]:
    """The checked lower and upper sides, as new vectors of length m.

    Their type is `dtype`, or a wider one if a side is an array of wider floats.
    """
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
    """One side as a checked array of shape () or (m,). None becomes sign · infinity."""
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
