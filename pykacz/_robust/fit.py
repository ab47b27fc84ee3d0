"""Minimises a robust loss for each right-hand side in turn, and collects the result."""

import dataclasses
import time
from typing import Any

import numpy as np

from .._input.request import Request
from .._input.scalars import choice
from .._methods import Method
from .._model.columns import Collector, end_unfinished, one_column
from .._model.model import Model
from .._model.products import residual, safe_norms
from .._problem.deadline import Deadline
from .._result import Result, Status
from .._support import Array
from .run import RobustRun
from .system import RobustSystem


def check_loss(loss: Any, method: Method, request: Request) -> None:
    """Raise an error if the loss is unknown, or does not suit the method or the request."""
    choice("loss", loss, "squares", "huber", "absolute")
    if not method._needs_only_products:
        raise ValueError(f"method {method._name!r} does not support loss={loss!r}: use 'auto'")
    if request.stop_on_error or request.stop_on_noise:
        raise ValueError(f"loss={loss!r} ends at its own minimum, so stop must be 'residual'")


def fit_robustly(
    loss: str, model: Model, method: Method, weights: Array | None, request: Request, began: float
) -> tuple[Result, bool]:
    """Return the result, and whether it deserves a warning.

    `weights` has a row for each right-hand side. The fit works in double precision.
    """
    model, deadline = model.in_double(), Deadline(began + request.max_time)
    plain = model.undamped().with_weights(None).pose()
    if plain.inexact_adjoint:
        raise ValueError(f"loss={loss!r} needs an exact adjoint. {plain.inexact_adjoint}")
    penalty, is_unwanted = model.pose_penalty(), False
    discounts = np.ones(request.b.shape)
    with Collector(model, method, request, began) as collector:
        for k in range(request.count):
            if collector.is_stopped or (k and time.perf_counter() >= deadline.moment):
                break
            own_model = model if weights is None else model.with_weights(weights[k])
            own_request = _in_double(one_column(request, k), model.dtype)
            counts = slice(None) if weights is None else weights[k] > 0

            def norm_of(x: Array, b: Array = own_request.b[0], counts: Any = counts) -> float:
                return float(safe_norms(residual(plain, x, b)[counts]))

            system = RobustSystem(own_model, method, own_request, plain, penalty, deadline)
            run = RobustRun(loss, system, request, collector, k, norm_of)
            status = run.finish()
            discounts[k] = 0
            discounts[k, system.rows] = run.discounts()
            collector.store(np.array([k]), status, run.plan(), run.message(status))
            is_counted_out = request.fixed_count and status in (Status.MAX_ITER, Status.STALLED)
            is_unwanted |= not (is_counted_out or status in (Status.CONVERGED, Status.STOPPED))
        is_unwanted |= end_unfinished(
            collector, plain, request, None if weights is None else weights > 0
        )
        return collector.result(time.perf_counter() - began, discounts), is_unwanted


def _in_double(request: Request, dtype: np.dtype) -> Request:
    lower, upper = (None if v is None else v.astype(float) for v in (request.lower, request.upper))
    b = request.b.astype(dtype, copy=False)
    return dataclasses.replace(request, b=b, lower=lower, upper=upper, x_true=None, dtype=dtype)
