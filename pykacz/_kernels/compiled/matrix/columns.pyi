from ...._support import Array
from ...interface.matrix import Matrix

def add_column_weights(
    A: Matrix, start: int, stop: int, row_scales: Array | None, weights: Array
) -> None: ...
