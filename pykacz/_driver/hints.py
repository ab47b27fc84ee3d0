"""Hints for `Result.message` that A is rank-deficient or ill-conditioned.

A hint uses only factors that the solve has made anyway, so it costs no pass over A.
"""

import math

from .._problem.factors import recipes
from .._problem.problem import Problem

# The factors that reveal the rank or the least singular value, the most informative first.
_REVEALING_RECIPES = (
    recipes.ORTHOGONAL,
    recipes.ORTHOGONAL_OF_ROWS,
    recipes.CHOLESKY,
    recipes.CHOLESKY_OF_ROWS,
    recipes.SPARSE_CHOLESKY,
    recipes.SPARSE_CHOLESKY_OF_ROWS,
    recipes.LU,
    recipes.SPARSE_LU,
)


def hint_from_factors(problem: Problem) -> str:
    """Return the `hint` from the most informative factor that the problem holds, or ""."""
    for recipe in _REVEALING_RECIPES:
        if (kept := problem.work.get(recipe)) and (factor := kept[0]):
            # A scalar damp makes x unique, whatever the rank of A.
            rank = None if problem.damp else factor.rank
            return hint(problem, rank, factor.least_singular_value, problem.is_weighted)
    return ""


def hint(problem: Problem, rank: int | None, least_singular_value: float, is_weighted: bool) -> str:
    """Return a hint with a leading space, or "" if A has full rank and is not ill-conditioned.

    `least_singular_value` is that of unit columns. Full rank means min(m, n), so a wide A gets no
    hint merely for being wide.
    """
    is_deficient = rank is not None and rank < min(problem.total_rows, problem.n)
    if not (is_deficient or least_singular_value**2 < problem.epsilon):
        return ""
    subject = "The weighted A" if is_weighted else "A"
    subject += ", even with its damping," * problem.is_damped
    if is_deficient:
        return (
            f" {subject} is rank-deficient, with rank {rank} for {problem.n} unknowns, so the data "
            "do not fix all of x. diagnose=True shows which entries."
        )
    condition = 1 / max(least_singular_value, problem.epsilon)
    digits = int(-math.log10(condition * problem.epsilon))
    return (
        f" {subject} is ill-conditioned, with a condition number of roughly {condition:.0e} after "
        f"scaling, so x may have only {digits} correct digits or fewer. diagnose=True tells more."
    )
