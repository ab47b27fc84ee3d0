"""Shallow copies of a problem with another damping, and of a system with b = 0."""

import copy

import numpy as np

from ..problem import Problem
from ..shared_work import SharedWork
from ..system import System


def with_damp(problem: Problem, damp: float) -> Problem:
    """Return a copy of the problem with this damping. It shares A, but none of the kept factors."""
    other = copy.copy(problem)
    other.damp, other.is_damped, other.work = damp, bool(damp), SharedWork()
    return other


def homogeneous(system: System) -> System:
    """Return the system Ax = 0 without damping, whose solutions are the null space of A."""
    other = copy.copy(system)
    other.problem, other.b, other.b_norm = with_damp(system.problem, 0), np.zeros_like(system.b), 0
    return other
