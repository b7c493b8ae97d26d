"""Algorithms 1 and 2 of Frison et al. (2015): the forward information recursion.

With the information P = U U' that the earlier stages hold on x, and their estimate xbar of it:

    factor    [[Le, 0], [Ls, Lr]] = chol([[Q + P, S'], [S, R]]),  [AL GL] = [A G] L^-T
              U <- chol(AL AL' + GL GL')^-T
    forward   t = L^-1 [q - P xbar; r],  xbar <- f - [AL GL] t
    backward  costate = P[k+1] (xbar[k+1] - x[k+1]),  [x; w] = -L^-T (t + [AL GL]' costate)

Here Q, S and R are the blocks of the stage Hessian. Each line of the factorization is one merged
kernel. It needs Q + P to be definite from the first stage on, and [A G] to have full row rank.
"""

cimport cython
from libc.math cimport sqrt

from hpsmooth._kernels.blocks cimport clear, gather, scatter, transpose
from hpsmooth._kernels.types cimport add_scaled, hps_cholesky, hps_information, multiply_t
from hpsmooth.linalg._stages cimport Request, Stages, Step, make_packed, repack


@cython.final
cdef class Information(Recursion):
    def __init__(self, Stages stages):
        Recursion.__init__(self, stages)
        cdef Py_ssize_t n = self.n, p = self.p, x_ld = self.x_ld, w_ld = self.w_ld
        if self.table.informer and not stages.has_cross:
            self.unrolled = self.table.informer(n, p)
        self.diagonal = not (stages.dense_noise or stages.has_cross or self.unrolled)
        cdef Py_ssize_t noise = w_ld if self.diagonal else w_ld * (p + 1)
        cdef Py_ssize_t cross = w_ld * n if stages.has_cross else 0
        self.slot_size = x_ld * (3 * n + p + 3) + noise + cross + w_ld
        cdef Slot* first = &self.first
        first.U = self.arena.zeros((self.intervals + 1.0) * self.slot_size)
        first.Le = first.U + x_ld * n
        first.FL = first.Le + x_ld * (n + 1)
        first.Lr = first.FL + x_ld * (n + p)
        first.Ls = first.Lr + noise
        first.t = first.Ls + cross
        first.xbar = first.t + x_ld + w_ld
        self.A = make_packed(self.arena, self.table, stages.A, False)
        self.G = make_packed(self.arena, self.table, stages.G, False)
        self.square, self.wide = self.arena.zeros(x_ld * (n + 1)), self.arena.zeros(w_ld * n)
        self.x, self.y = self.arena.zeros(x_ld), self.arena.zeros(x_ld)
        self.costate = self.arena.zeros(x_ld)

    cdef Slot slot(self, Py_ssize_t k) noexcept nogil:
        cdef Slot* first = &self.first
        cdef Py_ssize_t at = k * self.slot_size
        return Slot(first.U + at, first.Le + at, first.FL + at, first.Lr + at, first.Ls + at,
                    first.t + at, first.xbar + at)

    cdef const char* load(self) noexcept nogil:
        repack(self.table, &self.A)
        repack(self.table, &self.G)
        if not self.stages.prior.find_information():
            return "initial_cov is singular"
        return NULL

    cdef int factor(self, double floor, bint offsets) except -1 nogil:
        cdef int n = self.n, p = self.p
        cdef Py_ssize_t k
        cdef hps_hessian H
        cdef Slot slot
        cdef hps_cholesky job
        cdef hps_information stage
        for k in range(self.intervals + 1):
            H, slot = self.stages.hessian(k), self.slot(k)
            self.stages.tick(self.stage_work)
            if self.unrolled and 0 < k < self.intervals:
                stage = hps_information(floor, H.xx, H.ww, self.A.data + k * self.A.step,
                                        self.G.data + k * self.G.step, slot.U, slot.Le, slot.Lr,
                                        slot.FL, slot.U + self.slot_size, NULL)
                if k == self.intervals - 1:
                    stage.next_root = self.square
                if self.unrolled(&stage):  # Otherwise the lines below find what failed.
                    continue
            job = hps_cholesky(n, n, n if k < self.intervals else 0, True, 1, floor, H.xx, slot.U,
                               self.A.data + k * self.A.step, slot.Le, slot.FL)
            if k == 0:
                add_scaled(self.table, self.x_ld * n, H.xx, 1, self.stages.prior.information,
                           self.square)
                job.M, job.k, job.upper = self.square, 0, False
            if not self.table.rect_potrf(&job):
                return self.fail(k, <const char*>"Q + P" if k else <const char*>"Q + P0")
            if k == self.intervals:
                break
            if not self.factor_noise(k, H, floor):
                return self.fail(k, <const char*>"R - S (Q + P)^-1 S'" if H.xw
                                 else <const char*>"R")
            job = hps_cholesky(n, n + p, n, False, 1, floor, NULL, slot.FL, NULL, self.square,
                               slot.U + self.slot_size)
            if not self.table.rect_potrf(&job):
                return self.fail(k, "the predicted covariance A (Q + P)^-1 A' + G R^-1 G'")
        return 1

    cdef bint factor_noise(self, Py_ssize_t k, hps_hessian H, double floor) noexcept nogil:
        """Ls, Lr and GL."""
        cdef Py_ssize_t j, n = self.n, p = self.p, ld = self.x_ld
        cdef Slot slot = self.slot(k)
        cdef const double* G = self.G.data + k * self.G.step
        cdef double* GL = slot.FL + ld * n
        if self.diagonal:
            for j in range(p):
                if not H.ww[j * (self.w_ld + 1)] > 0:
                    return False
                slot.Lr[j] = 1 / sqrt(H.ww[j * (self.w_ld + 1)])
                add_scaled(self.table, ld, NULL, slot.Lr[j], G + j * ld, GL + j * ld)
            return True
        cdef hps_cholesky job = hps_cholesky(p, 0, n, False, -1, floor, H.ww, slot.Ls, G, slot.Lr,
                                             GL)
        if H.xw:
            transpose(p, n, H.xw, ld, self.wide, self.w_ld)
            self.table.trsm(p, n, slot.Le, self.wide, slot.Ls)
            multiply_t(self.table, n, p, n, -1, slot.FL, slot.Ls, G, GL, False)
            job.k, job.B = n, GL
        return self.table.rect_potrf(&job)

    cdef void times_information(self, const double* U, double alpha, const double* x,
                                double* out) noexcept nogil:
        """out += alpha U U' x."""
        clear(self.y, self.x_ld)
        self.table.gemv_t(self.n, self.n, 1, U, x, self.y)
        self.table.gemv(self.n, self.n, alpha, U, self.y, out)

    cdef int solve(self, const Request* request, Step* step) except -1 nogil:
        cdef int j, n = self.n, p = self.p
        cdef Py_ssize_t k, ld = self.x_ld, N = self.intervals
        cdef bint cross = self.stages.has_cross
        cdef Slot slot
        cdef double** gradient = self.stages.gradient(request.partial, 0, N + 1)
        cdef double* tw
        cdef double* ahead
        for k in range(N + 1):
            slot = self.slot(k)
            tw, ahead = slot.t + ld, slot.xbar + self.slot_size
            gather(n, gradient, k, slot.t)
            if k:
                self.times_information(slot.U, -1, slot.xbar, slot.t)
            else:
                self.stages.prior.add_gradient(request, slot.t)
            if k == N:
                break
            if request.offset:
                gather(n, request.offset, k, ahead)
            else:
                clear(ahead, ld)
            gather(p, gradient + n, k, tw)
            self.table.trsv_gemv(n, n, slot.Le, slot.FL, slot.t, ahead)
            if cross:
                self.table.gemv(p, n, -1, slot.Ls, slot.t, tw)
            if self.diagonal:
                for j in range(p):
                    tw[j] *= slot.Lr[j]
                self.table.gemv(n, p, -1, slot.FL + ld * n, tw, ahead)
            else:
                self.table.trsv_gemv(n, p, slot.Lr, slot.FL + ld * n, tw, ahead)
            self.stages.tick(40.0 * (n + p) ** 2)

        # From here on t turns into -(x, w), and `costate` holds the negative of the costate.
        self.table.trsv_gemv(0, n, slot.Le, slot.FL, slot.t, self.x)
        self.table.gemv_trsv(0, n, slot.Le, slot.FL, slot.t, self.x)
        for k in range(N, -1, -1):
            slot = self.slot(k)
            if k < N:
                tw = slot.t + ld
                if self.diagonal:
                    self.table.gemv_t(n, p, -1, slot.FL + ld * n, self.costate, tw)
                    for j in range(p):
                        tw[j] *= slot.Lr[j]
                else:
                    self.table.gemv_trsv(n, p, slot.Lr, slot.FL + ld * n, tw, self.costate)
                if cross:
                    self.table.gemv_t(p, n, -1, slot.Ls, tw, slot.t)
                self.table.gemv_trsv(n, n, slot.Le, slot.FL, slot.t, self.costate)
                for j in range(p):
                    step.v[n + j][k] = -tw[j]
            add_scaled(self.table, ld, NULL, -1, slot.t, self.x)
            scatter(n, self.x, step.v, k)
            if k:
                add_scaled(self.table, ld, self.x, -1, slot.xbar, self.x)
                clear(self.costate, ld)
                self.times_information(slot.U, 1, self.x, self.costate)
        self.stages.prior.find_noise(request, step)
        return 0
