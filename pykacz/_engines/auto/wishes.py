"""All that a plan may know of a request. Callbacks, histories and the clock are not in it."""

from typing import NamedTuple

from ..base import DEFAULT_TOLERANCE, LOOSE_TOLERANCE

# A tolerance below this asks for no noise to be spared.
_NOISE_FREE = 1e-10


class Wishes(NamedTuple):
    tolerance: float = DEFAULT_TOLERANCE  # relative
    maxiter: float = float("inf")
    is_fixed_count: bool = False
    stops_at_noise: bool = False
    has_x0: bool = False
    has_bounds: bool = False
    bounded_unknowns: int = 0  # those that a bound may hold, without those that two bounds fix
    columns: int = 1
    reserved_memory: float = 0.0  # the part of max_memory that the columns in flight take
    ill_posed: bool | None = None  # None leaves it to the guess
    exact_x_fits: bool = False  # a trial has shown that the exact minimum meets the residual test

    @property
    def may_leave_noise(self) -> bool:
        """Whether the tolerance is loose enough that the noise in b may lie within it."""
        return self.tolerance > _NOISE_FREE

    @property
    def stands_for_noise(self) -> bool:
        # The tolerance is a quotient, and so may be rounded to just below the limit.
        return self.tolerance >= 0.999 * LOOSE_TOLERANCE
