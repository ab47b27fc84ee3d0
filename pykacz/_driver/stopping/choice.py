"""Which stopping test a run gets."""

import functools

from ..._input.request import Request
from ..._methods import Method
from ..._problem.system import System
from .criteria import Criterion, DampedCriterion, ErrorCriterion, ResidualCriterion
from .inequalities import IntervalCriterion
from .outliers import TrimmedCriterion


def choose_criterion(method: Method, system: System, request: Request) -> Criterion:
    """Return the stopping test for this method, system and request."""
    if request.stop_on_error:
        return ErrorCriterion(system, request)
    if system.sides is not None:
        return IntervalCriterion(system, request)
    if (q := method._trusted_share()) is not None:
        return TrimmedCriterion(system, request, q)
    kind = DampedCriterion if system.problem.is_damped else ResidualCriterion
    return kind(system, request, functools.partial(method._heeds_rest, system, request))
