"""Proved bounds on the convergence of the methods, and the rates that runs really show.

A factor q bounds one step on a consistent system: ||x_{k+1} - x*||^2 <= q ||x_k - x*||^2, where x*
is the solution nearest to x_0. For the greedy methods the bound holds whichever row is drawn. For
"rk" and "skm" it holds in expectation.
"""

from ._factors import convergence_factor, step_factors
from ._rates import observed_rate
from ._spectrum import smallest_positive_eigenvalue

__all__ = ["convergence_factor", "observed_rate", "smallest_positive_eigenvalue", "step_factors"]
