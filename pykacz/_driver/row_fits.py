"""Solves least squares on a subset of the rows of A, for systems of inequalities."""

import math

import numpy as np

from .._input.request import check_request
from .._kernels.stored import Stored
from .._methods import Auto
from .._problem.forms.weighted import WeightedRows
from .._problem.interval_system import RowFit
from .._problem.linear_map import GivenMatrix
from .._problem.passes import alone
from .._problem.problem import Problem, pose
from .._problem.stored_matrix import StoredMatrix
from .._problem.system import System
from .._result import Status
from .._support import Array
from .history import NoRecorder
from .run import BATCH_SECONDS, Run


def fit_rows(system: System, rows: Array, r: Array, x: Array, tolerance: float) -> RowFit:
    """Return the move d that minimises ‖r − Ad‖ over the mask `rows`, with x + d within the bounds.

    The fit is a run of the default solver, with `tolerance` as its rtol.
    """
    problem, b = _on_rows(system.problem, rows, r)
    bounds = None
    if system.lower is not None and system.upper is not None:
        bounds = system.lower - x, system.upper - x
    if not np.isfinite(b).all():
        return RowFit(np.zeros_like(x), False)
    request = check_request((len(b), problem.n), problem.dtype, b, bounds=bounds, rtol=tolerance)
    part = System(problem, request.column(0), system.deadline)
    run = Run(Auto(ill_posed=False), part, request, NoRecorder())
    while not run.outcome:
        system.deadline.check()
        alone(run.advance(math.inf, BATCH_SECONDS))
    if run.outcome.status == Status.MAX_TIME:
        system.deadline.check()
    return RowFit(run.outcome.x, run.outcome.status == Status.LEAST_SQUARES)


def _on_rows(problem: Problem, rows: Array, r: Array) -> tuple[Problem, Array]:
    """Return the problem and the right-hand side for the masked rows.

    The rows are copied if memory allows. Otherwise the other rows of A get the weight 0.
    """
    matrix, settings = problem.matrix, problem.settings
    assert isinstance(matrix, GivenMatrix)
    size = (matrix.dtype.itemsize + 8 * matrix.is_sparse) * matrix.entries * rows.mean()
    if not (isinstance(matrix, StoredMatrix) and settings.allows(2 * size)):
        masked = WeightedRows(matrix, rows.astype(float), problem.backend)
        whole = Problem(masked, settings)
        whole.plain, whole.is_weighted = matrix, True
        return whole, np.where(rows, r, 0)
    part = matrix.rows_at(np.flatnonzero(rows))
    stored = Stored.from_csr(part) if matrix.is_sparse else Stored(part, None, None, part.shape)
    return pose(stored, settings), r[rows]
