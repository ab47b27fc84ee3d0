"""Problems that preconditioning derives from the caller's."""

import copy

import numpy as np

from ..problem import Problem
from ..shared_work import SharedWork
from ..system import System


def with_damp(problem: Problem, damp: float) -> Problem:
    other = copy.copy(problem)
    other.damp, other.is_damped, other.work = damp, bool(damp), SharedWork()
    return other


def homogeneous(system: System) -> System:
    """Ax = 0, without damping."""
    other = copy.copy(system)
    other.problem, other.b, other.b_norm = with_damp(system.problem, 0), np.zeros_like(system.b), 0
    return other
