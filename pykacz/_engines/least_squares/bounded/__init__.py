"""Least squares with lower ≤ x ≤ upper.

An unknown is held if it sits on a bound that keeps it from moving. Otherwise it is free.

    projected.py        the iterative route: CGLS on the free unknowns, with clipped steps
    newton.py           the engine of the direct routes, which takes Newton steps
    model.py            the quadratic problem that one Newton step solves
    active_set.py       solves that problem by freeing or holding one unknown at a time
    block_pivoting.py   solves it by freeing and holding many at a time
    interior_point.py   guesses the held unknowns when block pivoting fails to find them
    gram.py             the Gram matrices that those three factor
    finishers.py        the list of those solvers for `auto`, with their costs
    many_columns.py     the active-set steps for many right-hand sides at once
"""
