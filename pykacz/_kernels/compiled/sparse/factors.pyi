from ...interface.sparse import SparseCholesky as SparseCholesky
from ...interface.sparse import SparseTriangle as SparseTriangle
