"""The route that takes one solve for each strength.

It is for a large A with a penalty, for which the Krylov vectors would depend on the strength. Each
strength also fits the random vectors of `choice.probes`, to estimate its effective unknowns.
"""

import dataclasses
import time
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._driver.loop import drive_quietly
from .._input.operators import Operator
from .._input.request import Request
from .._kernels.stored import Stored
from .._methods import Auto
from .._model.model import Model
from .._model.products import residual, safe_norms
from .._problem.deadline import Deadline
from .._result import Result, Status
from .._support import Array
from .choice import Solutions, has_passed_minimum

# The tolerance for the fits to the random vectors. It can be loose, since the error of the
# estimated trace goes as the square of a fit's error. A tighter one costs iterations, and a looser
# one blurs the scores. tests/judging/test_damping_path.py covers it.
_PROBE_RTOL = 1e-4


def with_strength(model: Model, strength: float) -> Model:
    """The model with its damping multiplied by `strength`."""
    L = model.objective.penalty
    if L is None or not strength:
        return model.with_damping(strength * model.settings.damp, None)
    if isinstance(L, np.ndarray):
        return model.with_damping(0.0, strength * L)
    if isinstance(L, Stored):
        return model.with_damping(0.0, L._replace(data=strength * L.data))

    def scaled(is_adjoint: bool) -> Any:
        return lambda vector: strength * L.first_product(vector.ravel(), is_adjoint)

    source = LinearOperator(L.shape, scaled(False), scaled(True), dtype=L.dtype)
    return model.with_damping(0.0, Operator(L.name, source))


def solve_from(model: Model, request: Request, x0: Array | None, deadline: Deadline) -> Result:
    """The default solver's result from x0, within the time that is left, and without a warning."""
    now = time.perf_counter()
    start = None if x0 is None else np.ascontiguousarray(x0[None])
    request = dataclasses.replace(request, x0=start, max_time=max(deadline.moment - now, 0))
    return drive_quietly(Auto(), model.pose(trust_sample=True), request, now)[0]


def path_by_solves(
    model: Model,
    request: Request,
    strengths: Array,
    is_default: bool,
    probes: Array,
    deadline: Deadline,
) -> Solutions:
    """The solutions for falling strengths, in the caller's units.

    Each solve starts from the x of the strength before. If the strengths are the default ones, the
    path ends soon after the best.
    """
    plain, weights, count = model.undamped().pose(), model.objective.row_weights, len(strengths)
    roots = np.ones(model.A.shape[0]) if weights is None else np.sqrt(weights)
    # A probe stands for noise in the weighted b. The solver will apply the weights, so they are
    # divided out here.
    noise = np.divide(probes, roots, out=np.zeros_like(probes), where=roots > 0)
    x, fits = np.zeros((plain.n, count), plain.dtype), None
    unknowns, norms, converged, iterations = (
        np.zeros(count),
        np.zeros(count),
        np.zeros(count, bool),
        0,
    )
    for k, strength in enumerate(strengths.tolist()):
        problem, now = with_strength(model, strength).pose(), time.perf_counter()
        limited = dataclasses.replace(request, max_time=max(deadline.moment - now, 0))
        start = np.ascontiguousarray(x[None, :, k - 1]) if k and strength else None
        result, _ = drive_quietly(Auto(), problem, dataclasses.replace(limited, x0=start), now)
        probing = dataclasses.replace(
            limited, b=noise, x0=fits, count=len(noise), is_vector=False, rtol=_PROBE_RTOL
        )
        probed, _ = drive_quietly(Auto(), problem, probing, now)
        x[:, k], fits = result.x, np.ascontiguousarray(probed.x.T)
        left = np.array([residual(plain, *pair) for pair in zip(fits, noise, strict=True)]) * roots
        unknowns[k] = np.sum((probes.conj() * (probes - left)).real) / len(probes)
        norms[k] = safe_norms(residual(plain, result.x, request.b[0]) * roots)
        converged[k] = result.converged and probed.status not in (Status.MAX_TIME, Status.MAX_ITER)
        iterations += result.iterations
        if Status.MAX_TIME in (result.status, probed.status):
            break
        figures = strengths[: k + 1], norms[: k + 1], unknowns[: k + 1]
        if is_default and has_passed_minimum(*figures, model.observations()):
            count = k + 1
            break
    kept = slice(count)
    return Solutions(
        strengths[kept], x[:, kept], unknowns[kept], converged[kept], "solves", iterations
    )
