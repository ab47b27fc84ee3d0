"""Solves systems whose rows are spread over MPI ranks. See `pykacz.mpi.solve`.

It needs mpi4py, which the extra `mpi` installs, and an MPI library.
"""

from ._api import solve

__all__ = ["solve"]
