"""Factors of A and of its Gram matrix, which precondition a run and prove its answer optimal."""
