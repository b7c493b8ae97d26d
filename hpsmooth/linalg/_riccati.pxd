from hpsmooth._kernels.types cimport hps_prefetch, hps_small, hps_sweep, hps_tiles, multiply_t
from hpsmooth.linalg._stages cimport Packed, Recursion, Request, Step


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
    cdef int substitute_back(self, const Request* request, double** v, bint factor) except -1 nogil
    cdef void backward_blocks(self, Py_ssize_t first, Py_ssize_t end, double** gradient,
                              double** offset, double** v) noexcept nogil
    cdef void solve_prior(self, const Request* request, Step* step) noexcept nogil
    cdef int substitute_forward(self, double** offset, double** v) except -1 nogil
    cdef int forward_blocks(self, double** offset, double** v) except -1 nogil

    cdef inline Py_ssize_t slot(self, Py_ssize_t k) noexcept nogil:
        return self.sweep.slots[k] if self.sweep.slots else k

    cdef inline double* L(self, Py_ssize_t k) noexcept nogil:
        return self.sweep.factors + self.slot(k) * self.slot_size

    cdef inline double* X(self, Py_ssize_t k) noexcept nogil:
        return self.L(k) + self.w_ld * (self.p + 1)

    cdef inline void prefetch(self, Py_ssize_t k) noexcept nogil:
        if 0 <= k < self.intervals and not self.sweep.slots:
            hps_prefetch(self.L(k), self.slot_size)
            hps_prefetch(self.At.data + k * self.At.step, self.At.step)

    cdef inline int product(self, int m, int n, int k, double alpha, const double* A,
                            const double* B, const double* C, double* D,
                            bint lower) except -1 nogil:
        """D = C + alpha A B'. With thousands of states, Ctrl-C cannot wait for a whole stage."""
        multiply_t(self.table, m, n, k, alpha, A, B, C, D, lower)
        return self.stages.tick(2.0 * m * n * k) if k > 256 else 0
