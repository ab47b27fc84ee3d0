"""The facts: what the plan knows about A.

A fact that takes real work is computed when it is first asked for. The `Problem` keeps the result,
so that later solves of a `Solver` get it for nothing.
"""

import math

import numpy as np

from ..._problem.deadline import Deadline
from ..._problem.factors.costs import OVERHEAD_SECONDS
from ..._problem.factors.inverse_iteration import start_vector
from ..._problem.factors.recipes import ROW_SAMPLE, SAMPLED_GRAM
from ..._problem.factors.row_sample import is_cheap_proof
from ..._problem.factors.triangular import Triangular
from ..._problem.problem import Problem
from ..._problem.sampled_entries import sampled_entries
from .ill_posed import has_shape_of_imaging, looks_ill_posed

# Rows are uneven if their mean squared norm is over this many times the lower decile. That slows
# CGLS, and does not slow sweeps. A smaller ratio tries sweeps where CGLS would do, and a larger one
# misses their gain. The `auto` benchmark shows it, with badly scaled rows.
_UNEVEN_ROWS_RATIO = 8
# Sweeps run on one thread, and CGLS on all. To keep up, sweeps need this many rows for each unknown
# and each thread. A smaller value sweeps where CGLS is quicker, and a larger value does the
# reverse.
# The count of threads is clipped to the two limits. The `auto` benchmark shows it, on 5000×1000.
_ROWS_PER_UNKNOWN_PER_THREAD = 0.75
_LEAST_THREADS = 2
_MOST_THREADS = 16
# Columns are uneven if the middle 90% of their norms span more than the first ratio. They are in
# unlike units if any two norms span more than the second. Either leads to unit columns. Smaller
# ratios pay for the way back to the minimum-norm solution with little gain, and larger ratios leave
# CGLS slow. The `real` benchmark shows it, on the mixed units and the fixed effects.
_UNEVEN_COLUMNS_RATIO = 5
_UNLIKE_UNITS_RATIO = 30
# Steps of the power method for ‖A‖₂, at one pass each. The norm only sets the scale of the shifted
# factors, so a rough value will do. No benchmark is aimed at it.
_POWER_STEPS = 4


class Facts:
    """The facts about one problem.

    It stores no results itself, and the problem does not refer to it. A reference cycle would keep
    large factors alive until the garbage collector ran.
    """

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self.problem, self.deadline = problem, deadline
        self.m, self.n = problem.total_rows, problem.n
        self.is_stored, self.is_sparse = problem.matrix.is_stored, problem.matrix.is_sparse
        self.has_expensive_passes = problem.matrix.has_expensive_passes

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
        """The guess whether A is like a blur or a scan."""
        return has_shape_of_imaging(self.problem) and self.problem.shared(looks_ill_posed)

    @property
    def norm(self) -> float:
        """‖A‖₂, to within a small factor."""
        return self.problem.shared(_estimated_norm)

    @property
    def has_uneven_rows(self) -> bool:
        """Whether the rows differ much in norm, judged by a sample."""
        weights = sorted(filter(None, self.problem.matrix.sample)) or [1.0]
        return sum(weights) > _UNEVEN_ROWS_RATIO * len(weights) * weights[len(weights) // 10]

    @property
    def tallness(self) -> float:
        """The number of nonzero rows, over the number that sweeps need to keep up with CGLS."""
        problem, sample = self.problem, self.problem.matrix.sample
        rows = problem.m * (1 - sample.count(0) / len(sample)) if sample else 0
        threads = min(max(problem.workers, _LEAST_THREADS), _MOST_THREADS)
        return rows / (_ROWS_PER_UNKNOWN_PER_THREAD * threads * max(self.n, 1))

    @property
    def shows_unlike_units(self) -> bool:
        """Whether a few rows show that the columns are in unlike units, which saves a pass.

        It is False for a small A, whose exact column norms are cheap.
        """
        is_worth_sampling = self.is_stored and not self._is_small
        return is_worth_sampling and self.problem.shared(_sample_shows_unlike_units)

    @property
    def may_have_unlike_units(self) -> bool:
        """Whether it is worth a pass to ask `has_unlike_units`."""
        return self.is_stored and (self._is_small or self.shows_unlike_units)

    @property
    def _is_small(self) -> bool:
        return self.problem.pass_seconds < OVERHEAD_SECONDS / 2

    @property
    def has_unlike_units(self) -> bool:
        """Whether some column is far longer than another, by their exact norms."""
        return self.problem.shared(_column_norm_ratios)[1] > _UNLIKE_UNITS_RATIO

    @property
    def has_uneven_columns(self) -> bool:
        """Whether the column norms differ enough that unit columns should speed up CGLS."""
        return (
            self.problem.shared(_column_norm_ratios)[0] > _UNEVEN_COLUMNS_RATIO
            or self.has_unlike_units
        )

    @property
    def has_cheap_proof(self) -> bool:
        """Whether the damping, or a factor of about n rows, can prove an answer of CGLS."""
        problem = self.problem
        return problem.is_damped or is_cheap_proof(problem, ROW_SAMPLE.seconds(problem))

    @property
    def can_sample_condition(self) -> bool:
        """Whether A is dense and tall enough for `sampled_factor`, and that fits in memory."""
        return SAMPLED_GRAM.seconds(self.problem) < math.inf

    @property
    def sampled_factor(self) -> Triangular | None:
        """The Cholesky factor for a sample of rows. None if the sample is ill-conditioned."""
        factor = SAMPLED_GRAM.factor(self.problem, self.deadline)
        assert factor is None or isinstance(factor, Triangular)
        return factor


def _estimated_norm(problem: Problem) -> float:
    """Estimates ‖A‖₂ by the power method.

    The start includes a constant, which is near the top singular vector of most blurs and scans.
    """
    vector = (1 + start_vector(problem.n)).astype(problem.dtype)
    image, norm = np.empty(problem.m, problem.dtype), 0.0
    for _ in range(_POWER_STEPS):
        if not 0 < (length := problem.norm(vector)) < math.inf:
            break
        problem.matrix.kernel.normal(vector / length, None, image, vector)
        problem.group.add(vector)
        norm = problem.norm(image, over_rows=True)
    return norm


def _column_norm_ratios(problem: Problem) -> tuple[float, float]:
    """The longest norm over the shortest: of the middle 90% of nonzero columns, and of all."""
    norms = np.sort(problem.column_norms[problem.column_norms > 0])
    if not len(norms):
        return 1.0, 1.0
    margin = len(norms) // 20
    return float(norms[-1 - margin] / norms[margin]), float(norms[-1] / norms[0])


def _sample_shows_unlike_units(problem: Problem) -> bool:
    """Whether, in a sample of rows, one column is far longer than the typical column.

    Only a column that has an entry in over half of those rows counts as long.
    """
    entries, ratio = problem.shared(sampled_entries), 0.0
    if len(entries.values):
        squares = np.square(np.abs(entries.values))
        # Scale each row to norm 1, or one long row would dominate the sample.
        squares /= np.bincount(entries.rows, squares)[entries.rows]
        columns, places = np.unique(entries.columns, return_inverse=True)
        weights, counts = np.bincount(places, squares), np.bincount(places)
        # The median covers only the columns that the sample has met, which overstates a sparse
        # column. So it is multiplied by the fraction of the columns that were met.
        typical = np.median(weights) * len(columns) / problem.n
        ratio = weights.max(initial=0, where=2 * counts > entries.row_count) / typical
    return problem.group.summarise(float(ratio > _UNLIKE_UNITS_RATIO**2))[0] > 0
