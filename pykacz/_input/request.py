"""Checks the arguments that belong to one solve, and collects them in a `Request`."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._support import Array
from .arrays import as_numbers, converted, require_finite, working_dtype
from .interval import Interval, check_interval
from .scalars import choice, flag, integer, random_generator, real
from .sparse_formats import densified


class Column(NamedTuple):
    """The vectors of one right-hand side. They may be the caller's own, so do not modify them."""

    b: Array
    x0: Array | None
    x_true: Array | None
    lower: Array | None
    upper: Array | None
    # None if the caller gave no seed. `System.rng` then makes a generator, if the method needs one.
    rng: np.random.Generator | None


@dataclasses.dataclass
class Request:
    """The checked arguments of one solve. Most fields are named as in `pykacz.solve`.

    The arrays have a row for each right-hand side, so they are the transposes of the caller's. Any
    of them but `b` may have a single row, which then serves all the right-hand sides. They may
    share memory with the caller's arrays, so do not modify them.
    """

    b: Array
    x0: Array | None
    x_true: Array | None
    lower: Array | None
    upper: Array | None
    rng: np.random.Generator | None  # the first right-hand side draws from this one
    unused_rng: np.random.Generator | None  # a copy from before any draw, for the other ones
    count: int  # the number of right-hand sides
    is_vector: bool  # the caller's b is one-dimensional, and so x will be
    dtype: np.dtype  # the common type of A, b and x0
    is_real: bool  # x must be real, even if `dtype` is complex
    has_bounds: bool
    rtol: float
    atol: float
    maxiter: int | None
    max_time: float
    stop_on_error: bool
    stop_on_noise: bool
    prox: Callable[[Array], Any] | None
    callback: Callable[[Array], Any] | None
    history: bool | str  # True for a full history, "error" for the errors alone, or False
    report_every: int
    progress: bool
    # Lower and upper, if the caller passed an `Interval`. `b` is then the residual at x = 0.
    sides: tuple[Array, Array] | None = None

    def column(self, k: int) -> Column:
        """The vectors of right-hand side k.

        Each right-hand side gets a generator in the same initial state. So it draws the numbers
        that it would draw if it were solved alone.
        """
        rng = copy.deepcopy(self.unused_rng) if k and self.rng else self.rng
        x0, x_true = rows_of(self.x0, k), rows_of(self.x_true, k)
        return Column(self.b[k], x0, x_true, rows_of(self.lower, k), rows_of(self.upper, k), rng)

    @property
    def fixed_count(self) -> bool:
        """Whether the caller asked for a number of iterations, and not for an accuracy."""
        return self.rtol == self.atol == 0 and self.maxiter not in (None, 2**62)

    def without_hooks(self) -> "Request":
        """A copy without prox, callback and history, for a run that the solver makes for itself."""
        return dataclasses.replace(self, prox=None, callback=None, history=False)


def rows_of(array: Array | None, columns: int | slice | Array) -> Any:
    """The rows of one of a request's arrays that belong to the right-hand sides `columns`.

    If a single row serves all right-hand sides, it is returned as a vector. None stays None.
    """
    if array is None:
        return None
    return array[0] if len(array) == 1 else array[columns]


def check_request(
    shape: tuple[int, int],
    matrix_dtype: np.dtype,
    b: Any,
    is_real: bool = False,
    *,
    x0: Any = None,
    bounds: Any = None,
    rtol: Any = 1e-5,
    atol: Any = 0.0,
    maxiter: Any = None,
    max_time: Any = None,
    x_true: Any = None,
    stop: Any = "residual",
    prox: Any = None,
    rng: Any = None,
    callback: Any = None,
    history: Any = False,
    report_every: Any = 1,
    progress: Any = False,
    takes_interval: Any = False,
) -> Request:
    """The `Request` for a matrix of this shape and type. The keywords are those of `solve`.

    `is_real` asks for a real x. b may be an `Interval` only if `takes_interval` is set.
    """
    m, n = shape
    sides = None
    if isinstance(b, Interval):
        if not takes_interval:
            raise TypeError("b is an Interval, which only pykacz.solve and a Solver take")
        if x0 is not None and (x0 := _dense("x0", x0)).dtype.kind in "fc":
            matrix_dtype = np.promote_types(matrix_dtype, working_dtype(x0.dtype))
        sides = check_interval(b, m, matrix_dtype)
        b = np.clip(np.zeros_like(sides[0]), *sides)
    b = _dense("b", b)
    if b.ndim == 0 and m == 1:
        b = b.reshape(1)
    if b.ndim not in (1, 2) or len(b) != m:
        raise ValueError(
            f"b must have shape ({m},) or ({m}, k), as A has {m} rows, but its shape is {b.shape}"
        )
    k = 1 if b.ndim == 1 else b.shape[1]
    x0 = None if x0 is None else _dense("x0", x0)
    x_true = None if x_true is None else _dense("x_true", x_true)
    dtype = matrix_dtype
    for vector in (b, x0):
        if vector is not None and vector.dtype.kind in "fc":
            dtype = np.promote_types(dtype, working_dtype(vector.dtype))
    if x_true is not None and x_true.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError("x_true is complex, but A, b and x0 are real")
    if choice("stop", stop, "residual", "error", "noise") == "error" and x_true is None:
        raise ValueError("stop='error' needs x_true")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    if prox is not None and not callable(prox):
        raise TypeError(f"prox must be callable, not {prox!r}")
    lower, upper = _check_bounds(bounds, n, k, dtype)
    is_real, x_dtype = is_real or lower is not None, dtype
    if is_real and dtype.kind == "c":
        x_dtype = np.finfo(dtype).dtype
        x0, x_true = _real_part("x0", x0), _real_part("x_true", x_true)
    is_vector = b.ndim == 1
    b = _finite_rows("b", b, m, k, dtype)
    x0 = None if x0 is None else _finite_rows("x0", x0, n, k, x_dtype)
    x_true = None if x_true is None else _finite_rows("x_true", x_true, n, k, x_dtype)
    rng = None if rng is None else random_generator(rng)
    return Request(
        b=b,
        x0=x0,
        x_true=x_true,
        lower=None if lower is None else _rows("bounds", lower, n, k),
        upper=None if upper is None else _rows("bounds", upper, n, k),
        rng=rng,
        unused_rng=copy.deepcopy(rng) if rng and k > 1 else None,
        count=k,
        is_vector=is_vector,
        dtype=dtype,
        is_real=is_real,
        has_bounds=lower is not None,
        rtol=real("rtol", rtol),
        atol=real("atol", atol),
        maxiter=_check_maxiter(maxiter),
        max_time=math.inf if max_time is None else real("max_time", max_time, "[0, inf]"),
        stop_on_error=stop == "error",
        stop_on_noise=stop == "noise",
        prox=prox,
        callback=callback,
        history=_check_history(history, x_true),
        report_every=integer("report_every", report_every, 1),
        progress=flag("progress", progress),
        sides=sides,
    )


