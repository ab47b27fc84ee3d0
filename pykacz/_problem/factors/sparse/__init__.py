"""Factors of a sparse A that stay sparse. One process must hold all rows of A.

The fill of a factor is its number of nonzeros, which can be far above that of the matrix. So an
analysis comes first: it orders the unknowns to keep the fill low, and counts the fill. `gram`, `lu`
and `augmented` each offer the same three functions:

- `analysis_cost` returns the cost of the analysis, or IMPOSSIBLE if the factor does not apply.
- `factor_cost` makes the analysis, and returns the cost of the factorisation.
- `factor` returns the factor, or None if it refuses A.

The factors:

    gram         Cholesky factor of AᴴA + damp²I, also for a rank-deficient A
    lu           LU factors of a square A
    definite     for `lu`: Cholesky factor of a Hermitian A that is definite or semidefinite
    augmented    LU factors of a larger system that does not square the condition number

Their parts:

    gram_matrix  forms the sparse AᴴA, with dense rows set aside
    elimination  orders the unknowns, and estimates the cost of a factorisation
    inverse      makes and applies a Cholesky factor, which may drop tiny pivots
    null_space   finds out whether dropped pivots stand for null or for weak directions
    projection   removes a null space from vectors
    superlu      makes LU factors with SciPy's SuperLU
    kept         keeps an analysis for as long as its matrix lives
    arrays       small helpers
"""
