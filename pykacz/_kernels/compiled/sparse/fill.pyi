from ...._support import Array
from ...interface.sparse import Check, Tree

def elimination_tree(indices: Array, indptr: Array, order: Array, check: Check) -> Tree: ...
