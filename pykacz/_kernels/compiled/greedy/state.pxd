# What the selection rule, the step and the residual update of one greedy run share.
#
# With damping the rows are those of [A, damp·I]. The extra unknowns y are never stored: b holds
# b - damp·y instead, so a step of alpha on row i also takes damp²·alpha from b[i].

from ..simd.vectors cimport number


cdef struct State:
    void* x
    void* b
    void* r
    # The squared row norms, with damp² added.
    const double* weights
    double damp2
    # The current step: x += sum(alphas[k] * conj(A[rows[k]]) for k in range(count))
    Py_ssize_t* rows
    number* alphas
    Py_ssize_t count
    # If this is not NULL, x does not move. The alphas add up here, and x += A.H @ deferred follows
    # later.
    void* deferred
    const void* gram  # A @ A.H, or NULL
    # If ‖r‖² may be below this value, an update must compute r exactly and not estimate it.
    double exact_below2
