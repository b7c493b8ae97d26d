"""The Newton system of the rows, the current point, and the choice of recursion.

"auto" starts with the cheapest recursion that suits the problem. It moves on toward the square-root
Kalman recursion, which can do every problem, when a pivot has lost too many digits or when one
round of iterative refinement shows that the factorization is not accurate.
"""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite
from libc.string cimport memcpy

from hpsmooth._kernels.blocks cimport copy
from hpsmooth._kernels.memory cimport view
from hpsmooth._kernels.types cimport add_scaled, padded
from hpsmooth._solvers.gauges cimport losses
from hpsmooth._solvers.units cimport set_random_forces
from hpsmooth.linalg._filter cimport Filter
from hpsmooth.linalg._information cimport Information
from hpsmooth.linalg._stages cimport rounding

from hpsmooth.linalg._kalman import Kalman
from hpsmooth.linalg._moments import RiccatiMoments
from hpsmooth.linalg._tridiagonal import Tridiagonal

# Squared sizes of a correction, in standard deviations and per step: accurate, mere rounding, and
# not worth making.
cdef double ACCURATE = 1e-14, ROUNDING = 1e-20, NEGLIGIBLE = 1e-24
cdef double LONG_NOISES = 1 << 14  # More than these are not copied into a result, but lent.


