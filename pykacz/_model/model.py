"""`Model`: a checked matrix and objective, from which a feature poses the problems it needs."""

import copy
from typing import NamedTuple

import numpy as np

from .._input.objective import Objective
from .._input.operators import Operator
from .._input.settings import Settings
from .._input.stores import Store
from .._kernels.stored import Stored
from .._problem.forms.penalty import diagonal_matrix
from .._problem.forms.whole import pose_objective
from .._problem.problem import Problem
from .._support import Array


class Model(NamedTuple):
    """The checked A, objective and settings. Its variants refer to the same A."""

    A: Stored | Operator | Store
    objective: Objective
    settings: Settings
    dtype: np.dtype  # the common type of A and b

    @property
    def is_damped(self) -> bool:
        return bool(self.settings.damp) or self.objective.penalty is not None

    def pose(self, trust_sample: bool = False) -> Problem:
        """A new `Problem` for this model. `_problem.problem.pose` explains `trust_sample`."""
        A, objective, settings, dtype = self
        return pose_objective(A, objective, dtype, settings, trust_sample=trust_sample)

    def pose_penalty(self) -> Problem | None:
        """A problem whose matrix is the penalty L alone. None if damp is one number."""
        if (L := self.objective.penalty) is None:
            return None
        L = Stored.from_csr(diagonal_matrix(L)) if isinstance(L, np.ndarray) else L
        return self._replace(A=L, objective=Objective(is_real=self.objective.is_real)).pose()

    def with_weights(self, weights: Array | None) -> "Model":
        return self._replace(objective=self.objective._replace(row_weights=weights))

    def with_damping(self, damp: float, penalty: Array | Stored | Operator | None) -> "Model":
        settings = copy.copy(self.settings)
        settings.damp = damp
        return self._replace(objective=self.objective._replace(penalty=penalty), settings=settings)

    def undamped(self) -> "Model":
        return self.with_damping(0.0, None)

    def with_damping_as_rows(self) -> "Model":
        """The same objective, with a scalar damp turned into the penalty L = damp·I.

        The matrix of its problem then holds all the damping, as rows below those of A.
        """
        if not self.settings.damp:
            return self
        return self.with_damping(0.0, np.full(self.A.shape[1], self.settings.damp))

    def in_double(self) -> "Model":
        return self._replace(dtype=np.promote_types(self.dtype, float))

    def observations(self) -> int:
        """The number of rows with a nonzero weight. For a real x, a complex row counts as two."""
        weights, _, is_real = self.objective
        rows = self.A.shape[0] if weights is None else int(np.count_nonzero(weights))
        return 2 * rows if is_real and self.dtype.kind == "c" else rows
