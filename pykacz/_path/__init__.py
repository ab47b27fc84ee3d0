"""`damping_path`: the solutions for many strengths of damping, and the choice among them.

For a strength s, x minimises ‖b − Ax‖² + s²‖Lx‖², where L is the penalty or the identity.
`entry.py` takes one of three routes to all the solutions: `factored.py` if a dense factorisation is
affordable, `krylov.py` if it is not and L is the identity, and otherwise `solves.py`. `choice.py`
then picks a strength by generalised cross-validation.

Throughout, `data` is the `Problem` of the weighted A without damping, and `penalty` is that of L.
The *effective unknowns* of a strength are the trace of the matrix that takes b to Ax.
"""

from .entry import damping_path

__all__ = ["damping_path"]
