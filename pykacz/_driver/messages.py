"""The text of `Result.message`: why a run ended, and what to try next."""

from .._input.request import Request
from .._methods import Method
from .._problem.system import System
from .._result import Status
from .._support.scaling import shifted_number
from .stopping.criteria import Criterion, Verdict
from .stopping.stalls import Stall

# These two constants only shape the advice after the quantile method stalls.
# tests/driver/stopping/test_advice.py covers them.
#
# A misfit above this fraction of b is not taken for noise. With a larger value, the advice would be
# to accept an x that fits nothing.
_MOST_NOISE_FRACTION = 0.3
# The advised rtol is this many times the misfit, because the iterates scatter about a noisy fit.
# With a smaller value, a run with the advised rtol could stall again.
_ADVISED_RTOL_PER_MISFIT = 1.5
_ENDINGS = {
    Status.MAX_ITER: "Reached the limit of {iterations} iterations with {gap}. Raise maxiter"
    "{or_resume}.{or_auto}",
    Status.MAX_TIME: "Reached max_time with {gap}. Raise it{or_resume}.{or_auto}",
    Status.STOPPED: "The callback stopped the run with {gap}.",
    Stall.PRECISION: "Stalled with {gap}: {dtype} cannot reach that accuracy on this system. "
    "Loosen rtol or atol{or_widen}.",
    Stall.UNPROVEN: "Stalled with {gap}. A is too ill-conditioned, or its columns too different in "
    "size, for {method} in {dtype}. {remedy}",
    Stall.INCONSISTENT: "Stalled with {gap}: the system is inconsistent{bounded}, and {method} "
    "needs an exact solution. Use method='auto' for the least-squares solution, or loosen rtol.",
    Stall.LEFT_OUT: "Stalled with {gap}: the rows that {method} may take are solved, but its "
    "order, p, blocks or skip_below leave out others that are needed.",
    Stall.FLAT: "Stalled with {gap}. The rows that fit may be noisy, or too few to outvote the "
    "others. Loosen rtol, change q, or use method='auto' with loss='huber' or loss='absolute', "
    "which allow for both noise and outliers.",
    Stall.SLOW: "Stalled with {gap}: progress is too slow to get there. The system is "
    "ill-conditioned{or_inconsistent}. Use method='auto', or set maxiter to run on regardless.",
    Stall.ABOVE_NOISE: "Stalled with {gap}: b is noisy, and no iterate of {method} came near to "
    "what conjugate gradients make of it. Rows of tiny norm may magnify the noise: set skip_below "
    "or a smaller relaxation, or use method='auto'.",
    Stall.DIVERGED: "The iterates diverged, so x is the best that was checked, with {gap}. The "
    "system may be inconsistent, or the method's weights or momentum too large. Use method='auto'.",
    Stall.OUT_OF_RANGE: "The solution is outside the range of {dtype}, which leaves {gap}. "
    "Rescale A or b.",
}
# A run on unit columns adds to x a part in the null space of A, and removes that part at its end. A
# run that starts from such an x keeps the part, since it finds the solution nearest to x0.
_RESUMING_LOSES_MINIMUM_NORM = (
    "If A is rank-deficient, going on from this x will not give the minimum-norm solution. To get "
    "that from several short runs, pass M=None to all of them."
)


def converged(label: str, measure: float, tolerance: float) -> str:
    within = f"the tolerance {tolerance:.3g}" if measure <= tolerance else "the rounding errors"
    return f"Converged: {label} = {measure:.3g}, within {within}."


def _advice_for_noisy_rows(measure: float, tolerance: float, request: Request) -> str:
    """Return advice on the rtol that would accept x, or "" unless the good rows nearly fit."""
    if not tolerance > request.atol:  # atol has set the tolerance, so it does not reveal ‖b‖
        return ""
    if not request.rtol < (misfit := request.rtol * measure / tolerance) < _MOST_NOISE_FRACTION:
        return ""
    advised = _ADVISED_RTOL_PER_MISFIT * misfit
    return (
        f"Those rows fit to {misfit:.2g} of their part of b. If that is their noise, x is as good "
        f"as this method can make it, and rtol={advised:.2g} accepts such an x. "
        "Otherwise change q. For noisy data with outliers, use method='auto' with loss='huber' or "
        "loss='absolute'."
    )


