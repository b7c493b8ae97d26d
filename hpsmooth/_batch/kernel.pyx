"""Hands arrays to the lanes, once it has checked that no index can leave them."""

cimport cython
from libc.stdint cimport int64_t

from hpsmooth._kernels.memory cimport View, view


cdef extern from "lanes.h" nogil:
    enum:
        HPS_LANE_SIZE, HPS_LANE_SENSORS, HPS_OPERANDS

    ctypedef struct hps_operand:
        const double* data
        const int64_t* first
        const int64_t* count
        Py_ssize_t size
        bint shared, varying

    ctypedef struct hps_batch:
        int n, p, m, q
        bint correlated
        hps_operand operands[HPS_OPERANDS]
        const int64_t* starts
        const double* z
        double* states
        double* noises
        double* std
        double* covariances
        double* lagged
        double* objective
        double* log_likelihood
        unsigned char* trusted

    ctypedef int (*hps_lane_solver)(const hps_batch*, const int64_t*, Py_ssize_t) noexcept
    hps_lane_solver hps_find_lanes(const char* name)

MAX_SIZE, MAX_SENSORS = HPS_LANE_SIZE, HPS_LANE_SENSORS


cdef double* numbers(array, Py_ssize_t count) except? NULL:
    if array is None:
        return NULL
    cdef View given = view(array)
    if given.count * given.rows * given.columns != count:
        raise ValueError(f"expected {count} numbers, not shape {array.shape}")
    return given.data


cdef hps_operand to_operand(operand, Py_ssize_t size, Py_ssize_t series, int64_t* span) except *:
    """`span` is room for the first entry and the count of one that is shared."""
    if operand is None:
        return hps_operand(NULL, NULL, NULL, 0, True, False)
    cdef Py_ssize_t b, entries = len(operand.data)
    cdef const double* data = numbers(operand.data, entries * size)
    if operand.first is None and entries:
        span[0], span[1] = 0, entries
        return hps_operand(data, span, span + 1, size, True, entries > 1)
    cdef const int64_t[::1] first = operand.first, count = operand.counts
    cdef bint varying = False
    if not entries or len(first) != len(count) or len(first) not in (1, series):
        raise ValueError("an operand must be shared, or be given for each series")
    for b in range(len(first)):
        if first[b] < 0 or count[b] < 1 or first[b] + count[b] > entries:
            raise ValueError("an operand's entries lie outside its data")
        varying |= count[b] > 1
    return hps_operand(data, &first[0], &count[0], size, len(first) == 1, varying)


@cython.final
cdef class Kernel:
    """One batch with the arrays for its outputs. Threads may solve different series at once."""

    cdef hps_batch batch
    cdef hps_lane_solver solver
    cdef Py_ssize_t series
    cdef int64_t spans[HPS_OPERANDS][2]
    cdef object arrays

    def __init__(self, str build, sizes, operands, starts, z, outputs):
        cdef const int64_t[::1] rows = starts
        cdef unsigned char[::1] trusted = outputs.trusted.view("u1")
        cdef Py_ssize_t b
        n, p, m, q, correlated = sizes
        self.series, self.arrays = len(trusted), (operands, starts, z, outputs)
        if not (0 < min(n, p, m) and max(n, p) <= MAX_SIZE and m <= MAX_SENSORS
                and len(rows) == self.series + 1 and rows[0] == 0):
            raise ValueError("the batch does not suit the lanes")
        for b in range(self.series):
            if rows[b + 1] < rows[b]:
                raise ValueError("the series must lie end to end")
        self.batch.n, self.batch.p, self.batch.m, self.batch.q = n, p, m, q
        self.batch.correlated, self.batch.starts = correlated, &rows[0]
        for i, size in enumerate(
            (n * n, n * p, n, n * q, q, m * n, m * m if correlated else m, m, n, n * n, n)
        ):
            self.batch.operands[i] = to_operand(operands[i], size, self.series, self.spans[i])
        total = rows[self.series]
        self.batch.z = numbers(z, total * m)
        self.batch.states = numbers(outputs.states, total * n)
        self.batch.noises = numbers(outputs.noises, total * p)
        self.batch.std = numbers(outputs.std, total * n)
        self.batch.covariances = numbers(outputs.covariances, total * n * n)
        self.batch.lagged = numbers(outputs.lag_one_covariances, total * n * n)
        self.batch.objective = numbers(outputs.objective, self.series)
        self.batch.log_likelihood = numbers(outputs.log_likelihood, self.series)
        self.batch.trusted = &trusted[0]
        self.solver = hps_find_lanes(build.encode())

    def solve(self, const int64_t[::1] series):
        """Solve the series of these numbers, which go from long to short. Counts the trusted."""
        cdef Py_ssize_t i, settled = 0, count = len(series)
        cdef int64_t b, length, previous = self.batch.starts[self.series]
        cdef int done
        for i in range(count):
            b = series[i]
            length = self.batch.starts[b + 1] - self.batch.starts[b] if 0 <= b < self.series else 0
            if not 0 < length <= previous:
                raise ValueError("the series must exist, and go from long to short")
            previous = length
        with nogil:
            done = not count or self.solver(&self.batch, &series[0], count)
        if not done:
            raise MemoryError("there is no room for the workspace of smooth_many")
        for i in range(count):
            settled += self.batch.trusted[series[i]]
        return settled
