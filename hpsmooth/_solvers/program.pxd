cimport cython

from hpsmooth._kernels.memory cimport View
from hpsmooth._kernels.types cimport hps_moments
from hpsmooth._solvers.solver cimport Solver


cdef void put_columns(double** series, Py_ssize_t steps, int count, double* out) noexcept nogil


@cython.final
cdef class Program(Solver):
    cdef tuple expected_arrays
    cdef hps_moments expected
    cdef tuple room_for(self, hps_moments* out, bint full, bint lagged, bint noises)
    cdef Py_ssize_t width(self, int block) except -1
    cdef void add_multipliers(self, int block, View out) noexcept nogil
    cdef void put_residuals(self, int block, View out) noexcept nogil
    cdef int prepare_statistics(self) except -1 nogil
    cdef int put_moments(self, const hps_moments* out) except -1 nogil
