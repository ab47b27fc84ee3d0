from ...interface.matrix import Matrix as Matrix
