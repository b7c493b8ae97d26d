cimport cython

from hpsmooth._kernels.memory cimport View
from hpsmooth._kernels.types cimport hps_moments
from hpsmooth._solvers.interior_point cimport InteriorPoint, Progress
from hpsmooth._solvers.newton cimport Newton
from hpsmooth._solvers.terms cimport Term, Terms


cdef enum:
    RECORDS = 128  # Iterations that the history has room for; later ones overwrite the last.


cdef void put_columns(double** series, Py_ssize_t steps, int count, double* out) noexcept nogil


@cython.final
cdef class Program:
    cdef Terms terms
    cdef Newton newton
    cdef InteriorPoint interior
    cdef bint gaussian, resumable, scaled, has_statistics, observed, iterated
    cdef object observer
    cdef Progress* records
    cdef readonly int recorded  # Not 0 if the interior-point method ran.
    cdef int solved_by
    cdef readonly int iterations
    cdef readonly double objective
    cdef readonly Py_ssize_t blamed_step
    cdef readonly int blamed_block, blamed_row

    cdef int run(self, double tol, int max_iter, int attempts) except -1 nogil
    cdef int run_cold(self, double tol, int max_iter) except -1 nogil
    cdef int start(self, bint equalities) except -1 nogil
    cdef int iterate(self, double tol, int max_iter, bint pinned) except -1 nogil
    cdef tuple record(self, int index)
    cdef Py_ssize_t width(self, int block) except -1
    cdef void blame(self, Term* term, Py_ssize_t step) noexcept nogil
    cdef void add_multipliers(self, int block, View out) noexcept nogil
    cdef void put_residuals(self, int block, View out) noexcept nogil
    cdef int prepare_statistics(self) except -1 nogil
    cdef int put_moments(self, const hps_moments* out) except -1 nogil
