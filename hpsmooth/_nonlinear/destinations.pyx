"""Rewrites the arrays of a problem in place."""

cimport cython

from hpsmooth._kernels.memory cimport View, view
from hpsmooth._kernels.tallies cimport is_finite, require


@cython.final
cdef class Destination:
    """An array that is rewritten as  its first values + scales * source,  or without the first.

    `scales` is a number, or has an entry for each row of a stack, at one step or at all.
    """

    cdef object kept
    cdef double* out
    cdef const double* base
    cdef const double* scales
    cdef double scale
    cdef Py_ssize_t size, width, period

    def __init__(self, array, scales=1.0, bint adds=False):
        cdef View out = view(array), factors
        self.kept = array, scales, array.copy() if adds else None
        self.out, self.size = out.data, out.count * out.rows * out.columns
        self.base = view(self.kept[2]).data if adds else NULL
        if isinstance(scales, float):
            self.scale, self.scales, self.width, self.period = scales, &self.scale, self.size, 1
        else:
            factors = view(scales)
            self.scales, self.width = factors.data, out.columns
            self.period = factors.count * factors.rows * factors.columns
            require(self.period in (out.rows, out.count * out.rows))

    def write(self, source):
        """Returns whether the source is finite."""
        cdef View given = view(source)
        cdef Py_ssize_t i, first = 0, row = 0
        cdef double scale
        require(given.count * given.rows * given.columns == self.size)
        while first < self.size:
            scale, row = self.scales[row], row + 1 if row + 1 < self.period else 0
            for i in range(first, first + self.width):
                self.out[i] = scale * given.data[i]
            first += self.width
        for i in range(self.size if self.base else 0):
            self.out[i] += self.base[i]
        return is_finite(given.data, self.size)
