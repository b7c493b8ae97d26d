"""Solves one convex stage problem: the start, the warm start, the iterations and the retries."""

from libc.math cimport INFINITY

from hpsmooth._kernels.memory cimport view
from hpsmooth._kernels.types cimport hps_flush_subnormals, hps_restore_subnormals
from hpsmooth._solvers cimport active_set
from hpsmooth._solvers.gauges cimport has_drifted
from hpsmooth._solvers.newton cimport (AUTO, INFEASIBLE, KALMAN, OUT_OF_ITERATIONS, RICCATI, SOLVED,
                                       STALLED, STOPPED, UNOBSERVABLE, UNSUITABLE)
from hpsmooth._solvers.starting cimport discount_outliers, set_nominal_models
from hpsmooth._solvers.terms cimport fields
from hpsmooth._solvers.units cimport find_roundings, find_spreads, shrink_scales
from hpsmooth.linalg._filter cimport Filter

METHODS = ("auto", "information", "tridiagonal", "riccati", "kalman")

# The smallest pivot, relative to its diagonal entry, and the largest energy of a correction,
# relative to the step's, at which "auto" trusts a recursion: for an answer, and for a mere start.
ANSWER_FLOOR = 1e-7
cdef double ANSWER_CONTRACTION = 1e-16
cdef double START_FLOOR = 1e-10, START_CONTRACTION = 1e-10


cdef class Solver:
    """Each `solve` reads the problem's arrays anew, so their values may change in between.

    Their shapes may not, nor the coefficients of a block that is not marked as varying.
    """

    def __init__(self, problem, method="auto"):
        steps, A, G, offsets, prior, blocks, self.gaussian, origin = fields(problem)
        mean, root, informed = fields(prior)
        self.terms = Terms(A, G, steps, view(root).columns, blocks)
        self.origin = origin
        if origin is not None:
            if view(origin).columns != self.terms.rows.n:
                raise ValueError("the origin does not fit the model")
            self.terms.origin = view(origin).data
        self.newton = Newton(self.terms, offsets, mean, root, informed, METHODS.index(method))
        self.records = <Progress*>self.terms.rows.arena.take(RECORDS * sizeof(Progress))

    def solve(self, double tol, int max_iter, int attempts=0, observer=None):
        """Returns an Outcome. `attempts` is how many factorizations a warm start may take.

        `observer(objective, violation, gap, length)` is called after each iteration, and stops the
        solve by returning True.
        """
        cdef int outcome
        self.observer, self.observed = observer, observer is not None
        self.callers_mode = hps_flush_subnormals()
        try:
            with nogil:
                outcome = self.run(tol, max_iter, attempts)
        finally:
            hps_restore_subnormals(self.callers_mode)
            self.observer = None
        return outcome

    cdef int run(self, double tol, int max_iter, int attempts) except -1 nogil:
        cdef int outcome = STALLED, limit = max_iter
        cdef bint warm = attempts and self.resumable and self.scaled and not self.terms.cone_count
        self.iterations = self.recorded = 0
        self.solved_by = self.newton.first_choice()
        self.resumable = self.has_statistics = self.iterated = False
        if not self.reload():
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
            self.reload()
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
                outcome = self.iterate(tol, limit, self.terms.has_equality)
        self.solved_by, self.resumable = self.newton.method, outcome == SOLVED
        self.objective = self.newton.objective()
        return outcome

    cdef int reload(self) except -1 nogil:
        """Go back to zero and the first choice of recursion. Returns 0 if none may be used."""
        self.newton.load()
        return self.newton.use(self.newton.first_choice()) or self.newton.escalate()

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
        if self.terms.count:
            find_roundings(self.terms, self.newton.total.v)
        return SOLVED

    cdef int iterate(self, double tol, int max_iter, bint pinned) except -1 nogil:
        cdef int outcome = -1
        if self.interior is None:
            with gil:
                self.interior = InteriorPoint(self.newton)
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
            if self.observed and self.observe() and (outcome < 0 or outcome == STALLED):
                outcome = STOPPED
        self.interior.flush()
        cdef bint drifted = outcome == SOLVED and self.is_adrift()
        if drifted:
            shrink_scales(self.terms)
        self.interior.finish()
        if outcome == INFEASIBLE:
            self.blame(self.interior.reading.worst, self.interior.reading.worst_step)
        elif drifted:
            # The active set is known by now, and from zero one step leads to its solution.
            if self.terms.cone_count:
                return STALLED
            self.newton.load()
            if not active_set.resume(self.newton, tol, 8, &self.iterations):
                return STALLED
        return outcome

    cdef bint is_adrift(self) noexcept nogil:
        """Whether the answer carries old rounding errors, as only that of a hard solve can."""
        cdef bint kalman = self.newton.method == KALMAN
        return (kalman or self.iterations > 15 or self.interior.stumbled) and (
            has_drifted(self.terms, self.newton.total.v)
            or kalman and self.newton.has_left_dynamics())

    cdef int observe(self) except -1 with gil:
        """Whether to stop. The user's code runs in the arithmetic that it expects."""
        hps_restore_subnormals(self.callers_mode)
        cdef bint stop = self.observer(*self.record(self.recorded - 1))
        hps_flush_subnormals()
        return stop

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
