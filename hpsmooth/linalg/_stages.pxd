cimport cython
from libc.float cimport DBL_EPSILON

from hpsmooth._kernels.memory cimport Arena, View
from hpsmooth._kernels.types cimport Table, hps_hessian, hps_moments


cdef enum:
    WORK_BETWEEN_SIGNALS = 100_000_000  # In flops, roughly.


cdef struct Request:
    double** offset         # n series, or NULL for zero
    double* prior_gradient  # the gradient in w0, or NULL for zero
    double* prior_offset    # f0, or NULL for zero
    bint partial            # The gradient comes from the moving rows alone.


cdef struct Step:
    double** v     # n + p series
    double* prior  # w0


cdef struct Packed:
    # A stack of matrices as padded blocks.
    double* data
    Py_ssize_t step
    View source
    bint transposed


cdef Packed make_packed(Arena arena, Table table, View source, bint transposed) except *
cdef void repack(Table table, Packed* packed) noexcept nogil
cdef bint invert(int n, double* matrix, double* out, Py_ssize_t ld) noexcept nogil
cdef object not_definite(what, Py_ssize_t stage)
cdef int check_interrupts() except -1


cdef inline double rounding(int order) noexcept nogil:
    """A pivot below this share of its diagonal entry could be zero."""
    return 4 * order * DBL_EPSILON


@cython.final
cdef class Prior:
    cdef Table table
    cdef int n, size
    cdef double* root
    cdef double* root_t
    cdef double* curvature
    cdef double* inverse_root
    cdef double* information
    cdef double* work
    cdef void set_root(self, const double* root) noexcept nogil
    cdef bint is_diffuse(self, int column) noexcept nogil
    cdef bint find_information(self) noexcept nogil
    cdef void add_gradient(self, const Request* request, double* gradient) noexcept nogil
    cdef void find_noise(self, const Request* request, Step* step) noexcept nogil


cdef class Stages:
    cdef Arena arena
    cdef Table table
    cdef int n, p
    cdef Py_ssize_t intervals
    cdef View A, G
    cdef object arrays
    cdef Prior prior
    cdef bint has_cross, dense_noise, steady_noise, steady_dense, moving, moving_noise, may_repeat
    cdef bint white
    cdef const char* repeats
    cdef double work
    cdef int set_dynamics(self, A, G, Py_ssize_t intervals, int prior_size) except -1
    cdef hps_hessian hessian(self, Py_ssize_t k) noexcept nogil
    cdef const double* hessians(self, Py_ssize_t first, int count) noexcept nogil
    cdef double** gradient(self, bint partial, Py_ssize_t first, Py_ssize_t end) noexcept nogil
    cdef int tick(self, double work) except -1 nogil


cdef class Recursion:
    cdef Arena arena
    cdef Stages stages
    cdef Table table
    cdef int n, p
    cdef Py_ssize_t intervals, x_ld, w_ld
    cdef Py_ssize_t failed_stage
    cdef const char* culprit
    cdef double negligible, stage_work
    cdef const hps_moments* wanted  # What `moments` will be asked for; a solve may write it early.
    cdef bint has_moments
    cdef int fail(self, Py_ssize_t stage, const char* culprit) noexcept nogil
    cdef const char* load(self) noexcept nogil
    cdef int factor(self, double floor, bint offsets) except -1 nogil
    cdef int solve(self, const Request* request, Step* step) except -1 nogil
    cdef int factor_and_solve(self, double floor, const Request* request,
                              Step* step) except -1 nogil
    cdef int fill_noise(self, Step* step) except -1 nogil
    cdef int moments(self, const hps_moments* out) except -1 nogil
    cdef double log_determinant(self) noexcept nogil
    cdef void put_covariance(self, double* block, const hps_moments* out,
                             Py_ssize_t k) noexcept nogil
