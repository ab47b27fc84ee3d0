# Lets a long loop without the GIL call Python's `check` now and then. That function raises on
# Ctrl-C, or once the deadline has passed.

from cpython.ref cimport PyObject

cdef enum:
    # Even if each of these entries misses the cache, they take under 50 ms. With more, Ctrl-C waits
    # longer. With fewer, the GIL is taken more often. tests/kernels/test_sparse.py covers it.
    ENTRIES_BETWEEN_CHECKS = 2000000

ctypedef struct Pace:
    PyObject* check
    double work


cdef inline Pace pace_of(object check) noexcept:
    """A `Pace` with no work counted yet. The caller keeps `check` alive."""
    cdef Pace pace
    pace.check, pace.work = <PyObject*>check, 0
    return pace


cdef inline int call_check(Pace* pace) except -1 with gil:
    pace.work = 0
    (<object>pace.check)()
    return 0


cdef inline int spend(Pace* pace, double work) except -1 nogil:
    """Count `work` entries, and call `check` if enough have added up."""
    pace.work += work
    if pace.work > <double>ENTRIES_BETWEEN_CHECKS:
        call_check(pace)
    return 0
