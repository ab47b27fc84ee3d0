"""The quadratic problem that one Newton step solves, and the interface of its solvers.

Everything here is on unit columns: x, steps and bounds are multiplied by the column norms, and the
gradient is divided by them. Those vectors are in double precision.
"""

from typing import NamedTuple

from ...._support import Array


class Linearisation(NamedTuple):
    """The objective near x. `lower` and `upper` bound the step, so 0 lies within them."""

    residual: Array
    gradient: Array  # points in the direction in which the objective falls
    x: Array
    lower: Array
    upper: Array
    objective: float
    noise: float  # the rounding error in an entry of the gradient


class QuadraticModel:
    """Computes Newton steps from H, the Gram matrix of unit columns with the damping included."""

    name: str
    norms: Array  # of the columns, with 1 for a zero column
    step_seconds: float  # the cost of `step`
    squares_condition = True  # it forms H, and so resolves no singular value below about 1e-7

    def step(self, point: Linearisation, shift: float) -> Array:
        """The d within the bounds that minimises dᵀ(H + shift·I)d − 2·gradient·d, or nearly so.

        An entry that ends on a bound equals it exactly. Raises `Indefinite` if the shift is too
        small for a factorisation.
        """
        raise NotImplementedError

    def least_singular_value(self, shift: float) -> float:
        """An estimate of √λ for the least eigenvalue λ of H + shift·I, or 0 if none is cheap."""
        return 0.0


class Indefinite(Exception):
    """A Cholesky factorisation has failed, because rounding errors outweigh the shift."""
