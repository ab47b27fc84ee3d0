"""What the features that are built on top of the solver have in common.

Those features are the robust losses, the damping path, the diagnosis, and weights for each
right-hand side. Each poses several problems from one `Model`, such as the same A with other
weights. `products.py` and `svd.py` hold their linear algebra, and `columns.py` builds a `Result`.
"""
