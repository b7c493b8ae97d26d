"""One convex stage problem, from its arrays to its solution. The layers above use only this."""

cimport cython
from libc.math cimport INFINITY, NAN

import numpy as np

from hpsmooth._kernels.blocks cimport clear, copy
from hpsmooth._kernels.memory cimport View, lease, series_stride, view
from hpsmooth._kernels.types cimport hps_flush_subnormals, hps_restore_subnormals
from hpsmooth._solvers cimport active_set
from hpsmooth._solvers.gauges cimport has_drifted
from hpsmooth._solvers.newton cimport (AUTO, INFEASIBLE, KALMAN, OUT_OF_ITERATIONS, RICCATI, SOLVED,
                                       STALLED, STOPPED, UNOBSERVABLE, UNSUITABLE)
from hpsmooth._solvers.starting cimport discount_outliers, set_nominal_models
from hpsmooth._solvers.terms cimport fields
from hpsmooth._solvers.units cimport find_roundings, find_spreads
from hpsmooth.linalg._filter cimport Filter

from hpsmooth._kernels.memory import empty

METHODS = ("auto", "information", "tridiagonal", "riccati", "kalman")

# The smallest pivot, relative to its diagonal entry, and the largest energy of a correction,
# relative to the step's, at which "auto" trusts a recursion: for an answer, and for a mere start.
cdef double ANSWER_FLOOR = 1e-7, ANSWER_CONTRACTION = 1e-16
cdef double START_FLOOR = 1e-10, START_CONTRACTION = 1e-10
cdef double HELD_FLOOR = 1e-12  # For covariances with active constraints, which are held stiffly.


cdef void put_columns(double** series, Py_ssize_t steps, int count, double* out) noexcept nogil:
    cdef Py_ssize_t i, k, first = 0
    while first < steps:  # In runs that stay in the cache.
        for i in range(count):
            for k in range(first, min(first + 128, steps)):
                out[k * count + i] = series[i][k]
        first += 128


cdef object interleave(double** series, Py_ssize_t steps, int count):
    """Series as the columns of a new array."""
    array = empty(steps, count)
    put_columns(series, steps, count, view(array).data)
    return array


