"""The approximate minimum degree ordering of Amestoy, Davis and Duff (1996).

Eliminating a node joins all its neighbours to one another. In place of those edges, the node stays
in the graph as a *clique* that lists them, so the graph never grows. The nodes that are still to be
eliminated are *variables*. Each lists its cliques first, and then its neighbouring variables.

The published method reads the whole list of every neighbour of a pivot. That is slow where many
small nodes share a large one, as workers share a firm. So here a list that is much longer than the
pivot's clique is left *stale*, and is brought up to date only when it is needed.
"""

from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.string cimport memmove

import numpy as np

from ...interface.sparse import dense_nodes, most_sparse_degree

from ..simd.vectors cimport address, intp_address
from .pace cimport Pace, pace_of, spend

cdef enum:
    NONE = -1
    # A list is left stale if it has more than STALE_RATIO * (the length of the pivot's clique) +
    # STALE_LENGTH entries. Lower figures save time, and make the degrees less accurate, which adds
    # fill. The `real` benchmark runs the ordering, on vibrobox and deltaX.
    STALE_RATIO = 2
    STALE_LENGTH = 32
    # Reading an entry of a list takes about as long as this many operations of a factorisation. The
    # ordering's own work counts against `most_work` at this rate. A larger figure gives up on
    # orderings that would pay, and a smaller one spends longer on hopeless ones.
    OPERATIONS_IN_A_VISIT = 100

# Once a clique has this fraction of the variables, the rest of the factor is taken to be dense. A
# lower fraction ends the ordering sooner, and adds fill. tests/kernels/test_sparse.py compares the
# fill with SuperLU's.
cdef double NEARLY_FULL_FRACTION = 0.8

ctypedef struct Node:
    int32_t weight  # how many nodes a variable stands for, and 0 for anything else
    int32_t size  # the weight of a clique's variables, and 0 for anything else
    int32_t seen_by  # the last pivot whose clique held this variable, or met this clique
    int32_t outside  # the weight of this node's neighbours that are not in that pivot's clique
    Py_ssize_t start  # of its list
    int32_t length
    int32_t cliques  # how many of the list are cliques
    int32_t degree  # an upper bound for the weight of its neighbours
    int32_t before  # these two link the variables of one degree
    int32_t after
    int32_t follower  # the next of the nodes that are eliminated together, in a ring
    int32_t same_hash  # the next variable whose list has the same hash
    uint32_t hash
    int32_t absorber  # the pivot whose clique has taken over this clique, at first its own
    bint is_stale  # if so, `degree` is a lower bound
    int64_t listed_by  # the last comparison whose first list held this node

ctypedef struct Graph:
    Node* nodes
    int32_t* lists  # those of the variables, and from `cliques_start` on those of the cliques
    int32_t* of_degree  # the first variable of each degree
    int32_t* of_hash
    int32_t* pivots
    Py_ssize_t cliques_start, used, room
    int32_t n, pivot_count, least_degree, remaining
    int64_t comparisons, visits
    Pace pace


cdef inline void enqueue(Graph* g, int32_t i) noexcept nogil:
    cdef Node* node = g.nodes + i
    node.before, node.after = NONE, g.of_degree[node.degree]
    if node.after != NONE:
        g.nodes[node.after].before = i
    g.of_degree[node.degree] = i
    g.least_degree = min(g.least_degree, node.degree)


cdef inline void dequeue(Graph* g, Node* node) noexcept nogil:
    if node.after != NONE:
        g.nodes[node.after].before = node.before
    if node.before != NONE:
        g.nodes[node.before].after = node.after
    else:
        g.of_degree[node.degree] = node.after


cdef inline void join(Node* leader, Node* other) noexcept nogil:
    """From now on `other` is eliminated together with `leader`."""
    leader.follower, other.follower = other.follower, leader.follower
    leader.weight += other.weight
    other.weight = 0


