"""The backward pass of the square-root Kalman recursion, whose forward pass is in _filter.pyx.

After the last row every component of e is a standard normal that the data say nothing about.
Undoing the changes of e, last first, gives its mean at each earlier stage, and then v = mean + S e.
Undoing them on a square root Z of the covariance of e gives the covariance (S Z)(S Z)'. Each
change is orthogonal or shrinks, so errors do not grow.
"""

cimport cython
from libc.math cimport fabs, isfinite, sqrt
from libc.string cimport memmove

from hpsmooth._kernels.blocks cimport clear, copy, copy_columns, transpose
from hpsmooth._kernels.types cimport hps_moments, hps_product, multiply_t, padded
from hpsmooth.linalg._filter cimport Filter
from hpsmooth.linalg._roots cimport dot, triangulate_row
from hpsmooth.linalg._rows cimport Rows
from hpsmooth.linalg._square_root cimport ABSENT, IDLE, RESOLVE, Change, Slot, root_of, vector_of
from hpsmooth.linalg._stages cimport Request, Step


cdef inline void undo(Change* change, double shift, double* e) noexcept nogil:
    cdef int j, first = change.turn.first, end = change.turn.end
    cdef const double* u = vector_of(change)
    cdef double along
    e[first] = change.scale * e[first] + shift
    if change.kind == RESOLVE:
        e[first] -= dot(end, u, e)
    elif change.turn.reflects:
        along = dot(end - first, u + first, e + first)
        for j in range(first, end):
            e[j] -= along * u[j]
    e[first], e[change.turn.pivot] = e[change.turn.pivot], e[first]


cdef inline void redo(Change* change, double force, double* e) noexcept nogil:
    """Carry the mean of e forward through a change, with the force of its row."""
    cdef int j, first = change.turn.first, end = change.turn.end
    cdef const double* u = vector_of(change)
    cdef double along
    e[first], e[change.turn.pivot] = e[change.turn.pivot], e[first]
    if change.kind == RESOLVE:
        e[first] = 0
    elif change.turn.reflects:
        along = dot(end - first, u + first, e + first)
        for j in range(first, end):
            e[j] -= along * u[j]
    e[first] *= change.scale
    if force:
        e[first] -= change.response * change.per_force * force / change.scale


