"""The route that gets all strengths from one Krylov run.

LSQR (Paige and Saunders) builds x from the Golub–Kahan vectors of A and b, and those vectors do not
depend on the damping. So one product with A and one with Aᴴ give an iteration for every strength,
and no basis has to be stored. Each random vector of `choice.probes` has a run of its own, which
estimates the effective unknowns.
"""

import contextlib
import math

import numpy as np

from .._problem.deadline import Deadline, OutOfTime
from .._problem.problem import Problem
from .._support import Array
from .choice import ABOVE_LARGEST, ITERATIVE_SPAN, Solutions, grid, has_passed_minimum

# No benchmark runs this route. tests/judging/test_damping_path.py covers its results.

# The default `maxiter` is this many times min(m, n), within the two limits below. A lower one would
# leave more weak strengths unconverged, and a higher one would spend longer on them.
_DEFAULT_MAXITER_PER_UNKNOWN = 20
_LEAST_DEFAULT_MAXITER = 1000
_MOST_DEFAULT_MAXITER = 20_000
# The Golub–Kahan steps that estimate ‖A‖. More would cost products, and fewer would give a lower
# estimate, so that the default strengths would start too weak.
_STEPS_FOR_NORM = 8
# An estimate of the effective unknowns has converged once its remaining error is below this
# fraction of itself, and of the degrees of freedom left. A smaller fraction costs iterations, and a
# larger one blurs the scores.
_TRACE_TOLERANCE = 1e-3
# The solutions are updated in groups of about this many entries, which stay in the processor's
# cache. Smaller groups would take more calls of NumPy.
_ENTRIES_IN_A_GROUP = 2**15


class _Bidiagonalisation:
    """The Golub–Kahan process: βu ← Av − αu, and then αv ← Aᴴu − βv, with unit u and v."""

    def __init__(self, problem: Problem, start: Array) -> None:
        self._problem, self._u = problem, start.astype(problem.dtype)
        self.v, self.alpha = np.zeros(problem.n, problem.dtype), 0.0
        self._image, self._back = np.empty_like(self._u), np.empty_like(self.v)
        self._turn()

    def _turn(self) -> None:
        """Normalise the new u, and compute the next v from it."""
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
    """LSQR's scalar recurrences for the right-hand side `start`, with an entry for each
    strength.
    """

    def __init__(self, problem: Problem, start: Array, strengths: Array) -> None:
        self.basis = basis = _Bidiagonalisation(problem, start)
        self._strengths, count = strengths, len(strengths)
        self._rho_bar, self._phi_bar = np.full(count, basis.alpha), np.full(count, basis.beta)
        self._psi2 = np.zeros(count)  # the sum of LSQR's ψ², the damping's part of the objective²
        self.fitted = np.zeros(count)  # bᴴAx
        self.gradient = np.full(count, basis.alpha * basis.beta)  # ‖Aᴴr − s²x‖

    @property
    def objective(self) -> Array:
        """√(‖b − Ax‖² + s²‖x‖²) for each strength s."""
        return np.sqrt(self._phi_bar**2 + self._psi2)

    def step(self) -> tuple[Array, Array]:
        """Take one iteration. Returns the factors in x += first·w and w ← v − second·w."""
        self.basis.step()
        alpha, beta = self.basis.alpha, self.basis.beta
        damped = np.hypot(self._rho_bar, self._strengths)
        rho = np.hypot(damped, beta)
        over_damped, over_rho = (np.where(each > 0, 1 / each, 0) for each in (damped, rho))
        self._psi2 += (self._strengths * over_damped * self._phi_bar) ** 2
        kept = self._rho_bar * over_damped * self._phi_bar
        cosine, sine = damped * over_rho, beta * over_rho
        phi, self._phi_bar, self._rho_bar = cosine * kept, sine * kept, -cosine * alpha
        self.fitted += phi**2
        self.gradient = np.abs(alpha * sine * phi)
        return phi * over_rho, sine * alpha * over_rho


def largest_singular_value(problem: Problem, deadline: Deadline) -> float:
    """A rough lower bound for ‖A‖₂, from a few Golub–Kahan steps."""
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
    """The solutions for falling strengths, in the units of the problem's own, scaled matrix.

    Stronger damping converges sooner. With the default strengths, the run ends as soon as the
    converged ones reach well below the best, and the rest are left out.
    """
    norm, is_default = largest_singular_value(data, deadline), strengths is None
    if strengths is None:
        strengths = grid(ABOVE_LARGEST * norm, ABOVE_LARGEST * norm / ITERATIVE_SPAN)
    if maxiter is None:
        maxiter = min(
            max(_LEAST_DEFAULT_MAXITER, _DEFAULT_MAXITER_PER_UNKNOWN * min(data.m, data.n)),
            _MOST_DEFAULT_MAXITER,
        )
    run, traces = _Path(data, b, strengths, rtol, norm), _Traces(data, probes, strengths, norm)
    count, done, kept = 0, 0, slice(None)
    with contextlib.suppress(OutOfTime):
        while count < maxiter and done < len(strengths):
            deadline.check()
            run.step()
            traces.step(observations)
            count += 1
            # `done` counts the leading strengths that have all converged.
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
    """LSQR's vectors for b: x and the direction w, with a row for each strength.

    A row stops changing once it has converged.
    """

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
        height = 1 + _ENTRIES_IN_A_GROUP // max(data.n, 1)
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
    """The effective unknowns of each strength, as the mean of zᴴAx over the fits x to probes z.

    LSQR's scalars give zᴴAx, so those fits are never formed.
    """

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
        # The remaining error of zᴴAx is at most ‖gradient‖²/s².
        allowed = _TRACE_TOLERANCE * np.minimum(observations - values, values) * self._strengths**2
        self.is_done |= gradient <= np.maximum(allowed, self._rounding**2 * observations)
