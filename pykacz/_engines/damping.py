"""The start of a row method on a damped system.

Row methods solve [A, damp·I]·(x, y) = b, whose minimum-norm solution holds the damped x. They
reach it only from the row space, x = Aᴴz and y = damp·z, where the caller's x0 need not lie.
"""

from .._problem.system import System
from .._support import Array


def row_method_start(system: System) -> tuple[Array, Array]:
    """The first x, and the right-hand side that the kernels use: b − damp·y."""
    problem, x = system.problem, system.start()
    if not problem.damp:
        return x, system.b
    if system.x0 is None:
        return x, system.b.copy()
    # At the solution z is parallel to r. Take the multiple of r that comes nearest to it.
    backend, damp2 = problem.backend, problem.damp**2
    r = system.residual(x)
    direction = system.adjoint(r)
    along, r2 = problem.group.add(None, backend.inner(r, system.b), backend.norm2(r))
    length2 = backend.norm2(direction) + damp2 * r2
    factor = along / length2 if length2 else 0.0
    return factor * direction, system.b - (factor * damp2) * r
