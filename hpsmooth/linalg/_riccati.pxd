from hpsmooth._kernels.types cimport (hps_prefetch, hps_product, hps_small, hps_sweep, hps_tiles,
                                      padded)
from hpsmooth.linalg._stages cimport Packed, Recursion, Request, Step


cdef enum Mode:
    # Of a backward pass: it factors as it goes, has the factors, or leaves them out.
    FACTOR, SOLVE, OPEN_LOOP


cdef struct Soon:
    # Entries that a product fetches into the cache, for the next stage.
    const double* start
    Py_ssize_t count


cdef inline Soon nothing() noexcept nogil:
    return Soon(NULL, 0)


cdef class Riccati(Recursion):
    cdef const hps_small* small
    cdef const hps_tiles* tiles
    cdef hps_sweep sweep
    cdef Packed At, Gt
    cdef bint semidefinite
    cdef double energy
    cdef Py_ssize_t slot_size, cost_size
    cdef double* costs
    cdef ptrdiff_t* slots
    cdef double* V
    cdef double* prior_factor
    cdef double* work[6]
    cdef double* x
    cdef double* h
    cdef double* w
    cdef Py_ssize_t block, span
    cdef double* discarded  # Takes a span of y, when only its energy is wanted,
    cdef double** nowhere   # through these series.

    cdef void begin_factor(self, double floor, bint offsets) noexcept nogil
    cdef int factor_span(self, Py_ssize_t first, Py_ssize_t end) except -1 nogil
    cdef Py_ssize_t factor_small(self, Py_ssize_t start, Py_ssize_t end) except -2 nogil
    cdef Py_ssize_t factor_blocks(self, Py_ssize_t first, Py_ssize_t end) except -2 nogil
    cdef int factor_stage(self, Py_ssize_t k) except -1 nogil
    cdef int factor_prior(self, double floor) noexcept nogil
    cdef int is_negligible(self, const Request* request, Step* step) except -1 nogil
    cdef int substitute_back(self, const Request* request, double** v, Mode mode) except -1 nogil
    cdef void backward_blocks(self, const hps_sweep* sweep, double** gradient, double** offset,
                              double** v) noexcept nogil
    cdef void pull_on_prior(self, const Request* request, double* out) noexcept nogil
    cdef void solve_prior(self, const Request* request, Step* step) noexcept nogil
    cdef int substitute_forward(self, const Request* request, double** v) except -1 nogil
    cdef int forward_span(self, Py_ssize_t first, Py_ssize_t end, double** offset,
                          double** v) except -1 nogil

    cdef inline Py_ssize_t slot(self, Py_ssize_t k) noexcept nogil:
        return self.sweep.slots[k] if self.sweep.slots else k

    cdef inline double* L(self, Py_ssize_t k) noexcept nogil:
        return self.sweep.factors + self.slot(k) * self.slot_size

    cdef inline double* X(self, Py_ssize_t k) noexcept nogil:
        return self.L(k) + self.w_ld * (self.p + 1)

    cdef inline void prefetch(self, Py_ssize_t k, bint factors) noexcept nogil:
        if 0 <= k < self.intervals and not self.sweep.slots:
            hps_prefetch(self.L(k), factors * self.slot_size)
            hps_prefetch(self.At.data + k * self.At.step, self.At.step)

    cdef inline Soon slot_soon(self, Py_ssize_t k, bint second_half) noexcept nogil:
        if not 0 <= k < self.intervals or self.sweep.slots:
            return nothing()
        return Soon(self.L(k) + second_half * (self.slot_size // 2), self.slot_size // 2)

    cdef inline Soon dynamics_soon(self, Py_ssize_t k) noexcept nogil:
        if not 0 <= k < self.intervals or not self.At.step:
            return nothing()
        return Soon(self.At.data + k * self.At.step, self.At.step)

    cdef inline int product(self, int m, int n, int k, double alpha, const double* A,
                            const double* B, const double* C, double* D, bint lower,
                            Soon soon) except -1 nogil:
        """D = C + alpha A B'. With thousands of states, Ctrl-C cannot wait for a whole stage."""
        cdef hps_product job = hps_product(m, n, k, lower, alpha, A, B, padded(self.table, n), 1, C,
                                           D, soon.start, soon.count)
        self.table.gemm(&job)
        return self.stages.tick(2.0 * m * n * k) if k > 256 else 0
