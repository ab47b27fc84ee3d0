"""All strengths from one Krylov run.

The Golub–Kahan vectors of A and b do not depend on the damping. So one pair of products serves the
LSQR recurrences of Paige and Saunders for every strength, and no basis has to be stored.
"""

import contextlib
import math

import numpy as np

from .._problem.deadline import Deadline, OutOfTime
from .._problem.problem import Problem
from .._support import Array
from .choice import ABOVE_LARGEST, ITERATIVE_SPAN, Solutions, grid, has_passed_minimum

_LEAST_LIMIT, _STEPS_PER_UNKNOWN, _MOST_LIMIT = 1000, 20, 20_000
_STEPS_FOR_NORM = 8
# A probe's figure is settled if its error is below this share of the degrees of freedom left.
_TRACE_TOLERANCE = 1e-3


class _Bidiagonalisation:
    def __init__(self, problem: Problem, start: Array) -> None:
        self._problem, self._u = problem, start.astype(problem.dtype)
        self.v, self.alpha = np.zeros(problem.n, problem.dtype), 0.0
        self._image, self._back = np.empty_like(self._u), np.empty_like(self.v)
        self._turn()

    def _turn(self) -> None:
        self.beta = self._normalise(self._u)
        self._problem.matrix.kernel.adjoint(self._u, self._back)
        self.v *= -self.beta
        self.v += self._back
        self.alpha = self._normalise(self.v)

    def _normalise(self, vector: Array) -> float:
        if length := self._problem.norm(vector):
            vector /= length
        return float(length)

    def step(self) -> None:
        self._problem.matrix.kernel.residual(self.v, None, self._image)
        self._u *= -self.alpha
        self._u += self._image
        self._turn()


class _Recurrences:
    """LSQR's scalars for each strength."""

    def __init__(self, problem: Problem, start: Array, strengths: Array) -> None:
        self.basis = basis = _Bidiagonalisation(problem, start)
        self._strengths, count = strengths, len(strengths)
        self._rho_bar, self._phi_bar = np.full(count, basis.alpha), np.full(count, basis.beta)
        self._spent, self.fitted = np.zeros(count), np.zeros(count)  # `fitted` is bᴴAx
        self.gradient = np.full(count, basis.alpha * basis.beta)  # ‖Aᴴr − s²x‖

    @property
    def objective(self) -> Array:
        return np.sqrt(self._phi_bar**2 + self._spent)

    def step(self) -> tuple[Array, Array]:
        """The multiples in x += first·w and w = v − second·w."""
        self.basis.step()
        alpha, beta = self.basis.alpha, self.basis.beta
        damped = np.hypot(self._rho_bar, self._strengths)
        rho = np.hypot(damped, beta)
        over_damped, over_rho = (np.where(each > 0, 1 / each, 0) for each in (damped, rho))
        self._spent += (self._strengths * over_damped * self._phi_bar) ** 2
        kept = self._rho_bar * over_damped * self._phi_bar
        cosine, sine = damped * over_rho, beta * over_rho
        phi, self._phi_bar, self._rho_bar = cosine * kept, sine * kept, -cosine * alpha
        self.fitted += phi**2
        self.gradient = np.abs(alpha * sine * phi)
        return phi * over_rho, sine * alpha * over_rho


def largest_singular_value(problem: Problem, deadline: Deadline) -> float:
    """From below, and roughly."""
    basis = _Bidiagonalisation(problem, np.random.default_rng(0).standard_normal(problem.m))
    band = np.zeros((_STEPS_FOR_NORM + 1, _STEPS_FOR_NORM))
    for k in range(min(_STEPS_FOR_NORM, problem.m, problem.n)):
        deadline.check()
        band[k, k] = basis.alpha
        basis.step()
        band[k + 1, k] = basis.beta
    return float(np.linalg.norm(band, 2))


