"""Central differences of a function that Python calls, and the sizes of their steps.

Most functions ignore some states, as a range ignores the velocities. Once columns have come out as
zero, one probe moves them all together. They are differenced again only if that changes a value.
"""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.math cimport M_PI, fabs, isfinite, sqrt
from libc.string cimport memcmp, memcpy

import numpy as np

from hpsmooth._kernels.blocks cimport clear, copy
from hpsmooth._kernels.memory cimport View, view
from hpsmooth._kernels.tallies cimport require, wrap

cdef object empty = np.empty

# The most numbers that one call is given, if it can be split. More would take the function's
# temporaries out of the cache, and onto fresh pages.
cdef Py_ssize_t BATCH = 1 << 15


def noise_spread(structure):
    """A guess at each state's uncertainty, for use until a solve shows it. 0 if there is none.

    It is the largest step of the noise, or else the prior's standard deviation.
    """
    arrays = [np.ascontiguousarray(array)
              for array in (structure.G, structure.prior.root, structure.prior.informed)]
    cdef View G = view(arrays[0]), root = view(arrays[1]), informed = view(arrays[2])
    spread = empty(root.rows)
    cdef double* out = view(spread).data
    cdef Py_ssize_t i, j, k
    cdef double total, most
    for i in range(root.rows):
        most = 0
        for k in range(G.count):
            total = 0
            for j in range(G.columns):
                total += G.data[k * G.step + i * G.columns + j] ** 2
            most = max(most, total)
        for j in range(0 if most else root.columns):
            most += informed.data[j] * root.data[i * root.columns + j] ** 2
        out[i] = sqrt(most)
    return spread


cpdef difference_steps(x, spread):
    """Steps for the (K, n) states x, given the size of each one's uncertainty, or 0.

    They are small beside the uncertainty, because a state's size may be a mere offset; and small
    beside the size, because the uncertainty may be huge. `spread` repeats if x has more columns.
    """
    cdef View states = view(x), spreads = view(spread)
    steps = empty((states.rows, states.columns))
    cdef double* out = view(steps).data
    cdef Py_ssize_t i, k, n = states.columns
    cdef double largest, unit, usual, floor, size
    cdef bint positive
    for i in range(n):
        largest, positive = 0, True
        for k in range(states.rows):
            largest = max(largest, fabs(states.data[k * n + i]))
            positive &= states.data[k * n + i] > 0
        unit = spreads.data[i % spreads.columns] or 1e-3 * largest or 1
        usual = min(1e-2 * unit, max(1e-4 * largest, 1e-7 * unit))
        floor = 1e-3 * usual if positive else usual  # Such a state may range over decades.
        for k in range(states.rows):
            size = fabs(states.data[k * n + i])
            out[k * n + i] = max(min(max(1e-4 * size, floor), usual), 1e-12 * size)
    return steps


cdef object repeated(steps, Py_ssize_t copies):
    """Like `numpy.tile`, which takes longer than most functions do."""
    cdef Py_buffer source, out
    cdef Py_ssize_t j
    result = empty(copies * len(steps), steps.dtype)
    PyObject_GetBuffer(steps, &source, PyBUF_C_CONTIGUOUS)
    PyBuffer_Release(&source)
    PyObject_GetBuffer(result, &out, PyBUF_C_CONTIGUOUS)
    PyBuffer_Release(&out)
    require(out.len == copies * source.len)
    for j in range(copies):
        memcpy(<char*>out.buf + j * source.len, source.buf, source.len)
    return result


cdef struct Batch:
    # Copies of the states, one below the other: for each of `count` columns, plus its step and then
    # minus it. Then come the states themselves if `centre`, and the probe if `probe`.
    const int* columns
    Py_ssize_t count
    bint centre, probe


cdef inline void move(double* x, const double* h, Py_ssize_t at, Py_ssize_t size, Py_ssize_t n,
                      double length) noexcept:
    """One column, by that many of its steps."""
    while at < size:
        x[at] += length * h[at]
        at += n


cdef void fill_slopes(Batch batch, const double* x, const double* h, const double* moved,
                      const double* here, const double* angles, View J) noexcept:
    """Where one side is not finite, the other is used alone."""
    cdef Py_ssize_t i, j, k, r, K = J.count, m = J.rows, n = J.columns
    cdef double above, below, high, low, rise
    for j in range(batch.count):
        i = batch.columns[j]
        for k in range(K):
            for r in range(m):
                above, below = moved[(2 * j * K + k) * m + r], moved[((2 * j + 1) * K + k) * m + r]
                high = low = x[k * n + i]
                if isfinite(above):
                    high += h[k * n + i]
                else:
                    above = here[k * m + r]
                if isfinite(below):
                    low -= h[k * n + i]
                else:
                    below = here[k * m + r]
                rise = above - below
                if angles and angles[r]:
                    rise = wrap(rise)
                J.data[(k * m + r) * n + i] = rise / (high - low)


