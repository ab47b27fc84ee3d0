"""How full a sparse Cholesky factor will be, found in about the time of a pass over the pattern."""

import numpy as np

from ..._support import Array


def cholesky_counts(indices: Array, indptr: Array) -> Array:
    """The entries in each column of the Cholesky factor of a symmetric pattern.

    Row i of the factor is a subtree of the elimination tree. Each of its leaves adds 1 to the
    counts from there up, and each meeting of two leaves' paths takes 1 off (Gilbert, Ng, Peyton).
    """
    starts, others = indptr.tolist(), indices.tolist()
    n = len(starts) - 1
    parent, root = [n] * n, list(range(n + 1))

    def find(node: int) -> int:
        while root[node] != node:
            root[node] = root[root[node]]
            node = root[node]
        return node

    for i in range(n):
        for j in others[starts[i] : starts[i + 1]]:
            if j < i and (top := find(j)) != i:
                parent[top] = root[top] = i

    # In postorder, the descendants of j are those at first[j] and after it, up to j itself.
    size = [1] * (n + 1)
    for j in range(n):
        size[parent[j]] += size[j]
    first, taken, postorder = [0] * (n + 1), [0] * (n + 1), [0] * n
    for j in reversed(range(n)):
        first[j] = first[parent[j]] + taken[parent[j]]
        taken[parent[j]] += size[j]
        postorder[first[j] + size[j] - 1] = j

    counts, root[:] = [int(each == 1) for each in size], range(n + 1)
    last_place, last_leaf = [-1] * n, [-1] * n
    for place, j in enumerate(postorder):
        counts[parent[j]] -= 1
        for i in others[starts[j] : starts[j + 1]]:
            if i > j:
                if first[j] > last_place[i]:
                    counts[j] += 1
                    if last_leaf[i] >= 0:
                        counts[find(last_leaf[i])] -= 1
                    last_leaf[i] = j
                last_place[i] = place
        root[j] = parent[j]
    for j in range(n):
        counts[parent[j]] += counts[j]
    return np.array(counts[:n], np.intp)