cdef int build(Graph* g, Py_ssize_t* starts, int32_t* others, double most_degree) except -1 nogil:
    """Fill the graph from a CSR pattern, without nodes of more than `most_degree` neighbours."""
    cdef int32_t i, j
    cdef Py_ssize_t entry
    cdef Node* node
    for i in range(g.n):
        node = g.nodes + i
        node.weight = starts[i + 1] - starts[i] <= most_degree
        node.size, node.cliques, node.listed_by, node.seen_by, node.follower = 0, 0, 0, NONE, i
        node.absorber, node.is_stale, node.outside = NONE, False, 0
        g.remaining += node.weight
    for i in range(g.n):
        node = g.nodes + i
        if node.weight:
            node.start = g.used
            for entry in range(starts[i], starts[i + 1]):
                j = others[entry]
                if j != i and starts[j + 1] - starts[j] <= most_degree:
                    g.lists[g.used] = j
                    g.used += 1
            node.length = node.degree = <int32_t>(g.used - node.start)
            enqueue(g, i)
            spend(&g.pace, 1 + node.length)
    g.cliques_start = g.used
    return 0


cdef void reclaim(Graph* g) noexcept nogil:
    """Closes the gaps that absorbed cliques have left. Cliques lie in the order of their pivots."""
    cdef Node* clique
    cdef int32_t k
    g.used = g.cliques_start
    for k in range(g.pivot_count):
        clique = g.nodes + g.pivots[k]
        if clique.size:
            memmove(g.lists + g.used, g.lists + clique.start, 4 * <size_t>clique.length)
            clique.start = g.used
            g.used += clique.length


cdef inline void gather(Graph* g, int32_t p, int32_t* listed, int32_t count) noexcept nogil:
    cdef Node* node
    cdef int32_t k
    for k in range(count):
        node = g.nodes + listed[k]
        if node.weight and node.seen_by != p:
            node.seen_by = p
            dequeue(g, node)
            g.lists[g.used] = listed[k]
            g.used += 1


cdef void form_clique(Graph* g, int32_t p) noexcept nogil:
    """List all neighbours of pivot p as its clique, which absorbs the cliques that held p."""
    cdef Node* pivot = g.nodes + p
    cdef Node* clique
    cdef int32_t* listed = g.lists + pivot.start
    cdef int32_t k
    if g.used + g.remaining > g.room:
        reclaim(g)
    pivot.seen_by, pivot.absorber, pivot.start = p, p, g.used
    for k in range(pivot.cliques):
        clique = g.nodes + listed[k]
        if clique.size:
            gather(g, p, g.lists + clique.start, clique.length)
            clique.size, clique.absorber = 0, p
    gather(g, p, listed + pivot.cliques, pivot.length - pivot.cliques)
    pivot.length = <int32_t>(g.used - pivot.start)


cdef inline bint is_new(Graph* g, int32_t i) noexcept nogil:
    cdef bint was_new = g.nodes[i].listed_by != g.comparisons
    g.nodes[i].listed_by = g.comparisons
    return was_new


cdef void refresh(Graph* g, Node* node) noexcept nogil:
    """Replaces each pivot in a stale list by the clique that now covers it."""
    cdef int32_t* listed = g.lists + node.start
    cdef int32_t k, j, kept = 0, cliques = 0
    g.comparisons += 1
    for k in range(node.length):
        j = listed[k]
        if g.nodes[j].absorber != NONE:
            while g.nodes[j].absorber != j:
                g.nodes[j].absorber = g.nodes[g.nodes[j].absorber].absorber
                j = g.nodes[j].absorber
            if is_new(g, j):
                listed[kept] = listed[cliques]
                listed[cliques] = j
                kept, cliques = kept + 1, cliques + 1
        elif g.nodes[j].weight:
            listed[kept] = j
            kept += 1
    node.length, node.cliques, node.degree, node.is_stale = kept, cliques, g.remaining, False


cdef int count_neighbours(Graph* g, int32_t i) except -1 nogil:
    """Set the degree of variable i to the exact weight of its neighbours."""
    cdef Node* node = g.nodes + i
    cdef Node* clique
    cdef int32_t k, c, j
    g.comparisons += 1
    node.listed_by, node.degree = g.comparisons, 0
    for k in range(node.length):
        j = g.lists[node.start + k]
        if k >= node.cliques:
            node.degree += g.nodes[j].weight * is_new(g, j)
            continue
        clique = g.nodes + j
        for c in range(clique.length):
            j = g.lists[clique.start + c]
            node.degree += g.nodes[j].weight * is_new(g, j)
        spend(&g.pace, clique.length)
    return 0