def explain(
    ending: Status | Stall,
    verdict: Verdict,
    iterations: int,
    ran: str,
    method: Method,
    criterion: Criterion,
    system: System,
    request: Request,
    is_provisional: bool = False,
) -> str:
    """Return the message for a run that has ended. `ran` names the routes that `method` used.

    `is_provisional` says that the engine had yet to bring x back to the minimum-norm solution.
    """
    problem = system.problem
    measure = shifted_number(verdict.measure, criterion.exponent)
    tolerance = shifted_number(verdict.tolerance, criterion.exponent)
    label = criterion.label
    if problem.has_penalty:
        label = label.replace("damp^2 x", "damp^H damp x")
    if problem.is_weighted and not request.stop_on_error:
        label = f"the weighted {label}"
    found = f"{label} = {measure:.3g}"
    bounded = " within the bounds" if request.has_bounds else ""
    if ending == Status.CONVERGED:
        return converged(label, measure, tolerance)
    if ending == Status.LEAST_SQUARES:
        return f"Found no exact solution{bounded}: x is the least-squares one, with {found}."
    if ending == Status.NOISE_LEVEL:
        return f"Stopped at the noise in b, with {found}."
    if ending == Status.MAX_ITER and request.fixed_count:
        return f"Ran the {iterations} iterations asked for: {found}."
    gap = f"{found}, above the tolerance {tolerance:.3g}"
    if verdict.unproven_by or ending == Stall.UNPROVEN:
        gap = f"{found}, but without proof that no other x is better"
    elif is_provisional and measure <= tolerance:
        gap = f"{found}, but before x was brought to the minimum norm"
    if problem.inexact_adjoint and ending in (Stall.PRECISION, Stall.UNPROVEN, Stall.DIVERGED):
        return (
            f"Stalled with {gap}. {problem.inexact_adjoint} x may be as good as such a pair "
            "allows. Use a matched pair, or ask for a number of iterations with rtol=0 and maxiter."
        )
    if ending == Stall.PRECISION and request.stop_on_error:
        cause = (
            "Damping moves the solution, so give the damped one as x_true, or drop damp."
            if problem.is_damped
            else "Loosen rtol, and check that x_true is the solution nearest to x0, which is "
            "pinv(A) @ b from zero."
        )
        return f"Stalled with {gap}: x has settled elsewhere. {cause}"
    if request.prox is not None and ending in (Stall.INCONSISTENT, Stall.SLOW, Stall.ABOVE_NOISE):
        return (
            f"Stalled with {gap}: the sweeps and prox have settled on an x that does not fit b. If "
            "that is meant, ask for a number of iterations with rtol=0 and maxiter."
        )
    is_at_rest = criterion.ignores_outliers and ending in (Stall.FLAT, Stall.SLOW)
    if is_at_rest and (advice := _advice_for_noisy_rows(measure, tolerance, request)):
        return f"Stalled with {gap}. {advice}"
    if ending == Stall.INCONSISTENT and method._weights_residual:
        return (
            f"Stalled with {gap}: {ran} minimises a residual that is weighted by the inverse row "
            f"sums of |A|, and has come to rest without an exact solution{bounded}. Use "
            "method='auto' for the least-squares solution, or loosen rtol."
        )
    is_single = not problem.is_double
    precision = problem.dtype.name
    if is_single and ending != Stall.OUT_OF_RANGE and problem.dtype.char in "dD":
        precision = "the float32 that the operator works in"
    is_strongest = method._preconditions(problem.settings)
    remedy = "Use method='auto' with M='auto'."
    if is_strongest:
        wider = "Use double precision, raise" if is_single else "Raise"
        remedy = f"{wider} damp or max_memory, or loosen rtol to 1e-3, which asks for less proof."
    message = _ENDINGS[ending].format(
        gap=gap,
        iterations=iterations,
        method=ran,
        dtype=precision,
        bounded=bounded,
        remedy=remedy,
        or_resume=", or go on from x0=result.x" if method._resumes(bool(problem.damp)) else "",
        or_auto=""
        if is_strongest or request.prox or request.stop_on_noise
        else " If that is slow, use method='auto' with its defaults.",
        or_widen=", or use double precision" if is_single else "",
        or_inconsistent="" if problem.damp else " or inconsistent",
    )
    if is_provisional and ending in (Status.MAX_ITER, Status.MAX_TIME):
        message += f" {_RESUMING_LOSES_MINIMUM_NORM}"
    return f"{message} {problem.inexact_adjoint}".rstrip()
