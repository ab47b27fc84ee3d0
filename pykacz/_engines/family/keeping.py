"""The choice of how a composed method keeps r current, by estimated cost and memory.

A *keeper* is the kernel's object that brings r up to date after each move. It takes a pass over A,
or uses a copy of A by columns, or uses the whole Gram matrix. The costs are those of the greedy
methods, in `greedy/strategies.py`.
"""

import math

from ..._kernels.interface.family import Keeper
from ..._problem.system import System
from ..._support import Array
from ..base import Goal
from ..greedy.gram import FullGram
from ..greedy.nonempty_rows import AllRows
from ..greedy.strategies import ColumnStrategy, FullGramStrategy, Workload
from .adjoint import adjoint_fits, adjoint_of
from .parts import Parts


class Keeping:
    """The keepers of one run. It begins with `first()`, and may turn to `with_gram()` later.

    `gram_from` is the step at which it turns. That is 0 if the run is expected to be long enough to
    repay the Gram matrix. Otherwise it is the step by which the matrix would have been repaid, or
    infinity if it cannot help. A matrix that an earlier solve has left does not change `gram_from`,
    and so does not change the bits of x.
    """

    def __init__(self, system: System, parts: Parts, goal: Goal, needs_x: bool) -> None:
        problem, self._system, self._parts = system.problem, system, parts
        # The column steps of `fitting.py` need only the coefficients y, and not their own unknown.
        # With the Gram matrix, such a run can update r and y without reading A at all.
        self.may_skip_x = not (needs_x or parts.motion.is_adaptive or parts.rows_read)
        self.gram_from, self._uses_columns = math.inf, False
        self.step_seconds = problem.pass_seconds if parts.is_greedy else 0.0
        is_linear = not (parts.motion.shrink or parts.custom_step)
        if not (is_linear and (parts.is_greedy or self.may_skip_x)):
            return
        takes_blocks = parts.update.is_block and not callable(parts.rule)
        workload = Workload.expected(problem, goal, takes_blocks, True)
        seconds = self.step_seconds or 2 * workload.rows_per_step * problem.pass_seconds / problem.m
        if parts.is_greedy and problem.matrix.is_sparse and not takes_blocks:
            by_columns = ColumnStrategy(problem, workload).step_seconds(workload)
            if by_columns < seconds and adjoint_fits(problem):
                self._uses_columns, self.step_seconds, seconds = True, by_columns, by_columns
        if takes_blocks and problem.m**2 > problem.total_entries:
            return  # a large block would read more of the Gram matrix than a pass reads of A
        table = FullGramStrategy(problem, workload)
        memory = max(table.memory, problem.dtype.itemsize * problem.m**2)
        if (saving := seconds - table.step_seconds(workload)) > 0 and problem.settings.allows(
            memory
        ):
            repaid_at = math.ceil(table.setup_seconds(workload) / saving)
            steps = goal.maxiter if goal.is_fixed_count else workload.steps
            self.gram_from = 0 if repaid_at <= steps else repaid_at

    def first(self) -> Keeper | None:
        """The keeper to begin with, or None if the rule does not read r."""
        problem, parts = self._system.problem, self._parts
        backend = problem.backend
        if not parts.is_greedy:
            return None
        if self._uses_columns and self.gram_from:
            return backend.ColumnKeeper(adjoint_of(problem, self._system.deadline).rows.kernel)
        if parts.motion.shrink and adjoint_fits(problem):
            return backend.ChangeKeeper(adjoint_of(problem, self._system.deadline).rows.kernel)
        return backend.Keeper()

    def with_gram(self) -> Keeper:
        """The keeper that uses the Gram matrix. The problem keeps that matrix for later solves."""
        problem, deadline = self._system.problem, self._system.deadline

        def fill() -> Array:
            gram = FullGram(problem.shared(AllRows))
            while gram.fill_panel():
                deadline.check()
            return gram.table

        return problem.backend.GramKeeper(problem.work.once(Keeping, fill, deadline))
