cimport cython

from hpsmooth._kernels.memory cimport Arena, View
from hpsmooth._kernels.types cimport Table, hps_moments
from hpsmooth._solvers.terms cimport Terms
from hpsmooth.linalg._rows cimport Rows
from hpsmooth.linalg._stages cimport Recursion, Request, Step


cdef enum Method:
    AUTO, INFORMATION, TRIDIAGONAL, RICCATI, KALMAN


cdef enum Outcome:
    SOLVED, OUT_OF_ITERATIONS, STALLED, STOPPED, INFEASIBLE, UNOBSERVABLE, UNSUITABLE


@cython.final
cdef class Newton:
    cdef Terms terms
    cdef Rows rows
    cdef Table table
    cdef object arrays
    cdef View offsets, mean, root, informed
    cdef int size, prior_size
    cdef Method wanted, method
    cdef Recursion recursion
    cdef list recursions
    cdef const char* objection
    cdef Step total, step
    cdef Arena noise_arena  # Holds the noises of `total` alone, or is None.
    cdef Request request
    cdef const hps_moments* moments  # Those that will be asked for after the solve, or NULL.
    cdef double** offset_series
    cdef double* prior_gradient
    cdef double* prior_offset

    cdef Step new_step(self, Arena for_noises) except *
    cdef void load(self) noexcept nogil
    cdef Method first_choice(self) noexcept nogil
    cdef int use(self, Method method) except -1 nogil
    cdef int escalate(self) except -1 nogil
    cdef double least_pivot(self, double floor) noexcept nogil
    cdef int factor(self, double floor) except -1 nogil
    cdef void ask(self, bint partial) noexcept nogil
    cdef int factor_and_solve(self, double floor, Step* step, bint partial) except -1 nogil
    cdef int solve(self, Step* step, bint partial) except -1 nogil
    cdef int solve_unless(self, double negligible) except -1 nogil
    cdef void find_misses(self, Py_ssize_t i, bint at_zero, double* out) noexcept nogil
    cdef bint has_left_dynamics(self) noexcept nogil
    cdef void set_offsets(self, bint at_zero) noexcept nogil
    cdef int restart(self, double floor, double* energy) except -1 nogil
    cdef double take(self, Step* step, bint every) noexcept nogil
    cdef double prior_squares(self, const double* w0) noexcept nogil
    cdef double objective(self) noexcept nogil
    cdef int sample(self) except -1 nogil
    cdef int least_squares(self, double floor, double contraction) except -1 nogil
