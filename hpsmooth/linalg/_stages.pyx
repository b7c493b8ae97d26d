"""The problem that every recursion solves, and the interface that they share.

Over stages k = 0 to N, with v = (x, w) and no w at the last stage:

    minimize  sum of v'H v / 2 + g'v,  plus  w0'C w0 / 2 + g0'w0
    subject to  x[k+1] = A x + G w + f  and  x[0] = f0 + root w0.

`Stages` supplies the matrices and g, a `Request` the other vectors, and the answer is a `Step`.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport NAN, fabs

from hpsmooth._kernels.blocks cimport clear, copy, copy_columns, gather, transpose
from hpsmooth._kernels.memory cimport view
from hpsmooth._kernels.tables cimport table_for_series
from hpsmooth._kernels.types cimport add_scaled, hps_hessian, multiply, padded

from numpy.linalg import LinAlgError

from hpsmooth import _threads


cdef int check_interrupts() except -1:
    PyErr_CheckSignals()
    if _threads.abandoned.get():
        raise KeyboardInterrupt
    return 0


cdef object not_definite(what, Py_ssize_t stage):
    return LinAlgError(f"{what} is not positive definite at stage {stage}")


cdef Packed make_packed(Arena arena, Table table, View source, bint transposed) except *:
    """Room for each row-major matrix of `source`, or its transpose. `repack` fills it."""
    cdef Py_ssize_t rows = source.columns if transposed else source.rows
    cdef Py_ssize_t size = padded(table, rows) * (source.rows if transposed else source.columns)
    cdef double* data = source.data
    if not transposed or rows != padded(table, rows):
        data = (<double*>arena.take(<double>size * source.count * sizeof(double)) if transposed
                else arena.zeros(<double>size * source.count))
    return Packed(data, size if source.step else 0, source, transposed)


cdef void repack(Table table, Packed* packed) noexcept nogil:
    cdef View source = packed.source
    cdef Py_ssize_t k
    if packed.data == source.data:
        return
    if packed.transposed:
        table.pad(source.columns, source.rows * source.count, source.data, packed.data)
    for k in range(0 if packed.transposed else source.count):
        table.transpose(source.rows, source.columns, source.data + k * source.step, source.columns,
                        packed.data + k * packed.step, padded(table, source.rows))


cdef bint invert(int n, double* matrix, double* out, Py_ssize_t ld) noexcept nogil:
    """Gauss-Jordan elimination on columns, which no scaling of the rows affects.

    Overwrites `matrix`. Returns False if it is singular to rounding.
    """
    cdef Py_ssize_t i, j, other, best
    cdef double size, ratio
    clear(out, ld * n)
    for j in range(n):
        out[j + j * ld] = 1
    for j in range(n):
        best = j
        for other in range(j, n):
            if fabs(matrix[j + other * ld]) > fabs(matrix[j + best * ld]):
                best = other
        ratio = matrix[j + best * ld]
        if ratio == 0:
            return False
        for i in range(n):
            matrix[i + j * ld], matrix[i + best * ld] = matrix[i + best * ld], matrix[i + j * ld]
            out[i + j * ld], out[i + best * ld] = out[i + best * ld], out[i + j * ld]
            matrix[i + j * ld] /= ratio
            out[i + j * ld] /= ratio
        for other in range(n):
            ratio = matrix[j + other * ld]
            if other != j and ratio != 0:
                for i in range(j, n):  # The rows above are zero in column j.
                    size = fabs(matrix[i + other * ld])
                    matrix[i + other * ld] -= ratio * matrix[i + j * ld]
                    if fabs(matrix[i + other * ld]) <= 64 * n * DBL_EPSILON * size:
                        matrix[i + other * ld] = 0
                for i in range(n):
                    out[i + other * ld] -= ratio * out[i + j * ld]
    return True


@cython.final
cdef class Prior:
    """x[0] = f0 + root w0, with the curvature C on w0. A zero of C's diagonal is diffuse."""

    def __init__(self, Stages stages, int size):
        self.table, self.n, self.size = stages.table, stages.n, size
        cdef Py_ssize_t order = max(self.n, size), block = padded(self.table, order) * order
        self.root = stages.arena.zeros(6 * block)
        self.root_t, self.curvature = self.root + block, self.root + 2 * block
        self.inverse_root, self.information = self.root + 3 * block, self.root + 4 * block
        self.work = self.root + 5 * block

    cdef void set_root(self, const double* root) noexcept nogil:
        """From a row-major matrix."""
        transpose(self.n, self.size, root, self.size, self.root, padded(self.table, self.n))
        copy_columns(self.size, self.n, root, self.size, self.root_t, padded(self.table, self.size))

    cdef bint is_diffuse(self, int column) noexcept nogil:
        return self.curvature[column * (padded(self.table, self.size) + 1)] == 0

    cdef bint find_information(self) noexcept nogil:
        """information = root^-T C root^-1, which the next two methods need. False if infinite."""
        cdef int n = self.n
        cdef Py_ssize_t ld = padded(self.table, n)
        if self.size != n:
            return False
        copy(self.root, self.work, ld * n)
        if not invert(n, self.work, self.inverse_root, ld):
            return False
        transpose(n, n, self.inverse_root, ld, self.information, ld)
        multiply(self.table, n, n, n, 1, self.information, self.curvature, NULL, self.work, False)
        multiply(self.table, n, n, n, 1, self.work, self.inverse_root, NULL, self.information,
                 False)
        return True

    cdef void add_gradient(self, const Request* request, double* gradient) noexcept nogil:
        """Add the prior's gradient in x[0], at x[0] = 0."""
        cdef int n = self.n
        if request.prior_gradient:
            self.table.gemv_t(n, n, 1, self.inverse_root, request.prior_gradient, gradient)
        if request.prior_offset:
            self.table.gemv(n, n, -1, self.information, request.prior_offset, gradient)

    cdef void find_noise(self, const Request* request, Step* step) noexcept nogil:
        """w0 = root^-1 (x[0] - f0)."""
        cdef int n = self.n
        gather(n, step.v, 0, self.work)
        if request.prior_offset:
            add_scaled(self.table, n, self.work, -1, request.prior_offset, self.work)
        clear(step.prior, n)
        self.table.gemv(n, n, 1, self.inverse_root, self.work, step.prior)


