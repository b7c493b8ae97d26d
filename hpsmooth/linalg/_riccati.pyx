"""The backward Riccati recursion, which treats the noise as a control.

With the cost to go  x'V x / 2 + v'x  of the next stage:

    factor    L = chol(H_ww + G'V G),  X = (H_xw + A'V G) L^-T,  V <- H_xx + A'V A - X X'
    backward  h = v + V f,  y = L^-1 (g_w + G'h),  v <- g_x + A'h - X y
    forward   w = -L^-T (y + X'x),  x <- A x + G w + f

It needs no inverse of a covariance, and meets the prior only at its end. Where the stages repeat
and V has settled, they share one slot of factors. Small models use the kernels of small.c or of
tiles.c, each with slots of its own form.

A long series waits on memory. So the backward pass goes in spans that stay in the cache, and each
is factored, given its gradient and substituted before the next. A step that proves negligible is
not stored, and often the proof needs no factors either: see `is_negligible`.
"""

from libc.math cimport INFINITY
from libc.string cimport memchr

from hpsmooth._kernels.blocks cimport clear, copy, copy_columns, gather, has_settled, scatter
from hpsmooth._kernels.types cimport (HPS_CHUNK, HPS_SERIES_PAD, HPS_TILE, add_scaled,
                                      hps_cholesky, hps_hessian, multiply_t, padded)
from hpsmooth.linalg._roots cimport dot
from hpsmooth.linalg._runs cimport backward_sweep, forward_sweep
from hpsmooth.linalg._stages cimport Stages, make_packed, repack

cdef enum:
    SPAN_ENTRIES = 1 << 15  # What the stages of a span read, about.


