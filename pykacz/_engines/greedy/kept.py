"""The residual strategy that a problem holds on to between solves."""

import os
import threading
import weakref

from ..._problem.deadline import Deadline
from ..._problem.problem import Problem
from . import strategies
from .strategies import FullGramStrategy, Strategy, Workload


class _Kept:
    def __init__(self, problem: Problem) -> None:
        self.process = os.getpid()
        self.strategy: Strategy | None = None
        self.in_use: weakref.WeakSet[Strategy] = weakref.WeakSet()  # by any run
        self.forgone_seconds = 0.0
        self.lock = threading.Lock()


def _own_kept(problem: Problem) -> _Kept:
    """A fork may have caught another thread with a lock held, or with a table half written."""
    kept = problem.shared(_Kept)
    if kept.process != os.getpid():
        inherited = kept.strategy
        _Kept.__init__(kept, problem)
        if inherited and inherited.is_final:
            kept.strategy = inherited
            kept.in_use.add(inherited)
    return kept


def build_strategy(
    problem: Problem, plan: Strategy, workload: Workload, deadline: Deadline
) -> Strategy:
    """The plan, or what earlier solves have left or paid for if that serves as well."""
    kept, allows = _own_kept(problem), problem.settings.allows
    with kept.lock:
        if (
            kept.strategy
            and (kept.strategy.has_all_rows or not plan.has_all_rows)
            and kept.strategy.seconds(workload) <= plan.seconds(workload)
        ):
            plan = kept.strategy
        if not plan.has_all_rows and FullGramStrategy in strategies.candidates(problem):
            # Short solves get the whole table once they have lost as much as it costs.
            full = FullGramStrategy(problem, workload)
            loss = plan.seconds(workload) - workload.steps * full.step_seconds(workload)
            if loss > 0 and allows(full.memory):
                plan = full if kept.forgone_seconds > full.setup_seconds(workload) else plan
                kept.forgone_seconds += loss
        if plan is kept.strategy or not plan.memory:
            return plan
        kept.strategy = None  # its memory must be gone before the new one's is taken
        if not allows(sum(other.memory for other in kept.in_use) + plan.memory):
            plan = max(kept.in_use, key=lambda other: other.memory)
        else:
            plan.build(deadline)
            kept.in_use.add(plan)
        kept.strategy = plan
        return plan
