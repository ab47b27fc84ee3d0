"""Factors of A and of its Gram matrix, which solve a problem, precondition it, or prove its answer.

Start with `base`, which defines the class `Factor` and the terms that this folder uses. Then read
`recipes`, which pairs each kind of factor with its cost. The plan in `_engines/auto` chooses among
the recipes by their costs, before any factor is made.

Factors that solve. Those marked * can also prove that a least-squares answer is near the optimum.

    cholesky *         Cholesky factor of the dense AᴴA; the usual direct route
    single_cholesky *  the same in single precision, of A or of a sample of its rows
    orthogonal *       QR factorisation of A or of a random sketch, for an ill-conditioned A
    one_pass *         QR factorisation of [A b], for an A that is expensive to read
    square             LU factors of a dense square A
    row_side           turns a factor of Aᴴ into one that solves with a wide A
    sparse/            factors that stay sparse; that folder has its own map

Factors with one job:

    row_sample         proves, from the LU factors of n rows of A
    penalty_bound      proves, from a diagonal penalty
    simple             preconditions, by scaling the columns or by the caller's M

Parts that the factors are built from:

    triangular         the `Factor` that all those marked * return
    gram               forms the dense AᴴA
    reduction          reduces any number of rows to a triangle, a block at a time
    inverse_iteration  estimates the least singular value of a factor
    costs              rates of the cost model, and the precision of factors
    variants           copies of a problem with another damping, or with b = 0
    stepwise/          dense LAPACK factorisations that can be interrupted
"""
