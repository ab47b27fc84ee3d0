"""Factors of a sparse A: of its Gram matrix, of a square A itself, and of its augmented system.

`gram`, `lu` and `augmented` each offer three functions. `analysis_cost` is what it takes to find
the fill of the factor, `factor_cost` makes that analysis and gives the cost of the factorisation,
and `factor` makes the factor, or returns None if A turns out not to suit it.
"""
