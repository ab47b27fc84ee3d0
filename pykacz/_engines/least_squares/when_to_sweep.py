"""Whether the default solver tries accelerated sweeps, judged from a sample of rows."""

from typing import NamedTuple

from ..._problem.problem import Problem
from ..._problem.system import System
from ..base import Goal
from .early_stopping import may_stop_early

# The mean squared row norm over its lower decile, above which CG may suffer from the rows' scales.
_UNEVEN_ROWS = 8
# Rounds in which sweeps must halve their residuals. CG would be slow too on uneven rows.
_PATIENCE_IF_UNEVEN, _PATIENCE_IF_TALL = 8, 1
# Sweeps are serial, so the more threads CG has, the more nonzero rows for each unknown they need
# to keep up with it.
_TALL_PER_THREAD, _THREADS_THAT_COUNT = 0.75, range(2, 16)
# Below this, steering a round of sweeps costs more than several iterations of CG.
_LEAST_PASS_SECONDS = 1e-4
# Where sweeps are not sure to win, CG goes on if it gains this much in its first iterations, or
# has no more than this to go: a loose tolerance often stands for noise, which sweeps magnify.
_TRIAL_ITERATIONS, TRIAL_GAIN = 2, 10
# A resumed run this short could spend all of every call on sweeps that noise defeats.
_SHORT_RUN = 50


class SweepPlan(NamedTuple):
    patience: int = 0  # of the sweeps; 0 if they are not to be tried
    trial: int = 0  # iterations of CG that come before them


def sweep_plan(system: System, goal: Goal) -> SweepPlan:
    problem = system.problem
    if problem.settings.names_preconditioner:
        return SweepPlan()
    plan = problem.shared(_plan)
    is_short_resumption = system.x0 is not None and goal.maxiter <= _SHORT_RUN
    if not plan.patience or is_short_resumption or may_stop_early(problem, goal):
        return SweepPlan()
    return plan


def are_uneven(row_weights: list[float]) -> bool:
    nonzero = sorted(filter(None, row_weights)) or [1.0]
    return sum(nonzero) > _UNEVEN_ROWS * len(nonzero) * nonzero[len(nonzero) // 10]


def _plan(problem: Problem) -> SweepPlan:
    if problem.damp or not problem.sweeps_are_fast:
        return SweepPlan()
    sample = problem.matrix.sample
    uneven = are_uneven(sample)
    rows = problem.m * (1 - sample.count(0) / len(sample)) if sample else 0
    threads = min(max(problem.workers, _THREADS_THAT_COUNT.start), _THREADS_THAT_COUNT.stop)
    break_even = _TALL_PER_THREAD * threads * problem.n
    tall = rows >= break_even and problem.pass_seconds >= _LEAST_PASS_SECONDS
    if not (tall or uneven):
        return SweepPlan()
    return SweepPlan(
        _PATIENCE_IF_UNEVEN if uneven else _PATIENCE_IF_TALL,
        0 if tall and rows >= 2 * break_even else _TRIAL_ITERATIONS,
    )
