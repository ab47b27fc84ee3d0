# The rows whose keys are at least `floor`, in row order and side by side in memory.
#
# On a large system thousands of rows reach the threshold and few of them change in a step, so a
# draw from this list is far cheaper than collecting them anew.

from libc.string cimport memmove

from ..simd.vectors cimport VectorOps


# The list may also hold rows whose keys have since fallen below the floor.
cdef struct Shortlist:
    Py_ssize_t* rows
    double* keys
    double* weights
    Py_ssize_t length
    double floor

cdef enum:
    # A draw sums the list in at most this many chunks with vector code, and then goes through one
    # chunk entry by entry. Fewer chunks make that last loop longer, and more mean more calls. The
    # `step-cost` benchmark shows it.
    CHUNKS = 32


cdef inline void set_entry(
    Shortlist* listed, Py_ssize_t row, double key, double weight
) noexcept nogil:
    """Update a row's entry in the list, or insert one at its place."""
    cdef Py_ssize_t middle, after, low = 0, high = listed.length
    while low < high:
        middle = (low + high) // 2
        if listed.rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    if low == listed.length or listed.rows[low] != row:
        after = listed.length - low
        memmove(listed.rows + low + 1, listed.rows + low, after * sizeof(Py_ssize_t))
        memmove(listed.keys + low + 1, listed.keys + low, after * sizeof(double))
        memmove(listed.weights + low + 1, listed.weights + low, after * sizeof(double))
        listed.length += 1
    listed.rows[low], listed.keys[low], listed.weights[low] = row, key, weight


cdef inline Py_ssize_t draw_listed(
    const VectorOps* ops, const Shortlist* listed, double threshold, double uniform
) noexcept nogil:
    """Draw a row that reaches the threshold, in proportion to its weight; -1 if none does."""
    cdef Py_ssize_t k, first, chunk = 0, chunks = 0, found = -1
    cdef Py_ssize_t size = 32 * (1 + listed.length // (32 * CHUNKS))
    cdef double before[CHUNKS + 1]
    before[0] = 0
    while chunks * size < listed.length:
        first = chunks * size
        before[chunks + 1] = before[chunks] + ops.sum_at_least(
            listed.keys + first, listed.weights + first, min(size, listed.length - first), threshold
        )
        chunks += 1
    cdef double mark = uniform * before[chunks]
    while chunk + 1 < chunks and before[chunk + 1] <= mark < before[chunks]:
        chunk += 1
    cdef double total = before[chunk]
    for k in range(chunk * size, listed.length):
        if listed.keys[k] >= threshold:
            found = listed.rows[k]
            total += listed.weights[k]
            if total > mark:
                break
    return found
