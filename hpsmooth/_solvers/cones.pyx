"""Takes the cones of a problem through the interior-point passes, as series.c does its terms."""

cimport cython
from libc.math cimport fabs

from hpsmooth._kernels.blocks cimport clear
from hpsmooth._kernels.types cimport HPS_ADVANCE, HPS_CORRECT, HPS_PREDICT
from hpsmooth._solvers.barriers cimport barrier_for
from hpsmooth._solvers.gauges cimport note_excess
from hpsmooth._solvers.terms cimport NORM, ROUND_BALL, Term, cone_norm, cone_size, is_live
from hpsmooth.linalg._roots cimport dot
from hpsmooth.linalg._rows cimport Row


@cython.final
cdef class Cones:
    """One cone at every step, and the `rest` of the problem's cones after it."""

    def __init__(self, Terms terms, int index):
        self.terms, self.cone = terms, &terms.cones[index]
        self.barrier = barrier_for(self.cone.kind)
        self.rest = Cones(terms, index + 1) if index + 1 < terms.cone_count else None
        cdef int count = self.cone.count
        self.variables = self.barrier.variables(count)
        self.memory = terms.rows.arena.zeros(5.0 * self.variables * terms.steps)
        self.r = terms.rows.arena.zeros(10 * count + 6)
        self.dr, self.u, self.normal = self.r + count, self.r + 2 * count, self.r + 3 * count
        self.site.count, self.site.r, self.site.work = count, self.r, self.r + 4 * count

    cdef bint visit(self, Py_ssize_t k) noexcept nogil:
        """Point `site` at a step. Returns whether the cone is present there."""
        cdef int i
        cdef Site* site = &self.site
        if not is_live(self.cone, k):
            return False
        for i in range(site.count):
            self.r[i] = self.cone.members[i].series.q[k]
        site.size, site.proximal = cone_size(self.cone, k), self.cone.members[0].series.proximal
        site.s = self.memory + 5 * self.variables * k
        site.z, site.ds = site.s + self.variables, site.s + 2 * self.variables
        site.dz, self.aimed = site.s + 3 * self.variables, site.s + 4 * self.variables
        return True

    cdef bint counts(self) noexcept nogil:
        """False for an outlier so gross that rounding sets its product, and swamps the rest."""
        cdef Site* site = &self.site
        return self.cone.kind != NORM or (dot(self.variables, site.s, site.z)
                                          > 2e-12 * site.s[0] * site.z[0])

    cdef double start(self, double product) noexcept nogil:
        """Returns the number of complementarity products."""
        cdef Py_ssize_t k
        cdef double pairs = 0
        for k in range(self.terms.steps):
            if self.visit(k):
                self.barrier.start(&self.site, product)
                pairs += self.barrier.degree(self.site.count)
        return pairs + (0 if self.rest is None else self.rest.start(product))

    cdef void add_forces(self, Py_ssize_t k, const double* z, double sign) noexcept nogil:
        cdef int i
        cdef Term* term
        cdef double* force
        self.barrier.multipliers(self.site.count, z, self.u)
        for i in range(self.site.count):
            term = self.cone.members[i]
            force = self.terms.rows.rows[term.row].series.force
            force[k] += sign * term.series.live[k] * self.u[i]

    cdef double weigh(self) noexcept nogil:
        """Add the weights, and the predictor's forces. Returns the sum of the products."""
        cdef Py_ssize_t i, k, count = self.site.count
        cdef double extra, products = 0
        cdef Term* term
        cdef double* weight
        clear(self.dr, count)
        for k in range(self.terms.steps):
            if not self.visit(k):
                continue
            self.barrier.curvature(&self.site, self.u, self.normal, &extra)
            for i in range(count):
                term = self.cone.members[i]
                weight = self.terms.rows.rows[term.row].series.weight
                weight[k] += term.series.live[k] * (self.u[i] + term.series.least_weight)
            self.terms.set_shape(self.cone, k, self.normal, extra)
            clear(self.aimed, self.variables)
            self.barrier.direct(&self.site, self.aimed, self.dr)
            self.add_forces(k, self.site.z, 1)
            self.add_forces(k, self.site.dz, 1)
            if self.counts():
                products += dot(self.variables, self.site.s, self.site.z)
        self.terms.load_shape(self.cone)
        return products + (0 if self.rest is None else self.rest.weigh())

    cdef void sweep(self, hps_pass* state) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef Site* site = &self.site
        cdef Term* term
        cdef Row* row
        cdef int size = self.variables
        for k in range(self.terms.steps):
            if not self.visit(k):
                continue
            if state.phase == HPS_CORRECT:  # The force changes by what `aimed` adds to du.
                self.barrier.aim(site, state.target, state.second_order, self.aimed)
                clear(self.dr, site.count)
                self.barrier.direct(site, self.aimed, self.dr)
                self.add_forces(k, site.dz, 1)
                clear(site.work + 4 * (site.count + 1), size)
                self.barrier.direct(site, site.work + 4 * (site.count + 1), self.dr)
                self.add_forces(k, site.dz, -1)
                continue
            for i in range(site.count):
                term = self.cone.members[i]
                row = &self.terms.rows.rows[term.row]
                self.dr[i] = term.series.live[k] * (
                    row.series.predicted[k] if state.phase == HPS_PREDICT else row.series.step[k])
            if state.phase == HPS_ADVANCE:
                for i in range(site.count):
                    term = self.cone.members[i]
                    term.series.q[k] += state.length * self.dr[i]
                for i in range(2 * size):
                    site.s[i] += state.length * site.ds[i]
                continue
            self.barrier.direct(site, self.aimed, self.dr)
            state.shrink = max(state.shrink, self.barrier.shrink(site.count, site.s, site.ds),
                               self.barrier.shrink(site.count, site.z, site.dz))
            if self.counts():
                state.gap[1] += dot(size, site.s, site.dz) + dot(size, site.ds, site.z)
                state.gap[2] += dot(size, site.ds, site.dz)
        if self.rest is not None:
            self.rest.sweep(state)

    cdef void measure(self, double tol, Reading* reading) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef Site* site = &self.site
        cdef double norm, pull, work, rounding = 0
        for i in range(site.count):
            rounding += self.cone.members[i].rounding
        for k in range(self.terms.steps):
            if not self.visit(k):
                continue
            self.barrier.multipliers(site.count, site.z, self.u)
            norm, work = cone_norm(self.cone, k), dot(site.count, self.u, self.r)
            if self.cone.kind == NORM:
                reading.gap += max(site.size * norm * (1 - 1e-12) - work, 0)
                continue
            pull = site.z[0 if self.cone.kind == ROUND_BALL else 2 * site.count]
            reading.gap += max(fabs(pull * site.size - work) - 1e-12 * pull * site.size, 0)
            reading.strain += work - pull * site.size * (1 + tol)
            if norm > site.size:
                note_excess(reading, self.cone.members[0], k, norm - site.size, pull,
                            tol * min(site.size, self.cone.members[0].scale) + rounding)
        if self.rest is not None:
            self.rest.measure(tol, reading)

    cdef void finish(self) noexcept nogil:
        """Give the members their multipliers, and the mark 1 where a ball is active."""
        cdef Py_ssize_t i, k
        cdef Term* term
        cdef double pull
        for k in range(self.terms.steps):
            if not self.visit(k):
                continue
            self.barrier.multipliers(self.site.count, self.site.z, self.u)
            pull = 0
            for i in range(self.site.count):
                pull += fabs(self.u[i])
            for i in range(self.site.count):
                term = self.cone.members[i]
                term.series.s[k] = term.series.live[k] * self.u[i]
                term.series.a[k] = self.cone.kind != NORM and (
                    self.site.size - cone_norm(self.cone, k) < pull * term.scale**2)
        if self.rest is not None:
            self.rest.finish()