@cython.final
cdef class Newton:
    def __init__(self, Terms terms, offsets, mean, root, informed, Method wanted):
        self.terms, self.rows, self.table, self.wanted = terms, terms.rows, terms.table, wanted
        self.arrays, self.recursions = (offsets, mean, root, informed), [None] * 5
        self.mean, self.root, self.informed = view(mean), view(root), view(informed)
        self.size, self.prior_size = self.rows.n + self.rows.p, self.root.columns
        if offsets is not None:
            self.offsets = view(offsets)
        if (self.mean.columns != self.rows.n or self.root.rows != self.rows.n
                or self.informed.columns != self.prior_size or offsets is not None and (
                    self.offsets.columns != self.rows.n
                    or self.offsets.rows not in (1, self.rows.intervals))):
            raise ValueError("the shapes of the prior or the offsets do not fit the model")
        if offsets is not None or wanted == INFORMATION:
            self.offset_series = self.rows.arena.series(self.rows.n, terms.steps)
        if <double>terms.steps * self.rows.p > LONG_NOISES:
            self.noise_arena = Arena()
        self.total, self.step = self.new_step(self.noise_arena), self.new_step(None)
        self.prior_gradient = self.rows.arena.zeros(padded(self.table, self.prior_size))
        self.prior_offset = self.rows.arena.zeros(padded(self.table, self.rows.n))

    cdef Step new_step(self, Arena for_noises) except *:
        cdef Arena arena = self.rows.arena
        if for_noises is None:
            for_noises = arena
        cdef Py_ssize_t n = self.rows.n, p = self.rows.p, steps = self.terms.steps
        cdef double** v = <double**>arena.take(self.size * sizeof(double*))
        memcpy(v, arena.series(n, steps), n * sizeof(double*))
        memcpy(v + n, for_noises.series(p, steps), p * sizeof(double*))
        return Step(v, arena.zeros(padded(self.table, self.prior_size)))

    cdef void load(self) noexcept nogil:
        cdef Py_ssize_t j, ld = padded(self.table, self.prior_size)
        self.terms.load()
        self.rows.prior.set_root(self.root.data)
        for j in range(self.prior_size):
            self.rows.prior.curvature[j * (ld + 1)] = self.informed.data[j]

    cdef Method first_choice(self) noexcept nogil:
        if self.wanted != AUTO:
            return self.wanted
        # Its factorization is a quarter of Riccati's when the noise's share need not be redone,
        # but it gives no covariances, and up to eight states Riccati's unrolled sweeps beat it.
        # Beyond 512, inverting G would keep Ctrl-C waiting.
        if (self.terms.count and self.rows.steady_noise and self.rows.p == self.rows.n
                and not (self.rows.A.step or self.rows.G.step) and 8 < self.rows.n <= 512):
            return TRIDIAGONAL
        return RICCATI

    cdef int use(self, Method method) except -1 nogil:
        """Returns 0, and sets `objection`, if that recursion cannot do the problem."""
        if method != self.method:
            with gil:
                if self.recursions[method] is None:
                    self.recursions[method] = (
                        RiccatiMoments(self.rows, self.offset_series != NULL, True)
                        if method == RICCATI
                        else Kalman(self.rows) if method == KALMAN
                        else Tridiagonal(self.rows) if method == TRIDIAGONAL
                        else Information(self.rows))
                self.recursion, self.method = self.recursions[method], method
        self.recursion.negligible = 0  # Ctrl-C may have cut `solve_unless` short.
        self.recursion.wanted = self.moments
        self.objection = self.recursion.load()
        return self.objection == NULL

    cdef int escalate(self) except -1 nogil:
        """Move to a sturdier recursion. Returns 0 if none may be used."""
        if self.wanted != AUTO or self.method == KALMAN:
            return 0
        return self.use(RICCATI if self.method == TRIDIAGONAL else KALMAN)

    cdef double least_pivot(self, double floor) noexcept nogil:
        """A recursion that the user asked for goes on for as long as it has any digits."""
        return floor if self.wanted == AUTO else rounding(self.size)

    cdef int factor(self, double floor) except -1 nogil:
        return self.recursion.factor(self.least_pivot(floor), False)

    cdef void ask(self, bint partial) noexcept nogil:
        """Request the step for the rows' forces. Unless `partial`, the prior pulls on the point."""
        cdef int j
        self.request = Request(NULL, NULL, NULL, partial)
        if not partial:
            for j in range(self.prior_size):
                self.prior_gradient[j] = self.informed.data[j] * self.total.prior[j]
            self.request.prior_gradient = self.prior_gradient
            if self.method == INFORMATION:  # It alone obeys the dynamics only approximately.
                self.set_offsets(False)

    cdef int solve(self, Step* step, bint partial) except -1 nogil:
        self.ask(partial)
        return self.recursion.solve(&self.request, step)

    cdef int factor_and_solve(self, double floor, Step* step, bint partial) except -1 nogil:
        self.ask(partial)
        return self.recursion.factor_and_solve(self.least_pivot(floor), &self.request, step)

    cdef int solve_unless(self, double negligible) except -1 nogil:
        """Find `step`; or perhaps return 1, if its energy is below that."""
        cdef int skipped
        self.recursion.negligible = negligible
        skipped = self.solve(&self.step, False)
        self.recursion.negligible = 0
        return skipped

    cdef void find_misses(self, Py_ssize_t i, bint at_zero, double* out) noexcept nogil:
        """By how much zero, or else the current point, misses row i of the dynamics."""
        cdef Py_ssize_t j, k, n = self.rows.n, p = self.rows.p, count = self.rows.intervals
        cdef Py_ssize_t step = n if self.offsets.rows != 1 else 0
        cdef const double* entry
        cdef double** v = self.total.v
        for k in range(count):
            out[k] = self.offsets.data[k * step + i] if self.offsets.data else 0
        if at_zero:
            return
        for j in range(n + p):
            entry = self.rows.A.data + i * n + j if j < n else self.rows.G.data + i * p + j - n
            step = self.rows.A.step if j < n else self.rows.G.step
            for k in range(count):
                out[k] += entry[k * step] * v[j][k]
        for k in range(count):
            out[k] -= v[i][k + 1]

    cdef void set_offsets(self, bint at_zero) noexcept nogil:
        cdef Py_ssize_t i
        if at_zero:
            copy(self.mean.data, self.prior_offset, self.rows.n)
            self.request.prior_offset = self.prior_offset
        self.request.offset = self.offset_series
        for i in range(self.rows.n if self.offset_series else 0):
            self.find_misses(i, at_zero, self.offset_series[i])

    cdef bint has_left_dynamics(self) noexcept nogil:
        """Whether the point carries the rounding errors of far larger steps. Overwrites `step`."""
        cdef Py_ssize_t i, j, k, n = self.rows.n, p = self.rows.p
        cdef double noise, size
        cdef double* misses = self.step.v[0]
        for i in range(n):
            self.find_misses(i, False, misses)
            for k in range(self.rows.intervals):
                noise, size = 0, self.terms.extent[i]
                for j in range(p):
                    noise += fabs(self.rows.G.data[k * self.rows.G.step + i * p + j]) * (
                        1 + fabs(self.total.v[n + j][k]))
                for j in range(n):
                    size += (fabs(self.rows.A.data[k * self.rows.A.step + i * n + j])
                             * self.terms.extent[j])
                if noise and fabs(misses[k]) > 1e-6 * noise + 1e-12 * size:
                    return True
        return False

    cdef int restart(self, double floor, double* energy) except -1 nogil:
        """From v = 0, just loaded, factor and step to the minimum of the quadratic models.

        Returns 0 if a pivot fails. `energy` gets the step's v'H v.
        """
        self.request.partial, self.request.prior_gradient = False, NULL
        self.set_offsets(True)
        if not self.recursion.factor_and_solve(self.least_pivot(floor), &self.request, &self.total):
            return 0
        energy[0] = (self.terms.move(self.total.v, self.total.v, True)
                     + self.prior_squares(self.total.prior))
        if not energy[0] >= 0:
            energy[0] = INFINITY
        return 1

    cdef double take(self, Step* step, bint every) noexcept nogil:
        """Move the point and the residuals, as `Terms.move` does. Returns the step's energy."""
        cdef int i
        for i in range(self.size):
            add_scaled(self.table, self.terms.length, self.total.v[i], 1, step.v[i],
                       self.total.v[i])
        add_scaled(self.table, self.prior_size, self.total.prior, 1, step.prior, self.total.prior)
        return self.terms.move(self.total.v, step.v, every) + self.prior_squares(step.prior)

    cdef double prior_squares(self, const double* w0) noexcept nogil:
        cdef double total = 0
        cdef int j
        for j in range(self.prior_size):
            total += self.informed.data[j] * w0[j] * w0[j]
        return total

    cdef double objective(self) noexcept nogil:
        return (self.terms.squares + self.prior_squares(self.total.prior)) / 2 + losses(self.terms)

    cdef int sample(self) except -1 nogil:
        """Leave in `step` a pseudo-random vector with the covariance of the factored system."""
        set_random_forces(self.terms, self.prior_gradient)
        self.request = Request(NULL, self.prior_gradient, NULL, False)
        return self.recursion.solve(&self.request, &self.step)

    cdef int least_squares(self, double floor, double contraction) except -1 nogil:
        """Minimize the quadratic models, from v = 0, and refine the answer.

        Returns 0 if a pivot fails, or a correction's energy is above `contraction` times the last.
        """
        cdef double energy, previous, scale
        cdef int attempt
        cdef Py_ssize_t stage = -1, row = -1
        self.terms.set_quadratic()
        if not self.restart(floor, &energy):
            return 0
        if self.method == KALMAN:  # Later solves see only rounding errors, and cannot judge this.
            stage = (<Filter>self.recursion).contradicted_stage
            row = (<Filter>self.recursion).contradicted_row
        if self.wanted != AUTO or self.method == KALMAN:
            contraction = 1e-2
        for attempt in range(12):
            if not isfinite(energy):
                break
            self.terms.set_quadratic()
            scale = self.terms.squares + self.prior_squares(self.total.prior)
            if self.solve_unless(NEGLIGIBLE * min(energy, max(self.terms.steps, scale))):
                return 1
            previous, energy = energy, self.take(&self.step, True)
            scale = self.terms.squares + self.prior_squares(self.total.prior)
            if self.method == KALMAN:
                (<Filter>self.recursion).contradicted_stage = stage
                (<Filter>self.recursion).contradicted_row = row
                if isfinite(energy) and (attempt or energy <= ACCURATE * self.terms.steps):
                    return 1
            elif not (energy <= contraction * previous or energy <= ROUNDING * scale):
                break
            elif energy <= ACCURATE * max(self.terms.steps, scale):
                return 1
        self.recursion.culprit = NULL
        return 0
