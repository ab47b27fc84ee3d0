from ...._support import Array
from ...interface.matrix import Matrix
from ...interface.panels import Panels as Panels

def absolute_sums(A: Matrix) -> tuple[Array, Array]: ...
