"""What A alone tells. Each fact is worked out when it is first asked for, and the problem keeps it.

All costs are nominal, so that no plan depends on the clock.
"""

import math

import numpy as np

from ..._problem.deadline import Deadline
from ..._problem.factors.costs import OVERHEAD
from ..._problem.factors.inverse_iteration import start_vector
from ..._problem.factors.recipes import ROW_SAMPLE, SAMPLED_GRAM
from ..._problem.factors.row_sample import is_cheap_proof
from ..._problem.factors.triangular import Triangular
from ..._problem.problem import Problem
from ..._problem.sampled_entries import sampled_entries
from .ill_posed import has_shape_of_imaging, looks_ill_posed

# Rows are uneven if their mean squared norm is this many times the lower decile. Conjugate
# gradients suffer from that, and sweeps do not.
_UNEVEN_ROWS = 8
# Sweeps are serial, so the more threads conjugate gradients have, the more rows for each unknown
# sweeps need to keep up with them.
_TALL_PER_THREAD, _THREADS_THAT_COUNT = 0.75, range(2, 16)
# Columns are uneven if the middle 90% of their norms span the first factor. They are in unlike
# units if any two span the second.
_UNEVEN_COLUMNS, _UNLIKE_UNITS = 5, 30
_POWER_STEPS = 4


class Facts:
    """A view of a problem. It keeps nothing itself, so that no cycle delays freeing a factor."""

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self.problem, self.deadline = problem, deadline
        self.m, self.n = problem.total_rows, problem.n
        self.is_stored, self.is_sparse = problem.matrix.is_stored, problem.matrix.is_sparse
        self.has_dear_passes = problem.matrix.has_dear_passes

    @property
    def is_wide(self) -> bool:
        """Whether AAᴴ is the smaller Gram matrix, and one process can form it."""
        return self.m < self.n and self.problem.holds_all_rows

    @property
    def can_be_inverted(self) -> bool:
        """Whether x is A⁻¹b, unless A turns out to be singular."""
        return self.m == self.n and self.problem.holds_all_rows and not self.problem.damp

    @property
    def is_ill_posed(self) -> bool:
        return has_shape_of_imaging(self.problem) and self.problem.shared(looks_ill_posed)

    @property
    def norm(self) -> float:
        """‖A‖₂, to within a small factor."""
        return self.problem.shared(_estimated_norm)

    @property
    def has_uneven_rows(self) -> bool:
        weights = sorted(filter(None, self.problem.matrix.sample)) or [1.0]
        return sum(weights) > _UNEVEN_ROWS * len(weights) * weights[len(weights) // 10]

    @property
    def tallness(self) -> float:
        """The nonzero rows, as a multiple of those with which sweeps keep up with CGLS."""
        problem, sample = self.problem, self.problem.matrix.sample
        rows = problem.m * (1 - sample.count(0) / len(sample)) if sample else 0
        threads = min(max(problem.workers, _THREADS_THAT_COUNT.start), _THREADS_THAT_COUNT.stop)
        return rows / (_TALL_PER_THREAD * threads * max(self.n, 1))

    @property
    def shows_unlike_units(self) -> bool:
        """Whether a few rows show it already. A small A is left to the exact norms."""
        is_worth_a_look = self.is_stored and not self._is_small
        return is_worth_a_look and self.problem.shared(_sample_shows_unlike_units)

    @property
    def may_have_unlike_units(self) -> bool:
        """Whether the exact column norms are worth their pass."""
        return self.is_stored and (self._is_small or self.shows_unlike_units)

    @property
    def _is_small(self) -> bool:
        return self.problem.pass_seconds < OVERHEAD / 2

    @property
    def has_unlike_units(self) -> bool:
        return self.problem.shared(_column_spreads)[1] > _UNLIKE_UNITS

    @property
    def has_uneven_columns(self) -> bool:
        return self.problem.shared(_column_spreads)[0] > _UNEVEN_COLUMNS or self.has_unlike_units

    @property
    def has_cheap_proof(self) -> bool:
        """Whether the damping or n of the rows can prove a least-squares answer of CGLS."""
        problem = self.problem
        return problem.is_damped or is_cheap_proof(problem, ROW_SAMPLE.seconds(problem))

    @property
    def can_sample_condition(self) -> bool:
        return SAMPLED_GRAM.seconds(self.problem) < math.inf

    @property
    def sampled_factor(self) -> Triangular | None:
        """That of a sample of rows, which shows the condition number. None if that is large."""
        factor = SAMPLED_GRAM.factor(self.problem, self.deadline)
        assert factor is None or isinstance(factor, Triangular)
        return factor


def _estimated_norm(problem: Problem) -> float:
    """By the power method. A constant is the strongest direction of most blurs and scans."""
    vector = (1 + start_vector(problem.n)).astype(problem.dtype)
    image, norm = np.empty(problem.m, problem.dtype), 0.0
    for _ in range(_POWER_STEPS):
        if not 0 < (length := problem.norm(vector)) < math.inf:
            break
        problem.matrix.kernel.normal(vector / length, None, image, vector)
        problem.group.add(vector)
        norm = problem.norm(image, over_rows=True)
    return norm


def _column_spreads(problem: Problem) -> tuple[float, float]:
    """The ratio of the longest to the shortest: of the middle 90% of the columns, and of all."""
    norms = np.sort(problem.column_norms[problem.column_norms > 0])
    if not len(norms):
        return 1.0, 1.0
    margin = len(norms) // 20
    return float(norms[-1 - margin] / norms[margin]), float(norms[-1] / norms[0])


def _sample_shows_unlike_units(problem: Problem) -> bool:
    """Whether one column holds most of each row's weight, beside the typical column's share."""
    entries, ratio = problem.shared(sampled_entries), 0.0
    if len(entries.values):
        squares = np.square(np.abs(entries.values))
        # Each row counts alike, or one long row would be all that the sample shows.
        squares /= np.bincount(entries.rows, squares)[entries.rows]
        columns, places = np.unique(entries.columns, return_inverse=True)
        weights, counts = np.bincount(places, squares), np.bincount(places)
        # A sparse column that the sample has met only once is most likely far rarer than that.
        typical = np.median(weights) * len(columns) / problem.n
        ratio = weights.max(initial=0, where=2 * counts > entries.row_count) / typical
    return problem.group.summarise(float(ratio > _UNLIKE_UNITS**2))[0] > 0
