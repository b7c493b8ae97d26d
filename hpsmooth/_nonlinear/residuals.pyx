"""By how much a trajectory x misses the dynamics and the observations, each in one pass.

    error = x[k+1] - ahead - offsets = G w + defect,    misfit = targets - seen

`ahead` and `seen` are the values of the model's functions. Those of its matrices are found here.
Every array is C-contiguous float64.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite

import numpy as np

from hpsmooth._kernels.memory cimport View, view
from hpsmooth._kernels.tallies cimport require, wrap
from hpsmooth.linalg._roots cimport dot

cdef object empty = np.empty

cdef double rounding = 64 * DBL_EPSILON  # Of a value, relative to the terms that make it.
ROUNDING = rounding


cdef inline double row_times(View stack, Py_ssize_t k, Py_ssize_t row,
                             const double* vector) noexcept nogil:
    return dot(stack.columns, stack.data + k * stack.step + row * stack.columns, vector)


cdef inline bint fits(View stack, Py_ssize_t count, Py_ssize_t rows, Py_ssize_t columns) noexcept:
    return stack.count in (1, count) and stack.rows == rows and stack.columns == columns


cdef inline View matrix(array, Py_ssize_t rows, Py_ssize_t columns) except *:
    cdef View found = view(array)
    require(fits(found, 1, rows, columns))
    return found


@cython.final
cdef class Motion:
    """A is None for a function. `inverse` is the pseudo-inverse of G."""

    cdef object kept
    cdef View A, G, inverse, offsets
    cdef Py_ssize_t count, n, p
    cdef bint full  # The noise reaches every state at every step.
    cdef double* reach  # The most that a unit of noise moves each state.
    cdef double* rest  # Room for one step's error.

    def __init__(self, Py_ssize_t count, A, G, inverse, offsets):
        self.G, self.inverse = view(G), view(inverse)
        cdef Py_ssize_t i, j, k, n = self.G.rows, p = self.G.columns
        self.count, self.n, self.p, self.kept = count, n, p, (A, G, inverse, offsets, empty(2 * n))
        require(fits(self.G, count, n, p) and fits(self.inverse, count, p, n))
        if A is not None:
            self.A = view(A)
            require(fits(self.A, count, n, n))
        if offsets is not None:
            self.offsets = view(offsets)
            require(self.offsets.rows in (1, count) and self.offsets.columns == n)
            self.offsets.step = n if self.offsets.rows != 1 else 0
        self.reach = view(self.kept[4]).data
        self.rest, self.full = self.reach + n, True
        cdef double rank, total, entry
        for i in range(n):
            self.reach[i] = 0
        for k in range(self.G.count):
            rank = 0
            for i in range(n):
                total = 0
                for j in range(p):
                    entry = self.G.data[k * self.G.step + i * p + j]
                    rank += entry * self.inverse.data[k * self.inverse.step + j * n + i]
                    total += fabs(entry)
                self.reach[i] = max(self.reach[i], total)
            self.full &= rank > n - 0.5

    def explain(self, x, ahead, noises):
        """Returns the error; the w nearest to `noises` that explains most of it; the size of the
        defect beyond rounding, or None if there can be none; and |w|^2 / 2, or inf on overflow."""
        cdef Py_ssize_t count = self.count, n = self.n, p = self.p
        cdef const double* states = matrix(x, count + 1, n).data
        cdef const double* values = NULL if self.A.data else matrix(ahead, count, n).data
        cdef const double* old = NULL if self.full and p == n else matrix(noises, count, p).data
        errors, found = empty((count, n)), empty((count, p))
        defects = None if self.full else empty((count, n))
        cdef double* error = view(errors).data
        cdef double* w = view(found).data
        cdef double* defect = NULL if self.full else view(defects).data
        cdef double squares
        with nogil:
            self.put_errors(states, values, error)
            squares = self.put_noises(error, old, w)
            if defect:
                self.put_defects(states, error, w, defect)
        return errors, found, defects, squares / 2 if isfinite(squares) else INFINITY

    cdef void put_errors(self, const double* x, const double* ahead, double* out) noexcept nogil:
        cdef Py_ssize_t i, k, n = self.n
        for k in range(self.count):
            for i in range(n):
                out[k * n + i] = x[(k + 1) * n + i] - (
                    ahead[k * n + i] if ahead else row_times(self.A, k, i, x + k * n))
                if self.offsets.data:
                    out[k * n + i] -= self.offsets.data[k * self.offsets.step + i]

    cdef double put_noises(self, const double* error, const double* old,
                           double* w) noexcept nogil:
        """w = old + inverse (error - G old). Returns |w|^2, which any bad error reaches."""
        cdef Py_ssize_t i, j, k, n = self.n, p = self.p
        cdef double squares = 0
        for k in range(self.count):
            for i in range(n if old else 0):
                self.rest[i] = error[k * n + i] - row_times(self.G, k, i, old + k * p)
            for j in range(p):
                w[k * p + j] = (old[k * p + j] + row_times(self.inverse, k, j, self.rest) if old
                                else row_times(self.inverse, k, j, error + k * n))
                squares += w[k * p + j] ** 2
        return squares

    cdef void put_defects(self, const double* x, const double* error, const double* w,
                          double* out) noexcept nogil:
        cdef Py_ssize_t i, k, n = self.n, p = self.p
        cdef double size, noise = 0
        for k in range(self.count * p):
            noise = max(noise, fabs(w[k]))
        for i in range(n):
            size = 0
            for k in range(self.count + 1):
                size = max(size, fabs(x[k * n + i]))
            self.rest[i] = rounding * (size + self.reach[i] * noise)
        for k in range(self.count):
            for i in range(n):
                size = fabs(error[k * n + i] - row_times(self.G, k, i, w + k * p))
                out[k * n + i] = max(size - self.rest[i], 0)


@cython.final
cdef class Sensing:
    """H is None for a function. A target is NaN where it is missing. Those in `angles` wrap.

    `scales`, (1 or T, 1, m), whiten the misfit. They are None if that takes more.
    """

    cdef object kept
    cdef View H, targets, scales
    cdef const double* wraps

    def __init__(self, H, targets, scales, angles):
        self.targets, wraps = view(targets), None
        cdef Py_ssize_t steps = self.targets.rows, m = self.targets.columns
        if H is not None:
            self.H = view(H)
            require(fits(self.H, steps, m, self.H.columns))
        if scales is not None:
            self.scales = view(scales)
            require(fits(self.scales, steps, 1, m))
        if angles is not None:
            wraps = np.zeros(m)
            wraps[angles] = 1
            self.wraps = view(wraps).data
        self.kept = H, targets, scales, wraps

    def compare(self, x, seen):
        """Returns `seen`, with 0 where the target is missing; the misfit; the same whitened, if
        there are scales; and half its sum of squares, or inf if `seen` is not finite."""
        cdef Py_ssize_t j, k, at, steps = self.targets.rows, m = self.targets.columns
        cdef const double* states = NULL
        if self.H.data:
            states, seen = matrix(x, steps, self.H.columns).data, empty((steps, m))
        misfits, whitened = empty((steps, m)), empty((steps, m)) if self.scales.data else None
        cdef double* values = matrix(seen, steps, m).data
        cdef double* misfit = view(misfits).data
        cdef double* white = view(whitened).data if self.scales.data else NULL
        cdef double squares = 0
        cdef bint present
        with nogil:
            for k in range(steps):
                for j in range(m):
                    at = k * m + j
                    present = self.targets.data[at] == self.targets.data[at]
                    if not present:
                        values[at] = 0
                    elif states:
                        values[at] = row_times(self.H, k, j, states + k * self.H.columns)
                    misfit[at] = self.targets.data[at] - values[at]
                    if self.wraps and self.wraps[j]:
                        misfit[at] = wrap(misfit[at])
                    if white:
                        white[at] = misfit[at] * self.scales.data[k * self.scales.step + j]
                    if present:
                        squares += white[at] ** 2 if white else 0 * values[at]
        return seen, misfits, whitened, squares / 2 if isfinite(squares) else INFINITY
