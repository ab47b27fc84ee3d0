"""The one place where the caller's arguments are checked and converted.

`loading.py` is the way in for A, which becomes a `Stored` matrix, an `Operator` or a `Store`.
`Settings` and `Objective` hold the other arguments that belong to the matrix. A `Request` holds the
arguments of one solve.

Throughout, a parameter `name` is what an error message calls the argument.
"""