cdef int32_t next_pivot(Graph* g) except -1 nogil:
    """Take a variable of least degree off the queue. A stale one is counted anew and put back."""
    cdef int32_t i
    while True:
        while g.of_degree[g.least_degree] == NONE:
            g.least_degree += 1
        i = g.of_degree[g.least_degree]
        dequeue(g, g.nodes + i)
        if not g.nodes[i].is_stale:
            return i
        refresh(g, g.nodes + i)
        count_neighbours(g, i)
        enqueue(g, i)


cdef int measure_cliques(Graph* g, int32_t p) except -1 nogil:
    """Finds how much of each clique that overlaps the pivot's lies outside it."""
    cdef Node* pivot = g.nodes + p
    cdef Node* node
    cdef Node* clique
    cdef int32_t* listed
    cdef int32_t k, c, weight
    for k in range(pivot.length):
        node = g.nodes + g.lists[pivot.start + k]
        if node.length > STALE_RATIO * <int64_t>pivot.length + STALE_LENGTH:
            node.is_stale = True
            continue
        if node.is_stale:
            refresh(g, node)
        listed, weight = g.lists + node.start, node.weight
        for c in range(node.cliques):
            clique = g.nodes + listed[c]
            clique.outside = (clique.outside if clique.seen_by == p else clique.size) - weight
            clique.seen_by = p
        g.visits += node.length
        spend(&g.pace, 4 + 2 * node.length)
    return 0


cdef void prune(Graph* g, int32_t p, int32_t i) noexcept nogil:
    """Put the pivot's clique into variable i's list, in place of all that the clique covers."""
    cdef Node* node = g.nodes + i
    cdef Node* other
    cdef int32_t* listed = g.lists + node.start
    cdef int32_t k, j, kept = 0, cliques
    cdef int64_t outside = 0
    cdef uint32_t total = 0
    for k in range(node.cliques):
        j = listed[k]
        other = g.nodes + j
        if other.size and other.outside:
            outside += other.outside
            total += <uint32_t>j
            listed[kept] = j
            kept += 1
        elif other.size:
            other.size, other.absorber = 0, p
    cliques = kept
    for k in range(node.cliques, node.length):
        j = listed[k]
        other = g.nodes + j
        if other.weight and other.seen_by != p:
            outside += other.weight
            total += <uint32_t>j
            listed[kept] = j
            kept += 1
    if not kept:  # it has no neighbour that the pivot lacks, so eliminating it adds no fill
        join(g.nodes + p, node)
        return
    # There is room, since the list has lost either the pivot or a clique that held the pivot.
    listed[kept] = listed[cliques]
    listed[cliques] = p
    node.cliques, node.length = cliques + 1, kept + 1
    node.outside = <int32_t>min(outside, <int64_t>node.degree)
    node.hash = total % <uint32_t>g.n
    node.same_hash = g.of_hash[node.hash]
    g.of_hash[node.hash] = i


cdef inline bint is_all_listed(Graph* g, Node* node) noexcept nogil:
    cdef int32_t k
    for k in range(node.length):
        if g.nodes[g.lists[node.start + k]].listed_by != g.comparisons:
            return False
    return True


cdef int merge_alike(Graph* g, uint32_t hash) except -1 nogil:
    """Join the variables of one hash that have equal lists, as such variables stay alike."""
    cdef int32_t i = g.of_hash[hash], j, k
    cdef Node* node
    cdef Node* other
    g.of_hash[hash] = NONE
    while i != NONE:
        node = g.nodes + i
        i = j = node.same_hash
        if j == NONE or not node.weight:
            continue
        g.comparisons += 1
        for k in range(node.length):
            g.nodes[g.lists[node.start + k]].listed_by = g.comparisons
        while j != NONE:
            other = g.nodes + j
            j = other.same_hash
            if other.weight and other.length == node.length and is_all_listed(g, other):
                join(node, other)
            spend(&g.pace, 1)
    return 0


