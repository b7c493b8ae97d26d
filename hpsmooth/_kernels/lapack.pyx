"""The block operations of kernels.h through SciPy's BLAS and LAPACK. No other module calls them.

This table's width is 1, so a block's leading dimension is its row count.
"""

from blas_integer cimport blas_int  # The build writes it, to suit the version of SciPy.
from libc.math cimport fabs
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dgemv, dger, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dlauum, dpotrf, dtrtri

from hpsmooth._kernels.types cimport hps_cholesky, hps_kernels, hps_product


cdef void copy_or_zero(Py_ssize_t count, const double* source, double* out) noexcept nogil:
    if not source:
        memset(out, 0, count * sizeof(double))
    elif source != out:
        memcpy(out, source, count * sizeof(double))


cdef void gemm(const hps_product* job) noexcept nogil:
    cdef blas_int m = job.m, n = job.n, k = job.k
    cdef bint plain = job.b_row == 1 and job.b_col >= k
    cdef blas_int ldb = job.b_col if plain else job.b_row
    cdef double alpha = job.alpha, one = 1
    copy_or_zero(<Py_ssize_t>m * n, job.C, job.D)
    if not (m and n and k):
        return
    if job.lower and job.A == job.B and not plain:
        # D (m, m) += alpha A A'
        dsyrk("L", "N", &m, &k, &alpha, <double*>job.A, &m, &one, job.D, &m)
    else:
        # D (m, n) += alpha A (m, k) B
        dgemm("N", <char*>"N" if plain else <char*>"T", &m, &n, &k, &alpha, <double*>job.A, &m,
              <double*>job.B, &ldb, &one, job.D, &m)


cdef void trsm(int rows, int columns, const double* L, const double* B, double* X) noexcept nogil:
    cdef blas_int m = rows, n = columns
    cdef double one = 1
    if m:
        copy_or_zero(<Py_ssize_t>m * n, B, X)
        # X (m, n) = B L^-T
        dtrsm("R", "L", "T", "N", &m, &n, &one, <double*>L, &n, X, &m)


cdef void transpose_lower(Py_ssize_t n, const double* source, double* out) noexcept nogil:
    """The upper triangle of `out` becomes the transpose of the lower one of `source`."""
    cdef Py_ssize_t i, j
    for j in range(n):
        for i in range(j + 1):
            out[i + j * n] = source[j + i * n]


cdef int rect_potrf(const hps_cholesky* job) noexcept nogil:
    cdef blas_int n = job.n, k = job.k, info = 0
    cdef Py_ssize_t i, j, ld = n
    cdef double sign = job.sign, one = 1
    cdef double* L = job.L
    cdef double* inverse = L + ld * n
    if job.upper:
        # L (n, n) = M + sign P P', from the upper triangle that lauum leaves
        memcpy(L, job.P, ld * n * sizeof(double))
        dlauum("U", &n, L, &n, &info)
        for j in range(n):
            for i in range(j, n):
                L[i + j * ld] = sign * L[j + i * ld] + (job.M[i + j * ld] if job.M else 0)
    else:
        copy_or_zero(ld * n, job.M, L)
        if k:
            # L (n, n) = M + sign P (n, k) P'
            dsyrk("L", "N", &n, &k, &sign, <double*>job.P, &n, &one, L, &n)
    for j in range(n):
        inverse[j] = job.floor * fabs(job.M[j + j * ld] if sign < 0 else L[j + j * ld])
    dpotrf("L", &n, L, &n, &info)
    if info:
        return 0
    for j in range(n):
        if not L[j + j * ld] ** 2 > inverse[j]:
            return 0
        inverse[j] = 1 / L[j + j * ld]
    if job.B:
        trsm(job.m, n, L, job.B, job.X)
    elif job.m:
        # X (n, n) = L^-T
        transpose_lower(n, L, job.X)
        dtrtri("U", "N", &n, job.X, &n, &info)
    return 1


cdef void product(char* form, blas_int m, blas_int n, double alpha, const double* A,
                  const double* x, double* y) noexcept nogil:
    cdef blas_int step = 1
    cdef double one = 1
    if m and n:
        dgemv(form, &m, &n, &alpha, <double*>A, &m, <double*>x, &step, &one, y, &step)


cdef void substitute(char* form, blas_int n, const double* L, double* x) noexcept nogil:
    cdef blas_int step = 1
    dtrsv("L", form, "N", &n, <double*>L, &n, x, &step)


cdef void gemv(int m, int n, double alpha, const double* A, const double* x,
               double* y) noexcept nogil:
    product("N", m, n, alpha, A, x, y)


cdef void gemv_t(int m, int n, double alpha, const double* A, const double* x,
                 double* y) noexcept nogil:
    product("T", m, n, alpha, A, x, y)


cdef void trsv_gemv(int m, int n, const double* L, const double* X, double* x,
                    double* y) noexcept nogil:
    substitute("N", n, L, x)
    product("N", m, n, -1, X, x, y)


cdef void gemv_trsv(int m, int n, const double* L, const double* X, double* x,
                    const double* y) noexcept nogil:
    product("T", m, n, -1, X, y, x)
    substitute("T", n, L, x)


cdef void reflect(int rows, int columns, double* A, const double* u, double* work) noexcept nogil:
    cdef blas_int m = rows, n = columns, step = 1
    cdef double minus = -1
    copy_or_zero(m, NULL, work)
    product("N", m, n, 1, A, u, work)
    # A (m, n) -= work u'
    dger(&m, &n, &minus, work, &step, <double*>u, &step, A, &m)


cdef void fill_with_lapack(hps_kernels* table) noexcept:
    """Replace a table's block operations. Those on series have no counterpart in BLAS."""
    table.width = 1
    table.gemm, table.rect_potrf, table.trsm = gemm, rect_potrf, trsm
    table.gemv, table.gemv_t = gemv, gemv_t
    table.trsv_gemv, table.gemv_trsv, table.reflect = trsv_gemv, gemv_trsv, reflect
    table.small, table.tiles, table.informer = NULL, NULL, NULL
