# Draws from a NumPy Generator without the GIL. The caller holds the generator's lock.

from cpython.pycapsule cimport PyCapsule_GetPointer


# The layout of NumPy's public bitgen_t, declared here so that the build needs no NumPy headers.
cdef struct BitGenerator:
    void* state
    void* next_uint64
    void* next_uint32
    double (*next_double)(void*) noexcept nogil


cdef inline BitGenerator* bits_of(object rng) except NULL:
    return <BitGenerator*>PyCapsule_GetPointer(rng.bit_generator.capsule, "BitGenerator")


cdef inline double uniform(BitGenerator* bits) noexcept nogil:
    """rng.random()"""
    return bits.next_double(bits.state)


cdef inline Py_ssize_t below(BitGenerator* bits, Py_ssize_t count) noexcept nogil:
    """int(rng.random() * count)"""
    return min(<Py_ssize_t>(uniform(bits) * count), count - 1)
