"""A window's program, with what a moving horizon reads from it, and its update in one call."""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, isfinite
from libc.string cimport memmove

import numpy as np

from hpsmooth._horizon.arrival cimport Arrival
from hpsmooth._horizon.newest cimport Newest
from hpsmooth._kernels.blocks cimport copy
from hpsmooth._kernels.memory cimport View, view
from hpsmooth._kernels.tallies cimport is_finite
from hpsmooth._kernels.types cimport hps_flush_subnormals, hps_moments, hps_restore_subnormals
from hpsmooth._solvers cimport active_set
from hpsmooth._solvers.newton cimport INFORMATION, KALMAN, RICCATI, SOLVED
from hpsmooth._solvers.program cimport Program
from hpsmooth._solvers.terms cimport Term, allowance
from hpsmooth.linalg._filter cimport Filter
from hpsmooth.linalg._information cimport Information
from hpsmooth.linalg._square_root cimport RESOLVE, Change

cdef object empty = np.empty
cdef int SENSORS = 1  # As in _problem/stages.py.


cdef struct Feed:
    # An array with a row for each step. The newest is  constant + matrix @ source,  or without a
    # matrix a copy of the source from `start` on. The source is the sample, or else the inputs.
    View array, matrix
    const double* constant
    Py_ssize_t start
    bint driven


cdef inline void push(Feed* feed, const double* source) noexcept nogil:
    """Zeros of the matrix are skipped, so that a NaN reaches only the rows that it bears on."""
    cdef Py_ssize_t i, j, width = feed.array.columns, count = feed.matrix.columns
    cdef double* newest = feed.array.data + (feed.array.rows - 1) * width
    cdef double total
    memmove(feed.array.data, feed.array.data + width, (newest - feed.array.data) * sizeof(double))
    if not feed.constant:
        copy(source + feed.start, newest, width)
        return
    for i in range(width):
        total = feed.constant[i]
        for j in range(count):
            if feed.matrix.data[i * count + j] != 0:
                total += feed.matrix.data[i * count + j] * source[j]
        newest[i] = total


