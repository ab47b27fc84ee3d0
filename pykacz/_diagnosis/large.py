"""The diagnosis of a large matrix, from solves with its Gram matrix G = AᴴA on unit columns.

- The rank comes from a factor of G, if one is affordable. Otherwise it is estimated.
- For a random z, z − G⁺Gz is a null vector. Its nonzero entries are the unidentified ones.
- The condition number is estimated by the Lanczos method and by inverse iteration.
- An exact standard error takes one solve. If too many are wanted, all are estimated together from
  the scatter of the fits to random noise.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._model.products import safe_norms
from .._problem.deadline import Deadline
from .._problem.factors.row_side import RowSide
from .._problem.problem import Problem
from .._support import Array
from .analysis import Spread
from .normal import NormalEquations

# tests/judging/test_diagnosis.py covers these constants. No benchmark runs a diagnosis.

# The random null vectors that show the unidentified entries. Each costs a solve or two, and with
# fewer an entry is more easily missed by chance. If no factor has given the rank, their squared
# lengths must estimate it too, which takes more of them.
_NULL_PROBES = 3
_NULL_PROBES_WITHOUT_RANK = 12
# An entry of those null vectors counts as nonzero if it is more than this many times its error. A
# smaller margin would flag sound entries, and a larger one would miss entries that take a small
# part in a dependence. The threshold is kept between the two limits.
_ROUNDING_MARGIN = 30
_LEAST_NULL_COMPONENT = 1e-8
_MOST_NULL_COMPONENT = 1e-3
# The Lanczos steps for the largest singular value, each of which is two passes, and the inverse
# iterations for the smallest, each of which is a solve. Fewer would underestimate the condition
# number by more.
_STEPS_FOR_LARGEST = 16
_STEPS_FOR_SMALLEST = 6
# The standard errors are exact if their solves take at most this many estimated seconds. A larger
# limit would wait longer for exact figures, and a smaller one would give estimates more often.
_MOST_EXACT_SECONDS = 10.0
# Otherwise they come from fits to this many draws of noise, which gives each to about 5%. Each draw
# costs a solve, and the error falls as the square root of their number.
_DRAWS_FOR_ERRORS = 200
# The draws that estimate the effective number of unknowns, with the same trade-off.
_DRAWS_FOR_TRACE = 16
# Up to this condition number, a factor of G gives the standard errors six digits by itself. Beyond
# it they take conjugate gradients, which are slower but keep more digits.
_MOST_CONDITION_FOR_FACTOR_ALONE = 1e5


class LargeAnalysis:
    """An `Analysis` by solves. `whole` is `data` with the rows of the penalty below it, if any."""

    def __init__(self, data: Problem, whole: Problem, cutoff: float, deadline: Deadline) -> None:
        self._data, self._whole, self._cutoff, self._deadline = data, whole, cutoff, deadline
        self._normal = normal = NormalEquations(data, np.ones(data.n, bool), cutoff, deadline)
        rank = normal.factor.rank if normal.factor else None
        self.estimated: tuple[str, ...] = ("condition",)
        self.condition = _condition(normal)
        self.unidentified, self.rank = np.zeros(data.n, bool), data.n
        if rank != data.n:
            nullity = self._probe_null_space(
                _NULL_PROBES_WITHOUT_RANK if rank is None else _NULL_PROBES
            )
            self.rank = min(data.n - nullity, data.m) if rank is None else rank
        if rank is None:
            self.estimated = "rank", "condition", "unidentified"

    def _probe_null_space(self, count: int) -> int:
        """Marks the unidentified entries, and estimates the dimension of the null space."""
        normal, squares = self._normal, np.zeros(self._data.n)
        for part in _signs(normal.n, count, normal):
            part = part - normal.solve(normal.adjoint_times(normal.times(part)), 1e-12)
            if normal.factor:  # once more, for the rounding errors of the Gram matrix
                part -= normal.solve(normal.adjoint_times(normal.times(part)), 1e-3)
            squares += safe_norms(part.T) ** 2 / count
        error = normal.epsilon * self.condition
        if not normal.factor:
            error = max(1e-12, 10 * normal.epsilon) * self.condition**2
        least = min(max(_ROUNDING_MARGIN * error, _LEAST_NULL_COMPONENT), _MOST_NULL_COMPONENT)
        self.unidentified = squares > least**2
        return max(round(squares[self.unidentified].sum()), int(self.unidentified.any()))

    def spread(self, free: Array, wanted: Array) -> Spread:
        normal, whole, rows = self._normal, self._whole, self._data.m
        is_damped = whole is not self._data
        unknowns: float | None = self.rank
        estimated = ("degrees_of_freedom",) * ("rank" in self.estimated)
        if is_damped or not free.all():
            normal = NormalEquations(whole, free, self._cutoff, self._deadline)
            unknowns = normal.factor.rank if normal.factor and not is_damped else None
            estimated = ()
        if unknowns is None:
            unknowns = _by_drawing(normal, rows, _DRAWS_FOR_TRACE)[1]
            estimated = ("degrees_of_freedom",)
        if estimated:
            estimated += "noise", "standard_errors"
        places, factor = (np.cumsum(free) - 1)[wanted], normal.factor
        needs_no_passes = not (is_damped or isinstance(factor, RowSide))
        if not (factor and factor.is_exact and needs_no_passes):
            factor = None
        factor = factor if self.condition < _MOST_CONDITION_FOR_FACTOR_ALONE else None
        # A factor solves for a block of vectors several times as fast as for each one alone.
        seconds = len(places) * (factor.apply_seconds / 8 if factor else normal.solve_seconds)
        if seconds > _MOST_EXACT_SECONDS and len(places) > _DRAWS_FOR_ERRORS:
            deviations = _by_drawing(normal, rows, _DRAWS_FOR_ERRORS)[0][places]
            estimated = estimated or ("standard_errors",)
        else:
            deviations = np.empty(len(places))
            for start in range(0, len(places), normal.width):
                self._deadline.check()
                part = slice(start, start + normal.width)
                units = np.zeros((normal.n, len(places[part])), normal.dtype)
                units[places[part], np.arange(units.shape[1])] = 1
                if factor:
                    deviations[part] = factor.excess(units, False)[0]
                else:
                    deviations[part] = safe_norms(normal.times(normal.solve(units, 1e-7))[:rows])
        in_caller_units = np.ldexp(deviations * normal.matrix.scales[places], -whole.exponent)
        return Spread(in_caller_units, unknowns, estimated)


def _signs(length: int, count: int, normal: NormalEquations) -> Iterator[Array]:
    """`count` random vectors with entries near ±1, as the columns of blocks.

    They are the same in every call. The entries are not exactly ±1, so that no sum of a few of them
    is exactly 0.
    """
    rng = np.random.default_rng(0)
    for start in range(0, count, normal.width):
        draws = rng.uniform(-0.2, 0.2, (min(normal.width, count - start), length)).T
        yield (np.sign(draws) * 0.8985 + draws).astype(normal.dtype)  # their variance is 1


def _by_drawing(normal: NormalEquations, rows: int, count: int) -> tuple[Array, float]:
    """Fit `count` vectors of pure noise, which is zero beyond the first `rows` entries.

    Returns the standard deviation of each unknown over the fits, and the effective number of
    unknowns.
    """
    squares, trace = np.zeros(normal.n), 0.0
    for noise in _signs(normal.matrix.m, count, normal):
        noise[rows:] = 0
        gradients = normal.adjoint_times(noise)
        fits = normal.solve(gradients, 1e-6)
        squares += safe_norms(fits.T) ** 2
        trace += float(np.einsum("ij,ij", gradients.conj(), fits).real)
    return np.sqrt(squares / count), trace / count


def _condition(normal: NormalEquations) -> float:
    """An estimate of the largest singular value over the smallest nonzero one."""
    start = normal.adjoint_times(next(_signs(normal.matrix.m, 1, normal)))
    if not start.any():
        return math.inf

    def gram_times(vector: Array) -> Array:
        return normal.adjoint_times(normal.times(vector))

    largest = _largest_eigenvalue(gram_times, start, _STEPS_FOR_LARGEST)
    # Inverse iteration. Each vector is a solution, so it stays in the row space.
    inverse = 0.0
    for _ in range(_STEPS_FOR_SMALLEST):
        start = normal.solve(start / safe_norms(start), 1e-4)
        inverse = float(safe_norms(start)[0])
    return math.sqrt(largest * inverse)


def _largest_eigenvalue(apply: Callable[[Array], Array], vector: Array, steps: int) -> float:
    """The largest eigenvalue of the positive semidefinite matrix `apply`, by Lanczos steps."""
    vector, before, coupling = vector / safe_norms(vector), 0 * vector, 0.0
    diagonal, beside = [], []
    for _ in range(steps):
        image = apply(vector) - coupling * before
        diagonal.append(float(np.einsum("ij,ij", vector.conj(), image).real))
        image -= diagonal[-1] * vector
        if (coupling := float(safe_norms(image)[0])) <= 1e-6 * diagonal[0]:
            break
        beside.append(coupling)
        vector, before = image / coupling, vector
    lower = np.diag(diagonal) + np.diag(beside[: len(diagonal) - 1], -1)
    return float(np.linalg.eigvalsh(lower)[-1])
