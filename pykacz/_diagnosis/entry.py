"""From a model and its solution to a `Diagnosis`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._findings import Diagnosis
from .._input.matrix import check_matrix
from .._input.objective import check_objective, scalar_part
from .._input.request import check_request
from .._input.settings import Settings
from .._model.model import Model
from .._problem.deadline import Deadline
from .._problem.factors.costs import rounding_cutoff_for_rows
from .._problem.problem import Problem
from .._support import Array
from .._support.tables import label
from . import dense
from .analysis import Analysis, Spread
from .large import LargeAnalysis

_EXPECTED = "True, False, or the indices of entries of x"


def check_entries(which: Any, n: int, names: Sequence[Any] | None = None) -> Array | None:
    """The indices that the argument `diagnose` asks for, or None if it asks for no diagnosis.

    It may also be a mask, or the names of a frame's columns. A whole number is always a position.
    """
    if which is None or isinstance(which, bool | np.bool_):
        return np.arange(n) if which else None
    if isinstance(which, slice):
        return np.arange(n)[which]
    try:
        given = np.atleast_1d(np.asarray(which))
    except ValueError:
        raise TypeError(f"diagnose must be {_EXPECTED}") from None
    if given.dtype.kind in "OUT" and names is not None and given.ndim == 1:
        items = [which] if isinstance(which, str) else which
        given = np.array([_position(item, names) for item in items], np.intp)
    if given.dtype == bool and given.shape == (n,):
        return np.flatnonzero(given)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise TypeError(
            f"diagnose must be {_EXPECTED}, not an array of {given.dtype} with shape {given.shape}"
        )
    if len(outside := given[(given < -n) | (given >= n)]):
        raise ValueError(f"diagnose asks for entry {outside[0]}, but x has {n} entries")
    return given.astype(np.intp) % max(n, 1)


def _position(item: Any, names: Sequence[Any]) -> int:
    """The index of the entry of x that a number or a column's name stands for."""
    if isinstance(item, int | np.integer):
        return int(item)
    if (count := list(names).count(item)) != 1:
        raise ValueError(f"diagnose asks for '{label(item)}', but {count} columns have that name")
    return list(names).index(item)


def diagnose(
    model: Model,
    x: Array,
    at_bound: Array,
    noise_of: Callable[[Array], Array],
    indices: Array,
    deadline: Deadline,
    names: Sequence[Any] | None = None,
    observations: int | None = None,
    problem: Problem | None = None,
) -> Diagnosis:
    """The diagnosis of the solution x, with standard errors for its entries `indices`.

    `at_bound` masks the entries of x that lie on a bound. `noise_of` takes the degrees of freedom
    of each right-hand side, and returns the standard deviation of its noise. `problem` is the one
    that was solved, whose factor may serve again. Raises `OutOfTime` if the deadline passes.
    """
    rows, n = model.observations() if observations is None else observations, len(x)
    analysis = _analysis(model, problem, rows, deadline)
    held = at_bound if x.ndim == 2 else at_bound[:, None]
    deviations, unknowns = np.full((len(indices), held.shape[1]), np.nan), np.zeros(held.shape[1])
    spreads: dict[bytes, Spread] = {}  # one for each distinct set of entries on their bounds
    for k, is_held in enumerate(held.T):
        has_error = ~(is_held | analysis.unidentified)[indices]
        if (key := is_held.tobytes()) not in spreads:
            spreads[key] = analysis.spread(~is_held, indices[has_error])
        deviations[has_error, k], unknowns[k], _ = spreads[key]
    freedom = np.maximum(rows - unknowns, 0.0)
    noise = np.where(freedom > 1e-9 * n, noise_of(np.maximum(freedom, 1e-300)), np.nan)
    estimated = [*analysis.estimated, *(name for s in spreads.values() for name in s.estimated)]
    errors = deviations * noise
    return Diagnosis(
        rank=analysis.rank,
        condition=analysis.condition,
        unidentified=analysis.unidentified,
        standard_errors=errors if x.ndim == 2 else errors[:, 0],
        indices=indices,
        values=x[indices],
        at_bound=at_bound,
        noise=noise if x.ndim == 2 else float(noise[0]),
        degrees_of_freedom=freedom if x.ndim == 2 else float(freedom[0]),
        estimated=tuple(dict.fromkeys(estimated)),
        names=None if names is None else tuple(names),
    )


