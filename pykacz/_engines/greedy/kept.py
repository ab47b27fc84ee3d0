"""The residual strategy that a problem holds on to between solves."""

import os
import threading
import weakref

from ..._problem.deadline import Deadline
from ..._problem.problem import Problem
from . import strategies
from .strategies import FullGramStrategy, Strategy, Workload


class _Call:
    """The strategies of one call with several right-hand sides, held until the call ends."""

    def __init__(self, inherited: Strategy | None, forgone_seconds: float) -> None:
        """Both are as they were when the call began."""
        self.inherited, self.forgone_seconds = inherited, forgone_seconds
        self.built: dict[type[Strategy], Strategy] = (
            {type(inherited): inherited} if inherited else {}
        )


class _Kept:
    def __init__(self, problem: Problem) -> None:
        self.process = os.getpid()
        self.strategy: Strategy | None = None
        self.in_use: weakref.WeakSet[Strategy] = weakref.WeakSet()  # by any run
        # A call is known by its deadline, which all of its columns have in common.
        self.calls: weakref.WeakKeyDictionary[Deadline, _Call] = weakref.WeakKeyDictionary()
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
    problem: Problem, plan: Strategy, workload: Workload, deadline: Deadline, columns: int
) -> Strategy:
    """The plan, or what earlier solves have left or paid for if that serves as well."""
    kept = _own_kept(problem)
    with kept.lock:
        if columns > 1:
            return _for_one_of_several(problem, kept, plan, workload, deadline, columns)
        plan = _better_of(kept.strategy, plan, workload)
        # Short solves get the whole table once they have lost as much as it costs.
        full, loss = _loss_without_table(problem, plan, workload)
        if full:
            plan = full if kept.forgone_seconds > full.setup_seconds(workload) else plan
            kept.forgone_seconds += loss
        if plan is kept.strategy or not plan.memory:
            return plan
        return _build(problem, kept, plan, deadline)


def _for_one_of_several(
    problem: Problem,
    kept: _Kept,
    plan: Strategy,
    workload: Workload,
    deadline: Deadline,
    columns: int,
) -> Strategy:
    """A callback makes the columns take turns, where they would otherwise run one after another.

    So a column's kind of strategy must not depend on what the call's other columns have built.
    """
    call = kept.calls.setdefault(deadline, _Call(kept.strategy, kept.forgone_seconds))
    plan = _better_of(call.inherited, plan, workload)
    full, loss = _loss_without_table(problem, plan, workload)
    kept.forgone_seconds += loss
    if full and columns * loss + call.forgone_seconds > full.setup_seconds(workload):
        plan = full
    if plan is call.inherited or not plan.memory:
        return plan
    if type(plan) not in call.built:
        if not _fits(problem, kept, plan):
            call.inherited, call.built = None, {}
        plan = _build(problem, kept, plan, deadline)
    return call.built.setdefault(type(plan), plan)


def _better_of(earlier: Strategy | None, plan: Strategy, workload: Workload) -> Strategy:
    if not earlier or (plan.has_all_rows and not earlier.has_all_rows):
        return plan
    return earlier if earlier.seconds(workload) <= plan.seconds(workload) else plan


def _loss_without_table(
    problem: Problem, plan: Strategy, workload: Workload
) -> tuple[Strategy | None, float]:
    """The whole Gram matrix if it fits and is quicker once filled, and the seconds it saves."""
    if plan.has_all_rows or FullGramStrategy not in strategies.candidates(problem):
        return None, 0.0
    full = FullGramStrategy(problem, workload)
    loss = plan.seconds(workload) - workload.steps * full.step_seconds(workload)
    return (full, loss) if loss > 0 and problem.settings.allows(full.memory) else (None, 0.0)


def _fits(problem: Problem, kept: _Kept, plan: Strategy) -> bool:
    return problem.settings.allows(sum(other.memory for other in kept.in_use) + plan.memory)


def _build(problem: Problem, kept: _Kept, plan: Strategy, deadline: Deadline) -> Strategy:
    """Or, if the strategies that other runs use leave no room, the largest of those."""
    kept.strategy = None  # its memory must be gone before the new one's is taken
    if _fits(problem, kept, plan):
        plan.build(deadline)
        kept.in_use.add(plan)
    else:
        plan = max(kept.in_use, key=lambda other: other.memory)
    kept.strategy = plan
    return plan
