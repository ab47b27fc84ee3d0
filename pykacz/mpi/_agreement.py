"""Checks that the ranks were given matching arguments, and settles those that may differ.

Ranks that disagreed would start different collectives and wait for each other for ever. So each
rank states its facts, such as its rtol, and all ranks compare the facts of all.

A slab is the rows of A that one rank holds. Rank k has the rows edges[k]:edges[k + 1].
"""

import copy
import dataclasses
import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._input.matrix import check_matrix, with_dtype
from .._input.request import Request, check_request, rows_of
from .._input.settings import Settings
from .._kernels.backends import version
from .._kernels.stored import Stored
from .._methods import Method, check_method
from .._support import Array
from ._ranks import Ranks

_version = functools.cache(version)


def require_same(facts_by_rank: Sequence[Mapping[str, Any]]) -> None:
    """Raise a ValueError if two ranks give different values for a fact. A rank may omit a fact.

    Every rank calls this with the same list, so either all raise or none does.
    """
    first: dict[str, tuple[int, Any]] = {}
    for rank, facts in enumerate(facts_by_rank):
        for name, value in facts.items():
            first_rank, expected = first.setdefault(name, (rank, value))
            if value != expected:
                raise ValueError(
                    f"{name} must be the same on all ranks, but it is {expected} on rank "
                    f"{first_rank} and {value} on rank {rank}"
                )


def check_distributed_method(method: Any) -> Method:
    """The method object to run, or an error if the method cannot run across ranks."""
    checked = check_method(method)
    return checked._across_processes(is_named=checked is not method)


def agree_on_system(
    ranks: Ranks, A: Any, b: Any, x0: Any, settings: Settings
) -> tuple[Stored, Any, Array]:
    """This rank's A in the dtype of the whole system, this rank's b, and the edges of the slabs."""
    stored = check_matrix(A, settings)
    m, n = stored.shape
    settings.check_columns(n)
    own = check_request(stored.shape, stored.data.dtype, b, x0=x0)
    columns = () if own.is_vector else (own.count,)
    is_named = settings.M is None or isinstance(settings.M, str)
    facts = {
        # These three decide which collectives a rank starts.
        "pykacz's version": _version(),
        "backend": settings.backend.NAME,
        "M": repr(settings.M) if is_named else "a matrix or an operator",
        "the number of columns of A": n,
        "the shape of b": "(m,)" if own.is_vector else f"(m, {own.count})",
    }
    all_facts, heights, dtypes = zip(*ranks.gather((facts, m, own.dtype)), strict=True)
    require_same(all_facts)
    # The dtype of an empty slab is ignored. Otherwise np.empty((0, n)), which is float64, would
    # make the other ranks copy a float32 matrix.
    filled = [dtype for dtype, height in zip(dtypes, heights, strict=True) if height]
    dtype = functools.reduce(np.promote_types, filled or dtypes)
    if not m:
        stored, b = (
            Stored(np.empty((0, n), dtype), None, None, (0, n)),
            np.empty((0, *columns), dtype),
        )
    return with_dtype(stored, dtype, settings), b, np.cumsum([0, *heights])


def with_own_weights(method: Method, edges: Array, rank: int) -> Method:
    """The method with its `weights` cut to this rank's rows, if they were given for all rows."""
    start, stop, weights = edges[rank], edges[rank + 1], method._update().weights
    if not isinstance(weights, tuple) or len(weights) == stop - start:
        return method
    if len(weights) != edges[-1]:
        raise ValueError(
            f"weights has {len(weights)} entries, but A has {stop - start} rows on this rank and "
            f"{edges[-1]} in all"
        )
    method = copy.copy(method)
    method._set("weights", weights[start:stop])
    return method


def agree_on_request(ranks: Ranks, method: Method, damp: float, request: Request) -> Request:
    """The request with which this rank stays in step with the others.

    The arguments that steer the iteration must be equal on all ranks. A callback, a history or a
    time limit may come from any rank, and then applies to all.
    """
    stop = "error" if request.stop_on_error else "noise" if request.stop_on_noise else "residual"
    facts = {
        "method": _describe(method),
        "damp": damp,
        "rtol": request.rtol,
        "atol": request.atol,
        "maxiter": request.maxiter,
        "stop": repr(stop),
        "the dtype that x0 calls for": request.dtype.name,
        "x0": fingerprint(_for_each_column(request.x0, request)),
        "x_true": fingerprint(_for_each_column(request.x_true, request)),
    }
    callback = request.callback
    if callback is not None or request.history:
        facts["report_every"] = request.report_every
    wishes = (facts, callback is not None, request.history, request.max_time, request.progress)
    all_facts, callbacks, histories, time_limits, bars = zip(*ranks.gather(wishes), strict=True)
    require_same(all_facts)
    if callback is not None:
        callback = functools.partial(ranks.interrupts.call, callback)
    elif any(callbacks):
        callback = _keep_in_step
    return dataclasses.replace(
        request,
        callback=callback,
        history=True in histories or ("error" if any(histories) else False),
        max_time=min(time_limits),
        report_every=max(each.get("report_every", 1) for each in all_facts),
        progress=request.progress and bars.index(True) == ranks.rank,
    )


def _for_each_column(array: Array | None, request: Request) -> list[Any]:
    return [] if array is None else [rows_of(array, k) for k in range(request.count)]


def _keep_in_step(x: Array) -> None:
    """The callback for a rank that has none, so that the rank pauses where the others do."""


def _describe(method: Any) -> str:
    """The method and its parameters as text, without the weights, which differ between ranks."""
    parameters = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    shown = (
        f"{name}={'<one for each row>' if isinstance(value, tuple) else repr(value)}"
        for name, value in parameters.items()
    )
    return f"{type(method).__name__}({', '.join(shown)})"


def fingerprint(vectors: list[Any]) -> str:
    """A short text with a checksum of the arrays, to compare them without sending them."""
    if not vectors or vectors[0] is None:
        return "None"
    digest = hashlib.sha256()
    for vector in vectors:
        digest.update(vector)
    return f"an array with checksum {digest.hexdigest()[:16]}"