def _analysis(model: Model, problem: Problem | None, rows: int, deadline: Deadline) -> Analysis:
    """The exact analysis if it is affordable, and otherwise the one for large matrices."""
    is_reusable = problem is not None and not model.is_damped
    data = problem.checked() if problem and is_reusable else model.undamped().pose()
    if data.inexact_adjoint:
        raise ValueError(f"diagnose needs an exact adjoint. {data.inexact_adjoint}")
    model = model.with_damping_as_rows()
    whole = model.pose() if model.is_damped else data
    cutoff = rounding_cutoff_for_rows(data, rows)  # only the observed rows count
    if not dense.suits(whole) and data.m and data.n:
        return LargeAnalysis(data, whole, cutoff, deadline)
    return dense.DenseAnalysis(data, model.pose_penalty(), cutoff, deadline)


def on_bounds(x: Array, lower: Array | None, upper: Array | None) -> Array:
    """A mask of the entries of x that lie on a bound.

    The bounds have a row for each right-hand side, or one row for all, as in a `Request`.
    """
    if lower is None or upper is None:
        return np.zeros(x.shape, bool)
    return ((lower >= x.T) | (upper <= x.T)).T.reshape(x.shape)


def diagnose_reduced(
    R: Array,
    c: Array,
    x: Array,
    *,
    observations: int,
    residual_norm: Any,
    which: Any,
    damp: Any,
    bounds: Any,
    names: Sequence[Any] | None = None,
    backend: str = "auto",
    max_memory: float | None = None,
    deadline: Deadline | None = None,
) -> Diagnosis:
    """The diagnosis of a fit whose rows have been reduced to a triangle, as in a `Stream`.

    R is the triangle of a QR factorisation of the weighted A, and c is Qᴴ times the weighted b.
    `observations` counts the rows with a nonzero weight, and `residual_norm` is the weighted ‖b −
    Ax‖ over all of them. `which`, `damp` and `bounds` are the caller's own `diagnose`, `damp` and
    `bounds`. If R is complex and x is real, the caller is taken to have asked for a real x. Raises
    `OutOfTime` if the deadline passes.
    """
    with np.errstate(all="ignore"):
        settings = Settings(scalar_part(damp), backend, None, max_memory)
        A = check_matrix(R, settings)
        is_real = A.dtype.kind == "c" and x.dtype.kind != "c"
        objective = check_objective(A.shape, damp, None, is_real, settings)
        request = check_request(A.shape, objective.dtype_with(A.dtype), c, is_real, bounds=bounds)
        if (indices := check_entries(which, len(x), names)) is None:
            raise ValueError("diagnose asks for no diagnosis")
        return diagnose(
            Model(A, objective, settings, request.dtype),
            x,
            on_bounds(x, request.lower, request.upper),
            lambda freedom: residual_norm / np.sqrt(freedom),
            indices,
            deadline or Deadline(),
            names,
            observations * (1 + is_real),
        )


def side_by_side(parts: Sequence[Diagnosis]) -> Diagnosis:
    """One diagnosis from those of right-hand sides that each have their own weights."""
    shared = "indices", "estimated", "names"
    stacked: dict[str, Any] = {
        field.name: np.stack([getattr(part, field.name) for part in parts], axis=-1)
        for field in dataclasses.fields(Diagnosis)
        if field.name not in shared
    }
    estimated = dict.fromkeys(name for part in parts for name in part.estimated)
    return dataclasses.replace(parts[0], **stacked, estimated=tuple(estimated))