cdef int32_t eliminate(Graph* g, int32_t p) except -1 nogil:
    """Eliminate pivot p, and return how many nodes went with it, itself included."""
    cdef Node* pivot = g.nodes + p
    cdef Node* node
    cdef int32_t k, kept = 0, size = 0, weight
    form_clique(g, p)
    cdef int32_t* members = g.lists + pivot.start
    measure_cliques(g, p)
    for k in range(pivot.length):
        if not g.nodes[members[k]].is_stale:
            prune(g, p, members[k])
    for k in range(pivot.length):
        node = g.nodes + members[k]
        if node.weight and not node.is_stale:
            merge_alike(g, node.hash)
    for k in range(pivot.length):
        size += g.nodes[members[k]].weight
    weight, pivot.weight, pivot.size = pivot.weight, 0, size
    g.remaining -= weight
    for k in range(pivot.length):
        node = g.nodes + members[k]
        if node.is_stale:
            node.degree = max(node.degree - weight, size - node.weight)
        elif node.weight:
            node.degree = <int32_t>min(<int64_t>node.outside + size, g.remaining) - node.weight
        if node.weight:
            enqueue(g, members[k])
            members[kept] = members[k]
            kept += 1
    pivot.length, g.used = kept, pivot.start + kept
    g.pivots[g.pivot_count] = p
    g.pivot_count += 1
    spend(&g.pace, 16 + 4 * kept)
    return weight


cdef inline int32_t list_group(Graph* g, int32_t i, int32_t* order, int32_t count) noexcept nogil:
    """Write the `count` nodes that are eliminated with i to `order`, and return `count`."""
    cdef int32_t k
    for k in range(count):
        order[k] = i
        i = g.nodes[i].follower
    return count


def minimum_degree(indices, indptr, double most_work, check):
    cdef Py_ssize_t n = len(indptr) - 1
    cdef Py_ssize_t* starts = intp_address(indptr, n + 1)
    cdef int32_t* others = <int32_t*>address(indices, 4, starts[n])
    cdef Graph g
    # The cliques never list more than the variables did at first. The rest makes `reclaim` rare.
    g.room = 2 * starts[n] + 4 * n
    nodes, lists = np.empty(n * sizeof(Node), np.uint8), np.empty(g.room, np.int32)
    tables, order = np.full(3 * n, NONE, np.int32), np.empty(n, np.int32)
    g.nodes, g.lists = <Node*>address(nodes, 1, 0), <int32_t*>address(lists, 4, 0)
    g.of_degree = <int32_t*>address(tables, 4, 0)
    g.of_hash, g.pivots = g.of_degree + n, g.of_degree + 2 * n
    g.n, g.pace = n, pace_of(check)
    g.used = g.pivot_count = g.least_degree = g.remaining = g.comparisons = g.visits = 0
    cdef int32_t* node_at = <int32_t*>address(order, 4, n)
    cdef int32_t p, i, k, weight, placed = 0
    cdef double most_degree = most_sparse_degree(indptr), size, done = 0, work = 0
    with nogil:
        build(&g, starts, others, most_degree)
        while g.remaining and work <= most_work:
            p = next_pivot(&g)
            weight = eliminate(&g, p)
            size = g.nodes[p].size
            placed += list_group(&g, p, node_at + placed, weight)
            for k in range(weight):
                done += (size + weight - k) * (size + weight - k)
            # The variables that remain have about as many neighbours as this pivot had, or more.
            work = max(work, done + g.remaining * size * size / 4)
            work = max(work, <double>OPERATIONS_IN_A_VISIT * g.visits)
            if size > NEARLY_FULL_FRACTION * g.remaining:
                for i in range(g.n):
                    placed += list_group(&g, i, node_at + placed, g.nodes[i].weight)
                break
    if work > most_work:
        return None, work
    if placed < n:
        order[placed:] = dense_nodes(indptr)
    return order, work
