"""Block tridiagonal systems, and the stage problem as one (Bell, Burke and Pillonetto, 2009)."""

cimport cython

from hpsmooth._kernels.blocks cimport (LogProduct, clear, gather, log_multiply, log_value, scatter,
                                       transpose)
from hpsmooth._kernels.tables cimport table_for_series
from hpsmooth._kernels.types cimport (add_scaled, hps_cholesky, hps_hessian, multiply, multiply_t,
                                      padded)
from hpsmooth.linalg._stages cimport Recursion, Request, Stages, Step, invert


@cython.final
cdef class Chain:
    """A Cholesky factorization that eliminates from both ends toward the block `middle`.

    With the last block as the middle it is the Rauch-Tung-Striebel smoother, with the first it is
    Mayne's, and in between Mayne and Fraser's. Each block is one merged kernel:

        L = chol(diagonal - X_before X_before'),  X = coupling L^-T,

    where `coupling` is the block in this one's column and the row of its inner neighbour.
    """

    def __init__(self, int n, Py_ssize_t count, Py_ssize_t middle):
        self.arena, self.table = Arena(), table_for_series(n, count - 1)
        self.n, self.last, self.middle, self.ld = n, count - 1, middle, padded(self.table, n)
        self.slot_size = self.ld * (2 * n + 1)
        self.slots = <double*>self.arena.take(<double>count * self.slot_size * sizeof(double))
        self.vectors = self.arena.zeros(<double>count * self.ld)
        self.work = self.arena.zeros(self.ld * n)

    cdef double* L(self, Py_ssize_t k) noexcept nogil:
        return self.slots + k * self.slot_size

    cdef double* X(self, Py_ssize_t k) noexcept nogil:
        return self.L(k) + self.ld * (self.n + 1)

    cdef double* vector(self, Py_ssize_t k) noexcept nogil:
        return self.vectors + k * self.ld

    cdef Py_ssize_t block_at(self, Py_ssize_t turn) noexcept nogil:
        """The order of elimination."""
        return turn if turn < self.middle else self.last - turn + self.middle

    cdef bint eliminate(self, Py_ssize_t k, const double* diagonal, const double* coupling,
                        double floor) noexcept nogil:
        cdef int n = self.n
        cdef hps_cholesky job = hps_cholesky(n, 0, 0 if k == self.middle else n, False, -1, floor,
                                             diagonal, diagonal, coupling, self.L(k), self.X(k))
        if 0 < k <= self.middle:
            job.k, job.P = n, self.X(k - 1)
        if self.middle <= k < self.last:
            if job.k:
                multiply_t(self.table, n, n, n, -1, job.P, job.P, diagonal, self.work, True)
                job.M = self.work
            job.k, job.P = n, self.X(k + 1)
        return self.table.rect_potrf(&job)

    cdef void substitute(self) noexcept nogil:
        """Turn the right-hand side in `vectors` into the solution."""
        cdef int n = self.n
        cdef Py_ssize_t turn, k, inward
        for turn in range(self.last + 1):
            k = self.block_at(turn)
            inward = (k < self.middle) - (k > self.middle)
            self.table.trsv_gemv(n if inward else 0, n, self.L(k), self.X(k), self.vector(k),
                                 self.vector(k + inward))
        for turn in range(self.last, -1, -1):
            k = self.block_at(turn)
            inward = (k < self.middle) - (k > self.middle)
            self.table.gemv_trsv(n if inward else 0, n, self.L(k), self.X(k), self.vector(k),
                                 self.vector(k + inward))

    cdef double log_determinant(self) noexcept nogil:
        cdef LogProduct inverse = LogProduct(0, 1)
        cdef Py_ssize_t j, k
        for k in range(self.last + 1):
            for j in range(self.n):
                log_multiply(&inverse, self.L(k)[self.ld * self.n + j])
        return -2 * log_value(inverse)


