from ...._support import Array
from ...interface.sparse import Check

def minimum_degree(
    indices: Array, indptr: Array, most_work: float, check: Check
) -> tuple[Array | None, float]: ...
