from hpsmooth._kernels.memory cimport View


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


cdef inline double dot(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    """In four sums, so that each addition need not wait for the last."""
    cdef double[4] sums = [0, 0, 0, 0]
    cdef Py_ssize_t i, j
    for i in range(count // 4):
        for j in range(4):
            sums[j] += a[4 * i + j] * b[4 * i + j]
    for i in range(count - count % 4, count):
        sums[0] += a[i] * b[i]
    return (sums[0] + sums[2]) + (sums[1] + sums[3])


cdef inline double row_times(View stack, Py_ssize_t k, Py_ssize_t row,
                             const double* vector) noexcept nogil:
    return dot(stack.data + k * stack.step + row * stack.columns, vector, stack.columns)
