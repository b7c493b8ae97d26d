"""The Kalman filter, plain or extended, in memory that does not grow with the number of steps.

It is the recursion of linalg/_filter.pyx on a single stage, whose rows are loaded anew at each
step. That recursion's mean is the correction to the predicted `state`. While the matrices and the
pattern of gaps stay the same, a factor that has settled is used again.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan

import numpy as np

from hpsmooth._filtering.maps cimport Map, refresh
from hpsmooth._kernels.blocks cimport clear, copy
from hpsmooth._kernels.memory cimport View, view
from hpsmooth._kernels.tallies cimport is_finite, wrap
from hpsmooth._kernels.types cimport hps_flush_subnormals, hps_restore_subnormals, padded
from hpsmooth.linalg._filter cimport Filter
from hpsmooth.linalg._square_root cimport Slot
from hpsmooth.linalg._roots cimport dot, row_norm
from hpsmooth.linalg._rows cimport Row, Rows

# A sum this small beside its terms is zero: of white coefficients, of exact readings, and
# of diffuse parts where the Jacobians come from differences.
cdef double CANCELLED = 1e-12, AGREEMENT = 1e-9, CANCELLED_DIFFERENCES = 1e-6
cdef double GROSS = 3  # An innovation, in standard deviations.

cdef enum Fault:
    NONE, TRANSITION, TRANSITION_JACOBIAN, OBSERVATION, OBSERVATION_JACOBIAN
    OVERFLOW, CONTRADICTION


cdef View optional(array, Py_ssize_t rows, Py_ssize_t columns) except *:
    """Of a (1 or at least `rows`, columns) array, with the step between its rows."""
    if array is None:
        return View(NULL, 0, 0, 0, 0)
    cdef View given = view(array)
    if given.columns != columns or 1 != given.rows < rows:
        raise ValueError("the shape of an array does not fit the steps")
    return View(given.data, given.rows, 1, columns, columns if given.rows != 1 else 0)


@cython.final
cdef class Forward(Filter):
    """`exact` says whether any sensor may be. From step `robust_from` on, gross innovations count
    for less."""

    cdef Map transition, observation
    cdef int m, width
    cdef bint settled
    cdef Py_ssize_t robust_from
    cdef View G, W, noise_part, offsets, targets, exact_rows, lower, upper
    cdef double* state
    cdef double* spread
    cdef double* residual
    cdef double* whitener
    cdef double* explained
    cdef double* coefficients
    cdef double* weights
    cdef double* forces
    cdef readonly Py_ssize_t step
    cdef readonly int blamed_row

    def __init__(self, Map transition, Map observation, prior, int p, bint crossed, bint exact,
                 Py_ssize_t robust_from=-1):
        cdef int j, n = transition.n, m = observation.outputs
        mean, root, informed = prior
        if root.shape != (n, len(informed)) or mean.shape != (n,):
            raise ValueError("the shape of the prior does not fit the model")
        cdef Rows rows = Rows(np.zeros((n, n)), np.zeros((n, p)), 2, len(informed), p + m)
        rows.count, rows.A.data = p + m, transition.jacobian
        rows.prior.set_root(view(root).data)
        for j in range(rows.prior.size):
            rows.prior.curvature[j * (padded(rows.table, rows.prior.size) + 1)] = informed[j]
        Filter.__init__(self, rows)
        self.transition, self.observation, self.robust_from = transition, observation, robust_from
        self.m, self.width, self.exact = m, n + p if crossed else n, exact
        if transition.differenced or observation.differenced:
            self.cancelled = CANCELLED_DIFFERENCES
        self.state, self.spread = self.arena.zeros(n), self.arena.zeros(n)
        self.residual, self.explained = self.arena.zeros(m), self.arena.zeros(<double>m * p)
        self.coefficients = self.arena.zeros(<double>m * self.width)
        self.weights, self.forces = self.arena.zeros(p + m), self.arena.zeros(p + m)
        cdef Row* row
        for j in range(p + m):
            row, self.weights[j] = &rows.rows[j], 1
            row.series.weight, row.series.force = self.weights + j, self.forces + j
            row.source = self.coefficients + max(j - p, 0) * self.width
            row.width, row.unit = self.width, -1
        copy(view(mean).data, self.state, n)
        self.slots[0], self.contradicted_row = 0, -1
        self.begin()

    def evidence(self):
        """log det of the white innovations' covariance plus their misfit, and how many exact
        readings said nothing new."""
        return self.total_log_determinant + self.misfit, self.redundant

    def take(self, part, states=None, covariances=None, innovations=None):
        """Filter the next Part of the series into these arrays. Returns a Fault, at `step`."""
        cdef Py_ssize_t count = len(part.targets), moves = count - (not part.goes_on)
        cdef int fault, n = self.n, m = self.m
        self.transition.use(part.A)
        self.observation.use(part.H)
        self.G, self.W = view(part.G), view(part.whiteners)
        if not self.whitener:
            self.whitener = self.arena.zeros(self.W.rows * self.W.columns)
        if part.noise_part is not None:
            self.noise_part = view(part.noise_part)
        self.targets = optional(part.targets, count, m)
        self.exact_rows = optional(part.exact, count, m)
        self.offsets = optional(part.offsets, moves, n)
        self.lower, self.upper = optional(part.lower, count, n), optional(part.upper, count, n)
        cdef double* state_out = optional(states, count, n).data
        cdef double* innovation_out = optional(innovations, count, m).data
        cdef double* covariance_out = NULL
        if covariances is not None:
            covariance_out = view(covariances).data
            if not self.filtered_covariances:
                self.filtered_covariances = self.arena.zeros(n * n)
        if not (self.transition.linear and self.observation.linear):
            return self.sweep(count, moves, state_out, covariance_out, innovation_out)
        cdef unsigned mode = hps_flush_subnormals()
        try:
            with nogil:
                fault = self.sweep(count, moves, state_out, covariance_out, innovation_out)
        finally:
            hps_restore_subnormals(mode)
        return fault

    cdef int sweep(self, Py_ssize_t count, Py_ssize_t moves, double* states, double* covariances,
                   double* innovations) except -1 nogil:
        cdef Py_ssize_t i, k, n = self.n, m = self.m
        cdef Slot* slot = self.slot(0)
        cdef int fault
        for k in range(count):
            self.clip(k)
            if k < moves:
                if refresh(self.rows.G.data, self.G, k):
                    self.settled = False
                if not self.transition.linear or refresh(self.transition.jacobian,
                                                         self.transition.stack, k):
                    self.settled = False
            fault = self.load_rows(k)
            if fault:
                return fault
            if not self.settled:
                self.take_rows(0, slot)
                if covariances:
                    self.put_filtered(0)
            self.total_log_determinant += slot.log_determinant
            self.redundant += slot.redundant
            clear(self.mean, self.size)
            self.correct_mean(0, False)
            for i in range(n):
                self.state[i] += self.mean[i]
            if not (is_finite(self.state, n) and isfinite(slot.log_determinant)):
                return OVERFLOW
            if self.contradicted_row >= 0 and self.transition.linear and self.observation.linear:
                self.blamed_row = self.contradicted_row - self.p
                return CONTRADICTION
            self.clip(k)
            if states:
                copy(self.state, states + k * n, n)
            if covariances:
                copy(self.filtered_covariances, covariances + k * n * n, n * n)
            for i in range(m if innovations else 0):
                innovations[k * m + i] = self.residual[i] if self.weights[self.p + i] else NAN
            fault = self.predict(k, slot) if k < moves else NONE
            if fault:
                return fault
            self.step += 1
            self.stages.tick(4.0 * (m + n) * (self.size * self.size + m + 100))
        return NONE

    cdef inline void clip(self, Py_ssize_t k) noexcept nogil:
        cdef int i
        for i in range(self.n if self.lower.data else 0):
            self.state[i] = min(max(self.state[i], self.lower.data[k * self.lower.step + i]),
                                self.upper.data[k * self.upper.step + i])

    cdef int evaluate(self, Map which) except -1 nogil:
        cdef Py_ssize_t i, n = self.n
        if which.linear:
            for i in range(which.outputs):
                which.value[i] = dot(n, which.jacobian + i * n, self.state)
            return 0
        for i in range(n):
            self.spread[i] = row_norm(self.S, self.ld, i, self.diffuse, self.columns)
        with gil:
            return which.linearize(self.step, self.state, self.spread)

    cdef int load_rows(self, Py_ssize_t k) except -1 nogil:
        """The innovations, and the sensors' white rows with their weights and forces."""
        cdef Py_ssize_t i, j, n = self.n, m = self.m
        cdef const double* target = self.targets.data + k * self.targets.step
        cdef double* weights = self.weights + self.p
        cdef double weight
        cdef View exact = self.exact_rows
        cdef bint seen = False, changed = refresh(self.whitener, self.W, k)
        changed |= not self.observation.linear or refresh(self.observation.jacobian,
                                                          self.observation.stack, k)
        changed |= self.width > n and refresh(self.explained, self.noise_part, k)
        for j in range(m):
            weight = 0 if isnan(target[j]) else 1
            if weight and exact.data and exact.data[k * exact.step + j]:
                weight = INFINITY
            self.settled &= weight == weights[j]
            weights[j], seen = weight, seen or weight > 0
        if seen:
            self.evaluate(self.observation)
        for j in range(m):
            self.residual[j] = target[j] - self.observation.value[j] if weights[j] else 0
            if self.observation.wraps[j]:
                self.residual[j] = wrap(self.residual[j])
            if self.observation.linear:
                continue
            if not weights[j]:
                clear(self.observation.jacobian + j * n, n)
            elif not isfinite(self.observation.value[j]):
                return OBSERVATION
            elif not is_finite(self.observation.jacobian + j * n, n):
                return OBSERVATION_JACOBIAN
        for j in range(m):
            if changed:
                self.whiten_row(j)
            self.forces[self.p + j] = -(
                self.whitener[j] * self.residual[j] if self.W.rows == 1
                else dot(j + 1, self.whitener + j * m, self.residual))
            if weights[j] == INFINITY:
                self.forgive_rounding(j, target)
            elif weights[j] and 0 <= self.robust_from <= self.step:
                self.discount(self.p + j)
        for i in range(n if self.exact else 0):
            self.magnitude[i] = max(self.magnitude[i], fabs(self.state[i]))
        self.settled &= not changed
        return NONE

    cdef void whiten_row(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t i, r, n = self.n
        cdef const double* W = self.whitener + (j * self.m if self.W.rows > 1 else 0)
        cdef double total, terms, term
        for i in range(self.width):
            total = terms = 0
            for r in range(0 if self.W.rows > 1 else j, j + 1):
                term = W[r] * (self.observation.jacobian[r * n + i] if i < n
                               else self.explained[r * self.p + i - n])
                total, terms = total + term, terms + fabs(term)
            if (self.exact or self.most_diffuse) and fabs(total) <= (
                    CANCELLED_DIFFERENCES if self.observation.differenced else CANCELLED) * terms:
                total = 0
            self.coefficients[j * self.width + i] = total

    cdef void forgive_rounding(self, Py_ssize_t j, const double* target) noexcept nogil:
        """An exact combination of sensors that sees no state should read zero."""
        cdef Py_ssize_t r
        cdef double terms = 0
        if self.W.rows == 1 or row_norm(self.coefficients + j * self.width, 1, 0, 0, self.width):
            return
        for r in range(j + 1):
            if self.weights[self.p + r]:
                terms += fabs(self.whitener[j * self.m + r]) * (fabs(target[r])
                                                                + fabs(self.residual[r]))
        if fabs(self.forces[self.p + j]) <= AGREEMENT * terms:
            self.forces[self.p + j] = 0

    cdef void discount(self, int j) noexcept nogil:
        """Give a gross innovation the pull of one that is just short of gross."""
        self.read_row(0, j)
        cdef double own = row_norm(self.h, 1, 0, self.diffuse, self.columns)
        cdef double variance = 1 + own * own
        cdef double excess = fabs(self.forces[j]) / (GROSS * variance**0.5)
        if excess > 1 and not row_norm(self.h, 1, 0, 0, self.diffuse):
            self.weights[j], self.settled = 1 / (1 + variance * (excess - 1)), False
            self.forces[j] *= self.weights[j]

    cdef int predict(self, Py_ssize_t k, Slot* slot) except -1 nogil:
        cdef Py_ssize_t i, n = self.n, p = self.p
        self.evaluate(self.transition)
        if not self.transition.linear:
            if not is_finite(self.transition.value, n):
                return TRANSITION
            if not is_finite(self.transition.jacobian, n * n):
                return TRANSITION_JACOBIAN
        for i in range(n):
            self.state[i] = self.transition.value[i]
            if self.offsets.data:
                self.state[i] += self.offsets.data[k * self.offsets.step + i]
            if self.width > n:
                self.state[i] += dot(p, self.rows.G.data + i * p, self.mean + n)
        if not self.settled:
            self.advance(0, slot)
            self.settled = self.repeats(slot)
            if not is_finite(self.S, self.columns * self.ld):
                return OVERFLOW
        return NONE if is_finite(self.state, n) else OVERFLOW
