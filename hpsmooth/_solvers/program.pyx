"""One convex stage problem, and what can be read from its solution. The layers above use this."""

cimport cython
from libc.math cimport NAN

import numpy as np

from hpsmooth._kernels.blocks cimport clear, copy
from hpsmooth._kernels.memory cimport View, lease, series_stride, view
from hpsmooth._kernels.types cimport hps_flush_subnormals, hps_prefetch, hps_restore_subnormals
from hpsmooth._solvers cimport active_set
from hpsmooth._solvers.newton cimport AUTO, KALMAN, RICCATI
from hpsmooth._solvers.solver cimport ANSWER_FLOOR
from hpsmooth._solvers.terms cimport Term, fields
from hpsmooth.linalg._filter cimport Filter

from hpsmooth._kernels.memory import empty

cdef double HELD_FLOOR = 1e-12  # For covariances with active constraints, which are held stiffly.


cdef void put_columns(double** series, Py_ssize_t steps, int count, double* out) noexcept nogil:
    cdef Py_ssize_t i, k, first = 0
    while first < steps:  # In runs that stay in the cache.
        for i in range(count):
            if first + 64 <= steps:
                hps_prefetch(series[i] + first + 32, 32)
                hps_prefetch(out + (first + 32) * count + 32 * i, 32)
            for k in range(first, min(first + 32, steps)):
                out[k * count + i] = series[i][k]
        first += 32


cdef object interleave(double** series, Py_ssize_t steps, int count):
    """Series as the columns of a new array."""
    array = empty(steps, count)
    put_columns(series, steps, count, view(array).data)
    return array


@cython.final
cdef class Program(Solver):
    def states(self):
        return interleave(self.newton.total.v, self.terms.steps, self.terms.rows.n)

    def noises(self):
        return interleave(self.newton.total.v + self.terms.rows.n, self.terms.steps - 1,
                          self.terms.rows.p)

    def last_noises(self):
        """The same, in any layout. Another solve may overwrite them."""
        if self.newton.noise_arena is None:
            return self.noises()
        cdef Py_ssize_t p = self.terms.rows.p, stride = series_stride(self.terms.steps) * 8
        memory = lease(self.newton.noise_arena, self.newton.total.v[self.terms.rows.n], p * stride)
        return np.ndarray((self.terms.steps - 1, p), buffer=memory, strides=(8, stride))

    def prior_noises(self):
        array = np.empty(self.newton.prior_size)
        copy(self.newton.total.prior, view(array).data, self.newton.prior_size)
        return array

    cdef Py_ssize_t width(self, int block) except -1:
        return view(fields(self.terms.blocks[block])[0]).rows

    def multipliers(self, int block):
        """(steps, rows): the sum of each row's signed multipliers."""
        array = empty(self.terms.steps, self.width(block))
        cdef View out = view(array)
        clear(out.data, out.rows * out.columns)
        self.add_multipliers(block, out)
        return array

    cdef void add_multipliers(self, int block, View out) noexcept nogil:
        cdef Term term
        cdef Py_ssize_t k
        for term in self.terms.terms[:self.terms.count]:
            for k in range(self.terms.steps if term.block == block else 0):
                out.data[k * out.columns + term.column] += term.series.sign * term.series.s[k]

    def forces(self, int block):
        """The same, plus the slopes of the Gaussian terms."""
        array = self.multipliers(block)
        cdef View out = view(array)
        cdef Term* term
        cdef Py_ssize_t j, k
        for j in range(self.terms.rows.count):
            term = self.terms.groups[j].gaussian
            for k in range(self.terms.steps if term and term.block == block else 0):
                out.data[k * out.columns + term.column] += term.series.s[k] * term.series.q[k]
        return array

    def residuals(self, int block):
        """(steps, rows): c'v - target for the terms that are not Gaussian; NaN without one."""
        array = np.full((self.terms.steps, self.width(block)), NAN)
        self.put_residuals(block, view(array))
        return array

    cdef void put_residuals(self, int block, View out) noexcept nogil:
        cdef Term term
        cdef Py_ssize_t k
        for term in self.terms.terms[:self.terms.count]:
            for k in range(self.terms.steps if term.block == block else 0):
                if term.series.live[k]:
                    out.data[k * out.columns + term.column] = term.series.sign * (
                        term.series.q[k] - term.shift)

    def sample(self):
        """(steps, n): a fixed pseudo-random draw from the local Gaussian model, less its mean.

        It leaves out the inequalities. It shows the size of each state's uncertainty.
        """
        with nogil:
            if not self.has_statistics:
                active_set.set_local_models(self.terms, False, False)
                while not self.newton.factor(1e-15) and self.newton.escalate():
                    pass
            self.newton.sample()
        return interleave(self.newton.step.v, self.terms.steps, self.terms.rows.n)

    cdef int prepare_statistics(self) except -1 nogil:
        """Factor the local Gaussian model with a recursion that has moments. 0 on failure."""
        if self.has_statistics:
            return 1
        if not self.terms.has_equality and self.newton.wanted != KALMAN:
            active_set.set_local_models(self.terms, True, False)
            self.newton.use(RICCATI)
            self.has_statistics = self.newton.recursion.factor(
                HELD_FLOOR if self.iterations else ANSWER_FLOOR, False)
        if not self.has_statistics:
            active_set.set_local_models(self.terms, True, True)
            self.newton.use(KALMAN)
            self.has_statistics = self.newton.recursion.factor(0, False)
        return self.has_statistics

    cdef int put_moments(self, const hps_moments* out) except -1 nogil:
        if not self.prepare_statistics():
            with gil:
                raise FloatingPointError("the covariances overflow")
        return self.newton.recursion.moments(out)

    cdef tuple room_for(self, hps_moments* out, bint full, bint lagged, bint noises):
        cdef Py_ssize_t steps = self.terms.steps, n = self.terms.rows.n, p = self.terms.rows.p
        arrays = (empty(steps, n), empty(steps, n, n) if full else None,
                  empty(steps - 1, n, n) if lagged else None,
                  empty(steps - 1, p, p) if noises else None)
        out[0] = hps_moments(view(arrays[0]).data, NULL, NULL, NULL)
        if full:
            out.covariances = view(arrays[1]).data
        if lagged:
            out.lagged = view(arrays[2]).data
        if noises:
            out.noises = view(arrays[3]).data
        return arrays

    def expect_moments(self, bint full, bint lagged):
        """Promise to ask for just these, after the one solve that this program will have."""
        if not self.terms.count and self.newton.wanted == AUTO:  # Else they need other factors.
            self.expected_arrays = self.room_for(&self.expected, full, lagged, False)
            self.newton.moments = &self.expected

    def moments(self, bint full, bint lagged=False, bint noises=False):
        """The variances, and on request cov(x[k]), cov(x[k+1], x[k]) and cov(w[k])."""
        cdef hps_moments out
        arrays = self.expected_arrays or self.room_for(&out, full, lagged, noises)
        cdef unsigned mode = hps_flush_subnormals()
        try:
            with nogil:
                self.put_moments(self.newton.moments if self.newton.moments else &out)
        finally:
            hps_restore_subnormals(mode)
        return arrays

    def evidence(self):
        """log det of the Hessian in the white noises, and how many exact rows said nothing new."""
        with nogil:
            self.prepare_statistics()
        redundant = (<Filter>self.newton.recursion).redundant if self.newton.method == KALMAN else 0
        return self.newton.recursion.log_determinant(), redundant