@cython.final
cdef class Window:
    """`informed` is the true prior's, and `carried` flags the blocks that the next one takes."""

    cdef readonly Program program
    cdef Arrival arrival
    cdef Newest newest
    cdef object kept
    cdef Py_ssize_t steps, n
    cdef hps_moments moments
    cdef Feed* feeds
    cdef Py_ssize_t feed_count, term_count
    cdef View lower, upper
    cdef double* upcoming  # The next prior: mean, root and informed, as n + 2 rows.

    def __init__(self, Program program, problem, informed, carried):
        self.program, self.steps, self.n = program, program.terms.steps, program.terms.rows.n
        self.term_count = sum([len(block.terms) for block in problem.blocks])
        if self.steps > 1:
            self.arrival = Arrival(program, problem, informed, carried)
        if program.newton.wanted == INFORMATION:
            self.newest = Newest(program, problem)
        cdef double size = <double>self.steps * self.n
        self.moments = hps_moments(program.terms.rows.arena.zeros(size),
                                   program.terms.rows.arena.zeros(size * self.n), NULL, NULL)
        self.upcoming = program.terms.rows.arena.zeros((self.n + 2.0) * self.n)

    cdef int put_covariance(self, double* out) except -1 nogil:
        """Of the newest state. Returns 0 on failure."""
        cdef Py_ssize_t size = self.n * self.n
        if self.newest is not None:
            return (self.newest.put_covariance(<Information>self.program.newton.recursion, out)
                    and is_finite(out, size))
        if (self.program.newton.method == RICCATI and self.program.resumable
                and self.program.iterations
                and not (self.program.recorded or self.program.terms.has_loss
                         or self.program.terms.has_equality)):
            self.program.has_statistics = True  # The warm start ended on the local model.
        if not self.program.prepare_statistics():
            return 0
        if self.program.newton.method == KALMAN:  # Its forward pass has ended on that state.
            (<Filter>self.program.newton.recursion).filtered_covariances = out
            (<Filter>self.program.newton.recursion).put_filtered(0)
            (<Filter>self.program.newton.recursion).filtered_covariances = NULL
        else:
            self.program.put_moments(&self.moments)
            copy(self.moments.covariances + (self.steps - 1) * size, out, size)
        return is_finite(out, size)

    cdef int put_prior(self, bint solved) except -1 nogil:
        cdef Py_ssize_t n = self.n
        self.arrival.run(solved, self.upcoming, self.upcoming + n, self.upcoming + n * (n + 1))
        return is_finite(self.upcoming, n * (n + 1))

    cdef object packed_prior(self):
        array = empty((self.n + 2, self.n))
        copy(self.upcoming, view(array).data, (self.n + 2) * self.n)
        return array

    def covariance(self):
        """Of the newest state, or None if it overflows or has lost its digits."""
        array = empty((self.n, self.n))
        cdef double* out = view(array).data
        cdef bint finite
        cdef unsigned mode = hps_flush_subnormals()
        try:
            with nogil:
                finite = self.put_covariance(out)
        finally:
            hps_restore_subnormals(mode)
        return array if finite else None

    def next_prior(self, bint solved):
        """The mean, the root and `informed` as the rows of one array, or None if they overflow."""
        if self.arrival is None:
            raise ValueError("a window of one step has no next prior")
        return self.packed_prior() if self.put_prior(solved) else None

    def feed_back(self, targets, double tol):
        """Solve again by the last factorization, with these targets for the newest sensors.

        They were zero, and the other terms are Gaussian or equalities. After False, for any
        failure, the program must solve anew.
        """
        cdef View newest = view(targets)
        cdef Term* term
        cdef int j
        cdef bint done
        for j in range(self.program.terms.rows.count):
            term = self.program.terms.groups[j].gaussian
            if term and term.block == SENSORS:
                if term.weights or term.column >= newest.columns:
                    return False
                term.series.q[self.steps - 1] -= newest.data[term.column]
        cdef unsigned mode = hps_flush_subnormals()
        try:
            with nogil:
                done = self.refine(tol)
        finally:
            hps_restore_subnormals(mode)
        return done

    cdef int refine(self, double tol) except -1 nogil:
        """Take Newton steps until they are negligible. Returns 0 if they do not shrink fast."""
        cdef double energy, previous = INFINITY
        cdef int repeats
        for repeats in range(5):
            self.program.terms.set_quadratic()
            self.program.newton.solve(&self.program.newton.step, False)
            energy = self.program.newton.take(&self.program.newton.step, True)
            active_set.update_multipliers(self.program.terms)
            self.program.objective = self.program.newton.objective()
            if not (isfinite(energy + self.program.objective) and energy <= previous / 10):
                break
            if (repeats and energy <= tol * min(self.program.objective, 1)
                    and self.equalities_hold(tol)):
                return 1
            previous = energy
        self.program.resumable = False
        return 0

    cdef bint equalities_hold(self, double tol) noexcept nogil:
        cdef Term* term
        cdef Py_ssize_t j, k
        for j in range(self.program.terms.count):
            term = &self.program.terms.terms[j]
            for k in range(self.steps):
                if not fabs(term.series.q[k]) <= allowance(term, tol):
                    return False
        return True

    def undetermined(self):
        """After the outcome UNOBSERVABLE: the prior's diffuse columns that no row resolved, and
        the infinite part of the newest state's covariance."""
        cdef Filter belief = <Filter?>self.program.newton.recursion
        cdef Change* change
        cdef Py_ssize_t i, j, k
        cdef double total
        columns = [j for j in range(self.n) if belief.rows.prior.is_diffuse(j)]
        for k in range(self.steps):
            for j in range(belief.p, belief.rows.count):
                change = belief.change(belief.slot(k), j)
                if change.kind == RESOLVE and not belief.slot(k).diffuse_noise:
                    columns[change.turn.pivot] = columns[change.turn.first]
                    columns.pop()
        infinite = np.zeros((self.n, self.n))
        for i in range(self.n):
            for j in range(self.n):
                total = 0
                for k in range(belief.diffuse):
                    total += belief.S[i + k * belief.ld] * belief.S[j + k * belief.ld]
                if total != 0:
                    infinite[i, j] = copysign(INFINITY, total)
        return columns, infinite

    def connect(self, feeds, lower, upper):
        """Get ready for `advance`, from the feeds of streams.py and the states' bounds."""
        cdef Feed* feed
        self.kept, self.lower, self.upper = (feeds, lower, upper), view(lower), view(upper)
        if not self.feeds:
            self.feeds = <Feed*>self.program.terms.rows.arena.take(
                (4.0 + self.term_count) * sizeof(Feed))
        self.feed_count = len(feeds)
        for index, (array, source, constant, driven) in enumerate(feeds):
            feed = &self.feeds[index]
            feed.array, feed.driven, feed.constant = view(array), driven, NULL
            if constant is None:
                feed.start = source
            else:
                feed.matrix, feed.constant = view(source), view(constant).data

    def advance(self, z, inputs, double tol, int max_iter, int attempts):
        """Move on by one sample, after `connect` and `next_prior`.

        Returns the states, the newest covariance, the next prior and the iterations. After None,
        for any failure, the window is of no more use.
        """
        cdef View sample = view(z), drive = View(NULL, 0, 0, 0, 0)
        cdef Feed* feed
        cdef int j
        if inputs is not None:
            drive = view(inputs)
        for j in range(self.feed_count):
            feed = &self.feeds[j]
            if (drive if feed.driven else sample).columns < (
                    feed.matrix.columns if feed.constant else feed.start + feed.array.columns):
                return None
        states, covariance = empty((self.steps, self.n)), empty((self.n, self.n))
        cdef double* x = view(states).data
        cdef double* P = view(covariance).data
        cdef bint done
        cdef unsigned mode = hps_flush_subnormals()
        try:
            with nogil:
                self.shift(sample.data, drive.data)
                done = (self.program.run(tol, max_iter, attempts) == SOLVED
                        and isfinite(self.program.objective) and self.put_states(x)
                        and self.put_prior(True) and self.put_covariance(P))
        finally:
            hps_restore_subnormals(mode)
        return (states, covariance, self.packed_prior(), self.program.iterations) if done else None

    cdef void shift(self, const double* z, const double* inputs) noexcept nogil:
        cdef int j
        for j in range(self.feed_count):
            push(&self.feeds[j], inputs if self.feeds[j].driven else z)
        copy(self.upcoming, self.program.newton.mean.data, self.n)
        copy(self.upcoming + self.n, self.program.newton.root.data, self.n * self.n)
        active_set.slide(self.program.terms)

    cdef bint put_states(self, double* out) noexcept nogil:
        """Without the rounding errors by which they may pass their bounds."""
        cdef Py_ssize_t i, k, at
        cdef double** v = self.program.newton.total.v
        for i in range(self.n):
            if not is_finite(v[i], self.steps):
                return False
            for k in range(self.steps):
                at = k * self.n + i
                out[at] = min(max(v[i][k], self.lower.data[at]), self.upper.data[at])
        return True
