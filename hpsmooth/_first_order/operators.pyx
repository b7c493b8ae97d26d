"""The linear algebra of the first-order solvers. All but `factor` cost O(n^2) a step.

A *point* is an array with time on its last axis. Its rows are c'v for the rows c of each block, the
noises first; then w0, down the first column; then the states. *Forces* are laid out alike.
"""

cimport cython

import numpy as np

from hpsmooth._kernels.blocks cimport copy
from hpsmooth._kernels.memory cimport View, view
from hpsmooth._kernels.types cimport hps_flush_subnormals, hps_restore_subnormals
from hpsmooth._solvers.newton cimport KALMAN, SOLVED, STALLED, UNOBSERVABLE, UNSUITABLE, Newton
from hpsmooth._solvers.terms cimport Terms
from hpsmooth.linalg._filter cimport Filter
from hpsmooth.linalg._rows cimport Rows
from hpsmooth.linalg._stages cimport Step

from hpsmooth._solvers.solver import METHODS

# Each step starts from the true residuals, which corrects the last one's rounding errors.
cdef double PIVOT_FLOOR = 1e-10, CONTRACTION = 1e-10


@cython.final
cdef class Operator:
    """Of a problem whose blocks each have one Gaussian term, with weights."""

    cdef Terms terms
    cdef Rows rows
    cdef Newton newton
    cdef double* scratch
    cdef Py_ssize_t steps, height

    def __init__(self, problem, method):
        self.steps = problem.steps
        self.terms = Terms(problem.A, problem.G, self.steps, len(problem.prior.informed),
                           problem.blocks)
        self.newton = Newton(self.terms, problem.offsets, *problem.prior, METHODS.index(method))
        self.rows = self.terms.rows
        self.scratch = self.rows.arena.series(1, self.steps)[0]
        self.height = self.rows.count + self.newton.prior_size + self.rows.n

    cdef double* data(self, array, Py_ssize_t height) except NULL:
        cdef View values = view(array)
        if values.count != 1 or values.rows != height or values.columns != self.steps:
            raise ValueError("the shape of an array does not fit the problem")
        return values.data

    def method(self):
        return METHODS[self.newton.method]

    def factor(self):
        """Read the weights and the targets, factor, and find the minimum. Returns an Outcome."""
        cdef int outcome
        cdef unsigned mode = hps_flush_subnormals()
        try:
            with nogil:
                outcome = self.minimize()
        finally:
            hps_restore_subnormals(mode)
        return outcome

    cdef int minimize(self) except -1 nogil:
        cdef int undetermined
        self.newton.load()
        if not (self.newton.use(self.newton.first_choice()) or self.newton.escalate()):
            return UNSUITABLE
        while not self.newton.least_squares(PIVOT_FLOOR, CONTRACTION):
            if self.newton.method == KALMAN:
                undetermined = (<Filter>self.newton.recursion).undetermined
                return UNOBSERVABLE if undetermined >= 0 else STALLED
            if not self.newton.escalate():
                return UNSUITABLE
            self.newton.load()
        return SOLVED

    def minimum(self):
        """The point that `factor` has just found."""
        return self.to_point(&self.newton.total)

    def step(self, forces):
        """The change d of a point, within the dynamics, that minimizes forces'd + d'W d / 2."""
        cdef const double* given = self.data(forces, self.height)
        cdef Py_ssize_t j
        cdef unsigned mode = hps_flush_subnormals()
        try:
            with nogil:
                self.set_forces(given)
                for j in range(self.newton.prior_size):
                    self.newton.total.prior[j] = given[(self.rows.count + j) * self.steps]
                self.newton.solve(&self.newton.step, False)
        finally:
            hps_restore_subnormals(mode)
        return self.to_point(&self.newton.step)

    def image(self, v, const double[:] prior):
        """The point of the (n + p, steps) series v = (x, w), and of w0."""
        cdef const double* given = self.data(v, self.newton.size)
        cdef Py_ssize_t j
        if prior.shape[0] != self.newton.prior_size:
            raise ValueError("the shape of an array does not fit the problem")
        for j in range(self.newton.size):
            copy(given + j * self.steps, self.newton.step.v[j], self.steps)
        for j in range(self.newton.prior_size):
            self.newton.step.prior[j] = prior[j]
        return self.to_point(&self.newton.step)

    def gradient(self, forces):
        """The sum of force c over the blocks' rows, as (n + p, steps) series."""
        array = np.empty((self.newton.size, self.steps))
        cdef const double* given = self.data(forces, self.height)
        cdef double* out = view(array).data
        cdef double** gradient
        cdef Py_ssize_t j
        with nogil:
            self.set_forces(given)
            gradient = self.rows.gradient(False, 0, self.steps)
            for j in range(self.newton.size):
                copy(gradient[j], out + j * self.steps, self.steps)
        return array

    def propagate(self, series, bint backward):
        """In place, x[k+1] += A x[k] from the start, or x[k] += A'x[k+1] from the end."""
        cdef Py_ssize_t i, j, k, turn, n = self.rows.n, steps = self.steps
        cdef double* x = self.data(series, n)
        cdef const double* A
        with nogil:
            for turn in range(steps - 1):
                k = steps - 2 - turn if backward else turn
                A = self.rows.A.data + k * self.rows.A.step
                for i in range(n):
                    for j in range(n):
                        if backward:
                            x[j * steps + k] += A[i * n + j] * x[i * steps + k + 1]
                        else:
                            x[i * steps + k + 1] += A[i * n + j] * x[j * steps + k]
                self.rows.tick(20.0 * n * n)

    cdef void set_forces(self, const double* forces) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.rows.count):
            self.rows.rows[j].series.force = self.terms.groups[j].force
            copy(forces + j * self.steps, self.terms.groups[j].force, self.steps)

    cdef object to_point(self, Step* step):
        array = np.zeros((self.height, self.steps))
        cdef double* out = view(array).data
        cdef Py_ssize_t j, steps = self.steps, n = self.rows.n
        with nogil:
            for j in range(self.rows.count):
                self.rows.project(j, step.v, 0, self.rows.length, self.scratch)
                copy(self.scratch, out + j * steps, steps)
                self.rows.tick(2.0 * n * steps)
            for j in range(self.newton.prior_size):
                out[(self.rows.count + j) * steps] = step.prior[j]
            for j in range(n):
                copy(step.v[j], out + (self.height - n + j) * steps, steps)
        return array