def krylov_path(
    data: Problem,
    b: Array,
    strengths: Array | None,
    probes: Array,
    observations: int,
    rtol: float,
    maxiter: int | None,
    deadline: Deadline,
) -> Solutions:
    """In the units of the problem's matrix. The default strengths end soon after the best one."""
    norm, is_default = largest_singular_value(data, deadline), strengths is None
    if strengths is None:
        strengths = grid(ABOVE_LARGEST * norm, ABOVE_LARGEST * norm / ITERATIVE_SPAN)
    if maxiter is None:
        maxiter = min(max(_LEAST_LIMIT, _STEPS_PER_UNKNOWN * min(data.m, data.n)), _MOST_LIMIT)
    run, traces = _Path(data, b, strengths, rtol, norm), _Traces(data, probes, strengths, norm)
    count, done, kept = 0, 0, slice(None)
    with contextlib.suppress(OutOfTime):
        while count < maxiter and done < len(strengths):
            deadline.check()
            run.step()
            traces.step(observations)
            count += 1
            before, done = done, int(np.cumprod(run.is_done & traces.is_done).sum())
            if is_default and done > before:
                figures = strengths[:done], run.residual_norms[:done], traces.values[:done]
                if has_passed_minimum(*figures, observations):
                    kept = slice(done)
                    break
    converged = run.is_done & traces.is_done
    x, unknowns = run.x[kept].T, traces.values[kept]
    return Solutions(strengths[kept], x, unknowns, converged[kept], "krylov", count)


class _Path:
    """x has a row for each strength, which stops moving once it has converged."""

    def __init__(self, data: Problem, b: Array, strengths: Array, rtol: float, norm: float) -> None:
        self._data, self._strengths, self._rtol, self._norm = data, strengths, rtol, norm
        self._scalars = scalars = _Recurrences(data, b, strengths)
        self._first_gradient = scalars.gradient[0]
        self.x = np.zeros((len(strengths), data.n), data.dtype)
        self._w = np.tile(scalars.basis.v, (len(strengths), 1))
        self.is_done, self.residual_norms = scalars.gradient == 0, scalars.objective

    def step(self) -> None:
        if self.is_done.all():
            return
        scalars, data, strengths = self._scalars, self._data, self._strengths
        (lengths, turns), v = scalars.step(), scalars.basis.v
        going = np.flatnonzero(~self.is_done)
        # The rows are taken in groups that stay in the cache.
        height = 1 + 2**15 // max(data.n, 1)
        for start in range(going[0], going[-1] + 1, height):
            rows = slice(start, min(start + height, going[-1] + 1))
            w, is_going = self._w[rows], ~self.is_done[rows]
            self.x[rows] += (lengths[rows] * is_going)[:, None].astype(w.real.dtype) * w
            w *= -(turns[rows] * is_going)[:, None].astype(w.real.dtype)
            w += v
        gradient, objective = scalars.gradient, scalars.objective
        is_rounding = gradient <= data.epsilon * self._norm * objective
        is_rounding |= objective <= data.epsilon * scalars.fitted**0.5
        is_small = gradient <= self._rtol * self._first_gradient
        for k in np.flatnonzero((is_small | is_rounding) & ~self.is_done):
            penalty = strengths[k] * data.norm(self.x[k])
            # The error of x is at most ‖gradient‖/s², and that of the objective ‖gradient‖/s.
            allowed = 100 * self._rtol * strengths[k] * min(penalty, objective[k])
            if is_rounding[k] or gradient[k] <= allowed:
                self.is_done[k] = True
                self.residual_norms[k] = math.sqrt(max(objective[k] ** 2 - penalty**2, 0))


class _Traces:
    """The effective number of unknowns, as the mean of zᴴAx over the fits x to random probes z."""

    def __init__(self, data: Problem, probes: Array, strengths: Array, norm: float) -> None:
        self._runs = [_Recurrences(data, z, strengths) for z in probes]
        self._strengths, self._rounding = strengths, data.epsilon * norm
        self.is_done, self.values = np.zeros(len(strengths), bool), np.zeros(len(strengths))

    def step(self, observations: int) -> None:
        if self.is_done.all():
            return
        for run in self._runs:
            run.step()
        values = np.mean([run.fitted for run in self._runs], axis=0)
        gradient = np.mean([run.gradient**2 for run in self._runs], axis=0)
        self.values = np.where(self.is_done, self.values, values)
        # What a probe has yet to fit is at most ‖gradient‖²/s².
        allowed = _TRACE_TOLERANCE * np.minimum(observations - values, values) * self._strengths**2
        self.is_done |= gradient <= np.maximum(allowed, self._rounding**2 * observations)
