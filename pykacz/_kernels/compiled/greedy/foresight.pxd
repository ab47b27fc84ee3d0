cimport cython

from .ranking cimport Ranking
from .rounded cimport GUESSES, Screen
from .state cimport State
from ..matrix.matrix cimport Matrix


@cython.final
cdef class Foresight:
    cdef Matrix A
    cdef State* state
    cdef Screen* screen
    cdef object rule, rng, distances, root_weights, x, directions, products
    cdef float* first_products
    cdef Py_ssize_t stride  # between the products of two guesses
    cdef Py_ssize_t guesses[GUESSES]
    cdef Py_ssize_t guess_count, hits, pause, steps_to_wait
    # The mean key and the squared length of the last step, and decaying sums of both their changes.
    cdef double last_mean, last_length2, fall_of_mean, lengths2

    cdef int attach(self, Matrix A, State* state, Screen* screen, Py_ssize_t panels, distances,
                    weights, rule, rng) except -1
    cdef const float* products_of_step(self, Ranking ranking, double key_unit) except? NULL nogil
    cdef int guess(self, Ranking ranking, double key_unit) except -1
    cdef int multiply(self) except -1
