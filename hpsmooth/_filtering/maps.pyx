"""The transition or the observation at one state: its value and its Jacobian.

Without a Jacobian of the user's, one call of the function at 2n + 1 points gives both.
"""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite

import numpy as np

from hpsmooth._kernels.blocks cimport copy
from hpsmooth._kernels.memory cimport view
from hpsmooth._kernels.tallies cimport wrap


@cython.final
cdef class Map:
    """`function` is a Function, or None for matrices. `noise` is each state's typical step."""

    def __init__(self, function, int outputs, noise, angles=None):
        cdef int i, n = len(noise)
        self.arena, self.function, self.n, self.outputs = Arena(), function, n, outputs
        self.linear = function is None
        self.differenced = not (self.linear or function.has_jacobian)
        self.value, self.jacobian = self.arena.zeros(outputs), self.arena.zeros(<double>outputs * n)
        self.noise, self.widths = self.arena.zeros(n), self.arena.zeros(n)
        self.largest, self.lowest = self.arena.zeros(n), self.arena.zeros(n)
        self.wraps = <char*>self.arena.cleared(outputs)
        for i in range(n):
            self.noise[i], self.lowest[i] = noise[i], INFINITY
        for i in () if angles is None else angles:
            self.wraps[i] = True

    cdef int use(self, matrices) except -1:
        if self.linear:
            self.matrices, self.stack = matrices, view(matrices)
            if self.stack.rows != self.outputs or self.stack.columns != self.n:
                raise ValueError("the shape of a matrix does not fit the model")
        return 0

    cdef int linearize(self, Py_ssize_t step, const double* x, const double* spread) except -1:
        """Of a function, at x with these standard deviations. The results may hold NaN."""
        cdef Py_ssize_t i, n = self.n, count = 2 * n + 1 if self.differenced else 1
        points, steps = np.empty((count, n)), np.empty(count, np.intp)
        steps.fill(step)
        cdef double* point = view(points).data
        for i in range(count):
            copy(x, point + i * n, n)
        for i in range(n if self.differenced else 0):
            self.widths[i] = self.width(i, x[i], spread[i])
            point[(2 * i + 1) * n + i] += self.widths[i]
            point[(2 * i + 2) * n + i] -= self.widths[i]
        values = self.function(points, steps)
        cdef const double* found = view(values).data
        copy(found, self.value, self.outputs)
        if self.differenced:
            self.difference(x, found)
        else:
            slopes = self.function.jacobian(points, steps, values, None)
            copy(view(slopes).data, self.jacobian, self.outputs * n)
        return 0

    cdef double width(self, int i, double x, double spread) noexcept:
        """Small beside the uncertainty, since the size may be a mere offset, and beside the size,
        since the uncertainty may be huge."""
        self.largest[i], self.lowest[i] = max(self.largest[i], fabs(x)), min(self.lowest[i], x)
        spread = max(spread, self.noise[i]) or 1e-3 * self.largest[i] or 1
        cdef double usual = min(1e-2 * spread,
                                max(1e-5 * max(self.largest[i], self.noise[i]), 1e-7 * spread))
        if self.lowest[i] > 0:  # A state that stays positive may range over decades.
            usual = min(max(1e-5 * x, 1e-2 * usual), usual)
        return max(usual, 1e-10 * fabs(x))

    cdef void difference(self, const double* x, const double* values) noexcept:
        """Central differences, or one-sided ones at the edge of the function's domain."""
        cdef Py_ssize_t i, j, m = self.outputs
        cdef double above, below, right, left
        for i in range(self.n):
            for j in range(m):
                above, right = values[(2 * i + 1) * m + j], x[i] + self.widths[i]
                below, left = values[(2 * i + 2) * m + j], x[i] - self.widths[i]
                if not isfinite(above):
                    above, right = values[j], x[i]
                if not isfinite(below):
                    below, left = values[j], x[i]
                self.jacobian[j * self.n + i] = (
                    wrap(above - below) if self.wraps[j] else above - below) / (right - left)
