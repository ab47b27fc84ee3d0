"""Aᴴ as a problem of its own, so that a row method can take steps on the columns of A."""

import numpy as np

from ..._input.request import Column
from ..._kernels.stored import Stored
from ..._problem.deadline import Deadline
from ..._problem.problem import Problem
from ..._problem.stored_matrix import StoredMatrix
from ..._problem.system import System


def adjoint_fits(problem: Problem) -> bool:
    """Whether a copy of A by columns fits in `max_memory`."""
    return problem.settings.allows(_adjoint_bytes(problem.rows.stored))


def _adjoint_bytes(stored: Stored) -> int:
    if stored.indices is None:
        return stored.data.nbytes
    # Older versions of SciPy copy the indices while they transpose.
    return stored.data.nbytes + stored.indices.itemsize * (2 * stored.data.size + stored.shape[1])


def adjoint_of(problem: Problem, deadline: Deadline) -> Problem:
    """The problem whose matrix is Aᴴ. It holds a copy of A, which `problem` keeps for reuse."""

    def make() -> Problem:
        stored = _transposed(problem.rows.stored, deadline)
        matrix = StoredMatrix(stored, problem.backend, problem.workers)
        return Problem(matrix, problem.settings, problem.group, problem.exponent)

    return problem.work.once(adjoint_of, make, deadline)


def _transposed(stored: Stored, deadline: Deadline) -> Stored:
    """A copy of Aᴴ, stored by rows."""
    m, n = stored.shape
    if stored.is_sparse:
        columns = stored.as_array().tocsc()
        np.conjugate(columns.data, out=columns.data)
        return Stored.from_csr(columns)._replace(shape=(n, m))
    data = np.empty((n, m), stored.dtype)
    for rows in stored.pieces():
        deadline.check()
        data[:, rows] = stored.data[rows].T.conj()
    return Stored(data, None, None, (n, m))


def column_system(name: str, system: System, rng: np.random.Generator) -> System:
    """The system Aᴴu = 0, on which Kaczmarz's method is coordinate descent for Ax ≈ b.

    Start from u = Ax − b. The projection onto row j of Aᴴ adds α times column j of A to u. That is
    the same as adding α to xⱼ, and this α minimises ‖b − Ax‖ over xⱼ.
    """
    problem = system.problem
    if not adjoint_fits(problem):
        raise ValueError(
            f"method {name!r} needs a copy of A by columns, of "
            f"{_adjoint_bytes(problem.rows.stored)} bytes, which is more than max_memory: "
            "raise that, or use method='auto'"
        )
    zeros = Column(np.zeros(problem.n, problem.dtype), None, None, None, None, rng)
    columns = System(adjoint_of(problem, system.deadline), zeros, system.deadline)
    columns.b_exponent = system.b_exponent + problem.exponent  # the units of Aᴴr
    return columns
