"""How full a sparse Cholesky factor will be, found in about the time of a pass over the pattern."""

from libc.stdint cimport int32_t

import numpy as np

from ...interface.sparse import Tree

from ..simd.vectors cimport address, intp_address
from .pace cimport Pace, pace_of, spend


cdef inline int32_t find(int32_t* root, int32_t node) noexcept nogil:
    """The root of a node's set in a union-find forest. Halves the path on the way."""
    while root[node] != node:
        root[node] = root[root[node]]
        node = root[node]
    return node


def elimination_tree(indices, indptr, order, check):
    cdef Py_ssize_t nodes = len(indptr) - 1, entry
    cdef int32_t n = len(order), i, j, at, top
    cdef Py_ssize_t* starts = intp_address(indptr, nodes + 1)
    cdef int32_t* others = <int32_t*>address(indices, 4, starts[nodes])
    cdef int32_t* node_at = <int32_t*>address(order, 4, n)
    places, work = np.full(nodes, -1, np.int32), np.zeros((9, n + 1), np.int32)
    tree = np.empty((4, n), np.int32)
    cdef int32_t* result = <int32_t*>address(tree, 4, tree.size)
    cdef int32_t* place = <int32_t*>address(places, 4, nodes)
    cdef int32_t* counts = <int32_t*>address(work, 4, work.size)
    cdef int32_t* parent = counts + n + 1
    cdef int32_t* root = parent + n + 1
    cdef int32_t* size = root + n + 1
    cdef int32_t* first = size + n + 1
    cdef int32_t* free_end = first + n + 1
    cdef int32_t* postorder = free_end + n + 1
    cdef int32_t* last_place = postorder + n + 1
    cdef int32_t* last_leaf = last_place + n + 1
    cdef Pace pace = pace_of(check)
    with nogil:
        for i in range(n + 1):
            parent[i], root[i], size[i], last_place[i], last_leaf[i] = n, i, 1, -1, -1
        for i in range(n):
            place[node_at[i]] = i
        for i in range(n):
            for entry in range(starts[node_at[i]], starts[node_at[i] + 1]):
                j = place[others[entry]]
                if 0 <= j < i:
                    top = find(root, j)
                    if top != i:
                        parent[top] = root[top] = i
            spend(&pace, 1 + starts[node_at[i] + 1] - starts[node_at[i]])
        for j in range(n):
            size[parent[j]] += size[j]
        free_end[n] = n
        for j in range(n - 1, -1, -1):
            free_end[j] = free_end[parent[j]] - 1
            free_end[parent[j]] -= size[j]
            first[j] = free_end[parent[j]]
            postorder[free_end[j]] = j
            counts[j], root[j] = size[j] == 1, j
        for at in range(n):
            j = postorder[at]
            counts[parent[j]] -= 1
            for entry in range(starts[node_at[j]], starts[node_at[j] + 1]):
                i = place[others[entry]]
                if i > j:
                    if first[j] > last_place[i]:
                        counts[j] += 1
                        if last_leaf[i] >= 0:
                            counts[find(root, last_leaf[i])] -= 1
                        last_leaf[i] = j
                    last_place[i] = at
            root[j] = parent[j]
            spend(&pace, 1 + starts[node_at[j] + 1] - starts[node_at[j]])
        for j in range(n):
            counts[parent[j]] += counts[j]
        for at in range(n):
            j = postorder[at]
            result[at] = node_at[j]
            result[<Py_ssize_t>n + at] = first[parent[j]] + size[parent[j]] - 1
            result[2 * <Py_ssize_t>n + at] = first[j]
            result[3 * <Py_ssize_t>n + at] = counts[j]
    return Tree(*tree)
