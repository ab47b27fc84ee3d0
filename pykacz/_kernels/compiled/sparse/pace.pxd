# How a long loop without the GIL comes back to Python, to look at the clock and at Ctrl-C.

from cpython.ref cimport PyObject

cdef enum:
    # Entries visited between two looks. Even if each one misses the cache, they take under 50 ms.
    SLICE = 2000000

ctypedef struct Pace:
    PyObject* check
    double work


cdef inline Pace pace_of(object check) noexcept:
    """The caller keeps `check` alive."""
    cdef Pace pace
    pace.check, pace.work = <PyObject*>check, 0
    return pace


cdef inline int look(Pace* pace) except -1 with gil:
    pace.work = 0
    (<object>pace.check)()
    return 0


cdef inline int spend(Pace* pace, double work) except -1 nogil:
    pace.work += work
    if pace.work > <double>SLICE:
        look(pace)
    return 0
