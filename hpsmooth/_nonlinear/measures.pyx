"""The sums and extremes by which the SQP method judges points and steps.

NumPy takes microseconds to start a reduction, and is slow along the time axis of a narrow array.
Every array is C-contiguous float64.
"""

from libc.math cimport INFINITY, fabs, isfinite

import numpy as np

from hpsmooth._kernels.memory cimport View, view
from hpsmooth._kernels.tallies cimport require
from hpsmooth.linalg._roots cimport dot

cdef object empty = np.empty, zeros = np.zeros


cdef inline Py_ssize_t entries(View array) noexcept:
    return array.count * array.rows * array.columns


cdef inline double column_extent(const double* first, Py_ssize_t count, Py_ssize_t step) noexcept:
    cdef double most = 0
    cdef Py_ssize_t k
    for k in range(count):
        most = max(most, fabs(first[k * step]))
    return most


def squares(array, weights=None):
    """The sum of squares, without NaN. A vector may have a weight for each entry."""
    cdef View values = view(array), scales
    cdef Py_ssize_t i
    cdef double total = 0
    if weights is None:
        for i in range(entries(values)):
            if values.data[i] == values.data[i]:
                total += values.data[i] * values.data[i]
        return total
    scales = view(weights)
    require(entries(scales) == entries(values))
    for i in range(entries(values)):
        total += (scales.data[i] * values.data[i]) ** 2
    return total


cdef double distance(one, other, const double* weights) except -1:
    """The squared distance, with a weight of 0 or 1 for each entry if they are given."""
    cdef View a = view(one), b = view(other)
    cdef Py_ssize_t i
    cdef double total = 0
    require(entries(a) == entries(b))
    for i in range(entries(a)):
        if not weights or weights[i]:
            total += (a.data[i] - b.data[i]) ** 2
    return total if total >= 0 else INFINITY


def step_energy(point, dx, w, w0, sensors, informed):
    """The squared length of the step from a point, in standard deviations.

    `sensors` are the whitened rows, (1 or T, m, n or more), of which the first n columns count.
    """
    cdef View C = view(sensors), step = view(dx), white = view(point.white), flags = view(informed)
    cdef Py_ssize_t j, k, n = step.columns
    require(C.count in (1, step.rows) and C.columns >= n and white.rows == step.rows
            and white.columns == C.rows and flags.columns == len(w0))
    cdef double total = distance(w, point.w, NULL) + distance(w0, point.w0, flags.data)
    with nogil:
        for k in range(step.rows):
            for j in range(C.rows):
                if white.data[k * C.rows + j] == white.data[k * C.rows + j]:
                    total += dot(n, C.data + k * C.step + j * C.columns, step.data + k * n) ** 2
    return total


def largest(*arrays):
    """The largest magnitude in any of them, or 0."""
    cdef View values
    cdef double most = 0
    for array in arrays:
        values = view(array)
        most = max(most, column_extent(values.data, entries(values), 1))
    return most


def extents(matrix):
    """The largest magnitude in each column."""
    cdef View values = view(matrix)
    result = empty(values.columns)
    cdef double* out = view(result).data
    cdef Py_ssize_t i
    for i in range(values.columns):
        out[i] = column_extent(values.data + i, values.rows, values.columns)
    return result


def excess(matrix, lower, upper):
    """How far each entry lies outside its limits, which have one row or a row for each; and
    whether all the entries are finite."""
    cdef View values = view(matrix), low = view(lower), high = view(upper)
    cdef Py_ssize_t i, k, width = values.columns
    require(low.columns == high.columns == width
            and low.rows in (1, values.rows) and high.rows in (1, values.rows))
    cdef Py_ssize_t low_step = width * (low.rows != 1), high_step = width * (high.rows != 1)
    result = empty((values.rows, width))
    cdef double* out = view(result).data
    cdef double value
    cdef bint finite = True
    for k in range(values.rows):
        for i in range(width):
            value = values.data[k * width + i]
            out[k * width + i] = max(0.0, low.data[k * low_step + i] - value,
                                     value - high.data[k * high_step + i])
            finite &= value - value == 0
    return result, finite


def charge(excesses, penalties):
    """The sum of  excess @ penalty  over two lists."""
    cdef View values, scales
    cdef Py_ssize_t i, k
    cdef double total = 0
    require(len(excesses) == len(penalties))
    for index in range(len(excesses)):
        values, scales = view(excesses[index]), view(penalties[index])
        require(scales.columns == values.columns)
        for k in range(values.rows):
            for i in range(values.columns):
                total += values.data[k * values.columns + i] * scales.data[i]
    return total


def next_penalties(penalties, multipliers):
    """For each column: twice its largest multiplier, or half its last penalty if that is more."""
    cdef View old = view(penalties), pulls = view(multipliers)
    require(old.columns == pulls.columns)
    result = empty(old.columns)
    cdef double* out = view(result).data
    cdef Py_ssize_t i
    for i in range(old.columns):
        out[i] = max(2 * column_extent(pulls.data + i, pulls.rows, pulls.columns), old.data[i] / 2)
    return result


def row_units(jacobians, values, states, spread):
    """For each row of a function: its uncertainty or its size, whichever is less; and its size.

    The columns of `jacobians` are the states, perhaps twice over.
    """
    cdef View J = view(jacobians), found = view(values), x = view(states), spreads = view(spread)
    cdef Py_ssize_t i, j, n = x.columns
    require(found.columns == J.rows and spreads.columns == n)
    units, sizes = zeros(J.rows), empty(J.rows)
    cdef double* unit = view(units).data
    cdef double* size = view(sizes).data
    cdef double slope, reach
    for j in range(J.rows):
        size[j] = column_extent(found.data + j, found.rows, J.rows)
    for i in range(J.columns):
        reach = column_extent(x.data + i % n, x.rows, n)
        for j in range(J.rows):
            slope = column_extent(J.data + j * J.columns + i, J.count, J.step)
            size[j] += slope * reach
            unit[j] += slope * spreads.data[i % n]
    for j in range(J.rows):
        unit[j] = min(unit[j], size[j])
    return units, sizes


def sampled_spread(sample, spread):
    """Each state's standard deviation by a (T, n) draw, or its `spread` where that shows none."""
    cdef View draws = view(sample), old = view(spread)
    cdef Py_ssize_t i, k, n = old.columns
    require(draws.columns == n)
    result = empty(n)
    cdef double* out = view(result).data
    cdef double total
    for i in range(n):
        total = 0
        for k in range(draws.rows):
            total += fabs(draws.data[k * n + i])
        total *= 1.25 / draws.rows  # For a Gaussian, from the mean magnitude.
        out[i] = total if isfinite(total) and total > 0 else old.data[i]
    return result
