"""Checks `row_weights`, `damp` and `real`, which define the objective.

With row weights ω and a penalty matrix L from `damp`, the objective is Σ ωᵢ|bᵢ − aᵢx|² + ‖Lx‖².
"""

import numbers
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.stored import Stored
from .._support import Array
from .._support.scaling import first_not_finite
from .arrays import as_numbers, not_finite, require_finite
from .matrix import check_matrix_or_operator
from .operators import Operator
from .scalars import flag
from .settings import Settings
from .sparse_formats import densified


class Objective(NamedTuple):
    """How the objective differs from ‖b − Ax‖².

    A damp that is one number is not here but in `Settings`, since the kernels apply it themselves.
    """

    row_weights: Array | None = None
    penalty: Array | Stored | Operator | None = None  # an array is the diagonal of L
    is_real: bool = False  # x must be real, even if A or b is complex

    def dtype_with(self, dtype: np.dtype) -> np.dtype:
        """The type of the system, given that of A: a complex L makes it complex.

        The precision of L is ignored, since otherwise a float64 L would force a copy of a float32
        A.
        """
        is_complex = self.penalty is not None and self.penalty.dtype.kind == "c"
        return np.promote_types(dtype, np.complex64) if is_complex else dtype


PLAIN = Objective()


def scalar_part(damp: Any) -> Any:
    """The damp for `Settings`: the caller's if it is one number, and otherwise 0."""
    return damp if _is_scalar(damp) else 0.0


def _is_scalar(damp: Any) -> bool:
    if type(damp) is float or isinstance(damp, numbers.Number | str):
        return True
    return not (isinstance(damp, list | tuple) or hasattr(damp, "matvec") or np.ndim(damp))


def check_objective(
    shape: tuple[int, int], damp: Any, row_weights: Any, real: Any, settings: Settings
) -> Objective:
    """The checked `Objective` for an A of this shape.

    A vector damp whose entries are all equal is no penalty: its value is written to
    `settings.damp`.
    """
    if row_weights is None and real is False and _is_scalar(damp):
        return PLAIN
    if row_weights is not None:
        row_weights = _nonnegative("row_weights", row_weights, shape[0], "row")
    penalty = None if _is_scalar(damp) else check_penalty(damp, shape[1], settings)
    if isinstance(penalty, np.ndarray) and (penalty == penalty[:1]).all():
        settings.damp, penalty = float(penalty.max(initial=0)), None
    return Objective(row_weights, penalty, flag("real", real))


def split_weights(m: int, row_weights: Any) -> tuple[Any, Array | None]:
    """Tell common row weights from weights for each right-hand side.

    Weights of shape (m, k) are checked, and returned as (None, weights). Any others are returned as
    (weights, None), and left for `check_objective` to check.
    """
    if sparse.issparse(row_weights):
        row_weights = densified("row_weights", row_weights)
    values = as_numbers("row_weights", row_weights)
    if values.ndim != 2 or len(values) != m:
        return values, None
    return None, nonnegative_values("row_weights", values)


def check_penalty(
    damp: Any, n: int, settings: Settings, name: str = "damp"
) -> Array | Stored | Operator:
    """The checked L: a vector for its diagonal, a stored matrix, or an operator."""
    if isinstance(damp, list | tuple):
        damp = as_numbers(name, damp)
    if len(getattr(damp, "shape", ())) == 1:
        return _nonnegative(name, damp, n, "column")
    penalty = check_matrix_or_operator(damp, settings, name)
    if penalty.shape[1] != n:
        raise ValueError(
            f"{name} must have {n} columns, as A has, but its shape is {penalty.shape}"
        )
    if isinstance(penalty, Stored) and (entry := first_not_finite(penalty.data)) >= 0:
        raise not_finite(name, penalty.position(entry), penalty.data.flat[entry])
    return penalty


def _nonnegative(name: str, value: Any, length: int, part: str) -> Array:
    """A new float64 vector, checked to have a number ≥ 0 for each `part` (row or column) of A."""
    if sparse.issparse(value) and value.ndim == 1:
        value = densified(name, value)
    values = as_numbers(name, value)
    if values.shape != (length,):
        raise ValueError(
            f"{name} must have shape ({length},), one number for each {part} of A, but its shape "
            f"is {values.shape}"
        )
    return nonnegative_values(name, values)


def nonnegative_values(name: str, values: Array) -> Array:
    """A float64 copy of the values, checked to be real, finite and not negative."""
    if values.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {values.dtype}")
    values = values.astype(float)
    require_finite(name, values)
    if values.min(initial=0) < 0:
        place = np.unravel_index(np.argmax(values < 0), values.shape)
        where = ", ".join(map(str, place))
        raise ValueError(f"{name} must not be negative, but {name}[{where}] is {values[place]}")
    return values
