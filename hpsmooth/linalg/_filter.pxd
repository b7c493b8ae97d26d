from hpsmooth.linalg._square_root cimport Slot, SquareRoot
from hpsmooth.linalg._stages cimport Request


cdef class Filter(SquareRoot):
    cdef double* shifts
    cdef double* mean
    cdef double* magnitude
    cdef double total_log_determinant, misfit
    cdef int undetermined, contradicted_row
    cdef Py_ssize_t redundant, contradicted_stage
    cdef double* filtered_means
    cdef double* filtered_covariances

    cdef int take_rows(self, Py_ssize_t k, Slot* slot) except -1 nogil
    cdef void put_filtered(self, Py_ssize_t k) noexcept nogil
    cdef int run(self) except -1 nogil
    cdef int filter_means(self, const Request* request, double** v) except -1 nogil
    cdef void correct_mean(self, Py_ssize_t k, bint partial) noexcept nogil
