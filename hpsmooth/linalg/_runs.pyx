"""The unrolled Riccati substitutions, which take a vector of stages at a time where they can.

The smallest models with constant dynamics always can. So can a long run of stages that share a
slot: each is the same linear map, whose matrix is found by sweeping one stage for each unit vector.
"""

from libc.string cimport memset

from hpsmooth._kernels.blocks cimport clear, gather, scatter
from hpsmooth._kernels.types cimport HPS_SERIES_PAD, HPS_SMALL, hps_run, hps_scans, hps_small_entry

cdef enum:
    LONG = 64  # Stages that pay for finding the matrix.


cdef struct Probe:
    # One stage's series, each with two steps: n + p of the gradient, then n + p of the step.
    double values[8 * HPS_SMALL]
    double* series[4 * HPS_SMALL]


cdef hps_sweep begin_run(hps_run* run, Probe* probe, hps_sweep sweep, Py_ssize_t first,
                         Py_ssize_t end) noexcept nogil:
    """Lay a run over the whole vectors within [first, end). Returns a sweep of one such stage."""
    cdef int i
    memset(run, 0, sizeof(hps_run))
    run.first, run.end = first + (-first & HPS_SERIES_PAD - 1), end - end % HPS_SERIES_PAD
    for i in range(4 * HPS_SMALL):
        probe.series[i] = &probe.values[2 * i]
    sweep.first, sweep.intervals, sweep.slots = 0, 1, sweep.slots + first
    return sweep


cdef Py_ssize_t run_end(const ptrdiff_t* slots, Py_ssize_t k, Py_ssize_t end,
                        int direction) noexcept nogil:
    """The first stage from k on, toward `end`, with another slot."""
    cdef ptrdiff_t slot = slots[k]
    while (end - k) * direction > LONG and slots[k + direction * LONG] == slot:
        k += direction * LONG
    while k != end and slots[k] == slot:
        k += direction
    return k


cdef const hps_scans* scans_for(Table table, const hps_sweep* sweep,
                                double** offset) noexcept nogil:
    if sweep.intervals < HPS_SERIES_PAD:  # With none, the stacks of A and G may be empty.
        return NULL
    if offset or sweep.slots or sweep.a_step or sweep.g_step:
        return NULL
    return table.scans(sweep.n, sweep.p)


cdef hps_run backward_run(const hps_small* small, hps_sweep sweep, Py_ssize_t first,
                          Py_ssize_t end) noexcept nogil:
    cdef Probe probe
    cdef hps_run run
    cdef hps_sweep one = begin_run(&run, &probe, sweep, first, end)
    cdef Py_ssize_t i, j, n = sweep.n, p = sweep.p
    for j in range(n + p):
        clear(probe.values, 8 * HPS_SMALL)
        if j < n:
            run.map[j][j] = 1
        else:
            probe.series[j][0] = 1
        small.backward(&one, probe.series, NULL, probe.series + n + p, run.map[j])
        gather(p, probe.series + 2 * n + p, 0, &run.map[j][n])
    for i in range(p):
        run.weights[i] = 1 / sweep.factors[hps_small_entry(n, p, one.slots[0], i, i)]
    run.p, run.direction = p, -1
    return run


cdef double backward_sweep(Table table, const hps_small* small, hps_sweep sweep, double** gradient,
                           double** offset, double** step, double* slope) noexcept nogil:
    cdef Py_ssize_t end, first = sweep.first
    cdef Py_ssize_t k = sweep.intervals - 1 if sweep.slots and not offset else -1
    cdef double energy = 0
    cdef hps_run run
    cdef const hps_scans* scans = scans_for(table, &sweep, offset)
    if scans:
        sweep.first = sweep.intervals & -HPS_SERIES_PAD
        energy = small.backward(&sweep, gradient, NULL, step, slope)
        sweep.first, sweep.intervals = first, sweep.first
        return energy + scans.backward(&sweep, gradient, step, slope)
    while k >= first + LONG:
        end = run_end(sweep.slots, k, first - 1, -1)
        if k - end >= LONG:
            run = backward_run(small, sweep, end + 1, k + 1)
            run.added, run.given, run.out = gradient, gradient + sweep.n, step + sweep.n
            run.state, sweep.first = slope, run.end
            energy += small.backward(&sweep, gradient, NULL, step, slope)
            energy += table.recur(sweep.n, &run)
            sweep.intervals = run.first
        k = end
    sweep.first = first
    return energy + small.backward(&sweep, gradient, offset, step, slope)


cdef hps_run forward_run(const hps_small* small, hps_sweep sweep, Py_ssize_t first,
                         Py_ssize_t end) noexcept nogil:
    cdef Probe probe
    cdef hps_run run
    cdef hps_sweep one = begin_run(&run, &probe, sweep, first, end)
    cdef int j, n = sweep.n, p = sweep.p
    for j in range(n + p):
        clear(probe.values, 8 * HPS_SMALL)
        probe.series[j][0] = 1
        small.forward(&one, NULL, probe.series)
        gather(n, probe.series, 1, run.map[j])
        gather(p, probe.series + n, 0, &run.map[j][n])
    run.p, run.direction = p, 1
    return run


cdef void forward_sweep(Table table, const hps_small* small, hps_sweep sweep,
                        const Request* request, double** step) noexcept nogil:
    cdef double** offset = request.offset
    cdef Py_ssize_t end, N = sweep.intervals, k = 0 if sweep.slots and not offset else N
    cdef double[HPS_SMALL] state
    cdef hps_run run
    cdef const hps_scans* scans = scans_for(table, &sweep, offset)
    # A scan's noises fit its states only to the rounding of the largest state. That is harmless in
    # a correction, but a step from zero may carry a large level.
    if scans and not request.prior_offset:
        sweep.intervals &= -HPS_SERIES_PAD
        scans.forward(&sweep, step)
        sweep.first = sweep.intervals
    while k <= N - LONG:
        end = run_end(sweep.slots, k, N, 1)
        if end - k >= LONG:
            run = forward_run(small, sweep, k, end)
            run.given = run.out = step + sweep.n
            run.states, run.state, sweep.intervals = step, state, run.first
            small.forward(&sweep, NULL, step)
            gather(sweep.n, step, run.first, state)
            table.recur(sweep.n, &run)
            scatter(sweep.n, state, step, run.end)
            sweep.first = run.end
        k = end
    sweep.intervals = N
    small.forward(&sweep, offset, step)