@cython.final
cdef class Tridiagonal(Recursion):
    """The stage problem in the states alone, for a square and regular G.

    With E = G^-1 and F = -E A, the noise is  w = F x[k] + E (x[k+1] - f),  so a stage adds

        own = H_xx + F'H_ww F + H_xw F + F'H_xw'   to the diagonal block k,
        passed = E'H_ww E                          to the diagonal block k + 1,
        coupling = E'(H_ww F + H_xw')              below the former.
    """

    cdef Chain chain
    cdef Py_ssize_t block, map_step
    cdef double* maps  # E' and F' of each stage
    cdef double* own
    cdef double* passed
    cdef double* coupling
    cdef double* shared
    cdef double* diagonal
    cdef double* product
    cdef double* x
    cdef double* w

    def __init__(self, Stages stages):
        Recursion.__init__(self, stages)
        cdef bint varying = stages.A.step or stages.G.step
        self.chain = Chain(self.n, self.intervals + 1, self.intervals)
        self.block = self.x_ld * self.n
        self.map_step = 2 * self.block if varying else 0
        self.maps = self.arena.zeros(2.0 * self.block * (self.intervals if varying else 1))
        self.own = self.arena.zeros(6 * self.block)
        self.passed, self.coupling = self.own + self.block, self.own + 2 * self.block
        self.shared, self.diagonal = self.own + 3 * self.block, self.own + 4 * self.block
        self.product = self.own + 5 * self.block
        self.x, self.w = self.arena.zeros(self.x_ld), self.arena.zeros(self.x_ld)

    cdef const char* load(self) noexcept nogil:
        cdef int n = self.n
        cdef Py_ssize_t k, ld = self.x_ld
        cdef double* Et
        if self.p != n:
            return "the transition noise does not have one component for each state"
        for k in range(self.intervals if self.map_step else min(self.intervals, 1)):
            Et = self.maps + k * self.map_step
            transpose(n, n, self.stages.G.data + k * self.stages.G.step, n, self.product, ld)
            if not invert(n, self.product, self.diagonal, ld):
                return "transition_cov is singular"
            transpose(n, n, self.diagonal, ld, Et, ld)
            transpose(n, n, self.stages.A.data + k * self.stages.A.step, n, self.product, ld)
            multiply(self.table, n, n, n, -1, self.diagonal, self.product, NULL, self.shared, False)
            transpose(n, n, self.shared, ld, Et + self.block, ld)
        if not self.stages.prior.find_information():
            return "initial_cov is singular"
        return NULL

    cdef void substitute_noise(self, Py_ssize_t k, hps_hessian H) noexcept nogil:
        """own (without H_xx), passed and coupling."""
        cdef int n = self.n
        cdef const double* Et = self.maps + k * self.map_step
        cdef const double* Ft = Et + self.block
        multiply(self.table, n, n, n, 1, Ft, H.ww, H.xw, self.product, False)
        multiply_t(self.table, n, n, n, 1, self.product, Ft, NULL, self.own, True)
        if H.xw:
            multiply_t(self.table, n, n, n, 1, Ft, H.xw, self.own, self.own, True)
        multiply_t(self.table, n, n, n, 1, Et, self.product, NULL, self.coupling, False)
        multiply(self.table, n, n, n, 1, Et, H.ww, NULL, self.product, False)
        multiply_t(self.table, n, n, n, 1, self.product, Et, NULL, self.passed, True)

    cdef int factor(self, double floor, bint offsets) except -1 nogil:
        cdef bint steady = self.stages.steady_noise and not self.map_step
        cdef Py_ssize_t i, k, N = self.intervals, stride = self.x_ld + 1
        cdef const double* incoming
        cdef hps_hessian H
        for k in range(N + 1):
            H = self.stages.hessian(k)
            if k < 2 or k == N or not steady:
                incoming = self.passed if k else self.stages.prior.information
                add_scaled(self.table, self.block, NULL, 1, incoming, self.shared)
                if k < N:
                    self.substitute_noise(k, H)
                    add_scaled(self.table, self.block, self.shared, 1, self.own, self.shared)
            if 1 < k < N and steady and self.stages.steady_dense:
                for i in range(self.n):
                    self.diagonal[i * stride] = H.xx[i * stride] + self.shared[i * stride]
            else:
                add_scaled(self.table, self.block, H.xx, 1, self.shared, self.diagonal)
            if not self.chain.eliminate(k, self.diagonal, self.coupling, floor):
                return self.fail(k, "the block of the states' Hessian")
            self.stages.tick(self.stage_work)
        return 1

    cdef int solve(self, const Request* request, Step* step) except -1 nogil:
        cdef int i, n = self.n
        cdef Py_ssize_t k, N = self.intervals
        cdef bint noise = self.stages.moving_noise or not request.partial
        cdef double** gradient = self.stages.gradient(request.partial, 0, N + 1)
        cdef double* b
        for k in range(N + 1):
            b = self.chain.vector(k)
            for i in range(n):
                b[i] = -gradient[i][k]
        clear(self.x, n)
        self.stages.prior.add_gradient(request, self.x)
        add_scaled(self.table, n, self.chain.vectors, -1, self.x, self.chain.vectors)
        for k in range(N if noise else 0):
            gather(n, gradient + n, k, self.w)
            self.move_noise_gradient(request, k)
        self.chain.substitute()
        for k in range(N + 1):
            scatter(n, self.chain.vector(k), step.v, k)
        for k in range(N if noise else 0):
            self.find_noise(request.offset, step, k)
        self.stages.prior.find_noise(request, step)
        return self.stages.tick(N * (40.0 * n * n + 500))

    cdef void move_noise_gradient(self, const Request* request, Py_ssize_t k) noexcept nogil:
        """Take the gradient in `w`, at w = -E f, over to the two states that w lies between."""
        cdef int n = self.n
        cdef const double* Et = self.maps + k * self.map_step
        cdef hps_hessian H
        if request.offset:
            H = self.stages.hessian(k)
            gather(n, request.offset, k, self.product)
            clear(self.x, n)
            self.table.gemv_t(n, n, -1, Et, self.product, self.x)
            self.table.gemv(n, n, 1, H.ww, self.x, self.w)
            if H.xw:
                self.table.gemv(n, n, -1, H.xw, self.x, self.chain.vector(k))
        self.table.gemv(n, n, -1, Et + self.block, self.w, self.chain.vector(k))
        self.table.gemv(n, n, -1, Et, self.w, self.chain.vector(k + 1))

    cdef void find_noise(self, double** offset, Step* step, Py_ssize_t k) noexcept nogil:
        cdef int i, n = self.n
        cdef const double* Et = self.maps + k * self.map_step
        clear(self.w, n)
        gather(n, step.v, k, self.x)
        self.table.gemv_t(n, n, 1, Et + self.block, self.x, self.w)
        for i in range(n):
            self.x[i] = step.v[i][k + 1] - (offset[i][k] if offset else 0)
        self.table.gemv_t(n, n, 1, Et, self.x, self.w)
        scatter(n, self.w, step.v + n, k)

    cdef int fill_noise(self, Step* step) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(self.intervals):
            self.find_noise(NULL, step, k)
        return 0
