"""Loops over series and over time, on plain matrices. `_passes` checks their shapes.

Every array is C-contiguous, and its first two axes are series and steps. Either may have length 1,
which means the same for all. Covariances do not depend on the measurements, only on which of them
were seen, so series that agree in that form a group and share one run of them.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport isnan

import numpy as np

from hpsmooth._kernels.blocks cimport copy, copy_columns, transpose
from hpsmooth._kernels.memory cimport View, view
from hpsmooth._kernels.types cimport multiply, multiply_t
from hpsmooth.linalg._conditioning cimport Conditioner, Root, complaint
from hpsmooth.linalg._roots cimport dot

cdef double PATIENCE = 2e7  # Multiplications between two looks for Ctrl-C.

cdef struct Grid:
    double* data
    Py_ssize_t series, step


cdef Grid grid(array) except *:
    if array is None:
        return Grid(NULL, 0, 0)
    cdef Py_ssize_t count = array.shape[0], steps = array.shape[1]
    cdef Py_ssize_t size = array.size // max(count * steps, 1)
    if not array.flags.c_contiguous:
        raise TypeError("expected a C-contiguous array")
    return Grid(view(array.reshape(-1)).data, steps * size if count > 1 else 0,
                size if steps > 1 else 0)


cdef inline double* at(Grid array, Py_ssize_t series, Py_ssize_t step) noexcept nogil:
    return array.data + series * array.series + step * array.step


cdef inline int spend(double* spent, double work) except -1 nogil:
    spent[0] += work + 100
    if spent[0] > PATIENCE:
        spent[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0


cdef int take(Root root, Grid array, Py_ssize_t series, Py_ssize_t step, str name,
              Py_ssize_t first) except -1 nogil:
    """`first` is the caller's number for step 0."""
    cdef int fault = root.take(at(array, series, step))
    if fault:
        with gil:
            raise complaint(name, fault, (f" in series {series}" if array.series else "")
                            + (f" at step {step + first}" if array.step else ""))
    return 0


cdef inline void condition(Conditioner step, const double* S, const double* H, Root noise,
                           const double* seen) noexcept nogil:
    transpose(step.m, step.n, H, step.n, step.H, step.ld_m)
    step.run(S, noise.block, seen)


def filter_covariances(model, seen, bint smoothing, double inflation, tuple names):
    """`model` is (P0, F, Q, H, R). The covariance grows by `inflation` squared before each step.

    Returns the predicted and filtered covariances, the gains, the whiteners and the logarithms of
    their inverses' determinants; and for `smoothing` what `smoother_gains` does, but no prediction.
    """
    cdef Py_ssize_t g, k, i, groups = seen.shape[0], steps = seen.shape[1]
    cdef int m = seen.shape[2], n = model[0].shape[2]
    arrays = [np.empty((groups, steps, *shape)) for shape in ((n, n), (n, n), (n, m), (m, m), ())]
    arrays += [np.zeros((groups, steps, n, n)) if smoothing else None for _ in range(2)]
    cdef Grid P0 = grid(model[0]), F = grid(model[1]), Q = grid(model[2]), H = grid(model[3])
    cdef Grid R = grid(model[4]), mask = grid(seen), predicted = grid(arrays[0])
    cdef Grid filtered = grid(arrays[1]), K = grid(arrays[2]), W = grid(arrays[3])
    cdef Grid logs = grid(arrays[4]), C = grid(arrays[5]), rest = grid(arrays[6])
    cdef Root prior = Root(n, n + m), process = Root(n, n + m), sensor = Root(m, n + m)
    cdef Conditioner update = Conditioner(n, m, n + m), move = Conditioner(n, n, n + m, smoothing)
    cdef str prior_name = names[0], process_name = names[1], sensor_name = names[2]
    cdef const double* S
    cdef double spent = 0
    with nogil:
        for g in range(groups):
            take(prior, P0, g, 0, prior_name, 0)
            S = prior.block
            for k in range(steps):
                update.put_square(n, S, at(predicted, g, k))
                take(sensor, R, g, k, sensor_name, 0)
                condition(update, S, at(H, g, k), sensor, at(mask, g, k))
                update.put_square(n, update.posterior, at(filtered, g, k))
                transpose(m, n, update.gain, update.ld_n, at(K, g, k), m)
                copy_columns(m, m, update.whitener, update.ld_m, at(W, g, k), m)
                at(logs, g, k)[0] = update.log_pivots
                spend(&spent, (2.0 * n + m) ** 3)
                if k == steps - 1:
                    break
                for i in range(update.ld_n * n if inflation != 1 else 0):
                    update.posterior[i] *= inflation
                take(process, Q, g, k, process_name, 0)
                condition(move, update.posterior, at(F, g, k), process, NULL)
                S = move.marginal
                if smoothing:
                    transpose(n, n, move.gain, move.ld_n, at(C, g, k), n)
                    move.put_square(n, move.posterior, at(rest, g, k))
            if smoothing and steps:
                copy(at(filtered, g, steps - 1), at(rest, g, steps - 1), n * n)
    return arrays


