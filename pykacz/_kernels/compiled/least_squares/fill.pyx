"""How full a sparse Cholesky factor will be, found in about the time of a pass over the pattern."""

import numpy as np

from ..simd.vectors cimport address


cdef inline Py_ssize_t find(Py_ssize_t* root, Py_ssize_t node) noexcept nogil:
    while root[node] != node:
        root[node] = root[root[node]]
        node = root[node]
    return node


def cholesky_counts(indices, indptr):
    cdef Py_ssize_t n = len(indptr) - 1, i, j, entry, place, top
    cdef Py_ssize_t* starts = <Py_ssize_t*>address(indptr, sizeof(Py_ssize_t), n + 1)
    cdef Py_ssize_t* others = <Py_ssize_t*>address(indices, sizeof(Py_ssize_t), starts[n])
    work = np.zeros((9, n + 1), np.intp)
    cdef Py_ssize_t* counts = <Py_ssize_t*>address(work, sizeof(Py_ssize_t), work.size)
    cdef Py_ssize_t* parent = counts + n + 1
    cdef Py_ssize_t* root = parent + n + 1
    cdef Py_ssize_t* size = root + n + 1
    cdef Py_ssize_t* first = size + n + 1
    cdef Py_ssize_t* taken = first + n + 1
    cdef Py_ssize_t* postorder = taken + n + 1
    cdef Py_ssize_t* last_place = postorder + n + 1
    cdef Py_ssize_t* last_leaf = last_place + n + 1
    with nogil:
        for i in range(n + 1):
            parent[i], root[i], size[i], last_place[i], last_leaf[i] = n, i, 1, -1, -1
        for i in range(n):
            for entry in range(starts[i], starts[i + 1]):
                if others[entry] < i:
                    top = find(root, others[entry])
                    if top != i:
                        parent[top] = root[top] = i
        for j in range(n):
            size[parent[j]] += size[j]
        for j in range(n - 1, -1, -1):
            first[j] = first[parent[j]] + taken[parent[j]]
            taken[parent[j]] += size[j]
            postorder[first[j] + size[j] - 1] = j
            counts[j], root[j] = size[j] == 1, j
        for place in range(n):
            j = postorder[place]
            counts[parent[j]] -= 1
            for entry in range(starts[j], starts[j + 1]):
                i = others[entry]
                if i > j:
                    if first[j] > last_place[i]:
                        counts[j] += 1
                        if last_leaf[i] >= 0:
                            counts[find(root, last_leaf[i])] -= 1
                        last_leaf[i] = j
                    last_place[i] = place
            root[j] = parent[j]
        for j in range(n):
            counts[parent[j]] += counts[j]
    return work[0, :n].copy()
