"""The arrival cost: the prior on a window's second state, from its first stage.

It is one step of the square-root Kalman filter, taken on the change from the window's solution.
Gaussian terms and equalities enter as they are. Any other term enters as a quadratic whose slope
at the solution is the term's multiplier, so dropping the stage does not move the solution. A loss
has its reweighted weight. An inequality with the multiplier u has a weight of the order of u^2:
a Gaussian that is cut off where its logarithm has the slope u keeps a variance of about 1 / u^2.
It is left out where the next step's constraint can take over its force, since nothing would ever
release a state that barely moves.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from hpsmooth._kernels.blocks cimport clear
from hpsmooth._kernels.memory cimport View, view
from hpsmooth._kernels.types cimport HPS_EQUALITY, hps_term, padded
from hpsmooth._solvers.terms cimport Group, Term
from hpsmooth.linalg._square_root cimport RESOLVE
from hpsmooth.linalg._roots cimport dot, triangulate_row
from hpsmooth.linalg._rows cimport Row
from hpsmooth.linalg._stages cimport Request

# These were chosen by comparing with the estimate that forgets nothing; see docs/horizon.md.
cdef double FIRMNESS = 8    # An inequality's weight, in squares of its multiplier.
cdef double LINK_FIRMNESS = 256  # The same between two steps, where it holds only one noise.
cdef double ALIKE = 0.995   # The correlation from which two steps' rows count as the same one.
cdef double OFF_KINK = 1e-5  # In standard deviations.
cdef double CANCELLED = 1e-10  # A difference this small beside its terms is zero.
cdef double SQUARABLE = 1e-280  # Of a weight, so that the filter's variance does not overflow.


cdef double best_multiplier(const hps_term* term, double q) noexcept nogil:
    """The u at which the term's maximum is reached."""
    if term.m > 0:
        return min(max(q / term.m, term.lo), term.hi)
    return term.hi if q > 0 else term.lo


