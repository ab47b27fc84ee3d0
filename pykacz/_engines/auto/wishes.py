"""The wishes: the arguments of a call, other than A, that the plan may depend on.

Callbacks, histories and time limits are left out, so that watching a run cannot change it.
"""

from typing import NamedTuple

from ..base import DEFAULT_TOLERANCE, LOOSE_TOLERANCE

# A tolerance up to this asks for the exact solution, even of an ill-posed problem. A larger value
# would amplify faint noise. A smaller value spends time on regularised factors for exact data.
# No test or benchmark is aimed at the value.
_NOISE_FREE_TOLERANCE = 1e-10


class Wishes(NamedTuple):
    """What the caller has asked for, as far as the plan may know it."""

    tolerance: float = DEFAULT_TOLERANCE  # relative
    maxiter: float = float("inf")
    is_fixed_count: bool = False  # rtol=0 with maxiter
    stops_at_noise: bool = False  # stop="noise"
    has_x0: bool = False
    has_bounds: bool = False
    bounded_unknowns: int = 0  # how many have a finite bound, and are not fixed by equal bounds
    columns: int = 1  # the number of right-hand sides
    reserved_memory: float = 0.0  # as in `Goal`
    ill_posed: bool | None = None  # None leaves it to the guess
    # Set by the executor, once a trial has shown that the exact minimum meets the residual test.
    exact_x_fits: bool = False

    @property
    def may_leave_noise(self) -> bool:
        """Whether the tolerance is loose enough that x might meet it without fitting the noise."""
        return self.tolerance > _NOISE_FREE_TOLERANCE

    @property
    def stands_for_noise(self) -> bool:
        """Whether the tolerance is so loose that the caller probably means it as a noise level."""
        # The tolerance is a quotient, and so may be rounded to just below the limit.
        return self.tolerance >= 0.999 * LOOSE_TOLERANCE
