"""What a Newton step asks of a factor. All vectors are doubles, and on unit columns."""

from typing import NamedTuple

from ...._support import Array


class Point(NamedTuple):
    """The objective near x. `lower` and `upper` bound the step, so 0 lies within them."""

    residual: Array
    gradient: Array  # in which direction the objective falls
    x: Array
    lower: Array
    upper: Array
    objective: float
    noise: float  # the rounding error in an entry of the gradient


class Model:
    """With H the Gram matrix of unit columns, including the damping."""

    name: str
    norms: Array  # of the columns, with 1 for a zero column
    step_seconds: float
    squares_condition = True  # so it resolves no singular value below about 1e-7

    def step(self, point: Point, shift: float) -> Array:
        """The d within the bounds with the least dᵀ(H + shift·I)d − 2·gradient·d, or nearly.

        An entry that ends on a bound equals it exactly. Raises `Indefinite`.
        """
        raise NotImplementedError

    def least_singular_value(self, shift: float) -> float:
        """Of unit columns with that shift, or 0 if it is not cheap to estimate."""
        return 0.0


class Indefinite(Exception):
    """Rounding errors in the Gram matrix outweigh the shift."""
