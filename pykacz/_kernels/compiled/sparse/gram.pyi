from ...._support import Array
from ...interface.sparse import Check, Compressed

def sparse_gram(A: Compressed, n: int, dense_columns: Array, check: Check) -> Compressed: ...
