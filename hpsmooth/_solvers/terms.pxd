cimport cython
from libc.math cimport fabs, sqrt

from hpsmooth._kernels.memory cimport View
from hpsmooth._kernels.types cimport Table, hps_term
from hpsmooth.linalg._rows cimport Row, Rows


cdef struct Term:
    hps_term series
    int row, block, column, place  # `place` is the index among its block's terms.
    const double* target     # q = sign (c'v - target) + shift; absent where that is not finite
    const double* weights    # Of a Gaussian term, or a ball's radii; laid out like the target.
    Py_ssize_t step, stop    # From one step's target to the next; the first step without one.
    double shift
    double nominal           # The weight of a loss near zero; 0 for a constraint.
    bint hard                # A constraint that must hold.
    Py_ssize_t present
    double* own_weights
    double* own_residuals
    bint is_point            # The plain Gaussian term on a noise, whose q is that noise itself.
    double spread            # The typical posterior standard deviation of c'v.
    double scale             # The same, or the size of the numbers in q where that is less.
    double rounding          # The error of q that storing v causes.


cdef struct Group:
    # The terms [first, end) of a row, after its Gaussian one.
    Term* gaussian
    Term* first
    Term* end
    double* force


cdef enum:
    NORM = 1, ROUND_BALL, DIAMOND  # As in _problem/stages.py.


cdef struct Cone:
    # A norm of several residuals, as a cost or under a limit. Its curvature is not diagonal in
    # them, so it also owns rows, `shapes`, whose coefficients it writes at each iteration.
    int kind, count, first_shape
    Term** members
    View shapes
    double* normal  # Room for one number for each member.


@cython.final
cdef class Terms:
    cdef Rows rows
    cdef Table table
    cdef Py_ssize_t steps, length
    cdef object blocks
    cdef Term* terms  # All but the Gaussian ones.
    cdef Group* groups
    cdef Cone* cones
    cdef int count, cone_count
    cdef bint has_equality, has_loss
    cdef double* ones
    cdef double* scratch
    cdef double* extent
    cdef const double* origin  # As in Problem, or NULL. The targets carry its rounding errors.
    cdef double squares

    cdef int allocate(self, Group* group, Row* row) except -1
    cdef int add_cone(self, int kind, int block, int place) except -1
    cdef void set_shape(self, Cone* cone, Py_ssize_t k, const double* normal,
                        double weight) noexcept nogil
    cdef void load_shape(self, Cone* cone) noexcept nogil
    cdef void load(self) noexcept nogil
    cdef void load_gaussian(self, Term* term) noexcept nogil
    cdef void set_fixed_forces(self) noexcept nogil
    cdef void begin_row(self, int j, Py_ssize_t first, Py_ssize_t count,
                        bint forces) noexcept nogil
    cdef void set_quadratic(self) noexcept nogil
    cdef const double* image(self, int j, double** v, Py_ssize_t first,
                             Py_ssize_t count) noexcept nogil
    cdef double move(self, double** point, double** v, bint every) noexcept nogil


cdef inline double allowance(const Term* term, double tol) noexcept nogil:
    """How far a constraint may be violated."""
    return tol * term.scale + term.rounding


cdef inline bint is_live(const Cone* cone, Py_ssize_t k) noexcept nogil:
    cdef int i
    for i in range(cone.count):
        if cone.members[i].series.live[k]:
            return True
    return False


cdef inline double cone_size(const Cone* cone, Py_ssize_t k) noexcept nogil:
    """The weight of a norm, or the radius of a ball."""
    cdef const Term* first = cone.members[0]
    return first.series.hi if cone.kind == NORM else first.weights[k * first.step]


cdef inline double cone_norm(const Cone* cone, Py_ssize_t k) noexcept nogil:
    cdef double total = 0, q
    cdef int i
    for i in range(cone.count):
        q = cone.members[i].series.q[k]
        total += fabs(q) if cone.kind == DIAMOND else q * q
    return total if cone.kind == DIAMOND else sqrt(total)


cdef inline tuple fields(record):
    """A named tuple, which Cython then reads as fast as a plain one."""
    if not isinstance(record, tuple):
        raise TypeError("expected a tuple")
    return <tuple>record
