"""Why a run ended, and what to try."""

import numpy as np

from .._result import Status
from .._support.scaling import shifted_number
from .criteria import Criterion, ErrorCriterion, Verdict
from .stalls import Stall

_ENDINGS = {
    Status.MAX_ITER: "Reached the limit of {iterations} iterations with {gap}. Raise maxiter, or "
    "go on from x0=result.x.",
    Status.MAX_TIME: "Reached max_time with {gap}. Raise it, or go on from x0=result.x.",
    Status.STOPPED: "The callback stopped the run with {gap}.",
    Stall.PRECISION: "Stalled with {gap}: {dtype} cannot reach that accuracy on this system. "
    "Loosen rtol or atol{or_widen}.",
    Stall.INCONSISTENT: "Stalled with {gap}: the system is inconsistent{bounded}, and {method} "
    "needs an exact solution. Use method='auto' for the least-squares solution, or loosen rtol.",
    Stall.LEFT_OUT: "Stalled with {gap}: the rows that {method} may take are solved, but its order "
    "or p leaves out others that are needed.",
    Stall.FLAT: "Stalled with {gap}. The rows that fit may be noisy, or too few to determine x. "
    "Loosen rtol, change q, or use method='auto' for the least-squares solution.",
    Stall.SLOW: "Stalled with {gap}: progress is too slow to get there. The system is "
    "ill-conditioned or inconsistent. Use method='auto', or set maxiter to run on regardless.",
    Stall.DIVERGED: "The iterates diverged, so x is the best that was checked, with {gap}. Use "
    "smaller weights, or method='auto'.",
    Stall.OUT_OF_RANGE: "The solution is outside the range of {dtype}, which leaves {gap}. "
    "Rescale A or b.",
}


def explain(
    ending: Status | Stall,
    criterion: Criterion,
    verdict: Verdict,
    *,
    iterations: int,
    method: str,
    dtype: np.dtype,
    bounded: bool,
    fixed_count: bool,
) -> str:
    measure, tolerance = (
        shifted_number(value, criterion.exponent) for value in (verdict.measure, verdict.tolerance)
    )
    found = f"{criterion.label} = {measure:.3g}"
    within_bounds = " within the bounds" if bounded else ""
    if ending == Status.CONVERGED:
        return f"Converged: {found}, within the tolerance {tolerance:.3g}."
    if ending == Status.LEAST_SQUARES:
        return (
            f"Found no exact solution{within_bounds}: x is the least-squares one, with {found}. "
            "If A is very ill-conditioned, a smaller rtol may find a better one."
        )
    if ending == Status.MAX_ITER and fixed_count:
        return f"Ran the {iterations} iterations asked for: {found}."
    gap = f"{found}, above the tolerance {tolerance:.3g}"
    if ending == Stall.PRECISION and isinstance(criterion, ErrorCriterion):
        return (
            f"Stalled with {gap}: x no longer changes beyond rounding. Loosen rtol, and check that "
            "x_true is the solution nearest to x0, which is pinv(A) @ b from zero."
        )
    return _ENDINGS[ending].format(
        gap=gap,
        iterations=iterations,
        method=method,
        dtype=dtype.name,
        bounded=within_bounds,
        or_widen=", or use double precision" if dtype.char in "fF" else "",
    )