cdef class Stages:
    """The matrices of the problem. A subclass supplies the Hessians, and says what they are like:

    has_cross      some stage may have a block between x and w
    dense_noise    the block on w may be other than diagonal
    steady_noise   those two blocks are the same at every stage
    steady_dense   the Hessians differ from stage to stage in their diagonals alone
    white          each H is semidefinite even less the identity on w; C is diagonal, of 0 and 1
    moving         the solver changes the Hessians between factorizations
    moving_noise   a partial request may have a gradient in w
    repeats        if not NULL, whether each stage equals the next; only if may_repeat
    """

    cdef int set_dynamics(self, A, G, Py_ssize_t intervals, int prior_size) except -1:
        self.arena, self.arrays = Arena(), (A, G)
        self.A, self.G, self.intervals = view(A), view(G), intervals
        self.n, self.p = self.G.rows, self.G.columns
        if (self.A.rows != self.n or self.A.columns != self.n or not self.n or not self.p
                or self.A.count != 1 and self.A.count != intervals
                or self.G.count != 1 and self.G.count != intervals):
            raise ValueError("the shapes of the dynamics do not agree")
        self.table = table_for_series(self.n, intervals)
        self.prior = Prior(self, prior_size)
        return 0

    cdef hps_hessian hessian(self, Py_ssize_t k) noexcept nogil:
        """The blocks last until the next stage is asked for."""
        return hps_hessian(NULL, NULL, NULL)

    cdef const double* hessians(self, Py_ssize_t first, int count) noexcept nogil:
        """A run of stages, in the layout of hps_small."""
        return NULL

    cdef double** gradient(self, bint partial, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        """n + p series that hold g at the stages [first, end), until the next call.

        `first` is a multiple of HPS_SERIES_PAD.
        """
        return NULL

    cdef int tick(self, double work) except -1 nogil:
        """Count work done, and now and then let Python handle Ctrl-C."""
        self.work += work
        if self.work > WORK_BETWEEN_SIGNALS:
            self.work = 0
            with gil:
                check_interrupts()
        return 0


cdef class Recursion:
    """One way to factor and solve. Call `load` first, and again when A, G or the prior change."""

    def __init__(self, Stages stages):
        self.arena, self.stages, self.table = Arena(), stages, stages.table
        self.n, self.p, self.intervals = stages.n, stages.p, stages.intervals
        self.x_ld, self.w_ld = padded(self.table, self.n), padded(self.table, self.p)
        self.stage_work = 2 * (<double>self.n + self.p) ** 3 + 2000

    cdef int fail(self, Py_ssize_t stage, const char* culprit) noexcept nogil:
        self.failed_stage, self.culprit = stage, culprit
        return 0

    cdef const char* load(self) noexcept nogil:
        """Returns NULL, or why this recursion cannot do the problem."""
        return NULL

    cdef int factor(self, double floor, bint offsets) except -1 nogil:
        """Returns 0 if a pivot is not above `floor` times its diagonal entry.

        `offsets` says whether a request may have any.
        """
        return 0

    cdef int solve(self, const Request* request, Step* step) except -1 nogil:
        """A partial request may leave w out, unless `moving_noise` is set.

        It may return 1 and no step, if the step's energy v'H v is at most `negligible`.
        """
        return 0

    cdef int factor_and_solve(self, double floor, const Request* request,
                              Step* step) except -1 nogil:
        """Returns 0 if a pivot fails. Later requests may have offsets if this one has."""
        if not self.factor(floor, request.offset != NULL):
            return 0
        self.solve(request, step)
        return 1

    cdef int fill_noise(self, Step* step) except -1 nogil:
        """Supply the w that partial requests left out of this sum of their steps."""
        return 0

    cdef int moments(self, const hps_moments* out) except -1 nogil:
        """Blocks of the inverse of the Hessian. Riccati and Kalman only, like the next."""
        return 0

    cdef double log_determinant(self) noexcept nogil:
        """Of the Hessian in (w0, w)."""
        return NAN

    cdef void put_covariance(self, double* block, const hps_moments* out,
                             Py_ssize_t k) noexcept nogil:
        """Write out the covariance of x[k] from a block with both triangles."""
        cdef Py_ssize_t i, n = self.n
        for i in range(n):
            block[i * (self.x_ld + 1)] = max(block[i * (self.x_ld + 1)], 0)
            out.variances[k * n + i] = block[i * (self.x_ld + 1)]
        if out.covariances and n == self.x_ld:
            copy(block, out.covariances + k * n * n, n * n)
        elif out.covariances:
            self.table.unpad(n, n, block, out.covariances + k * n * n)
