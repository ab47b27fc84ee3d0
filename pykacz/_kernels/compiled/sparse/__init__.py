"""Kernels for sparse factors: the Gram product, an ordering, its fill and the factorisation."""
