"""The steps of the interior-point method: their passes over the terms, and their solves.

At the start the forces are in balance except for the difference between the new multipliers and
the models', and a step of length t leaves the share 1 - t of that. So only the moving rows need
enter the right-hand side, and the point itself can take the steps later. A *verifying* step uses
the true gradient instead, which removes the rounding errors gathered on the way.

Mehrotra's step stops short of the nearest boundary, so in a long series the hardest spot holds all
the others back. A *leap* goes the whole way, and lifts each pair that lands too low back to the
target. That leaves residuals at those pairs alone, which the next step removes.
"""

from hpsmooth._kernels.blocks cimport clear
from hpsmooth._kernels.types cimport (HPS_AIM, HPS_CORRECT, HPS_LEAP, HPS_LIMIT, HPS_PREDICT,
                                      HPS_RUN, HPS_WEIGH, add_scaled, hps_row)
from hpsmooth._solvers.newton cimport TRIDIAGONAL
from hpsmooth._solvers.terms cimport Term
from hpsmooth.linalg._rows cimport Row

cdef double TO_BOUNDARY = 0.998  # The share of the longest step that is taken.


cdef class Stepper:
    def __init__(self, Newton newton):
        self.newton, self.terms, self.rows = newton, newton.terms, newton.rows
        self.table = newton.table
        self.cones = Cones(self.terms, 0) if self.terms.cone_count else None
        self.predicted, self.pending = newton.new_step(None), newton.new_step(None)
        self.unbalanced = <double**>self.rows.arena.take(self.rows.count * sizeof(double*))
        cdef int j
        cdef bint component
        cdef Row* row
        cdef double** series
        for j in range(self.rows.count):
            row = &self.rows.rows[j]
            if row.moving:
                component = row.unit >= 0 and row.scales[row.unit] == 1
                series = self.rows.arena.series(1 if component else 3, self.terms.steps)
                self.unbalanced[j] = series[0]
                row.series.predicted = self.predicted.v[row.unit] if component else series[1]
                row.series.step = newton.step.v[row.unit] if component else series[2]

    cdef void sweep(self, int phase, bint then_weigh) noexcept nogil:
        """One pass over every term. It may go on to the next iteration's weights and forces."""
        cdef Py_ssize_t j, first, count
        cdef hps_pass weighing = self.last
        cdef Row* row
        cdef Term* term
        cdef bint only_weigh = phase == HPS_WEIGH or phase == HPS_LEAP
        weighing.phase, weighing.multipliers = phase if only_weigh else HPS_WEIGH, self.verifying
        self.last.phase, self.last.shrink, weighing.lifts = phase, 0, 0
        for j in range(3):
            self.last.gap[j] = weighing.gap[j] = 0
        for j in range(self.rows.count):
            row, first = &self.rows.rows[j], 0
            while row.moving and first < self.terms.steps:
                count = min(HPS_RUN, self.terms.length - first)
                if row.unit < 0 or row.scales[row.unit] != 1:
                    if phase == HPS_PREDICT or phase == HPS_AIM:
                        self.rows.project(j, self.predicted.v, first, count,
                                          row.series.predicted + first)
                    elif phase == HPS_LIMIT or phase == HPS_LEAP:
                        self.rows.project(j, self.newton.step.v, first, count,
                                          row.series.step + first)
                term = self.terms.groups[j].first
                while not only_weigh and term != self.terms.groups[j].end:
                    self.table.terms.pass_over(&term.series, &row.series, first,
                                               min(count, self.terms.steps - first), &self.last)
                    term += 1
                if then_weigh:
                    self.weigh(j, first, count, &weighing)
                first += count
        if self.terms.cone_count and phase != HPS_WEIGH:
            self.cones.sweep(&self.last)
        if then_weigh:
            self.products = weighing.gap[0] + (self.cones.weigh() if self.terms.cone_count else 0)
            self.weighed, self.lifts = True, weighing.lifts

    cdef void weigh(self, int j, Py_ssize_t first, Py_ssize_t count, hps_pass* sums) noexcept nogil:
        cdef hps_row* row = &self.rows.rows[j].series
        cdef Term* term = self.terms.groups[j].first
        self.terms.begin_row(j, first, count, self.verifying)
        if not self.verifying and self.share:
            add_scaled(self.table, count, NULL, self.share, self.unbalanced[j] + first,
                       row.force + first)
        elif not self.verifying:
            clear(row.force + first, count)
        while term != self.terms.groups[j].end:
            sums.shrink = 0
            self.table.terms.pass_over(&term.series, row, first,
                                       min(count, self.terms.steps - first), sums)
            if term.hard:
                self.overshoot = max(self.overshoot, sums.shrink / term.scale)
            term += 1

    cdef int predict(self, double floor) except -1 nogil:
        """Factor, and solve for the predictor; with no pairs, for the step. 0 if a pivot fails."""
        if not self.weighed:
            self.sweep(HPS_WEIGH, True)
        if self.verifying:
            self.terms.set_fixed_forces()
        if not self.pairs:
            return self.newton.factor_and_solve(floor, &self.newton.step, False)
        return self.newton.factor_and_solve(floor, &self.predicted, not self.verifying)

    cdef int find_step(self, double least_gap, double trusted) except -1 nogil:
        """After the predictor: the corrector, and how far to go along it.

        It aims at no less than `least_gap`. The predictor's second-order term is that of a full
        step, and counts in full only if the predictor can go as far as `trusted`.
        """
        cdef double length, centring, products = self.products
        if not self.pairs:
            self.sweep(HPS_LIMIT, False)
            self.last.length = 1
            return 0
        self.sweep(HPS_PREDICT, False)
        length = 1 / max(self.last.shrink, 1)
        centring = min(max(1 - length + length**2 * self.last.gap[2] / (products or 1), 0), 1) ** 3
        self.last.target = max(centring * products, min(least_gap, products / 10)) / self.pairs
        self.last.second_order = min(length / trusted, 1)
        self.sweep(HPS_CORRECT, False)
        self.newton.solve(&self.newton.step, not self.verifying)
        self.sweep(HPS_LIMIT, False)
        self.last.length = TO_BOUNDARY / max(self.last.shrink, TO_BOUNDARY)
        return 0

    cdef int leap(self, double centring) except -1 nogil:
        """After the predictor: step wholly toward that share of the products, and weigh the terms.

        Only those forces know of its lifts, so another leap or a verifying step must follow.
        """
        self.last.target, self.last.length = centring * self.products / self.pairs, 1
        self.sweep(HPS_AIM, False)
        self.newton.solve(&self.newton.step, not self.verifying)
        self.accumulate()
        if self.verifying:
            self.flush()
        self.share = self.overshoot = 0
        self.sweep(HPS_LEAP, True)
        return 0

    cdef void accumulate(self) noexcept nogil:
        """Add the step to those that the point and the Gaussian terms have yet to take."""
        cdef int i
        cdef Step* step = &self.newton.step
        self.pending_lacks_noise |= (self.newton.method == TRIDIAGONAL and not self.verifying
                                     and not self.rows.moving_noise)
        for i in range(self.rows.n if self.pending_lacks_noise else self.newton.size):
            add_scaled(self.table, self.terms.length,
                       self.pending.v[i] if self.any_pending else NULL, self.last.length, step.v[i],
                       self.pending.v[i])
        add_scaled(self.table, self.newton.prior_size,
                   self.pending.prior if self.any_pending else NULL, self.last.length, step.prior,
                   self.pending.prior)
        self.any_pending = True

    cdef double flush(self) except -1 nogil:
        """Take the pending steps. Returns their energy in the Gaussian terms."""
        if not self.any_pending:
            return 0
        if self.pending_lacks_noise:
            self.newton.recursion.fill_noise(&self.pending)
        self.any_pending = self.pending_lacks_noise = False
        return self.newton.take(&self.pending, False)