def _check_history(history: Any, x_true: Array | None) -> bool | str:
    if not isinstance(history, str):
        return flag("history", history)
    if history != "error":
        raise ValueError(f"history must be True, False or 'error', not {history!r}")
    if x_true is None:
        raise ValueError("history='error' needs x_true")
    return history


def _check_maxiter(maxiter: Any) -> int | None:
    if isinstance(maxiter, float | np.floating) and maxiter == math.inf:
        maxiter = 2**62  # stands for no limit
    return None if maxiter is None else integer("maxiter", maxiter, 0)


def _dense(name: str, value: Any) -> Array:
    return as_numbers(name, densified(name, value) if sparse.issparse(value) else value)


def _real_part(name: str, array: Array | None) -> Array | None:
    """The array as a real one. A nonzero imaginary part is an error."""
    if array is not None and array.imag.any():
        raise ValueError(f"{name} is complex, but real=True and bounds ask for a real x")
    return None if array is None else array.real


def _finite_rows(name: str, array: Array, length: int, k: int, dtype: np.dtype) -> Array:
    """As `_rows`, after converting to `dtype`. NaN and infinity are errors."""
    array = converted(array.T, dtype).T
    rows = _rows(name, array, length, k)
    require_finite(name, array)
    return rows


def _rows(name: str, array: Array, length: int, k: int) -> Array:
    """Transpose an array of shape (length, k) to contiguous rows. A vector becomes one row."""
    if array.shape == (length,):
        return array[None]
    if array.shape not in ((length, 1), (length, k)):
        shapes = f"({length},) or ({length}, {k})"
        raise ValueError(f"{name} must have shape {shapes}, but its shape is {array.shape}")
    return np.ascontiguousarray(array.T)


def _check_bounds(bounds: Any, n: int, k: int, dtype: np.dtype) -> tuple[Any, Any]:
    """The lower and upper bounds as real arrays, or (None, None) if there are no bounds."""
    if bounds is None:
        return None, None
    try:
        lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a pair (lower, upper) of scalars, arrays or None"
        ) from None
    if lower is None and upper is None:
        return None, None
    dtype = np.finfo(dtype).dtype
    lower, upper = _bound(lower, -1, n, k, dtype), _bound(upper, 1, n, k, dtype)
    crossed = lower.reshape(n, -1) > upper.reshape(n, -1) if n and k else np.False_
    if crossed.any() or (lower == np.inf).any() or (upper == -np.inf).any():
        raise ValueError(f"bounds leave no finite {dtype} x: lower must not be above upper")
    return lower, upper


def _bound(value: Any, side: int, n: int, k: int, dtype: np.dtype) -> Array:
    """One bound as an array of `dtype`. `side` is −1 for the lower bound and 1 for the upper."""
    given = as_numbers("bounds", side * np.inf if value is None else value)
    if given.dtype.kind == "c" or np.isnan(given).any():
        raise ValueError("bounds must be real and not NaN; None or infinity means no bound")
    if given.size == 1:
        given = np.full(n, given.item())
    _rows("bounds", given, n, k)
    bound = converted(given, dtype)
    # Round inwards, so that a float32 x lies within float64 bounds.
    outside = bound > given if side > 0 else bound < given
    return np.where(outside, np.nextafter(bound, dtype.type(-side * np.inf)), bound)
