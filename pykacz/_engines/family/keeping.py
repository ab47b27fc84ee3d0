"""The choice of how a composed method keeps r, from nominal costs and the memory budget."""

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
    """A run begins with `first`, and turns to the Gram matrix at step `gram_from`.

    That is at once if the run is expected to repay the table, and otherwise as soon as the steps
    so far would have repaid it. Whether an earlier solve has left a table changes nothing.
    """

    def __init__(self, system: System, parts: Parts, goal: Goal, needs_x: bool) -> None:
        problem, self._system, self._parts = system.problem, system, parts
        # With the table, a run whose x nobody looks at need not touch A at all.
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
            return  # the table's rows for a large block would be more to read than A is
        table = FullGramStrategy(problem, workload)
        memory = max(table.memory, problem.dtype.itemsize * problem.m**2)
        if (saving := seconds - table.step_seconds(workload)) > 0 and problem.settings.allows(
            memory
        ):
            repaid_at = math.ceil(table.setup_seconds(workload) / saving)
            steps = goal.maxiter if goal.is_fixed_count else workload.steps
            self.gram_from = 0 if repaid_at <= steps else repaid_at

    def first(self) -> Keeper | None:
        """None if the rule does not read r."""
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
        problem, deadline = self._system.problem, self._system.deadline

        def fill() -> Array:
            gram = FullGram(problem.shared(AllRows))
            while gram.fill_panel():
                deadline.check()
            return gram.table

        return problem.backend.GramKeeper(problem.work.once(Keeping, fill, deadline))
