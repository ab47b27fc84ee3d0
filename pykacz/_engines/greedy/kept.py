"""The reuse of a strategy's table by later solves, and by other right-hand sides.

A problem keeps the last strategy that was built for it, so a `Solver` pays for a Gram matrix only
once. It also adds up the estimated seconds that its solves have lost for want of the whole Gram
matrix. Once the loss exceeds the cost of that matrix, the next solve builds it.

Runs on several threads may use the strategies of one problem. Together those strategies must fit in
`max_memory`.
"""

import os
import threading
import weakref

from ..._problem.deadline import Deadline
from ..._problem.problem import Problem
from . import strategies
from .strategies import FullGramStrategy, Strategy, Workload


class _Call:
    """The strategies of one call with several right-hand sides, held until the call ends.

    `inherited` and `lost_seconds` are the problem's kept strategy and its loss as they were when
    the call began. `built` has one strategy of each kind that the call's runs have asked for.
    """

    def __init__(self, inherited: Strategy | None, lost_seconds: float) -> None:
        self.inherited, self.lost_seconds = inherited, lost_seconds
        self.built: dict[type[Strategy], Strategy] = (
            {type(inherited): inherited} if inherited else {}
        )


class _KeptStrategies:
    """What one problem keeps between solves."""

    def __init__(self, problem: Problem) -> None:
        self.process = os.getpid()
        self.strategy: Strategy | None = None
        self.in_use: weakref.WeakSet[Strategy] = weakref.WeakSet()  # by any run
        # A call is identified by its deadline, which all its right-hand sides have in common.
        self.calls: weakref.WeakKeyDictionary[Deadline, _Call] = weakref.WeakKeyDictionary()
        self.lost_seconds = 0.0
        self.lock = threading.Lock()


def _kept_in_this_process(problem: Problem) -> _KeptStrategies:
    """The problem's kept strategies, reset if this process is a fork of the one that made them.

    The fork may have caught another thread with a lock held, or with a table half written. So only
    a finished table is taken over.
    """
    kept = problem.shared(_KeptStrategies)
    if kept.process != os.getpid():
        inherited = kept.strategy
        _KeptStrategies.__init__(kept, problem)
        if inherited and inherited.is_final:
            kept.strategy = inherited
            kept.in_use.add(inherited)
    return kept


def build_strategy(
    problem: Problem, choice: Strategy, workload: Workload, deadline: Deadline, columns: int
) -> Strategy:
    """The strategy that a run is to use, given the unbuilt `choice` of `choose_strategy`.

    That is the kept strategy if it is as quick, or the whole Gram matrix if short solves have
    earned it, and otherwise `choice` itself. `columns` counts the call's right-hand sides.
    """
    kept = _kept_in_this_process(problem)
    with kept.lock:
        if columns > 1:
            return _for_one_of_several(problem, kept, choice, workload, deadline, columns)
        choice = _better_of(kept.strategy, choice, workload)
        # Short solves get the whole table once they have lost as much as it costs.
        full, loss = _loss_without_table(problem, choice, workload)
        if full:
            choice = full if kept.lost_seconds > full.setup_seconds(workload) else choice
            kept.lost_seconds += loss
        if choice is kept.strategy or not choice.memory:
            return choice
        return _build(problem, kept, choice, deadline)


def _for_one_of_several(
    problem: Problem,
    kept: _KeptStrategies,
    choice: Strategy,
    workload: Workload,
    deadline: Deadline,
    columns: int,
) -> Strategy:
    """`build_strategy` for one of several right-hand sides.

    With a callback the right-hand sides take turns, and without one they run one after another.
    Both orders must give the same bits. So the kind of strategy depends only on what the problem
    had when the call began, and not on what the other right-hand sides have built since.
    """
    call = kept.calls.setdefault(deadline, _Call(kept.strategy, kept.lost_seconds))
    choice = _better_of(call.inherited, choice, workload)
    full, loss = _loss_without_table(problem, choice, workload)
    kept.lost_seconds += loss
    if full and columns * loss + call.lost_seconds > full.setup_seconds(workload):
        choice = full
    if choice is call.inherited or not choice.memory:
        return choice
    if type(choice) not in call.built:
        if not _fits(problem, kept, choice):
            call.inherited, call.built = None, {}
        choice = _build(problem, kept, choice, deadline)
    return call.built.setdefault(type(choice), choice)


def _better_of(earlier: Strategy | None, choice: Strategy, workload: Workload) -> Strategy:
    """The quicker of an earlier strategy and the choice.

    A choice of the whole Gram matrix yields only to a kept one, since the engine counts on it.
    """
    if not earlier or (choice.has_all_rows and not earlier.has_all_rows):
        return choice
    return earlier if earlier.seconds(workload) <= choice.seconds(workload) else choice


def _loss_without_table(
    problem: Problem, choice: Strategy, workload: Workload
) -> tuple[Strategy | None, float]:
    """An unbuilt `FullGramStrategy`, and the seconds that it would save if it were filled.

    Returns (None, 0.0) if it would save nothing, or does not fit.
    """
    if choice.has_all_rows or FullGramStrategy not in strategies.candidates(problem):
        return None, 0.0
    full = FullGramStrategy(problem, workload)
    loss = choice.seconds(workload) - workload.steps * full.step_seconds(workload)
    return (full, loss) if loss > 0 and problem.settings.allows(full.memory) else (None, 0.0)


def _fits(problem: Problem, kept: _KeptStrategies, choice: Strategy) -> bool:
    """Whether the choice fits in `max_memory` beside the strategies that are in use."""
    return problem.settings.allows(sum(other.memory for other in kept.in_use) + choice.memory)


def _build(
    problem: Problem, kept: _KeptStrategies, choice: Strategy, deadline: Deadline
) -> Strategy:
    """Build the choice, keep it for later solves, and return it.

    If the strategies of other runs leave no room for it, the largest of those is used instead.
    """
    kept.strategy = None  # frees the old table before the new one is allocated
    if _fits(problem, kept, choice):
        choice.build(deadline)
        kept.in_use.add(choice)
    else:
        choice = max(kept.in_use, key=lambda other: other.memory)
    kept.strategy = choice
    return choice
