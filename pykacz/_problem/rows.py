"""The stored rows of A, as the row methods need them."""

from .._kernels.group import Group
from .._support.scaling import limits
from .stored_matrix import StoredMatrix


class Rows:
    """`weights` are the squared row norms of [A, damp·I], and 0 for rows too small to divide by."""

    def __init__(self, matrix: StoredMatrix, damp: float, group: Group) -> None:
        self.matrix, self.stored, self.kernel = matrix, matrix.stored, matrix.own_kernel
        self.weights = matrix.row_weights + damp**2 if damp else matrix.row_weights
        self.weights[self.weights < limits(matrix.dtype).tiny] = 0
        (self.total_weight,) = group.add(None, float(self.weights.sum()))
