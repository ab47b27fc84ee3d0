"""An order of elimination that keeps a Cholesky factor sparse."""

import numpy as np
from scipy import sparse

from ...._support import Array
from ...interface.sparse import WITHOUT_PIVOTING, Check, Compressed, dense_nodes, for_superlu


def minimum_degree(
    indices: Array, indptr: Array, most_work: float, check: Check
) -> tuple[Array | None, float]:
    """A minimum-degree order of the nodes of a symmetric pattern, as int32, and its cost.

    The cost is a low estimate of the operations that ordering and factorising take. Once it exceeds
    `most_work`, the compiled twin gives up and returns None as the order. This twin always returns
    a cost of 0, because SuperLU orders all the nodes in one call.
    """
    from scipy.sparse.linalg import spilu

    check()
    n, last = len(indptr) - 1, dense_nodes(indptr)
    rest = np.delete(np.arange(n), last)
    if len(rest):
        # SciPy offers SuperLU's ordering only together with a factor. An incomplete factor that
        # drops every entry is the cheapest one.
        pattern = Compressed(np.full(len(indices), 0.5 / n), indices, indptr).as_rows(n)
        stand_in = for_superlu(pattern[rest][:, rest] + sparse.eye_array(len(rest)))
        places = spilu(stand_in, 1e30, 1, permc_spec="MMD_AT_PLUS_A", **WITHOUT_PIVOTING).perm_c
        rest = rest[np.argsort(places)]
    return np.concatenate([rest, last]).astype(np.int32), 0.0
