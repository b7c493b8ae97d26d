from hpsmooth._solvers.interior_point cimport InteriorPoint, Progress
from hpsmooth._solvers.newton cimport Newton
from hpsmooth._solvers.terms cimport Term, Terms


cdef enum:
    RECORDS = 128  # Iterations that the history has room for; later ones overwrite the last.


cdef double ANSWER_FLOOR


cdef class Solver:
    cdef Terms terms
    cdef Newton newton
    cdef InteriorPoint interior
    cdef bint gaussian, resumable, scaled, has_statistics, observed, iterated
    cdef object observer, origin
    cdef unsigned callers_mode
    cdef Progress* records
    cdef readonly int recorded  # Not 0 if the interior-point method ran.
    cdef int solved_by
    cdef readonly int iterations
    cdef readonly double objective
    cdef readonly Py_ssize_t blamed_step
    cdef readonly int blamed_block, blamed_row

    cdef int run(self, double tol, int max_iter, int attempts) except -1 nogil
    cdef int reload(self) except -1 nogil
    cdef int run_cold(self, double tol, int max_iter) except -1 nogil
    cdef int start(self, bint equalities) except -1 nogil
    cdef int iterate(self, double tol, int max_iter, bint pinned) except -1 nogil
    cdef tuple record(self, int index)
    cdef bint is_adrift(self) noexcept nogil
    cdef int observe(self) except -1 with gil
    cdef void blame(self, Term* term, Py_ssize_t step) noexcept nogil
