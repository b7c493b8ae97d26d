cimport cython

from hpsmooth._kernels.types cimport hps_hessian, hps_informer
from hpsmooth.linalg._stages cimport Packed, Recursion


cdef struct Slot:
    double* U   # (n, n)      P = U U' before this stage's terms
    double* Le  # (n, n + 1)
    double* FL  # (n, n + p)  [AL GL]
    double* Lr  # (p, p + 1), or only the reciprocals of a diagonal one
    double* Ls  # (p, n), with a cross term
    double* t   # n, then p
    double* xbar


@cython.final
cdef class Information(Recursion):
    cdef Packed A, G
    cdef Slot first
    cdef Py_ssize_t slot_size
    cdef hps_informer unrolled
    cdef bint diagonal
    cdef double* square  # After `factor`, the root of the last state's predicted covariance.
    cdef double* wide
    cdef double* x
    cdef double* y
    cdef double* costate
    cdef Slot slot(self, Py_ssize_t k) noexcept nogil
    cdef bint factor_noise(self, Py_ssize_t k, hps_hessian H, double floor) noexcept nogil
    cdef void times_information(self, const double* U, double alpha, const double* x,
                                double* out) noexcept nogil
