from hpsmooth._kernels.types cimport Table, hps_pass
from hpsmooth._solvers.cones cimport Cones
from hpsmooth._solvers.newton cimport Newton
from hpsmooth._solvers.terms cimport Terms
from hpsmooth.linalg._rows cimport Rows
from hpsmooth.linalg._stages cimport Step


cdef class Stepper:
    cdef Newton newton
    cdef Terms terms
    cdef Rows rows
    cdef Table table
    cdef Cones cones
    cdef Step predicted, pending
    cdef double** unbalanced
    cdef hps_pass last
    cdef bint verifying, any_pending, pending_lacks_noise, weighed
    cdef double pairs, share, products, lifts
    cdef double overshoot  # The most by which a leap broke a hard constraint, in its row's scale.

    cdef void sweep(self, int phase, bint then_weigh) noexcept nogil
    cdef void weigh(self, int j, Py_ssize_t first, Py_ssize_t count, hps_pass* sums) noexcept nogil
    cdef int predict(self, double floor) except -1 nogil
    cdef int find_step(self, double least_gap, double trusted) except -1 nogil
    cdef int leap(self, double centring) except -1 nogil
    cdef void accumulate(self) noexcept nogil
    cdef double flush(self) except -1 nogil
