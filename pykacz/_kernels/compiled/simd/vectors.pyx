"""The choice of vector instructions, and the vector primitives that Python code calls.

NumPy would send a norm or an inner product to its BLAS. The threads of the BLAS go on spinning
after a call, and would slow the next pass over A.
"""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals

cdef extern from "simd/simd.h":
    const VectorOps** pk_instruction_set "(const pk_vector_ops **)pk_instruction_set"(int level)

cdef tuple SETS = ("portable", "avx2", "avx512")
cdef const VectorOps** tables
cdef str set_in_use


def instruction_sets():
    """The sets that this processor can run, the fastest last."""
    return [name for level, name in enumerate(SETS) if pk_instruction_set(level) != NULL]


def instructions_in_use():
    return set_in_use


def use_instructions(str name):
    global tables, set_in_use
    if name not in instruction_sets():
        raise ValueError(f"this processor runs {', '.join(instruction_sets())}, not {name!r}")
    tables = pk_instruction_set(SETS.index(name))
    set_in_use = name


use_instructions(instruction_sets().pop())


cdef const VectorOps* ops_for(object dtype) except NULL:
    """The table of primitives for a dtype, in the instruction set that is in use."""
    return tables[<int>"fdFD".index(dtype.char)]


cdef void* address(object array, Py_ssize_t itemsize, Py_ssize_t length) except? NULL:
    """The data of a C-contiguous array of at least `length` items, or NULL for None.

    The caller keeps the array alive. Kernels use this function and never a typed memoryview. A
    memoryview adds about 20,000 lines of C, and 4 s of build time, to each module that sees it.
    """
    if array is None:
        return NULL
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* data = view.buf
    cdef bint fits = view.itemsize == itemsize and view.len >= itemsize * length
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"expected {length} items of {itemsize} bytes")
    return data


cdef int check_signals() except -1 nogil:
    """Take the GIL and run Python's signal handlers, so that Ctrl-C raises KeyboardInterrupt."""
    with gil:
        return PyErr_CheckSignals()


def norm2(x):
    cdef const VectorOps* ops = ops_for(x.dtype)
    cdef Py_ssize_t n = len(x)
    return ops.norm2(address(x, ops.itemsize, n), n)


def inner(a, x):
    cdef const VectorOps* ops = ops_for(x.dtype)
    cdef Py_ssize_t n = len(x)
    return vdot(ops, address(a, ops.itemsize, n), address(x, ops.itemsize, n), n).real


def add_scaled(y, double alpha, a):
    cdef const VectorOps* ops = ops_for(y.dtype)
    cdef Py_ssize_t n = len(y)
    axpy(ops, alpha, address(a, ops.itemsize, n), address(y, ops.itemsize, n), n)
