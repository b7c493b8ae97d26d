"""What the Riccati factors say of the posterior: its covariances and its determinant.

The covariance S of the state goes forward as a sum of positive terms:

    S <- F S F' + E E',  where  E = G L^-T  and  F = A - E X'.

Moments that are wanted in advance go forward with the first solve, which saves reading the factors.
"""

cimport cython

from hpsmooth._kernels.blocks cimport (LogProduct, clear, copy, copy_columns, has_settled,
                                       log_multiply, log_value)
from hpsmooth._kernels.types cimport (HPS_SMALL, HPS_TILE, hps_moments, hps_prefetch,
                                      hps_small_entry, multiply_t, padded)
from hpsmooth.linalg._riccati cimport Riccati, Soon, nothing
from hpsmooth.linalg._runs cimport run_end
from hpsmooth.linalg._stages cimport Request


@cython.final
cdef class RiccatiMoments(Riccati):
    cdef double log_pivots  # Of the stages factored so far. Counted later if they are moving.
    cdef bint settled       # The last stage left the covariance as it was.

    cdef void begin_factor(self, double floor, bint offsets) noexcept nogil:
        self.log_pivots, self.has_moments = 0, False
        Riccati.begin_factor(self, floor, offsets)

    cdef int factor_span(self, Py_ssize_t first, Py_ssize_t end) except -1 nogil:
        if not Riccati.factor_span(self, first, end):
            return 0
        if not self.stages.moving:
            self.log_pivots += self.count_pivots(first, end)
        return 1

    cdef double log_determinant(self) noexcept nogil:
        cdef LogProduct inverse = LogProduct(0, 1)
        cdef Py_ssize_t j, size = self.stages.prior.size
        for j in range(size):
            log_multiply(&inverse, self.prior_factor[padded(self.table, size) * size + j] ** 2)
        if self.stages.moving:
            self.log_pivots = self.count_pivots(0, self.intervals)
        return self.log_pivots - log_value(inverse)

    cdef double count_pivots(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        """The logarithm of the product of these stages' pivots."""
        cdef Py_ssize_t after, k = first
        cdef double total = 0
        if not self.sweep.slots:
            return self.count_slots(first, end)
        while k < end:  # Slots are numbered from the last stage on.
            after = run_end(self.sweep.slots, k, end, 1)
            if after > k + 1:
                total += (after - k - 1) * self.count_slots(self.slot(k), self.slot(k) + 1)
            k = after
        return total + (self.count_slots(self.slot(end - 1), self.slot(first) + 1) if k > first
                        else 0)

    cdef double count_slots(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        cdef LogProduct inverse = LogProduct(0, 1)
        cdef Py_ssize_t j, slot, n = self.n, p = self.p
        cdef const double* factors = self.sweep.factors
        cdef Py_ssize_t place
        for j in range(p):
            place = (2 * j + 1) * HPS_TILE + j if self.tiles else self.w_ld * p + j
            for slot in range(first, end):
                log_multiply(&inverse, factors[hps_small_entry(n, p, slot, j, j) if self.small
                                               else slot * self.slot_size + place])
        # Small slots hold the pivots' reciprocals, and the others the square roots of those.
        return -(1 if self.small else 2) * log_value(inverse)

    cdef int substitute_forward(self, const Request* request, double** v) except -1 nogil:
        cdef Py_ssize_t end, first = 0
        if not self.wanted or self.has_moments or self.small:
            return Riccati.substitute_forward(self, request, v)
        self.begin_moments(self.wanted)
        while first < self.intervals:
            end = min(first + self.span, self.intervals)
            self.moments_span(first, end, self.wanted)
            self.forward_span(first, end, request.offset, v)
            first = end
        self.has_moments = True
        return 0

    cdef int moments(self, const hps_moments* out) except -1 nogil:
        cdef double[HPS_SMALL * HPS_SMALL] first
        if out == self.wanted and self.has_moments:
            return 0
        self.begin_moments(out)
        if not self.small:
            return self.moments_span(0, self.intervals, out)
        copy_columns(self.n, self.n, self.work[0], self.x_ld, first, self.n)
        self.small.moments(&self.sweep, first, out)
        return 0

    cdef void begin_moments(self, const hps_moments* out) noexcept nogil:
        """Leaves the covariance of the first state in work[0]."""
        cdef int n = self.n, size = self.stages.prior.size
        self.table.trsm(n, size, self.prior_factor, self.stages.prior.root, self.work[1])
        multiply_t(self.table, n, n, size, 1, self.work[1], self.work[1], NULL, self.work[0], True)
        self.table.mirror(n, self.work[0], self.x_ld)
        self.put_covariance(self.work[0], out, 0)
        self.settled = False

    cdef int moments_span(self, Py_ssize_t first, Py_ssize_t end,
                          const hps_moments* out) except -1 nogil:
        cdef int n = self.n
        cdef Py_ssize_t k
        for k in range(first, end):
            if out.covariances and self.tiles and k + 3 < self.intervals:
                hps_prefetch(out.covariances + (k + 2) * n * n, n * n)
            if self.settled and self.slot(k) == self.slot(k - 1):
                if out.noises:
                    copy(out.noises + (k - 1) * self.p**2, out.noises + k * self.p**2, self.p**2)
            else:
                if out.noises:
                    self.noise_covariance(k, out.noises + k * self.p**2)
                if self.tiles:
                    self.tiles.propagate(&self.sweep, k, self.work[0], self.work[3], self.work[4])
                else:
                    self.propagate(k, out.covariances)
                self.work[0], self.work[3] = self.work[3], self.work[0]
                self.settled = self.sweep.slots and has_settled(n, self.work[0], self.work[3],
                                                                self.x_ld)
            self.put_covariance(self.work[0], out, k + 1)
            if out.lagged:
                self.table.transpose(n, n, self.work[4], self.x_ld, out.lagged + k * n * n, n)
            self.stages.tick(self.stage_work)
        return 0

    cdef int propagate(self, Py_ssize_t k, const double* covariances) except -1 nogil:
        """From S in work[0] to the next S in work[3], and F S in work[4]."""
        cdef int n = self.n, p = self.p
        cdef Py_ssize_t ld = self.x_ld
        cdef double* E = self.work[1]
        cdef double* F = self.work[2]
        cdef double* S = self.work[3]
        cdef Soon output = Soon(covariances + (k + 1) * n * n, n * n) if covariances else nothing()
        if ld != n:
            clear(E, ld * p)
            clear(F, ld * n)
        self.table.transpose(n, p, self.Gt.data + k * self.Gt.step, self.w_ld, E, ld)
        self.table.transpose(n, n, self.At.data + k * self.At.step, ld, F, ld)
        self.table.trsm(n, p, self.L(k), E, E)
        self.product(n, n, p, -1, E, self.X(k), F, F, False, self.dynamics_soon(k + 1))
        self.product(n, n, n, 1, F, self.work[0], NULL, self.work[4], False, output)
        self.product(n, n, p, 1, E, E, NULL, S, True, self.slot_soon(k + 1, True))
        self.product(n, n, n, 1, self.work[4], F, S, S, True, self.slot_soon(k + 1, False))
        self.table.mirror(n, S, ld)
        return 0

    cdef int noise_covariance(self, Py_ssize_t k, double* out) except -1 nogil:
        """U U' + K S K', where U = L^-T and K = U X'."""
        cdef int j, n = self.n, p = self.p
        cdef double* U = self.work[1]
        cdef double* K = self.work[2]
        cdef double* total = self.work[3]
        cdef const double* X = total if self.tiles else self.X(k)
        if self.tiles:
            copy_columns(HPS_TILE, p, self.L(k), 2 * HPS_TILE, total, HPS_TILE)
            copy_columns(HPS_TILE, p, self.L(k) + HPS_TILE, 2 * HPS_TILE, U, HPS_TILE)
        else:
            clear(U, self.w_ld * p)
            for j in range(p):
                U[j * (self.w_ld + 1)] = 1
            self.table.trsm(p, p, self.L(k), U, U)
        self.product(p, n, p, 1, U, X, NULL, K, False, nothing())
        self.product(p, n, n, 1, K, self.work[0], NULL, self.work[5], False, nothing())
        self.product(p, p, p, 1, U, U, NULL, total, True, nothing())
        self.product(p, p, n, 1, self.work[5], K, total, total, True, nothing())
        self.table.mirror(p, total, self.w_ld)
        copy_columns(p, p, total, self.w_ld, out, p)
        return 0
