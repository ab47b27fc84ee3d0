"""Solves with an operator whose `rmatvec` is only close to the adjoint of its `matvec`.

Most GPU projectors are such operators. Their early iterates are as useful as ever. But the computed
gradient is not that of the objective, so the iterates do not converge to the minimum, and no proof
is possible.
"""

from .._input.request import Request
from .._methods import Method
from .._problem.problem import Problem
from .._result import Result, Status
from .._support.warn import warn_caller
from .loop import drive


def drive_without_proofs(
    method: Method, problem: Problem, request: Request, began: float
) -> Result:
    """Solve for a fixed count or with stop="noise", and give one warning. Refuse other requests."""
    if not (request.fixed_count or request.stop_on_noise):
        raise ValueError(
            f"{problem.inexact_adjoint} No solution can be proven with it. Use a matched pair, or "
            "stop early: with stop='noise', or with rtol=0 and maxiter."
        )
    result = drive(method, problem, request, began)
    is_counted_out = request.fixed_count and result.status in (Status.MAX_ITER, Status.STALLED)
    # Any other run has failed. Its ConvergenceWarning names the adjoint, so it needs no second one.
    if result.converged or is_counted_out or result.status == Status.STOPPED:
        advice = "Early iterates are of use, but they do not lead to the least-squares solution."
        warn_caller(f"{problem.inexact_adjoint} {advice}", RuntimeWarning)
    return result
