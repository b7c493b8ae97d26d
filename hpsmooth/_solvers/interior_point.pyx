"""A predictor-corrector method on the terms of kernels.h. It needs no feasible start.

It starts at the minimum of the terms' quadratic models, leaps for as long as that gains, and goes
on by Mehrotra's steps (see steps.pyx). Only a verifying step can end the solve. Leaps have no
guarantee, so at any trouble after them it reports a stall, and the caller starts again without.

A small proximal term caps each weight, as in the method of multipliers. It changes the Newton
matrix and not the residuals, so it moves no solution, but it makes equalities and redundant rows
ordinary. When a violation stops falling, the cap is *probed*: lowered until steps are long again,
and then raised step by step. A stiff problem then converges, and in an infeasible one the
multipliers grow without effect.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isfinite

from hpsmooth._kernels.types cimport HPS_ADVANCE, HPS_CONE, HPS_EQUALITY, HPS_TWO_SIDED, hps_row
from hpsmooth._solvers.gauges cimport read_terms
from hpsmooth._solvers.newton cimport AUTO, INFEASIBLE, INFORMATION, KALMAN, SOLVED, STALLED
from hpsmooth._solvers.starting cimport has_curvature, start_term, starting_product
from hpsmooth._solvers.terms cimport Term
from hpsmooth._solvers.units cimport find_roundings, size_of

cdef double SOFTNESS = 1e-13        # The proximal term, in posterior variances of the row.
cdef double LEAST_SOFTNESS = 1e-24  # Below this, what gives way is rounding.
# Multipliers that gain nothing prove infeasibility, once their work on the violations is this many
# times the present objective, or the first.
cdef double INFEASIBLE_STRAIN = 1e9, INFEASIBLE_COST = 1e14
# The smallest relative pivots: with which errors may be left to gather, with which a solve is
# trusted to remove most of an error, and which are of any use.
cdef double DRIFT_FLOOR = 1e-8, SHAKY_FLOOR = 1e-11, PIVOT_FLOOR = 1e-14
cdef enum:
    GO_ON = -1
    MOST_LEAPS = 30  # And as many steps after them.


@cython.final
cdef class InteriorPoint(Stepper):
    cdef void start(self, double tol, bint verifying, bint may_leap) noexcept nogil:
        """Leave the quadratic models' minimum, whose spreads have been found."""
        cdef double product = starting_product(self.terms)
        self.tol, self.estimate = tol, self.newton.objective()
        self.verifying = (verifying or self.terms.has_equality or self.cones is not None
                          or self.newton.method == INFORMATION)
        self.any_pending = self.pending_lacks_noise = False
        self.iteration = self.leaps = self.centrings = 0
        self.shaky = self.terms.has_equality or self.newton.wanted != AUTO
        self.least_objective = 1e-8 * max(self.estimate, product)
        self.first_cost = max(fabs(self.estimate) + product, 1)
        self.centre(product)
        self.leaping = (may_leap and self.pairs > 0 and not self.terms.has_equality
                        and self.cones is None and has_curvature(self.terms))
        self.stumbled, self.lifts = False, 0

    cdef void centre(self, double product) noexcept nogil:
        """Make the interior variables anew, with products of about this size."""
        cdef int j
        cdef Term* term
        self.first_product, self.share, self.pairs = product, 1, 0
        self.best_violation = self.best_gap = INFINITY
        self.idle = self.short_steps = 0
        self.probing = self.cautious = False
        for j in range(self.terms.count):
            term = &self.terms.terms[j]
            start_term(self.terms, term, product, self.unbalanced[term.row])
            if term.series.kind != HPS_EQUALITY and term.series.kind != HPS_CONE:
                self.pairs += term.present * (2 if term.series.kind == HPS_TWO_SIDED else 1)
        if self.cones is not None:
            self.pairs += self.cones.start(product)
        self.soften(SOFTNESS)

    cdef void soften(self, double softness) noexcept nogil:
        cdef int j
        self.softness, self.weighed = softness, False
        for j in range(self.terms.count):
            self.terms.terms[j].series.proximal = self.terms.terms[j].scale ** 2 * (
                SOFTNESS if self.probing and 0 < self.terms.terms[j].series.hi < INFINITY
                else softness)

    cdef int factor(self) except -1 nogil:
        """Returns 0 if neither another recursion nor a narrower range of weights helps."""
        cdef double floor
        cdef int j
        cdef Term* terms = self.terms.terms
        while True:
            floor = PIVOT_FLOOR if self.shaky else SHAKY_FLOOR
            floor = floor if self.verifying else DRIFT_FLOOR
            if self.predict(floor):
                return 1
            self.flush()
            if not self.verifying:
                self.verifying, self.weighed = True, False
            elif not self.shaky:
                self.shaky = True
            elif not self.newton.escalate():
                if self.softness > 1e-8 or self.probing or self.newton.method == KALMAN:
                    return 0
                self.soften(100 * self.softness)
                for j in range(self.terms.count):
                    terms[j].series.least_weight *= 10

    cdef double gap_wanted(self, double objective) noexcept nogil:
        return self.tol * min(max(fabs(objective), self.least_objective), self.pairs or INFINITY)

    cdef int iterate(self) except -2 nogil:
        """One iteration. Returns an Outcome, or GO_ON."""
        if not self.factor():
            return self.judge_breakdown()
        cdef int outcome = self.iterate_by_leap() if self.leaping else self.iterate_by_step()
        if self.leaps and outcome == GO_ON and (self.short_steps >= 3 or self.idle >= 3
                                                or self.iteration > self.leaps + MOST_LEAPS):
            return STALLED
        return outcome

    cdef int iterate_by_leap(self) except -2 nogil:
        cdef double before = self.products + self.lifts, error
        cdef double wanted = self.gap_wanted(self.estimate)
        # The more the last leap had to lift, the less this one asks.
        self.leap(min(max(0.25 * self.lifts / self.products, 0.003), 0.5))
        self.iteration = self.leaps = self.leaps + 1
        error = self.products + self.lifts
        self.now = Progress(NAN, NAN, error, 1)
        if not isfinite(error):
            return STALLED
        self.stumbled = not error < 1.5 * before or self.leaps == MOST_LEAPS
        # One or two steps remove a hundred times the gap, but not a large violation.
        self.leaping = not self.stumbled and error > wanted * (
            1 if self.overshoot > 1000 * self.tol else 100)
        if self.verifying:
            self.measure()
        elif not self.leaping:
            self.flush()
            self.verifying, self.weighed = True, False
        return GO_ON

    cdef int iterate_by_step(self) except -2 nogil:
        cdef double length, energy, products
        cdef Py_ssize_t j, k
        cdef hps_row* row
        # There is nothing to gain, and accuracy to lose, far below the gap that is wanted. After a
        # short step the second-order term overshoots, which only helps multipliers with far to go.
        if self.cautious:
            self.find_cautious_step()
        else:
            self.find_step(1e-3 * self.gap_wanted(self.estimate), 0.01 if self.probing else 0.3)
        self.iteration += 1
        length = self.last.length
        products = self.products + length * (self.last.gap[1] + length * self.last.gap[2])
        if not isfinite(products + self.last.shrink):
            return STALLED
        self.accumulate()
        self.share *= 1 - length
        self.now = Progress(NAN, NAN, products, length)
        if not self.verifying:
            self.verifying = (products <= 100 * self.gap_wanted(self.estimate) or length < 0.1
                              or products > 1e3 * self.products or self.iteration >= 30)
            if self.verifying:
                self.flush()
            self.sweep(HPS_ADVANCE, True)
            return GO_ON

        # The step removed the share `length` of the imbalance, but the solve itself is not exact.
        energy = self.flush() / length**2
        for j in range(self.rows.count):
            row = &self.rows.rows[j].series
            for k in range(self.terms.steps if self.rows.rows[j].moving else 0):
                energy += row.weight[k] * row.step[k] * row.step[k]
        self.leftover = energy * (1 if self.shaky and self.newton.method != KALMAN
                                  else max((1 - length) ** 2, 1e-4))
        self.sweep(HPS_ADVANCE, False)
        self.products, self.weighed = products, False
        self.measure()
        # The answer is far away: it follows what the start took for an outlier, or a soft limit.
        self.short_steps = self.short_steps + 1 if length < 0.1 else 0
        if (self.short_steps >= 3 and self.share > 0.01 and not self.probing and not self.leaps
                and (self.terms.has_loss or self.reading.violation <= 1) and self.centrings < 5):
            self.centrings += 1
            self.centre(1e3 * self.first_product)
            return GO_ON
        return self.judge()

    cdef int find_cautious_step(self) except -1 nogil:
        """Mehrotra's steps can cycle across a kink. These centre more, and lower the products."""
        self.find_step(INFINITY, INFINITY)
        if self.last.gap[1] < 0 < self.last.gap[2]:
            self.last.length = min(self.last.length, -self.last.gap[1] / (2 * self.last.gap[2]))
        return 0

    cdef void measure(self) noexcept nogil:
        """The objective, the duality gap and the worst violation, from the residuals themselves."""
        find_roundings(self.terms, self.newton.total.v)
        self.reading = read_terms(self.terms, self.tol)
        if self.cones is not None:
            self.cones.measure(self.tol, &self.reading)
        self.estimate = self.newton.objective()
        self.now = Progress(self.estimate, self.reading.excess, self.reading.gap, self.now.length)

    cdef int judge(self) except -2 nogil:
        cdef double error = self.now.gap + self.leftover
        cdef double loose = self.tol * min(max(fabs(self.estimate), self.least_objective),
                                           max(self.pairs, 1) * max(self.first_product, 1e3))
        if not isfinite(error + self.estimate):
            return STALLED
        if self.reading.violation <= 1:
            if error <= self.gap_wanted(self.estimate):
                return SOLVED
            self.idle = 0 if error < 0.9 * self.best_gap else self.idle + 1
            self.best_gap = min(self.best_gap, error)
            # With huge residuals, rounding sets the gap.
            if self.idle >= 2 and error <= loose or (
                    self.idle >= 8 and error <= self.tol * fabs(self.estimate)):
                return SOLVED
            self.cautious |= (self.idle >= 4 and self.share < 1e-3
                              and loose < self.now.gap < 10 * self.products)
            if self.idle in (3, 6):
                self.newton.escalate()
            if self.softness > SOFTNESS and self.probing or self.idle in (3, 6):
                self.soften(min(1e-2 * self.softness, SOFTNESS))
            return STALLED if self.idle >= 15 else GO_ON

        cdef double pressure = self.reading.slip / self.reading.relative
        # objective + strain is about a lower bound on the cost of any feasible point.
        cdef double strain = self.reading.strain
        cdef bint hopeless = (strain > INFEASIBLE_STRAIN * (fabs(self.estimate) + self.first_cost)
                              or strain > INFEASIBLE_COST * self.first_cost)
        self.idle = 0 if self.reading.violation < 0.7 * self.best_violation else self.idle + 1
        if not self.idle:
            self.best_violation = self.reading.violation
        if self.idle >= 2 and (hopeless or self.is_rigid()):
            return INFEASIBLE
        if self.idle >= 3 and not self.probing:
            self.probing = True
            self.soften(self.softness * max(0.3 / pressure, 1))
        elif self.probing and (self.now.length > 0.3 or pressure > 3):
            self.soften(self.softness / 30)
            if self.softness < SOFTNESS:
                self.newton.escalate()
        return STALLED if self.idle >= 60 else GO_ON

    cdef bint is_rigid(self) noexcept nogil:
        """Whether only rounding still gives way. What the data hardly determine starts out huge,
        so the states may have come far down from where their scale was measured."""
        cdef Term* term = self.reading.worst
        return (self.softness < LEAST_SOFTNESS
                and self.softness * term.scale**2 < LEAST_SOFTNESS * size_of(self.terms, term)**2)

    cdef int judge_breakdown(self) noexcept nogil:
        """A recursion that was named may run out of digits just as its last step is confirmed."""
        if (self.newton.wanted != AUTO and self.iteration > self.leaps
                and isfinite(self.now.objective) and self.reading.violation <= 1
                and self.now.gap + max((1 - self.now.length) ** 2, 1e-4) * self.leftover
                <= self.gap_wanted(self.estimate)):
            return SOLVED
        return STALLED

    cdef void finish(self) noexcept nogil:
        """Go back to quadratic models. A weight of 1 marks a multiplier that is not at a limit."""
        cdef int j
        cdef Term* term
        for j in range(self.terms.count):
            term = &self.terms.terms[j]
            if term.series.kind != HPS_EQUALITY and term.series.kind != HPS_CONE:
                self.table.terms.finish(&term.series, term.series.m or term.scale ** 2,
                                        self.terms.length)
        if self.cones is not None:
            self.cones.finish()
