"""Small passes over C-contiguous float64 arrays.

NumPy takes several microseconds to start one, and is slow along the time axis of a narrow array.
"""

from cpython.exc cimport PyErr_CheckSignals

import numpy as np

from hpsmooth._kernels.memory cimport View, view

from hpsmooth._kernels.memory import empty


def all_finite(array):
    cdef View values = view(array)
    return is_finite(values.data, values.count * values.rows * values.columns)


cdef inline View limits_for(View values, limits) except *:
    cdef View limit = view(limits)
    if limit.columns != values.columns or limit.rows != 1 and limit.rows != values.rows:
        raise ValueError("the limits do not fit the values")
    limit.step = limit.columns if limit.rows != 1 else 0
    return limit


def scale_columns(array, scales):
    """array * scales, for a matrix of scales that broadcasts against the last two axes."""
    cdef View values = view(array), factors = view(scales)
    require(factors.columns in (1, values.columns) and factors.rows in (1, values.rows))
    result = empty(*array.shape)
    cdef double* out = view(result).data
    cdef const double* given = values.data
    cdef Py_ssize_t i, k, first, width = values.columns
    cdef Py_ssize_t down = factors.columns * (factors.rows != 1), across = factors.columns != 1
    if factors.rows == factors.columns == 1:
        for k in range(values.count * values.rows * width):
            out[k] = given[k] * factors.data[0]
        return result
    for _ in range(values.count):
        for first in range(0, values.rows, 32):  # Time is the inner loop: there may be one column.
            for i in range(width):
                for k in range(first, min(first + 32, values.rows)):
                    out[k * width + i] = given[k * width + i] * factors.data[k * down + i * across]
        given, out = given + values.step, out + values.step
    return result


def limited_columns(matrix):
    """The columns that have a finite entry; or None, if the first row shows that all do."""
    cdef View values = view(matrix)
    if values.columns == 1 or not values.rows or is_finite(values.data, values.columns):
        return None
    return tuple(np.flatnonzero(np.isfinite(matrix).any(axis=0)).tolist())


def clip(matrix, lower, upper):
    """Move each entry into its limits, in place."""
    cdef View values = view(matrix)
    cdef View low = limits_for(values, lower), high = limits_for(values, upper)
    cdef Py_ssize_t i, k
    cdef double* row
    for k in range(values.rows):
        row = values.data + k * values.columns
        for i in range(values.columns):
            if row[i] == row[i]:
                row[i] = min(max(row[i], low.data[k * low.step + i]), high.data[k * high.step + i])


cdef int invert_lower(const double* L, Py_ssize_t n, double* out) except -1:
    """Into zeros. Returns 0 unless L is lower triangular and has an inverse."""
    cdef Py_ssize_t i, j, k
    for i in range(n):
        for j in range(i, n):
            if (L[i * n + j] == 0) == (i == j):
                return 0
    for i in range(n):
        PyErr_CheckSignals()
        out[i * n + i] = 1
        for k in range(i):
            for j in range(k + 1 if L[i * n + k] else 0):
                out[i * n + j] -= L[i * n + k] * out[k * n + j]
        for j in range(i + 1):
            out[i * n + j] /= L[i * n + i]
    return 1


def lower_inverses(stack):
    """The inverse of each matrix, or None unless all are lower triangular and have one."""
    cdef View L = view(stack)
    inverses = np.zeros((L.count, L.columns, L.rows))
    cdef double* out = view(inverses).data
    cdef Py_ssize_t k
    for k in range(L.count):
        if L.rows != L.columns or not invert_lower(L.data + k * L.step, L.rows, out + k * L.step):
            return None
    return inverses
