cimport cython
from libc.string cimport memcmp, memcpy

from hpsmooth._kernels.memory cimport Arena, View


@cython.final
cdef class Map:
    cdef Arena arena
    cdef int n, outputs
    cdef bint linear, differenced
    cdef object function, matrices
    cdef View stack
    cdef double* value
    cdef double* jacobian  # Row-major.
    cdef double* noise
    cdef double* largest
    cdef double* lowest
    cdef double* widths
    cdef char* wraps
    cdef int use(self, matrices) except -1
    cdef int linearize(self, Py_ssize_t step, const double* x, const double* spread) except -1
    cdef double width(self, int i, double x, double spread) noexcept
    cdef void difference(self, const double* x, const double* values) noexcept


cdef inline bint refresh(double* held, View stack, Py_ssize_t k) noexcept nogil:
    """Hold entry k of a stack, after entry k - 1. Returns whether that changes anything."""
    cdef size_t size = stack.rows * stack.columns * sizeof(double)
    if k and not stack.step or not memcmp(held, stack.data + k * stack.step, size):
        return False
    memcpy(held, stack.data + k * stack.step, size)
    return True