@cython.final
cdef class Kalman(Filter):
    cdef Py_ssize_t e_ld
    cdef double* e
    cdef double* dropped
    cdef double* Z
    cdef double* roots[2]
    cdef double* block
    cdef double* square
    cdef double* noise_root

    def __init__(self, Rows rows):
        Filter.__init__(self, rows)
        self.e_ld = padded(self.table, self.capacity)
        self.e = self.arena.zeros(2 * self.e_ld)
        self.dropped = <double*>self.arena.take(<double>rows.steps * self.capacity * sizeof(double))
        self.Z = self.arena.zeros(2 * self.e_ld * self.capacity)
        self.roots[0] = self.arena.zeros(2 * self.x_ld * self.capacity)
        self.roots[1] = self.arena.zeros(2 * self.x_ld * self.capacity)
        self.noise_root = self.arena.zeros(2 * self.w_ld * self.capacity)
        self.block = self.arena.zeros(self.x_ld * self.capacity)
        self.square = self.arena.zeros(self.ld * self.size)

    cdef int factor(self, double floor, bint offsets) except -1 nogil:
        """It has no pivots to fail on: only a state that stays diffuse, or overflow."""
        cdef int i
        if not self.run():
            return 0
        if self.diffuse:
            self.undetermined = 0
            for i in range(self.n):
                if fabs(self.S[i]) > fabs(self.S[self.undetermined]):
                    self.undetermined = i
            if self.S[self.undetermined] == 0:
                self.undetermined = self.n  # The dynamics forgot it before any row saw it.
            return self.fail(self.intervals, "the information on the state")
        return isfinite(self.total_log_determinant) or self.fail(self.intervals, "the covariance")

    cdef double log_determinant(self) noexcept nogil:
        return self.total_log_determinant

    cdef void undo_stage(self, Py_ssize_t k, double* e, bint shifted) noexcept nogil:
        cdef int j, count = self.rows.count
        cdef Slot* slot = self.slot(k)
        cdef Change* change
        for j in range(count + (self.n if k < self.intervals else 0) - 1, -1, -1):
            change = self.change(slot, j)
            if change.kind != ABSENT and change.kind != IDLE:
                undo(change, self.shifts[k * count + j] if shifted and j < count else 0, e)

    cdef double noise_scale(self, Py_ssize_t k, int j) noexcept nogil:
        cdef double weight = self.rows.rows[j].series.weight[k]
        return 1 if weight == 1 or self.slot(k).diffuse_noise else 1 / sqrt(weight)

    cdef inline double force(self, Py_ssize_t k, int j, bint partial) noexcept nogil:
        return self.rows.rows[j].series.force[k] if self.rows.rows[j].moving or not partial else 0

    cdef int filter_forces(self, const Request* request) except -1 nogil:
        """The forward pass with every mean held in e, and kept where its component is dropped.

        A force on a row of tiny weight, as in the tail of a loss, means a huge shift of v that
        later rows cancel. In e the shift is only the square root of that, and nothing cancels.
        """
        cdef int j, group, p = self.p, count = self.rows.count, column = 0
        cdef Py_ssize_t k
        cdef Slot* slot
        cdef Change* change
        cdef double* e = self.e
        for group in range(2):
            for j in range(self.rows.prior.size):
                if self.rows.prior.is_diffuse(j) != group:
                    e[column] = -request.prior_gradient[j] if request.prior_gradient else 0
                    column += 1
        for k in range(self.intervals + 1):
            slot = self.slot(k)
            if slot.diffuse_noise:
                memmove(e + p, e, slot.entering * sizeof(double))
                clear(e, p)
            elif k < self.intervals:
                for j in range(p):
                    e[slot.entering + j] = (-self.noise_scale(k, j)
                                            * self.force(k, j, request.partial))
            for j in range(count + (self.n if k < self.intervals else 0)):
                change = self.change(slot, j)
                if change.kind != ABSENT and change.kind != IDLE:
                    redo(change, self.force(k, j, request.partial) if j < count else 0, e)
            copy(e, self.dropped + k * self.capacity, slot.columns)
            self.stages.tick(40.0 * (count + self.n) * self.size)
        return 0

    cdef int solve(self, const Request* request, Step* step) except -1 nogil:
        cdef int i, j, n = self.n, p = self.p, group, column = 0
        cdef Py_ssize_t k
        cdef Slot* slot
        cdef double* e = self.e
        cdef double total
        cdef bint shifted = self.exact or request.offset or request.prior_offset
        if shifted:
            self.filter_means(request, step.v)
            clear(e, self.capacity)
        else:
            self.filter_forces(request)
            for i in range(self.size):
                clear(step.v[i], self.rows.steps)
        for k in range(self.intervals, -1, -1):
            slot = self.slot(k)
            for j in range(slot.leaving if k < self.intervals else 0, slot.columns):
                e[j] = 0 if shifted else self.dropped[k * self.capacity + j]
            self.undo_stage(k, e, shifted)
            for j in range(p if k < self.intervals else 0):
                step.v[n + j][k] += (self.noise_scale(k, j)
                                     * e[j if slot.diffuse_noise else slot.entering + j])
            if slot.diffuse_noise:
                memmove(e, e + p, slot.entering * sizeof(double))
            for i in range(n):
                total = 0
                for j in range(slot.entering):
                    total += root_of(slot)[i + j * n] * e[j]
                step.v[i][k] += total
            self.stages.tick(40.0 * (self.rows.count + n) * self.size)
        for group in range(2):
            for j in range(self.rows.prior.size):
                if self.rows.prior.is_diffuse(j) != group:
                    step.prior[j] = e[column] - (request.prior_gradient[j]
                                                 if shifted and request.prior_gradient else 0)
                    column += 1
        return 0

    cdef int moments(self, const hps_moments* out) except -1 nogil:
        cdef int i, j, n = self.n, p = self.p, width = 0, shared, known = 0
        cdef Py_ssize_t k, ld = self.e_ld
        cdef Slot* slot
        cdef double* column
        for k in range(self.intervals, -1, -1):
            # The columns that the stage dropped are new, independent normals.
            slot, shared = self.slot(k), width
            for j in range(known, slot.columns):
                clear(self.Z + width * ld, ld)
                self.Z[j + width * ld] = 1
                width += 1
            for j in range(width):
                column = self.Z + j * ld
                self.undo_stage(k, column, False)
                for i in range(p if k < self.intervals else 0):
                    self.noise_root[i + j * self.w_ld] = self.noise_scale(k, i) * column[
                        i if slot.diffuse_noise else slot.entering + i]
                if slot.diffuse_noise:
                    memmove(column, column + p, slot.entering * sizeof(double))
                clear(column + slot.entering, ld - slot.entering)
            copy_columns(n, slot.entering, root_of(slot), n, self.block, self.x_ld)
            if out.noises and k < self.intervals:
                multiply_t(self.table, p, p, width, 1, self.noise_root, self.noise_root, NULL,
                           self.square, True)
                self.table.mirror(p, self.square, self.w_ld)
                copy_columns(p, p, self.square, self.w_ld, out.noises + k * p * p, p)
            if out.lagged and k < self.intervals:
                self.state_root(slot, shared, self.roots[1])
                multiply_t(self.table, n, n, shared, 1, self.roots[0], self.roots[1], NULL,
                           self.square, False)
                transpose(n, n, self.square, self.x_ld, out.lagged + k * n * n, n)
            known = slot.entering
            for i in range(min(known, width)):
                triangulate_row(self.table, self.capacity, self.Z, i, self.e, i, width, self.h)
            width = min(known, width)
            self.state_root(slot, width, self.roots[0])
            multiply_t(self.table, n, n, width, 1, self.roots[0], self.roots[0], NULL, self.square,
                       True)
            self.table.mirror(n, self.square, self.x_ld)
            self.put_covariance(self.square, out, k)
            self.stages.tick(40.0 * (self.rows.count + n) * self.size**2)
        return 0

    cdef void state_root(self, Slot* slot, int width, double* out) noexcept nogil:
        """out = S Z[:, :width], with the stage's S in `block`."""
        cdef hps_product job = hps_product(self.n, width, slot.entering, False, 1, self.block,
                                           self.Z, 1, self.e_ld, NULL, out, NULL, 0)
        self.table.gemm(&job)
