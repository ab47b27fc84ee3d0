"""The engines that minimise without bounds, with the preconditioner that `M` asks for."""

from ..._problem.factors.simple import asked_for
from ..._problem.system import System
from ..._support import Array
from ..base import Engine, Goal
from .conjugate import ConjugateEngine
from .early_stopping import may_factor
from .escalating import Escalating


def conjugate_gradients(system: System, goal: Goal, x: Array) -> Engine:
    return ConjugateEngine(system, goal, x, asked_for(system.problem))


def unbounded_minimiser(system: System, goal: Goal, x: Array, spent: float = 0.0) -> Engine:
    """Goes on from `x`, which it may overwrite. `spent` is the nominal cost of the run so far.

    If that is infinite, it starts with a factor.
    """
    if may_factor(system.problem, goal):
        return Escalating(system, goal, x, spent)
    return conjugate_gradients(system, goal, x)
