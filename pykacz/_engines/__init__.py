"""Each method's state during one solve, behind the one interface that the driver knows."""

from .._methods import CGLS, GreedyMethod, Method, SweepMethod
from .._problem.system import System
from .base import Engine, Goal, IdleEngine
from .greedy.engine import GreedyEngine
from .least_squares.auto import AutoEngine
from .least_squares.conjugate import ConjugateEngine
from .sweeps.engine import SweepEngine, usable_rows

__all__ = ["Engine", "Goal", "start_engine"]


def start_engine(method: Method, system: System, goal: Goal) -> Engine:
    if isinstance(method, GreedyMethod):
        if system.operator.total_weight:
            return GreedyEngine(method, system, goal)
        return IdleEngine(method._name, system)
    if isinstance(method, SweepMethod):
        rows = usable_rows(method, system.operator.weights)
        if len(rows):
            return SweepEngine(method, system, goal, rows)
        return IdleEngine(method._name, system)
    if isinstance(method, CGLS):
        return ConjugateEngine(system, goal, system.start())
    return AutoEngine(system, goal)