@cython.final
cdef class Arrival:
    """Reads the program's arrays in place. `carried` has a flag for each of its blocks."""

    def __init__(self, Program program, problem, informed, carried):
        cdef Rows source = program.terms.rows
        cdef View flags = view(informed)
        cdef Row* row
        cdef Group* group
        cdef Term* term
        cdef Py_ssize_t j
        self.program = program
        self.rows = Rows(problem.A[:1], problem.G[:1], 2, source.n, source.count)
        self.carried = <char*>self.rows.arena.cleared(source.count)
        self.pushing = <char*>self.rows.arena.cleared(source.count)
        cdef double* series = self.rows.arena.zeros(4.0 * source.count)
        for j in range(source.count):
            row, group = &source.rows[j], &program.terms.groups[j]
            self.rows.add(View(<double*>row.source, 1, 1, row.width, 0), 0, row.varying, True)
            self.rows.rows[j].series.weight = series + 4 * j
            self.rows.rows[j].series.force = series + 4 * j + 2
            term = group.first if group.first != group.end else group.gaussian
            self.carried[j] = term != NULL and carried[term.block]
        for j in range(source.n):
            self.rows.prior.curvature[j * (padded(source.table, source.n) + 1)] = flags.data[j]
        self.filter = Filter(self.rows)
        self.means = self.rows.arena.series(source.n + source.p, 2)
        self.carried_row = self.rows.arena.zeros(source.n + source.p)
        self.gradient = self.rows.arena.zeros(source.n)

    cdef void model_row(self, int j, bint solved) noexcept nogil:
        """The weight and the force of a row. Unless `solved`, the multipliers mean nothing."""
        cdef Group* group = &self.program.terms.groups[j]
        cdef Term* term = group.first
        cdef double weight = 0, force = 0, held = 0, q, u, slope
        cdef double firmness = LINK_FIRMNESS if self.rows.rows[j].on_noise else FIRMNESS
        if group.gaussian:
            weight = group.gaussian.series.s[0]
            force = weight * group.gaussian.series.q[0]
        while term != group.end:
            q, u = term.series.q[0], term.series.s[0]
            if not term.series.live[0]:
                pass
            elif term.series.kind == HPS_EQUALITY:
                weight, force = INFINITY, term.series.sign * q
                break
            elif term.nominal:
                slope = term.series.hi if q > 0 else -term.series.lo or term.series.hi
                if solved and term.series.lo < 0 < term.series.hi and fabs(q) > OFF_KINK:
                    slope = fabs(u)  # Less than the limit for one member of a norm.
                weight += min(term.nominal, slope / fabs(q))
                force += term.series.sign * (u if solved else best_multiplier(&term.series, q))
            elif solved and u * u > SQUARABLE and not self.is_implied(j, term):
                held += min(firmness * u * u, fabs(u / q))
                force += term.series.sign * u
            term += 1
        self.pushing[j] = weight == 0 and held > 0
        self.rows.rows[j].series.weight[0] = weight + held
        self.rows.rows[j].series.force[0] = force

    cdef bint is_implied(self, int j, Term* term) noexcept nogil:
        """Whether the next step's constraint says all that this one does, as for a constant."""
        cdef Row* row = &self.program.terms.rows.rows[j]
        cdef const double* after = row.source + row.step
        cdef const double* root = self.program.newton.root.data
        cdef Py_ssize_t i, k, n = self.rows.n, p = self.rows.p
        cdef double now, later, own = 0, shared = 0, total = 0
        cdef bint soft = 0 < term.series.hi < INFINITY
        if soft or not term.series.live[1] or row.width > n:
            return False
        clear(self.carried_row, n + p)
        for i in range(n):
            for k in range(n + p if after[i] else 0):
                self.carried_row[k] += after[i] * (self.rows.A.data[i * n + k] if k < n
                                                   else self.rows.G.data[i * p + k - n])
        for k in range(n):
            now = later = 0
            for i in range(n):
                now += row.source[i] * root[i * n + k]
                later += self.carried_row[i] * root[i * n + k]
            own, shared, total = own + now * now, shared + now * later, total + later * later
        total += dot(p, self.carried_row + n, self.carried_row + n)
        return shared > ALIKE * sqrt(own) * sqrt(total)

    cdef int run(self, bint solved, double* mean, double* root, double* informed) except -1 nogil:
        """Write the next prior, whose root is (n, n) and row-major."""
        cdef int j, n = self.rows.n
        cdef bint again = True
        cdef Request request = Request(NULL, self.gradient, NULL, False)
        self.rows.prior.set_root(self.program.newton.root.data)
        for j in range(self.rows.count):
            if self.carried[j]:
                self.model_row(j, solved)
        while again:
            if not self.filter.run():
                with gil:
                    raise FloatingPointError("the arrival cost overflows")
            again = False
            for j in range(self.rows.count):  # A diffuse state has nothing to balance a force.
                if self.pushing[j] and self.filter.change(self.filter.slot(0), j).kind == RESOLVE:
                    self.rows.rows[j].series.weight[0], again = 0, True
        for j in range(n):
            self.gradient[j] = (0 if self.rows.prior.is_diffuse(j)
                                else self.program.newton.total.prior[j])
        self.filter.filter_means(&request, self.means)
        for j in range(n):
            mean[j] = self.program.newton.total.v[j][1] + self.filter.mean[j]
        self.put_root(self.filter, root, informed)
        return 0

    cdef void put_root(self, Filter belief, double* root, double* informed) noexcept nogil:
        """Bring the filter's diffuse and finite columns down to n in all.

        Each diffuse column takes over one state, and absorbs that state's row of the others.
        """
        cdef Py_ssize_t i, j, k, pivot, n = self.rows.n, ld = belief.ld
        cdef int first = belief.diffuse
        cdef double* S = belief.S
        cdef double ratio, size
        clear(root, n * n)
        for i in range(n):
            informed[i] = 1
        for j in range(belief.diffuse):
            pivot = 0
            for i in range(n):
                if fabs(S[i + j * ld]) > fabs(S[pivot + j * ld]):
                    pivot = i
            if S[pivot + j * ld] == 0:
                continue
            informed[pivot] = 0
            for i in range(n):
                root[i * n + pivot] = S[i + j * ld] / S[pivot + j * ld]
            for k in range(j + 1, belief.columns):
                ratio = S[pivot + k * ld]
                for i in range(n):
                    size = fabs(S[i + k * ld])
                    S[i + k * ld] -= ratio * root[i * n + pivot]
                    if k < belief.diffuse and fabs(S[i + k * ld]) <= CANCELLED * size:
                        S[i + k * ld] = 0
        for i in range(n):
            if informed[i] and first < belief.columns:
                if belief.diffuse:
                    triangulate_row(belief.table, belief.size, S, i, belief.h, first,
                                    belief.columns, belief.work)
                for k in range(i, n):
                    root[k * n + i] = S[k + first * ld]
                first += 1