def filter_means(start, transitions, offsets, sensors, measurements, const Py_ssize_t[::1] group,
                 gains, whiteners):
    """The predicted and filtered means, and the squared length of each whitened innovation."""
    cdef Py_ssize_t s, k, i, count = measurements.shape[0], steps = measurements.shape[1]
    cdef Py_ssize_t m = measurements.shape[2], n = start.shape[2]
    arrays = np.empty((count, steps, n)), np.empty((count, steps, n)), np.empty((count, steps))
    scratch = np.empty(m)
    cdef Grid x0 = grid(start), F = grid(transitions), b = grid(offsets), H = grid(sensors)
    cdef Grid z = grid(measurements), K = grid(gains), W = grid(whiteners)
    cdef Grid predicted = grid(arrays[0]), filtered = grid(arrays[1]), squares = grid(arrays[2])
    cdef double* y = view(scratch).data
    cdef double* x
    cdef double total, spent = 0
    with nogil:
        for s in range(count):
            for k in range(steps):
                x = at(predicted, s, k)
                for i in range(n):
                    x[i] = at(x0, s, 0)[i] if k == 0 else at(b, s, k - 1)[i] + dot(
                        n, at(F, s, k - 1) + i * n, at(filtered, s, k - 1))
                for i in range(m):
                    y[i] = at(z, s, k)[i]
                    y[i] = 0 if isnan(y[i]) else y[i] - dot(n, at(H, s, k) + i * n, x)
                for i in range(n):
                    at(filtered, s, k)[i] = x[i] + dot(m, at(K, group[s], k) + i * m, y)
                total = 0
                for i in range(m):
                    total += dot(m, at(W, group[s], k) + i * m, y) ** 2
                at(squares, s, k)[0] = total
                spend(&spent, (n + m) * (n + m))
    return arrays


def smoother_gains(covariances, transitions, noises, tuple names, Py_ssize_t first):
    """From the filtered covariances: the gains C, cov(x[k] | x[k+1]), and the predictions for k+1.

    At the last step C is zero, and the other two are the filtered covariance.
    """
    cdef Py_ssize_t g, k, groups = covariances.shape[0], steps = covariances.shape[1]
    cdef int n = covariances.shape[2]
    arrays = np.zeros(covariances.shape), covariances.copy(), covariances.copy()
    cdef Grid P = grid(covariances), F = grid(transitions), Q = grid(noises)
    cdef Grid C = grid(arrays[0]), rest = grid(arrays[1]), predicted = grid(arrays[2])
    cdef Root state = Root(n, 2 * n), process = Root(n, 2 * n)
    cdef Conditioner move = Conditioner(n, n, 2 * n)
    cdef str state_name = names[0], process_name = names[1]
    cdef double spent = 0
    with nogil:
        for g in range(groups):
            for k in range(steps - 1):
                take(state, P, g, k, state_name, 0)
                take(process, Q, g, k, process_name, first)
                condition(move, state.block, at(F, g, k), process, NULL)
                transpose(n, n, move.gain, move.ld_n, at(C, g, k), n)
                move.put_square(n, move.posterior, at(rest, g, k))
                move.put_square(n, move.marginal, at(predicted, g, k))
                spend(&spent, 8.0 * n * n * n)
    return arrays


def smooth_covariances(gains, covariances):
    """P[k] += C[k] P[k+1] C[k]', backward, which turns cov(x[k] | x[k+1]) into the smoothed P."""
    cdef Py_ssize_t g, k, i, j, groups = covariances.shape[0], steps = covariances.shape[1]
    cdef int n = covariances.shape[2]
    cdef Grid C = grid(gains), P = grid(covariances)
    cdef Conditioner blocks = Conditioner(n, n, n, False)
    cdef Py_ssize_t ld = blocks.ld_n
    cdef double* out
    cdef double spent = 0
    with nogil:
        for g in range(groups):
            for k in range(steps - 2, -1, -1):
                transpose(n, n, at(C, g, k), n, blocks.gain, ld)
                copy_columns(n, n, at(P, g, k + 1), n, blocks.marginal, ld)
                multiply(blocks.table, n, n, n, 1, blocks.gain, blocks.marginal, NULL, blocks.H,
                         False)
                multiply_t(blocks.table, n, n, n, 1, blocks.H, blocks.gain, NULL, blocks.product,
                           True)
                out = at(P, g, k)
                for j in range(n):
                    for i in range(j, n):
                        out[i * n + j] += blocks.product[i + j * ld]
                        out[j * n + i] = out[i * n + j]
                spend(&spent, 2.0 * n * n * n)


def smooth_means(means, predictions, const Py_ssize_t[::1] group, gains):
    """x[k] += C[k] (x[k+1] - predictions[k+1]), backward."""
    cdef Py_ssize_t s, k, i, count = means.shape[0], steps = means.shape[1], n = means.shape[2]
    cdef Grid x = grid(means), predicted = grid(predictions), C = grid(gains)
    scratch = np.empty(n)
    cdef double* change = view(scratch).data
    cdef double spent = 0
    with nogil:
        for s in range(count):
            for k in range(steps - 2, -1, -1):
                for i in range(n):
                    change[i] = at(x, s, k + 1)[i] - at(predicted, s, k + 1)[i]
                for i in range(n):
                    at(x, s, k)[i] += dot(n, at(C, group[s], k) + i * n, change)
                spend(&spent, n * n)


def propagate(transitions, states):
    """states[k + 1] += transitions[k] @ states[k] for one series. One transition may serve all."""
    cdef View A = view(transitions), x = view(states)
    cdef Py_ssize_t i, k, n = x.columns
    cdef double spent = 0
    if A.rows != n or A.columns != n or A.count != 1 and A.count != x.rows - 1:
        raise ValueError("the transitions do not fit the states")
    with nogil:
        for k in range(x.rows - 1):
            for i in range(n):
                x.data[(k + 1) * n + i] += dot(n, A.data + k * A.step + i * n, x.data + k * n)
            spend(&spent, n * n)
