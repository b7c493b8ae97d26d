"""The forward pass of the square-root Kalman recursion: first its changes, then its means."""

from libc.math cimport INFINITY, copysign, fabs, log

from hpsmooth._kernels.blocks cimport (LogProduct, clear, copy, copy_columns, log_multiply,
                                       log_value, scatter)
from hpsmooth._kernels.types cimport multiply_t
from hpsmooth.linalg._roots cimport dot
from hpsmooth.linalg._rows cimport Row, Rows
from hpsmooth.linalg._square_root cimport ABSENT, IDLE, RESOLVE, Change, vector_of

# Exact rows that repeat each other must agree to this share of their size.
cdef double AGREEMENT = 1e-9


cdef class Filter(SquareRoot):
    def __init__(self, Rows rows):
        SquareRoot.__init__(self, rows)
        self.shifts = <double*>self.arena.take(<double>rows.steps * rows.count * sizeof(double))
        self.mean, self.magnitude = self.arena.zeros(self.ld), self.arena.zeros(self.ld)

    cdef int run(self) except -1 nogil:
        """Everything that does not depend on the forces. Returns 0 if a noise stays diffuse."""
        cdef int j, n = self.n, count = self.rows.count
        cdef Py_ssize_t k, used = 0, N = self.intervals
        cdef bint settled = False
        cdef Slot* slot = NULL
        self.begin()
        self.total_log_determinant, self.redundant, self.undetermined = 0, 0, -1
        self.exact = False
        for j in range(count):
            for k in range(N + 1 if self.rows.rows[j].moving else 0):
                self.exact |= self.rows.rows[j].series.weight[k] == INFINITY
        for k in range(N + 1):
            if self.diffuse > self.most_diffuse:
                return self.fail(k, "the noise")
            settled = settled and self.rows.repeats[k - 1]
            used += not settled
            self.slots[k] = used - 1
            if settled:
                if self.filtered_covariances:
                    copy(self.filtered_covariances + (k - 1) * n * n,
                         self.filtered_covariances + k * n * n, n * n)
            else:
                slot = self.slot(k)
                self.take_rows(k, slot)
                if self.filtered_covariances:
                    self.put_filtered(k)
                if k < N:
                    self.advance(k, slot)
                    settled = self.rows.repeats and self.repeats(slot)
                slot.leaving = self.columns
                self.stages.tick(400.0 * (count + n))
            self.total_log_determinant += slot.log_determinant
            self.redundant += slot.redundant
        return 1

    cdef int take_rows(self, Py_ssize_t k, Slot* slot) except -1 nogil:
        cdef LogProduct determinant = LogProduct(0, 1)
        cdef Change* change
        cdef double weight
        cdef int j
        self.enter(k, slot, &determinant)
        for j in range(self.rows.count):
            change, weight = self.change(slot, j), self.rows.rows[j].series.weight[k]
            change.kind = ABSENT
            if (j >= self.p or slot.diffuse_noise) and weight > 0:
                self.read_row(k, j)
                log_multiply(&determinant, self.observe(change, weight))
                if change.kind == RESOLVE:
                    determinant.total += 2 * log(fabs(change.turn.length))
                slot.redundant += change.kind == IDLE and weight == INFINITY
                self.stages.tick(20.0 * self.size * self.columns)
        slot.log_determinant = log_value(determinant)
        return 0

    cdef void put_filtered(self, Py_ssize_t k) noexcept nogil:
        """S S' for the states. A diffuse part makes an entry infinite."""
        cdef Py_ssize_t i, j, r, n = self.n, ld = self.ld
        cdef const double* finite = self.S + self.diffuse * ld
        cdef double* out = self.filtered_covariances + k * n * n
        cdef double total
        multiply_t(self.table, self.size, self.size, self.columns - self.diffuse, 1, finite, finite,
                   NULL, self.next, True)
        self.table.mirror(n, self.next, ld)
        copy_columns(n, n, self.next, ld, out, n)
        for i in range(n if self.diffuse else 0):
            for j in range(n):
                total = 0
                for r in range(self.diffuse):
                    total += self.S[i + r * ld] * self.S[j + r * ld]
                if total != 0:
                    out[i * n + j] = copysign(INFINITY, total)

    cdef int filter_means(self, const Request* request, double** v) except -1 nogil:
        """Leave each stage's mean before its rows in v, and the last after them in `mean`."""
        cdef int i, j, n = self.n, p = self.p
        cdef Py_ssize_t k
        cdef double* mean = self.mean
        clear(mean, self.size)
        clear(self.magnitude, self.size)
        if request.prior_offset:
            copy(request.prior_offset, mean, n)
        for j in range(self.rows.prior.size if request.prior_gradient else 0):
            for i in range(n):
                mean[i] -= self.rows.prior.root[i + j * self.x_ld] * request.prior_gradient[j]
        self.misfit, self.contradicted_row = 0, -1
        for k in range(self.intervals + 1):
            for j in range(p):
                mean[n + j] = 0
                if (k < self.intervals and not self.slot(k).diffuse_noise
                        and (self.rows.rows[j].moving or not request.partial)):
                    mean[n + j] = (-self.rows.rows[j].series.force[k]
                                   / self.rows.rows[j].series.weight[k])
            scatter(self.size, mean, v, k)
            self.correct_mean(k, request.partial)
            if self.filtered_means:
                copy(mean, self.filtered_means + k * n, n)
            if k < self.intervals:
                for i in range(n):
                    self.work[i] = (dot(n, self.rows.A.data + k * self.rows.A.step + i * n, mean)
                                    + dot(p, self.rows.G.data + k * self.rows.G.step + i * p,
                                          mean + n)
                                    + (request.offset[i][k] if request.offset else 0))
                copy(self.work, mean, n)
            self.stages.tick(40.0 * (self.rows.count + n) * self.size)
        return 0

    cdef void correct_mean(self, Py_ssize_t k, bint partial) noexcept nogil:
        cdef int i, j
        cdef Slot* slot = self.slot(k)
        cdef Change* change
        cdef Row* row
        cdef const double* c
        cdef const double* gain
        cdef double innovation, shift, terms
        cdef double* mean = self.mean
        for j in range(self.rows.count):
            change, row = self.change(slot, j), &self.rows.rows[j]
            if change.kind == ABSENT:
                continue
            c = row.source + k * row.step
            innovation = change.per_force * row.series.force[k] if row.moving or not partial else 0
            terms = fabs(innovation)
            innovation += c[row.unit] * mean[row.unit] if row.unit >= 0 else dot(row.width, c, mean)
            self.misfit += change.precision * innovation * innovation
            for i in range(self.size if self.exact else 0):
                self.magnitude[i] = max(self.magnitude[i], fabs(mean[i]))
            if change.kind != IDLE:
                shift = self.shifts[k * self.rows.count + j] = -change.response * innovation
                gain = vector_of(change) + self.capacity
                for i in range(self.size):
                    mean[i] += shift * gain[i]
            elif change.precision == 0 and self.contradicted_row < 0:
                for i in range(row.width):
                    terms += fabs(c[i]) * self.magnitude[i]
                if fabs(innovation) > AGREEMENT * terms:
                    self.contradicted_stage, self.contradicted_row = k, j
