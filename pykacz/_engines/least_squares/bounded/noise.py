"""When the exact solution of an imaging problem within bounds may be worse than a rough one."""

from typing import Any

# No singular value of unit columns above this amplifies noise much.
HARMLESS_SINGULAR_VALUE = 0.1
_DEFAULT_TOLERANCE = 1.001e-5
# From here on the projected iteration soon ends by itself, with a smoother x than any factor's.
LOOSE_TOLERANCE = 0.999e-3


def may_stand_for_noise(tolerance: Any) -> Any:
    """For a relative tolerance, or an array of them."""
    return tolerance > _DEFAULT_TOLERANCE
