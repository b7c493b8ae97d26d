"""Solves one program again and again with new numbers, and never takes the GIL in between."""

cimport cython
from libc.math cimport isfinite, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from hpsmooth._kernels.blocks cimport clear, copy
from hpsmooth._kernels.memory cimport Arena, View, view
from hpsmooth._kernels.types cimport hps_flush_subnormals, hps_moments, hps_restore_subnormals
from hpsmooth._solvers.interior_point cimport Progress
from hpsmooth._solvers.newton cimport SOLVED
from hpsmooth._solvers.program cimport Program, put_columns
from hpsmooth._solvers.solver cimport RECORDS

from hpsmooth._problem import stages

MOST_RECORDS = RECORDS


cdef struct Refill:
    const double* values
    double* array
    Py_ssize_t size


cdef View table(array, Py_ssize_t rows, Py_ssize_t columns) except *:
    """Of `rows` rows, each of that many numbers in any shape."""
    if array is None:
        return View(NULL, 0, 0, 0, 0)
    if len(array) != rows or array.size != rows * columns:
        raise ValueError(f"expected {rows} rows of {columns} numbers, not shape {array.shape}")
    return View(view(array).data, 1, rows, columns, 0)


cdef inline View from_row(View whole, Py_ssize_t row) noexcept nogil:
    whole.data = whole.data + row * whole.columns if whole.data else NULL
    return whole


@cython.final
cdef class Repeats:
    """For the series `share` of a batch, whose rows begin at `starts`.

    Each of `refills` is an array of the problem, and its values for each of those series. States
    are clipped to `limits`. `records` gets their histories, as (series, MOST_RECORDS, 4).
    """

    cdef object arrays
    cdef Arena arena
    cdef Py_ssize_t steps, refill_count, block_count
    cdef int n, p, sensors
    cdef const int64_t[::1] share, starts
    cdef int64_t[::1] iterations, methods, recorded
    cdef unsigned char[::1] trusted
    cdef View objective, states, noises, std, covariances, lagged, misfits, lower, upper, records
    cdef View* multipliers
    cdef Refill* refills

    def __init__(self, problem, share, starts, refills, limits, outputs, extras, records):
        self.arrays, self.arena = (refills, limits, outputs, extras, records), Arena()
        self.steps, self.n, self.p = problem.steps, problem.G.shape[1], problem.G.shape[2]
        self.share, self.starts, self.sensors = share, starts, stages.SENSORS
        self.iterations, self.trusted = outputs.iterations, outputs.trusted.view("u1")
        self.methods, self.recorded = extras.methods, extras.recorded
        cdef Py_ssize_t i, n = self.n, count = len(starts) - 1, rows = starts[count]
        if (min(len(self.iterations), len(self.trusted), len(self.methods), len(self.recorded))
                < count or (starts[1:][share] - starts[share] != self.steps).any()):
            raise ValueError("the series do not fit the problem")
        self.objective = table(outputs.objective, count, 1)
        self.states, self.std = table(outputs.states, rows, n), table(extras.std, rows, n)
        self.noises = table(outputs.noises, rows, self.p)
        self.covariances = table(outputs.covariances, rows, n * n)
        self.lagged = table(outputs.lag_one_covariances, rows, n * n)
        m = problem.blocks[self.sensors].coefficients.shape[1]
        self.misfits = table(extras.misfits, rows, m)
        self.lower, self.upper = table(limits[0], self.steps, n), table(limits[1], self.steps, n)
        self.records = table(records, len(share), RECORDS * sizeof(Progress) // sizeof(double))
        self.refill_count, self.block_count = len(refills), len(problem.blocks)
        self.multipliers = <View*>self.arena.take(self.block_count * sizeof(View))
        for i, block in enumerate(problem.blocks):
            array = None if block.source is None else extras.multipliers[block.source]
            self.multipliers[i] = table(array, rows, block.coefficients.shape[1])
        self.refills = <Refill*>self.arena.take(self.refill_count * sizeof(Refill))
        for i, (array, values) in enumerate(refills):
            self.refills[i] = Refill(table(values, len(share), array.size).data, view(array).data,
                                     array.size)

    def solve(self, Program program not None, Py_ssize_t first, double tol, int max_iter):
        """From that place in the share on, while the program is as good as new. Returns the next.

        One that has failed may hold NaN where it expects zeros, and cones keep their last shapes.
        """
        cdef Py_ssize_t place = first
        cdef bint fresh = True
        cdef unsigned mode = hps_flush_subnormals()
        try:
            with nogil:
                while fresh and place < self.share.shape[0]:
                    fresh = self.settle(program, place, tol, max_iter)
                    fresh &= not program.terms.cone_count
                    place += 1
        finally:
            hps_restore_subnormals(mode)
        return place

    cdef int settle(self, Program program, Py_ssize_t place, double tol,
                    int max_iter) except -1 nogil:
        cdef Py_ssize_t series = self.share[place], row = self.starts[series]
        cdef Refill refill
        for refill in self.refills[:self.refill_count]:
            copy(refill.values + place * refill.size, refill.array, refill.size)
        if program.run(tol, max_iter, 0) != SOLVED or not isfinite(program.objective):
            return 0
        self.put_solution(program, row)
        self.objective.data[series], self.iterations[series] = program.objective, program.iterations
        self.methods[series], self.recorded[series] = program.solved_by, program.recorded
        memcpy(from_row(self.records, place).data, program.records,
               program.recorded * sizeof(Progress))
        self.trusted[series] = not self.std.data or self.put_moments(program, row)
        return self.trusted[series]

    cdef void put_solution(self, Program program, Py_ssize_t row) noexcept nogil:
        cdef double* x = from_row(self.states, row).data
        cdef Py_ssize_t i
        cdef View out
        put_columns(program.newton.total.v, self.steps, self.n, x)
        for i in range(self.steps * self.n if self.lower.data else 0):
            x[i] = min(max(x[i], self.lower.data[i]), self.upper.data[i])
        put_columns(program.newton.total.v + self.n, self.steps - 1, self.p,
                    from_row(self.noises, row).data)
        if self.misfits.data:
            out = from_row(self.misfits, row)
            clear(out.data, self.steps * out.columns)
            program.put_residuals(self.sensors, out)
        for i in range(self.block_count):
            if self.multipliers[i].data:
                out = from_row(self.multipliers[i], row)
                clear(out.data, self.steps * out.columns)
                program.add_multipliers(i, out)

    cdef int put_moments(self, Program program, Py_ssize_t row) except -1 nogil:
        cdef double* std = from_row(self.std, row).data
        cdef hps_moments out = hps_moments(std, from_row(self.covariances, row).data,
                                           from_row(self.lagged, row).data, NULL)
        cdef Py_ssize_t i
        if not program.prepare_statistics():
            return 0
        program.put_moments(&out)
        for i in range(self.steps * self.n):
            std[i] = sqrt(std[i])
        return 1