@cython.final
cdef class Program:
    """Each `solve` reads the problem's arrays anew, so their values may change in between.

    Their shapes may not, nor the coefficients of a block that is not marked as varying.
    """

    def __init__(self, problem, method="auto"):
        steps, A, G, offsets, prior, blocks, self.gaussian = fields(problem)
        mean, root, informed = fields(prior)
        self.terms = Terms(A, G, steps, view(root).columns, blocks)
        self.newton = Newton(self.terms, offsets, mean, root, informed, METHODS.index(method))
        self.records = <Progress*>self.terms.rows.arena.take(RECORDS * sizeof(Progress))

    def solve(self, double tol, int max_iter, int attempts=0, observer=None):
        """Returns an Outcome. `attempts` is how many factorizations a warm start may take.

        `observer(objective, violation, gap, length)` is called after each iteration, and stops the
        solve by returning True.
        """
        cdef int outcome
        self.observer, self.observed = observer, observer is not None
        cdef unsigned mode = hps_flush_subnormals()
        try:
            with nogil:
                outcome = self.run(tol, max_iter, attempts)
        finally:
            hps_restore_subnormals(mode)
            self.observer = None
        return outcome

    cdef int run(self, double tol, int max_iter, int attempts) except -1 nogil:
        cdef int outcome = STALLED, limit = max_iter
        cdef bint warm = attempts and self.resumable and self.scaled and not self.terms.cone_count
        self.iterations = self.recorded = 0
        self.solved_by = self.newton.first_choice()
        self.resumable = self.has_statistics = self.iterated = False
        self.newton.load()
        if not (self.newton.use(self.newton.first_choice()) or self.newton.escalate()):
            return UNSUITABLE
        if warm:
            if active_set.resume(self.newton, tol, attempts, &self.iterations):
                outcome = SOLVED
            else:
                self.newton.load()
        if outcome != SOLVED:
            limit += self.iterations
            outcome = self.run_cold(tol, limit)
        if self.iterated and self.interior.leaps and outcome in (STALLED, INFEASIBLE):
            self.newton.load()
            self.newton.use(self.newton.first_choice()) or self.newton.escalate()
            outcome = self.run_cold(tol, limit)
        if self.newton.wanted in (AUTO, KALMAN) and (
                outcome == STALLED and self.solved_by != KALMAN
                or self.terms.has_equality and self.iterations and (
                    outcome == STALLED
                    or outcome == INFEASIBLE and self.interior.softness < 1e-20)):
            # Without its equalities a problem may be so loose that the start is of no use.
            self.newton.load()
            self.newton.use(KALMAN)
            outcome = self.start(self.terms.has_equality)
            if outcome == SOLVED and self.terms.count:
                outcome = self.iterate(tol, max_iter, self.terms.has_equality)
        self.solved_by, self.resumable = self.newton.method, outcome == SOLVED
        self.objective = self.newton.objective()
        return outcome

    cdef int run_cold(self, double tol, int max_iter) except -1 nogil:
        cdef bint exact = (self.gaussian and self.terms.has_equality
                           and self.newton.wanted in (AUTO, KALMAN))
        if exact:
            self.newton.use(KALMAN)
        cdef int outcome = self.start(exact)
        if outcome == UNOBSERVABLE and self.terms.has_equality and not exact:
            self.newton.load()
            outcome, exact = self.start(True), True
        elif outcome == SOLVED and (exact or not self.terms.count):
            # A Riccati factor that the user asked for may have lost most of its digits.
            self.has_statistics = self.newton.method == KALMAN or (
                self.newton.method == RICCATI and self.newton.wanted == AUTO)
            return SOLVED
        elif outcome == SOLVED:
            find_roundings(self.terms, self.newton.total.v)
            if not self.terms.has_equality and active_set.is_optimal(self.terms):
                active_set.update_multipliers(self.terms)
                return SOLVED
        self.solved_by = self.newton.method
        return self.iterate(tol, max_iter, exact) if outcome == SOLVED else outcome

    cdef int start(self, bint equalities) except -1 nogil:
        """Minimize the nominal quadratic models."""
        cdef bint answer = not self.terms.count
        cdef double typical = INFINITY
        cdef int j
        set_nominal_models(self.terms, equalities)
        while True:
            if self.newton.least_squares(ANSWER_FLOOR if answer else START_FLOOR,
                                         ANSWER_CONTRACTION if answer else START_CONTRACTION):
                typical = discount_outliers(self.terms, typical)
                if not typical:
                    break
            elif self.newton.method == KALMAN:
                self.blamed_row = (<Filter>self.newton.recursion).undetermined
                return UNOBSERVABLE if self.blamed_row >= 0 else STALLED
            elif not self.newton.escalate():
                return UNSUITABLE
            self.newton.load()
        if equalities and (<Filter>self.newton.recursion).contradicted_row >= 0:
            for j in range(self.terms.count):
                if self.terms.terms[j].row == (<Filter>self.newton.recursion).contradicted_row:
                    self.blame(&self.terms.terms[j],
                               (<Filter>self.newton.recursion).contradicted_stage)
            return INFEASIBLE
        return SOLVED

    cdef int iterate(self, double tol, int max_iter, bint pinned) except -1 nogil:
        cdef int outcome = -1
        if self.interior is None:
            with gil:
                self.interior = InteriorPoint(self.newton)
        find_roundings(self.terms, self.newton.total.v)
        self.newton.sample()
        find_spreads(self.terms, self.newton.step.v, pinned)
        self.scaled = True
        self.interior.start(tol, self.observed, not self.iterated)
        self.iterated = True
        while outcome < 0:
            if self.iterations >= max_iter:
                outcome = OUT_OF_ITERATIONS
                break
            outcome = self.interior.iterate()
            self.iterations += 1
            self.recorded = min(self.recorded + 1, RECORDS)
            self.records[self.recorded - 1] = self.interior.now
            if self.observed:
                with gil:
                    if self.observer(*self.record(self.recorded - 1)) and outcome < 0:
                        outcome = STOPPED
        self.interior.flush()
        self.interior.finish()
        if outcome == INFEASIBLE:
            self.blame(self.interior.reading.worst, self.interior.reading.worst_step)
        elif (outcome == SOLVED and (self.newton.method == KALMAN or self.iterations > 15
                                     or self.interior.stumbled)
              and has_drifted(self.terms, self.newton.total.v)):
            # The active set is known by now, and from zero one step leads to its solution.
            if self.terms.cone_count:
                return STALLED
            self.newton.load()
            if not active_set.resume(self.newton, tol, 8, &self.iterations):
                return STALLED
        return outcome

    cdef void blame(self, Term* term, Py_ssize_t step) noexcept nogil:
        self.blamed_block, self.blamed_row, self.blamed_step = term.block, term.column, step

    def slide(self):
        """Tell the warm start that the problem's steps have each moved one back."""
        active_set.slide(self.terms)

    cdef tuple record(self, int index):
        cdef Progress now = self.records[index]
        return now.objective, now.violation, now.gap, now.length

    def history(self):
        cdef int index
        return [self.record(index) for index in range(self.recorded)]

    def method(self):
        return METHODS[self.solved_by]

    def objection(self):
        """Why the outcome was UNSUITABLE."""
        if self.newton.objection:
            return self.newton.objection.decode()
        if not self.newton.recursion.culprit:
            return "it loses too many digits"
        return (f"{self.newton.recursion.culprit.decode()} is singular to rounding at step "
                f"{self.newton.recursion.failed_stage}")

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
                if term.live[k]:
                    out.data[k * out.columns + term.column] = term.series.sign * (
                        term.series.q[k] - term.shift)

    def sample(self):
        """(steps, n): a fixed pseudo-random draw from the local Gaussian model, less its mean.

        It leaves out the inequalities. It shows the size of each state's uncertainty.
        """
        with nogil:
            if not self.has_statistics:
                active_set.set_local_models(self.terms, False, False)
                while not self.newton.factor(1e-15, False) and self.newton.escalate():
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

    def moments(self, bint full, bint lagged=False, bint noises=False):
        """The variances, and on request cov(x[k]), cov(x[k+1], x[k]) and cov(w[k])."""
        cdef Py_ssize_t steps = self.terms.steps, n = self.terms.rows.n, p = self.terms.rows.p
        arrays = (empty(steps, n), empty(steps, n, n) if full else None,
                  empty(steps - 1, n, n) if lagged else None,
                  empty(steps - 1, p, p) if noises else None)
        cdef hps_moments out = hps_moments(view(arrays[0]).data, NULL, NULL, NULL)
        if full:
            out.covariances = view(arrays[1]).data
        if lagged:
            out.lagged = view(arrays[2]).data
        if noises:
            out.noises = view(arrays[3]).data
        cdef unsigned mode = hps_flush_subnormals()
        try:
            with nogil:
                self.put_moments(&out)
        finally:
            hps_restore_subnormals(mode)
        return arrays

    def evidence(self):
        """log det of the Hessian in the white noises, and how many exact rows said nothing new."""
        with nogil:
            self.prepare_statistics()
        redundant = (<Filter>self.newton.recursion).redundant if self.newton.method == KALMAN else 0
        return self.newton.recursion.log_determinant(), redundant