@cython.final
cdef class Differences:
    """Of one function of n states. `angles` lists its outputs that wrap."""

    cdef object angles
    cdef int* order  # The columns. The first `live` are not known to be zero.
    cdef int n, live
    cdef bint fresh

    def __cinit__(self, int n, angles):
        self.order = <int*>PyMem_Calloc(n, sizeof(int))
        if not self.order:
            raise MemoryError
        cdef int i
        for i in range(n):
            self.order[i] = i
        self.angles, self.n, self.live, self.fresh = angles, n, n, True

    def __dealloc__(self):
        PyMem_Free(self.order)

    def __call__(self, evaluate, x, steps, values, spread):
        """The values at the (K, n) states x, and the Jacobians (K, outputs, n). K is at least 1.

        `evaluate(points, steps)` returns a row for each point, and may change its arguments. If
        `values` is None, its first call finds them too.
        """
        widths, jacobians, wraps = difference_steps(x, spread), None, None
        cdef View states = view(x), found, here = states, J = states
        cdef Py_ssize_t copies, size, done = 0, wanted = self.live, K = states.rows
        cdef const double* h = view(widths).data
        cdef const double* centre
        cdef const double* angles = NULL
        cdef Batch batch = Batch(NULL, 0, values is None or self.live < self.n, self.live < self.n)
        require(states.columns == self.n and K > 0)
        while done < wanted or batch.centre:
            batch.columns = self.order + done
            batch.count = min(max(BATCH // (2 * K * self.n), 1), wanted - done)
            copies = 2 * batch.count + batch.centre + batch.probe
            moved = evaluate(self.points(batch, states, h), repeated(steps, copies))
            found = view(moved)
            require(found.rows == copies * K)
            size = K * found.columns
            centre = found.data + 2 * batch.count * size
            if jacobians is None:
                if values is None:
                    values = empty((K, found.columns))
                    copy(centre, view(values).data, size)
                jacobians = empty((K, found.columns, self.n))
                here, J = view(values), view(jacobians)
                if self.angles is not None:
                    wraps = np.zeros(found.columns)
                    wraps[self.angles] = 1
                    angles = view(wraps).data
            require(here.rows == K and here.columns == J.rows == found.columns)
            if batch.probe:
                clear(J.data, size * self.n)
                if memcmp(centre, centre + size, size * sizeof(double)):
                    wanted = self.n
            fill_slopes(batch, states.data, h, found.data, here.data, angles, J)
            done, batch.centre, batch.probe = done + batch.count, False, False
        if self.fresh or wanted > self.live:
            self.sort_columns(J)
        return values, jacobians

    cdef object points(self, Batch batch, View states, const double* h):
        cdef Py_ssize_t j, n = self.n, size = states.rows * n
        cdef Py_ssize_t copies = 2 * batch.count + batch.centre + batch.probe
        points = empty((copies * states.rows, n))
        cdef double* out = view(points).data
        for j in range(copies):
            copy(states.data, out + j * size, size)
        for j in range(2 * batch.count):
            move(out + j * size, h, batch.columns[j // 2], size, n, -1 if j % 2 else 1)
        # At least as far as a difference spans, and in ratios at which no two columns cancel.
        for j in range(self.live, n if batch.probe else 0):
            move(out + (copies - 1) * size, h, self.order[j], size, n, 2 + 1 / (j + M_PI))
        return points

    cdef void sort_columns(self, View J) noexcept:
        """After all were differenced. A column that has once been live stays so."""
        cdef int j, before = 0 if self.fresh else self.live
        cdef Py_ssize_t k
        self.live = before
        for j in range(before, self.n):
            for k in range(J.count * J.rows):
                if J.data[k * self.n + self.order[j]] != 0:
                    self.order[self.live], self.order[j] = self.order[j], self.order[self.live]
                    self.live += 1
                    break
        # A probe does not pay for one column, nor if it gives false alarms.
        if self.live == self.n - 1 or self.live == before and not self.fresh:
            self.live = self.n
        self.fresh = False
