"""Lower triangular square roots of covariances that may be singular, for whole stacks.

A root L has L L' = C. Where a component depends on the earlier ones, its column of L is zero.
Every test is relative to the diagonal, so the units of the components do not matter. Matrices are
row-major.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memcmp

import numpy as np

from hpsmooth._kernels.blocks cimport LogProduct, clear, copy, log_multiply, log_value
from hpsmooth._kernels.memory cimport View, view
from hpsmooth.linalg._roots cimport dot
from hpsmooth.linalg._stages cimport check_interrupts

# How asymmetric or indefinite a correlation matrix may be. It admits single-precision input.
cdef double SLOPPY = 2e-6
cdef double WELL_DEFINED = 1e-5  # Plain Cholesky is accurate while its pivots are above this.
cdef double DEPENDENT = 1e-11    # The share of a row of a root that may be rounding.
cdef int LARGE = 500             # One matrix of a higher order would keep Ctrl-C waiting.


cdef inline int poll(bint now) except -1 nogil:
    """Let Python handle Ctrl-C. A function that is `alert` does so at each row."""
    if now:
        with gil:
            check_interrupts()
    return 0


cdef inline bint is_due(Py_ssize_t k, Py_ssize_t n) noexcept nogil:
    """About every 10^8 operations on a stack of matrices of order n."""
    return n > 4 and (k + 1) % (1 + 100_000_000 // (n * n * n)) == 0


cdef int cholesky(int n, const double* C, double* L, bint alert) except -1 nogil:
    cdef Py_ssize_t i, j
    cdef double rest
    clear(L, <Py_ssize_t>n * n)
    for i in range(n):
        poll(alert)
        for j in range(i + 1):
            rest = (C[i * n + j] + C[j * n + i]) / 2 - dot(j, L + i * n, L + j * n)
            if j < i:
                L[i * n + j] = rest / L[j * n + j]
            elif rest > WELL_DEFINED * C[i * n + i] > 0:
                L[i * n + i] = sqrt(rest)
            else:
                return False
    return True


cdef int echelon(int n, double* B, double* L, double* u, bint alert) except -1 nogil:
    """The lower triangular L with L L' = B B', by reflections of the columns of B."""
    cdef Py_ssize_t i, j, r, used = 0
    cdef double length, along
    cdef double* row
    clear(L, <Py_ssize_t>n * n)
    for i in range(n):
        poll(alert)
        row = B + i * n
        length = sqrt(dot(n - used, row + used, row + used))
        if not length > DEPENDENT * sqrt(dot(n, row, row)):
            continue
        length = -copysign(length, row[used])
        copy(row, u, n)
        u[used] -= length
        for r in range(i, n):
            along = dot(n - used, B + r * n + used, u + used) / (length * u[used])
            for j in range(used, n):
                B[r * n + j] += along * u[j]
            L[r * n + i] = B[r * n + used] if length > 0 else -B[r * n + used]
        used += 1
    return 0


cdef int pivoted_root(int n, const double* C, double* L, double* work, bint alert) except -1 nogil:
    """Find the rank by Cholesky's method with pivoting, on the correlations."""
    cdef Py_ssize_t i, j, rank, best, size = <Py_ssize_t>n * n
    cdef double* rest = work
    cdef double* B = work + size
    cdef double* scale = B + size
    cdef double pivot, noise = 0
    for i in range(n):
        noise = max(noise, 16 * n * DBL_EPSILON * C[i * n + i])
        scale[i] = sqrt(max(C[i * n + i], 0))
    for i in range(n):
        for j in range(n):
            if scale[i] and scale[j]:
                rest[i * n + j] = (C[i * n + j] + C[j * n + i]) / 2 / scale[i] / scale[j]
            elif fabs(C[i * n + j]) > noise:  # A variance that cancelled has no scale of its own.
                return INDEFINITE
            else:
                rest[i * n + j] = 0
    clear(B, size)
    for rank in range(n):
        poll(alert)
        best = 0
        for i in range(n):
            if rest[i * n + i] > rest[best * n + best]:
                best = i
        pivot = rest[best * n + best]
        if pivot <= 8 * n * DBL_EPSILON:
            break
        for i in range(n):
            B[i * n + rank] = rest[i * n + best] / sqrt(pivot)
        for i in range(n):
            for j in range(n):
                rest[i * n + j] -= B[i * n + rank] * B[j * n + rank]
            rest[i * n + best] = 0
        clear(rest + best * n, n)
    for i in range(size):
        if fabs(rest[i]) > SLOPPY:
            return INDEFINITE
        B[i] *= scale[i // n]
    echelon(n, B, L, rest, alert)
    return FINE


cdef int find_root(int n, const double* C, double* L, double* work, bint alert) except -1 nogil:
    cdef Py_ssize_t i, j
    cdef double largest = 0, gap
    for i in range(n):
        largest = max(largest, C[i * n + i])
    for i in range(n):
        for j in range(i):
            gap = fabs(C[i * n + j] - C[j * n + i])
            if gap and gap > (SLOPPY * sqrt(C[i * n + i]) * sqrt(C[j * n + j])
                              if C[i * n + i] > 0 < C[j * n + j]
                              else 16 * n * DBL_EPSILON * largest):
                return ASYMMETRIC
    return FINE if cholesky(n, C, L, alert) else pivoted_root(n, C, L, work, alert)


cdef int root(int n, const double* C, double* L, double* work) noexcept nogil:
    return find_root(n, C, L, work, False)


def lower_roots(stack):
    """The roots of a (K, n, n) stack, and None or (what is wrong, with which matrix)."""
    cdef View given = view(stack)
    cdef Py_ssize_t k = 0, size = given.rows * given.rows
    cdef int fault = FINE
    roots, scratch = np.empty_like(stack), np.empty(2 * size + given.rows)
    cdef double* out = view(roots).data
    cdef double* work = view(scratch).data
    with nogil:
        for k in range(given.count):
            fault = find_root(given.rows, given.data + k * size, out + k * size, work,
                              given.rows > LARGE)
            if fault:
                break
            poll(is_due(k, given.rows))
    if fault:
        return roots, ("symmetric" if fault == ASYMMETRIC else "positive semi-definite", k)
    return roots, None


cdef double whitener(int n, const double* L, const double* seen, double* W, double* exact,
                     double* work) except? -1 nogil:
    """Returns the log of the product of the pivots."""
    cdef Py_ssize_t i, j, r, size = <Py_ssize_t>n * n
    cdef double* part = work + size
    cdef LogProduct pivots = LogProduct(0, 1)
    cdef bint whole = True
    for i in range(size):
        work[i] = L[i] * seen[i // n]
        whole &= seen[i // n] != 0
    if whole:
        copy(L, part, size)
    else:
        echelon(n, work, part, part + size, n > LARGE)
    clear(W, size)
    for i in range(n):
        poll(n > LARGE)
        exact[i] = seen[i] and part[i * n + i] == 0
        W[i * n + i] = seen[i]
        for r in range(i):
            for j in range(r + 1):
                W[i * n + j] -= part[i * n + r] * W[r * n + j]
        if part[i * n + i]:
            log_multiply(&pivots, part[i * n + i])
            for j in range(i + 1):
                W[i * n + j] /= part[i * n + i]
    return log_value(pivots)


def whiteners(roots, seen):
    """For each step, the inverse of the root of the covariance of the components that were seen.

    `roots` is (1 or T, m, m), and `seen` (T, m) holds zeros and ones. Returns W (T, m, m); which of
    its rows are free of noise (T, m); and the log of the product of the pivots (T,).
    """
    cdef View L = view(roots), mask = view(seen)
    cdef Py_ssize_t k, m = L.rows, size = m * m
    if mask.columns != m or L.count != 1 and L.count != mask.rows:
        raise ValueError("the roots do not fit the mask")
    arrays = np.empty((mask.rows, m, m)), np.empty((mask.rows, m)), np.empty(mask.rows)
    scratch = np.empty(2 * size + m)
    cdef double* W = view(arrays[0]).data
    cdef double* exact = view(arrays[1]).data
    cdef double* logs = view(arrays[2]).data
    cdef double* work = view(scratch).data
    with nogil:
        for k in range(mask.rows):
            if k and not L.step and not memcmp(mask.data + k * m, mask.data + (k - 1) * m,
                                               m * sizeof(double)):
                copy(W + (k - 1) * size, W + k * size, size)
                copy(exact + (k - 1) * m, exact + k * m, m)
                logs[k] = logs[k - 1]
            else:
                logs[k] = whitener(m, L.data + k * L.step, mask.data + k * m, W + k * size,
                                   exact + k * m, work)
            poll(is_due(k, m))
    return arrays[0], arrays[1] != 0, arrays[2]
