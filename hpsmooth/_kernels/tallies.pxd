from libc.math cimport M_PI, round


cdef inline int require(bint fits) except -1:
    if not fits:
        raise ValueError("the shapes of the arrays do not fit each other")
    return 0


cdef inline bint is_finite(const double* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double found = 0
    for i in range(count):  # A selection, unlike a sum, can be vectorized.
        found = found if values[i] - values[i] == 0 else 1
    return found == 0


cdef inline double wrap(double angle) noexcept nogil:
    return angle - 2 * M_PI * round(angle / (2 * M_PI))
