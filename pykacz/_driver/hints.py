"""What the factors that a solve has made anyway tell about how well the data fix x."""

import math

from .._problem.factors import recipes
from .._problem.problem import Problem

# The factors that find the rank or the least singular value. The more telling ones come first.
_TELLING = (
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
    """A sentence with a space before it, or nothing. It makes no factor and no pass over A."""
    for recipe in _TELLING:
        if (kept := problem.work.get(recipe)) and (factor := kept[0]):
            # Damping by a number fixes x whatever the rank is.
            rank = None if problem.damp else factor.rank
            return hint(problem, rank, factor.least_singular_value, problem.is_weighted)
    return ""


def hint(problem: Problem, rank: int | None, least_singular_value: float, is_weighted: bool) -> str:
    """The least singular value is that on unit columns. A wide A of full rank gets no hint."""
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
