"""What a comparison takes as a problem."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._api import solve
from .._input.arrays import as_numbers, working_dtype
from ..problems import Problem


class Posed(NamedTuple):
    A: Any
    b: Any
    x_true: Any = None


def is_maker(problem: Any) -> bool:
    """A LinearOperator can be called too."""
    return callable(problem) and not hasattr(problem, "shape")


def pose(problem: Any, rng: np.random.Generator, needs_x_true: bool) -> Posed:
    """A lone matrix gets b = Ax for a random x."""
    if isinstance(problem, Problem):
        return Posed(problem.A, problem.b, problem.x_true if needs_x_true else None)
    if isinstance(problem, tuple):
        if len(problem) not in (2, 3):
            raise ValueError(f"a tuple must be (A, b) or (A, b, x_true), not {len(problem)} items")
        posed = Posed(*problem)
    else:
        is_matrix = sparse.issparse(problem) or hasattr(problem, "matvec")
        A = problem if is_matrix else as_numbers("A", problem)
        if len(A.shape) != 2:
            raise ValueError(f"A must be two-dimensional, but its shape is {A.shape}")
        x = rng.standard_normal(A.shape[1]).astype(working_dtype(np.dtype(A.dtype)))
        with np.errstate(all="ignore"):
            posed = Posed(A, A @ x)
    if posed.x_true is not None or not needs_x_true:
        return posed
    if not isinstance(posed.b, np.ndarray | list) and hasattr(posed.b, "lower"):
        raise ValueError("an Interval has no single solution, so give (A, b, x_true) for errors")
    return posed._replace(x_true=_solution(posed))


def _solution(posed: Posed) -> Any:
    """The least-squares solution of least norm, to nearly all digits."""
    x = solve(posed.A, posed.b, maxiter=0).x
    result = solve(posed.A, posed.b, rtol=max(1e-12, 10 * float(np.finfo(x.dtype).eps)))
    if not result.converged:
        raise ValueError("its solution could not be worked out, so give (A, b, x_true) for errors")
    return result.x