cdef class Riccati(Recursion):
    """`semidefinite` promises that no H is indefinite, so a fall of V's diagonal is lost digits."""

    def __init__(self, Stages stages, bint offsets, bint semidefinite):
        Recursion.__init__(self, stages)
        cdef Py_ssize_t i, n = self.n, p = self.p, order = max(n, p, stages.prior.size)
        cdef double count = self.intervals
        self.semidefinite = semidefinite
        self.small = self.table.small(n, p) if self.table.small else NULL
        if self.table.tiles and (not self.small or p > 4 and not stages.may_repeat):
            self.tiles = self.table.tiles(n, p)
        if self.tiles:
            self.small = NULL
        self.sweep.n, self.sweep.p, self.sweep.intervals = n, p, self.intervals
        self.sweep.A, self.sweep.a_step = stages.A.data, stages.A.step
        self.sweep.G, self.sweep.g_step = stages.G.data, stages.G.step
        if self.small:
            self.slot_size, self.cost_size = p * (p + 1) // 2 + n * p, n * (n + 1) // 2
        else:
            self.slot_size = self.w_ld * (p + (not self.tiles)) + self.x_ld * p
            self.cost_size = self.x_ld * n
            self.At = make_packed(self.arena, self.table, stages.A, True)
            self.Gt = make_packed(self.arena, self.table, stages.G, True)
        if self.tiles:
            order = max(order, HPS_TILE)
            self.sweep.A, self.sweep.a_step = self.At.data, self.At.step
            self.sweep.G, self.sweep.g_step = self.Gt.data, self.Gt.step
        self.sweep.factors = <double*>self.arena.take(
            (count + (HPS_SERIES_PAD if self.small else 0)) * self.slot_size * sizeof(double))
        if offsets:
            self.costs = <double*>self.arena.take(count * self.cost_size * sizeof(double))
        if stages.may_repeat:
            self.slots = <ptrdiff_t*>self.arena.take(count * sizeof(ptrdiff_t))
        self.block = padded(self.table, order) * (order + 1)
        self.V, self.prior_factor = self.arena.zeros(self.block), self.arena.zeros(self.block)
        for i in range(6):
            self.work[i] = self.arena.zeros(self.block)
        self.x, self.h = self.arena.zeros(self.x_ld), self.arena.zeros(self.x_ld)
        self.w = self.arena.zeros(self.w_ld)
        cdef Py_ssize_t unit = HPS_CHUNK if self.small else HPS_SERIES_PAD
        cdef Py_ssize_t entries = (n + p if self.small and stages.may_repeat
                                   else self.slot_size + n * n)
        self.span = unit * max(SPAN_ENTRIES // (unit * entries), 1)
        if self.intervals >= self.span:
            self.discarded = <double*>self.arena.take(self.span * sizeof(double))
            self.nowhere = <double**>self.arena.take((n + p) * sizeof(double*))

    cdef const char* load(self) noexcept nogil:
        if not self.small:
            repack(self.table, &self.At)
            repack(self.table, &self.Gt)
        return NULL

    cdef int factor(self, double floor, bint offsets) except -1 nogil:
        self.begin_factor(floor, offsets)
        return self.factor_span(0, self.intervals) and self.factor_prior(floor)

    cdef int factor_and_solve(self, double floor, const Request* request,
                              Step* step) except -1 nogil:
        self.begin_factor(floor, request.offset != NULL)
        if not (self.substitute_back(request, step.v, FACTOR) and self.factor_prior(floor)):
            return 0
        self.solve_prior(request, step)
        self.substitute_forward(request, step.v)
        return 1

    cdef int solve(self, const Request* request, Step* step) except -1 nogil:
        if self.negligible and self.nowhere:
            if self.is_negligible(request, step):
                return 1
            if self.substitute_back(request, NULL, SOLVE):
                self.solve_prior(request, step)
                if self.energy < self.negligible:
                    return 1
        self.substitute_back(request, step.v, SOLVE)
        self.solve_prior(request, step)
        if self.energy < self.negligible:
            return 1
        return self.substitute_forward(request, step.v)

    cdef int is_negligible(self, const Request* request, Step* step) except -1 nogil:
        """In the noises, a white problem's Hessian is at least the identity, so the step's energy
        is at most the squared gradient. That bound is sharp enough where A is stable."""
        cdef Py_ssize_t j, size = self.stages.prior.size
        if self.small or self.sweep.slots or request.offset or not self.stages.white:
            return False
        for j in range(size):
            if self.stages.prior.is_diffuse(j):
                return False
        if not self.substitute_back(request, NULL, OPEN_LOOP):
            return False
        self.pull_on_prior(request, step.prior)
        return self.energy + dot(size, step.prior, step.prior) < self.negligible

    cdef void begin_factor(self, double floor, bint offsets) noexcept nogil:
        cdef hps_sweep* sweep = &self.sweep
        sweep.floor, sweep.cost_floor = floor, floor if self.semidefinite else -INFINITY
        sweep.costs = self.costs if offsets else NULL
        sweep.repeats = self.stages.repeats
        sweep.slots = self.slots if sweep.repeats else NULL
        sweep.used = sweep.settled = 0
        copy(self.stages.hessian(self.intervals).xx, self.V, self.x_ld * self.n)
        self.table.mirror(self.n, self.V, self.x_ld)

    cdef int factor_span(self, Py_ssize_t first, Py_ssize_t end) except -1 nogil:
        cdef Py_ssize_t failed = (self.factor_small(first, end) if self.small
                                  else self.factor_blocks(first, end))
        return failed < 0 or self.fail(failed, "R + G'VG, with the cost to go V,")

    cdef Py_ssize_t factor_small(self, Py_ssize_t start, Py_ssize_t end) except -2 nogil:
        """Returns the stage that failed, or -1, like the next."""
        cdef hps_sweep* sweep = &self.sweep
        cdef Py_ssize_t k, first, failed, n = self.n, last = 0
        sweep.cost = self.work[0]
        copy_columns(n, n, self.V, self.x_ld, sweep.cost, n)
        while end > start:
            first, last = (end - 1) // HPS_CHUNK * HPS_CHUNK, sweep.used - 1
            if sweep.settled and not memchr(sweep.repeats + first, 0, end - first):
                for k in range(first, end):
                    sweep.slots[k] = last
            else:
                failed = self.small.factor(sweep, self.stages.hessians(first, end - first), first,
                                           end - first)
                if failed >= 0:
                    return failed
            self.stages.tick(HPS_CHUNK * 200 * n)
            end = first
        copy_columns(n, n, sweep.cost, n, self.V, self.x_ld)
        clear(sweep.cost, n * n)
        return -1

    cdef Py_ssize_t factor_blocks(self, Py_ssize_t first, Py_ssize_t end) except -2 nogil:
        cdef hps_sweep* sweep = &self.sweep
        cdef Py_ssize_t k
        cdef bint definite
        for k in range(end - 1, first - 1, -1):
            if sweep.slots:
                sweep.settled &= sweep.repeats[k]
                sweep.used += not sweep.settled
                sweep.slots[k] = sweep.used - 1
                if sweep.settled:
                    continue
            if sweep.costs:
                copy(self.V, sweep.costs + self.slot(k) * self.cost_size, self.cost_size)
            if self.tiles:
                definite = self.tiles.factor(sweep, k, self.stages.hessian(k), self.V, self.work[0])
            else:
                definite = self.factor_stage(k)
            if not definite:
                return k
            if sweep.slots:
                sweep.settled = has_settled(self.n, self.work[0], self.V, self.x_ld)
            self.V, self.work[0] = self.work[0], self.V
            self.stages.tick(self.stage_work)
        return -1

    cdef int factor_stage(self, Py_ssize_t k) except -1 nogil:
        """Leaves the new V in work[0]."""
        cdef int i, n = self.n, p = self.p
        cdef hps_hessian H = self.stages.hessian(k)
        cdef const double* At = self.At.data + k * self.At.step
        cdef const double* Gt = self.Gt.data + k * self.Gt.step
        cdef double* product = self.work[0]
        cdef double* ww = self.work[1]
        cdef double* xw = self.work[2]
        cdef double* xx = self.work[3]
        self.product(p, n, n, 1, Gt, self.V, NULL, product, False, self.slot_soon(k - 1, False))
        self.product(p, p, n, 1, product, Gt, H.ww, ww, True, nothing())
        self.product(n, p, n, 1, At, product, H.xw, xw, False, self.slot_soon(k - 1, True))
        self.product(n, n, n, 1, At, self.V, NULL, product, False, self.dynamics_soon(k - 1))
        self.product(n, n, n, 1, product, At, H.xx, xx, True, nothing())
        cdef hps_cholesky job = hps_cholesky(p, 0, n, False, 1, self.sweep.floor, ww, ww, xw,
                                             self.L(k), self.X(k))
        if not self.table.rect_potrf(&job):
            return False
        self.product(n, n, p, -1, job.X, job.X, xx, product, True, nothing())
        for i in range(n):
            if product[i * (self.x_ld + 1)] < self.sweep.cost_floor * xx[i * (self.x_ld + 1)]:
                return False
        self.table.mirror(n, product, self.x_ld)
        return True

    cdef int factor_prior(self, double floor) noexcept nogil:
        """chol(C + root'V root)."""
        cdef int n = self.n, size = self.stages.prior.size
        cdef const double* root_t = self.stages.prior.root_t
        multiply_t(self.table, size, n, n, 1, root_t, self.V, NULL, self.work[0], False)
        multiply_t(self.table, size, size, n, 1, self.work[0], root_t, self.stages.prior.curvature,
                   self.work[1], True)
        cdef hps_cholesky job = hps_cholesky(size, 0, 0, False, 1, floor, self.work[1], root_t,
                                             NULL, self.prior_factor, self.work[2])
        return self.table.rect_potrf(&job) or self.fail(0, "P0 + V, with the cost to go V,")

    cdef int substitute_back(self, const Request* request, double** v,
                             Mode mode) except -1 nogil:
        """Leave y in the noises of v, v[0] of the cost to go in `h`, and |y|^2 in `energy`.

        Returns 0 if a pivot fails; or, with no v, once the energy is more than negligible.
        """
        cdef Py_ssize_t j, end = self.intervals, first = end - end % self.span
        cdef hps_sweep sweep
        cdef double** out = v if v else self.nowhere
        cdef double** gradient = self.stages.gradient(request.partial, first, end + 1)
        clear(self.x, self.x_ld)  # An earlier overflow may have left NaN in the padding.
        clear(self.h, self.x_ld)
        clear(self.w, self.w_ld)
        gather(self.n, gradient, end, self.h)
        self.energy = 0
        while True:
            if mode == FACTOR and not self.factor_span(first, end):
                return 0
            for j in range(0 if v else self.p):
                out[self.n + j] = self.discarded - first
            sweep = self.sweep
            sweep.first, sweep.intervals, sweep.open_loop = first, end, mode == OPEN_LOOP
            if self.small:
                self.energy += backward_sweep(self.table, self.small, sweep, gradient,
                                              request.offset, out, self.h)
            elif self.tiles:
                self.energy += self.tiles.backward(&sweep, gradient, request.offset, out, self.h)
            else:
                self.backward_blocks(&sweep, gradient, request.offset, out)
            self.stages.tick((end - first) * 20.0 * (self.n + self.p) ** 2)
            if not (v or self.energy < self.negligible):
                return 0
            if not first:
                return 1
            first, end = first - self.span, first
            gradient = self.stages.gradient(request.partial, first, end)

    cdef void backward_blocks(self, const hps_sweep* sweep, double** gradient, double** offset,
                              double** v) noexcept nogil:
        cdef int n = self.n, p = self.p
        cdef Py_ssize_t k
        for k in range(sweep.intervals - 1, sweep.first - 1, -1):
            self.prefetch(k - 2, not sweep.open_loop)
            if offset:
                gather(n, offset, k, self.x)
                self.table.gemv(n, n, 1, self.costs + self.slot(k) * self.cost_size, self.x, self.h)
            gather(n, gradient, k, self.x)
            gather(p, gradient + n, k, self.w)
            self.table.gemv(p, n, 1, self.Gt.data + k * self.Gt.step, self.h, self.w)
            self.table.gemv(n, n, 1, self.At.data + k * self.At.step, self.h, self.x)
            if not sweep.open_loop:
                self.table.trsv_gemv(n, p, self.L(k), self.X(k), self.w, self.x)
                scatter(p, self.w, v + n, k)
            if self.negligible:
                self.energy += dot(p, self.w, self.w)
            self.x, self.h = self.h, self.x

    cdef void pull_on_prior(self, const Request* request, double* out) noexcept nogil:
        """The negative gradient in w0, from the slope in `h`."""
        cdef int n = self.n, size = self.stages.prior.size
        clear(out, size)
        if request.prior_gradient:
            add_scaled(self.table, size, NULL, -1, request.prior_gradient, out)
        self.table.gemv(size, n, -1, self.stages.prior.root_t, self.h, out)

    cdef void solve_prior(self, const Request* request, Step* step) noexcept nogil:
        cdef int n = self.n, size = self.stages.prior.size
        clear(self.x, n)
        if request.prior_offset:
            copy(request.prior_offset, self.x, n)
            self.table.gemv(n, n, 1, self.V, self.x, self.h)
        self.pull_on_prior(request, step.prior)
        self.table.trsv_gemv(0, size, self.prior_factor, self.h, step.prior, self.h)
        self.energy += dot(size, step.prior, step.prior)
        self.table.gemv_trsv(0, size, self.prior_factor, self.h, step.prior, self.h)
        self.table.gemv(n, size, 1, self.stages.prior.root, step.prior, self.x)
        scatter(n, self.x, step.v, 0)

    cdef int substitute_forward(self, const Request* request, double** v) except -1 nogil:
        if self.small:
            forward_sweep(self.table, self.small, self.sweep, request, v)
        else:
            self.forward_span(0, self.intervals, request.offset, v)
        return self.stages.tick(self.intervals * 200.0)

    cdef int forward_span(self, Py_ssize_t first, Py_ssize_t end, double** offset,
                          double** v) except -1 nogil:
        cdef int j, n = self.n, p = self.p
        cdef Py_ssize_t k
        cdef hps_sweep sweep = self.sweep
        if self.tiles:
            sweep.first, sweep.intervals = first, end
            self.tiles.forward(&sweep, offset, v)
            return 0
        for k in range(first, end):
            self.prefetch(k + 2, True)
            for j in range(p):
                self.w[j] = -v[n + j][k]
            self.table.gemv_trsv(n, p, self.L(k), self.X(k), self.w, self.x)
            if offset:
                gather(n, offset, k, self.h)
            else:
                clear(self.h, self.x_ld)
            self.table.gemv_t(n, n, 1, self.At.data + k * self.At.step, self.x, self.h)
            self.table.gemv_t(p, n, 1, self.Gt.data + k * self.Gt.step, self.w, self.h)
            self.x, self.h = self.h, self.x
            scatter(p, self.w, v + n, k)
            scatter(n, self.x, v, k + 1)
            self.stages.tick(20.0 * (n + p) ** 2)
        return 0
