"""Turning each kind of problem that `compare` takes into A, b and x_true."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._api import solve
from .._input.arrays import as_numbers, working_dtype
from ..problems import Problem


class LinearSystem(NamedTuple):
    A: Any
    b: Any
    x_true: Any = None


def is_factory(problem: Any) -> bool:
    """Whether `problem` is a function that makes problems, and not a LinearOperator."""
    return callable(problem) and not hasattr(problem, "shape")


def as_system(problem: Any, rng: np.random.Generator, needs_x_true: bool) -> LinearSystem:
    """Return the problem as a system. A matrix alone gets b = Ax for a random x.

    If `needs_x_true` and the problem has none, x_true is found by a solve.
    """
    if isinstance(problem, Problem):
        return LinearSystem(problem.A, problem.b, problem.x_true if needs_x_true else None)
    if isinstance(problem, tuple):
        if len(problem) not in (2, 3):
            raise ValueError(f"a tuple must be (A, b) or (A, b, x_true), not {len(problem)} items")
        system = LinearSystem(*problem)
    else:
        is_matrix = sparse.issparse(problem) or hasattr(problem, "matvec")
        A = problem if is_matrix else as_numbers("A", problem)
        if len(A.shape) != 2:
            raise ValueError(f"A must be two-dimensional, but its shape is {A.shape}")
        x = rng.standard_normal(A.shape[1]).astype(working_dtype(np.dtype(A.dtype)))
        with np.errstate(all="ignore"):
            system = LinearSystem(A, A @ x)
    if system.x_true is not None or not needs_x_true:
        return system
    if not isinstance(system.b, np.ndarray | list) and hasattr(system.b, "lower"):
        raise ValueError("an Interval has no single solution, so give (A, b, x_true) for errors")
    return system._replace(x_true=_solution(system))


def _solution(system: LinearSystem) -> Any:
    """Return the minimum-norm least-squares solution, to nearly full precision."""
    x = solve(system.A, system.b, maxiter=0).x  # only for its dtype
    result = solve(system.A, system.b, rtol=max(1e-12, 10 * float(np.finfo(x.dtype).eps)))
    if not result.converged:
        raise ValueError("its solution could not be worked out, so give (A, b, x_true) for errors")
    return result.x
