# Moving numbers between padded column-major blocks, row-major matrices and series.

from libc.math cimport fabs, log, sqrt
from libc.string cimport memcpy, memset

from hpsmooth._kernels.types cimport HPS_SETTLED


cdef struct LogProduct:
    # The logarithm of a long product, with few calls of log.
    double total, pending


cdef inline void log_multiply(LogProduct* product, double factor) noexcept nogil:
    product.pending *= factor
    if not 1e-100 < product.pending < 1e100:
        product.total += log(product.pending)
        product.pending = 1


cdef inline double log_value(LogProduct product) noexcept nogil:
    return product.total + log(product.pending)


cdef inline void clear(double* out, Py_ssize_t count) noexcept nogil:
    memset(out, 0, count * sizeof(double))


cdef inline void copy(const double* source, double* out, Py_ssize_t count) noexcept nogil:
    memcpy(out, source, count * sizeof(double))


cdef inline void copy_columns(int rows, int columns, const double* source, Py_ssize_t source_ld,
                              double* out, Py_ssize_t ld) noexcept nogil:
    cdef Py_ssize_t i, j
    for j in range(columns):
        for i in range(rows):
            out[i + j * ld] = source[i + j * source_ld]


cdef inline void transpose(int rows, int columns, const double* source, Py_ssize_t source_ld,
                           double* out, Py_ssize_t ld) noexcept nogil:
    """out (rows, columns) = source'. It also turns a row-major matrix into a block, and back."""
    cdef Py_ssize_t i, j
    for j in range(columns):
        for i in range(rows):
            out[i + j * ld] = source[j + i * source_ld]


cdef inline void gather(int count, double** series, Py_ssize_t k, double* out) noexcept nogil:
    cdef int i
    for i in range(count):
        out[i] = series[i][k]


cdef inline void scatter(int count, const double* values, double** series,
                         Py_ssize_t k) noexcept nogil:
    cdef int i
    for i in range(count):
        series[i][k] = values[i]


cdef inline bint has_settled(int n, const double* now, const double* before,
                             Py_ssize_t ld) noexcept nogil:
    """Whether two symmetric blocks agree to rounding, each entry on its own scale."""
    cdef Py_ssize_t i, j
    cdef double allowed
    for j in range(n):
        allowed = HPS_SETTLED * sqrt(now[j + j * ld])
        for i in range(j, n):
            if not fabs(now[i + j * ld] - before[i + j * ld]) <= allowed * sqrt(now[i + i * ld]):
                return False
    return True
