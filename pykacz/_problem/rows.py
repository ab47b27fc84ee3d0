"""The stored rows of A, as the row methods need them."""

from collections.abc import Callable

from .._kernels.group import Group
from .._kernels.interface.matrix import Matrix
from .._kernels.stored import Stored
from .._support import Array
from .._support.cached import cached_property
from .._support.scaling import limits
from .stored_matrix import StoredMatrix


class Rows:
    """The rows of A, each multiplied by its entry of `scales` if scales are given.

    The scales are the square roots of the caller's row weights. A kernel that projects onto one row
    at a time takes `unscaled` and `scales`, and needs no copy of A. Other kernels use `matrix`,
    whose first use calls `scaled_copy`.

    `weights` holds the squared row norms of [A, damp·I], after scaling. It is 0 for a row that is
    too small to divide by. `total_weight` is the sum of the weights over all processes.
    """

    def __init__(
        self,
        unscaled: StoredMatrix,
        damp: float,
        group: Group,
        scales: Array | None = None,
        scaled_copy: Callable[[], StoredMatrix] | None = None,
    ) -> None:
        self.unscaled, self.scales, self._scaled_copy = unscaled, scales, scaled_copy
        weights = unscaled.row_weights if scales is None else scales * unscaled.row_weights * scales
        self.weights = weights + damp**2 if damp else weights
        self.weights[self.weights < limits(unscaled.dtype).tiny] = 0
        (self.total_weight,) = group.add(None, float(self.weights.sum()))

    @cached_property
    def matrix(self) -> StoredMatrix:
        """The rows with their scales applied."""
        return self._scaled_copy() if self._scaled_copy else self.unscaled

    @property
    def stored(self) -> Stored:
        return self.matrix.stored

    @property
    def kernel(self) -> Matrix:
        return self.matrix.own_kernel
