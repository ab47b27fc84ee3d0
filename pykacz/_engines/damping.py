"""The starting point of a row method on a damped system.

Row methods solve [A, damp·I]·(x, y) = b. The x of its minimum-norm solution is the damped solution.
They converge to it only from a start in the row space, that is x = Aᴴz and y = damp·z for some z.
The caller's x0 need not have that form, so it is replaced by a start that has.
"""

from .._problem.system import System
from .._support import Array


def row_method_start(system: System) -> tuple[Array, Array]:
    """Returns the first x, and the right-hand side that the kernels use: b − damp·y."""
    problem, x = system.problem, system.start()
    if not problem.damp:
        return x, system.b
    if system.x0 is None:
        return x, system.b.copy()
    # At the solution, z is a multiple of the residual. So take z = multiple·r for the residual of
    # x0, with the multiple that brings (x, y) nearest to the solution.
    backend, damp2 = problem.backend, problem.damp**2
    r = system.residual(x)
    direction = system.adjoint(r)
    along, r2 = problem.group.add(None, backend.inner(r, system.b), backend.norm2(r))
    length2 = backend.norm2(direction) + damp2 * r2
    multiple = along / length2 if length2 else 0.0
    return multiple * direction, system.b - (multiple * damp2) * r
