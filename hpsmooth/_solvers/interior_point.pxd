cimport cython

from hpsmooth._solvers.gauges cimport Reading
from hpsmooth._solvers.steps cimport Stepper


cdef struct Progress:
    double objective  # NaN in the iterations that do not evaluate it, like `violation`.
    double violation
    double gap
    double length


@cython.final
cdef class InteriorPoint(Stepper):
    cdef Progress now
    cdef Reading reading
    cdef bint probing, cautious, shaky, leaping, stumbled
    cdef double tol, least_objective, estimate, softness
    cdef double first_product, first_cost, leftover, best_violation, best_gap
    cdef int iteration, leaps, idle, short_steps, centrings

    cdef void start(self, double tol, bint verifying, bint may_leap) noexcept nogil
    cdef void centre(self, double product) noexcept nogil
    cdef void soften(self, double softness) noexcept nogil
    cdef int factor(self) except -1 nogil
    cdef double gap_wanted(self, double objective) noexcept nogil
    cdef int iterate(self) except -2 nogil
    cdef int iterate_by_leap(self) except -2 nogil
    cdef int iterate_by_step(self) except -2 nogil
    cdef int find_cautious_step(self) except -1 nogil
    cdef void measure(self) noexcept nogil
    cdef int judge(self) except -2 nogil
    cdef bint is_rigid(self) noexcept nogil
    cdef int judge_breakdown(self) noexcept nogil
    cdef void finish(self) noexcept nogil
