cimport cython

from hpsmooth._kernels.memory cimport View
from hpsmooth._kernels.types cimport hps_row, hps_summand
from hpsmooth.linalg._stages cimport Stages


cdef struct Row:
    hps_row series
    const double* source    # The coefficients of stage 0, on x or on (x, w).
    Py_ssize_t step, count  # From one stage's coefficients to the next, and how many stages.
    int width
    int unit                # The only component that a constant row touches, or -1.
    bint varying            # The coefficients differ between stages, or between loads.
    bint moving             # The solver changes the weights.
    bint steady             # The weight is the same at every stage.
    bint on_noise
    double* scales          # Each coefficient; of a varying row, 1 unless it is zero throughout.
    double* largest         # The greatest magnitude of each coefficient.
    double** coefficients   # Of a varying row, as series.
    Row* next_unit          # The next row whose `unit` is the same.


cdef struct Unit:
    # A unit row whose weight changes from stage to stage, and its entry of the Hessian.
    const double* weight
    double scale
    const double* base  # That entry without such rows.
    double* out


cdef struct Entry:
    # An entry of the Hessian that changes from stage to stage.
    double* out
    hps_summand* summands
    int count


@cython.final
cdef class Rows(Stages):
    cdef Row* rows
    cdef int count, dense_count, entry_count, unit_count
    cdef Py_ssize_t steps, length
    cdef int* dense
    cdef Row** first_unit  # Of each component.
    cdef Unit* units
    cdef double** storage
    cdef double** gradients
    cdef double* zeros
    cdef Py_ssize_t cleared  # How many of those are zero so far.
    cdef char* repeat_flags
    cdef hps_summand* summands
    cdef Entry* entries
    cdef hps_summand* entry_summands
    cdef double* chunk
    cdef bint dense_varying, dense_on_noise, cached
    cdef double* dense_weights
    cdef double* Cx
    cdef double* Cw
    cdef double* weighted
    cdef double* xx
    cdef double* xw
    cdef double* ww
    cdef double* diagonal  # Without the `units`.
    cdef int add(self, View block, int index, bint varying, bint moving) except -1
    cdef int finish(self) except -1
    cdef void load_coefficients(self, int j) noexcept nogil
    cdef void load(self) noexcept nogil
    cdef void find_repeats(self) noexcept nogil
    cdef void plan_chunks(self) noexcept nogil
    cdef double* zeros_for(self, Py_ssize_t count) noexcept nogil
    cdef double* diagonal_entry(self, int i) noexcept nogil
    cdef void add_dense_rows(self, Py_ssize_t k) noexcept nogil
    cdef void project(self, int j, double** v, Py_ssize_t first, Py_ssize_t count,
                      double* out) noexcept nogil
