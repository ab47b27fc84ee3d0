from ...._support import Array
from ...interface.matrix import Matrix

def add_sparse_gram(
    A: Matrix, gram: Array, start: int, longest: int, long_rows: Array
) -> tuple[int, int]: ...
