"""The figures for a large matrix, from a few solves. Those that need too many are estimated."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._model.products import lengths
from .._problem.deadline import Deadline
from .._problem.factors.row_side import RowSide
from .._problem.problem import Problem
from .._support import Array
from .analysis import Spread
from .normal import NormalEquations

# Random vectors whose parts in the null space show the unidentified entries. Without a factor,
# more of them are taken, since their lengths also have to show the rank.
_PROBES, _PROBES_OF_RANK = 3, 12
# On unit columns, an entry of such a part counts if it is above this many times its error.
_MARGIN, _LEAST_SHARE, _MOST_SHARE = 30, 1e-8, 1e-3
# Lanczos steps for the largest singular value, and for the smallest, where each step is a solve.
_STEPS_FOR_LARGEST, _STEPS_FOR_SMALLEST = 16, 6
# Standard errors are exact if their solves nominally take no longer than this. Otherwise the noise
# is drawn this many times, which gives each of them to about 5%.
_MOST_EXACT_SECONDS, _DRAWS = 10.0, 200
_DRAWS_FOR_TRACE = 16
# Up to this condition number a Gram factor alone gives the errors six digits.
_WELL_CONDITIONED = 1e5


class LargeAnalysis:
    """`data` is the weighted A, and `whole` has the rows of the penalty below it, if any."""

    def __init__(self, data: Problem, whole: Problem, cutoff: float, deadline: Deadline) -> None:
        self._data, self._whole, self._cutoff, self._deadline = data, whole, cutoff, deadline
        self._normal = normal = NormalEquations(data, np.ones(data.n, bool), cutoff, deadline)
        rank = normal.factor.rank if normal.factor else None
        self.estimated: tuple[str, ...] = ("condition",)
        self.condition = _condition(normal)
        self.unidentified, self.rank = np.zeros(data.n, bool), data.n
        if rank != data.n:
            nullity = self._probe_null_space(_PROBES_OF_RANK if rank is None else _PROBES)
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
            squares += lengths(part.T) ** 2 / count
        error = normal.epsilon * self.condition
        if not normal.factor:
            error = max(1e-12, 10 * normal.epsilon) * self.condition**2
        least = min(max(_MARGIN * error, _LEAST_SHARE), _MOST_SHARE)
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
        factor = factor if self.condition < _WELL_CONDITIONED else None
        # Blocks of vectors take a factor several times as fast as single ones.
        seconds = len(places) * (factor.apply_seconds / 8 if factor else normal.solve_seconds)
        if seconds > _MOST_EXACT_SECONDS and len(places) > _DRAWS:
            deviations = _by_drawing(normal, rows, _DRAWS)[0][places]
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
                    deviations[part] = lengths(normal.times(normal.solve(units, 1e-7))[:rows])
        in_caller_units = np.ldexp(deviations * normal.matrix.scales[places], -whole.exponent)
        return Spread(in_caller_units, unknowns, estimated)


def _signs(length: int, count: int, normal: NormalEquations) -> Iterator[Array]:
    """Blocks of vectors with entries near ±1, the same every time. No sum of them cancels."""
    rng = np.random.default_rng(0)
    for start in range(0, count, normal.width):
        draws = rng.uniform(-0.2, 0.2, (min(normal.width, count - start), length)).T
        yield (np.sign(draws) * 0.8985 + draws).astype(normal.dtype)  # their variance is 1


def _by_drawing(normal: NormalEquations, rows: int, count: int) -> tuple[Array, float]:
    """The scatter of the fits to pure noise in the first `rows`, and the effective unknowns."""
    squares, trace = np.zeros(normal.n), 0.0
    for noise in _signs(normal.matrix.m, count, normal):
        noise[rows:] = 0
        gradients = normal.adjoint_times(noise)
        fits = normal.solve(gradients, 1e-6)
        squares += lengths(fits.T) ** 2
        trace += float(np.einsum("ij,ij", gradients.conj(), fits).real)
    return np.sqrt(squares / count), trace / count


def _condition(normal: NormalEquations) -> float:
    start = normal.adjoint_times(next(_signs(normal.matrix.m, 1, normal)))
    if not start.any():
        return math.inf

    def gram_times(vector: Array) -> Array:
        return normal.adjoint_times(normal.times(vector))

    largest = _largest_eigenvalue(gram_times, start, _STEPS_FOR_LARGEST)
    # Inverse iteration. Each vector is a solution, so it stays in the row space.
    inverse = 0.0
    for _ in range(_STEPS_FOR_SMALLEST):
        start = normal.solve(start / lengths(start), 1e-4)
        inverse = float(lengths(start)[0])
    return math.sqrt(largest * inverse)


def _largest_eigenvalue(apply: Callable[[Array], Array], vector: Array, steps: int) -> float:
    """By the Lanczos method, for a positive semidefinite matrix."""
    vector, before, coupling = vector / lengths(vector), 0 * vector, 0.0
    diagonal, beside = [], []
    for _ in range(steps):
        image = apply(vector) - coupling * before
        diagonal.append(float(np.einsum("ij,ij", vector.conj(), image).real))
        image -= diagonal[-1] * vector
        if (coupling := float(lengths(image)[0])) <= 1e-6 * diagonal[0]:
            break
        beside.append(coupling)
        vector, before = image / coupling, vector
    lower = np.diag(diagonal) + np.diag(beside[: len(diagonal) - 1], -1)
    return float(np.linalg.eigvalsh(lower)[-1])
