"""How full a sparse Cholesky factor will be, found in about the time of a pass over the pattern."""

import numpy as np

from ...._support import Array
from ...interface.sparse import Check, Compressed, Tree

# The time limit is checked once in this many nodes. More would notice it later, and fewer would
# cost more calls. No benchmark is aimed at it.
_NODES_BETWEEN_CHECKS = 1024


def elimination_tree(indices: Array, indptr: Array, order: Array, check: Check) -> Tree:
    """The elimination tree and the column counts, for the nodes `order` of a symmetric pattern.

    `order` may leave nodes out. The tree's own order has the same fill as `order`, and keeps each
    subtree together.

    The counts follow Gilbert, Ng and Peyton. Row i of the factor is a subtree of the elimination
    tree. Each of its leaves adds 1 to the counts from there up, and each meeting of two leaves'
    paths takes 1 off.
    """
    pattern = Compressed(np.ones(len(indices), bool), indices, indptr).as_rows(len(indptr) - 1)
    pattern = pattern[order][:, order]
    n, starts = len(order), pattern.indptr.tolist()
    parent, root = [n] * n, list(range(n + 1))

    def neighbours(node: int) -> list[int]:
        if node % _NODES_BETWEEN_CHECKS == 0:
            check()
        return pattern.indices[starts[node] : starts[node + 1]].tolist()

    def find(node: int) -> int:
        while root[node] != node:
            root[node] = root[root[node]]
            node = root[node]
        return node

    for i in range(n):
        for j in neighbours(i):
            if j < i and (top := find(j)) != i:
                parent[top] = root[top] = i

    # In postorder, the descendants of j are those at first[j] and after it, up to j itself.
    size = [1] * (n + 1)
    for j in range(n):
        size[parent[j]] += size[j]
    first, free_end, postorder = [0] * (n + 1), [n] * (n + 1), [0] * n
    for j in reversed(range(n)):
        free_end[j] = free_end[parent[j]] - 1
        first[j] = free_end[parent[j]] = free_end[parent[j]] - size[j]
        postorder[free_end[j]] = j

    counts, root[:] = [int(each == 1) for each in size], range(n + 1)
    last_place, last_leaf = [-1] * n, [-1] * n
    for place, j in enumerate(postorder):
        counts[parent[j]] -= 1
        for i in neighbours(j):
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
    parents_place = [first[above] + size[above] - 1 for above in parent]
    columns = order, parents_place, first, counts
    return Tree(*(np.asarray(column, np.int32)[postorder] for column in columns))
