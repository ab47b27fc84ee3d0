"""Vector primitives. Sums are taken in double precision."""

import numpy as np

from ..._support import Array


def widened(x: Array) -> Array:
    return x.astype(np.promote_types(x.dtype, np.float64), copy=False)


def squares(x: Array) -> Array:
    """|x|², entry by entry."""
    x = widened(x)
    return x.real**2 + x.imag**2 if x.dtype.kind == "c" else x * x


def norm2(x: Array) -> float:
    if x.dtype.kind == "c":  # a complex product that overflows gives NaN, where infinity is wanted
        x = np.ascontiguousarray(x).view(x.real.dtype)
    return inner(x, x)


def inner(a: Array, x: Array) -> float:
    """The real part of aᴴx."""
    return float(np.vdot(widened(a), widened(x)).real)


def add_scaled(y: Array, alpha: float, a: Array) -> None:
    y += alpha * a
