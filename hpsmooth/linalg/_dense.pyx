"""The recursions on explicit matrices, which _factors.py has checked."""

cimport cython

import numpy as np

from hpsmooth._kernels.blocks cimport clear, copy, copy_columns, transpose
from hpsmooth._kernels.memory cimport Arena, View, view
from hpsmooth._kernels.types cimport (HPS_CHUNK, HPS_SMALL, Table, hps_hessian, multiply_t,
                                      padded)
from hpsmooth.linalg._information cimport Information
from hpsmooth.linalg._stages cimport (Packed, Recursion, Request, Stages, Step, make_packed,
                                      not_definite, repack, rounding)

from hpsmooth.linalg._riccati import Riccati


cdef once(stack):
    """A stack that only repeats one matrix is held as that matrix, and stays in the cache."""
    return stack[:1] if (stack[1:2] == stack[:1]).all() and (stack == stack[:1]).all() else stack


@cython.final
cdef class DenseStages(Stages):
    cdef Packed Q, R, S
    cdef object weights
    cdef double* ww
    cdef double* chunk
    cdef double** series  # Of the gradient, the offsets and the step.

    def __init__(self, A, G, Q, R, P0, S):
        self.set_dynamics(once(A), once(G), len(A), len(P0))
        cdef int i, n = self.n, size = self.n + self.p
        cdef Py_ssize_t ld = padded(self.table, n)
        self.weights, self.has_cross, self.dense_noise = (Q, R, S), S is not None, R.ndim == 3
        self.Q = self.pack(Q)
        if self.dense_noise:
            self.R = self.pack(R)
        else:
            self.R.data = view(R).data
            self.ww = self.arena.zeros(padded(self.table, self.p) * self.p)
        if self.has_cross:
            self.S = self.pack(S)
        if self.p <= n <= HPS_SMALL:
            self.chunk = self.arena.zeros(size * (size + 1) // 2 * HPS_CHUNK)
        self.series = <double**>self.arena.take((2 * size + n) * sizeof(double*))
        copy_columns(n, n, view(P0).data, n, self.prior.curvature, ld)
        for i in range(n):
            self.prior.root[i * (ld + 1)] = self.prior.root_t[i * (ld + 1)] = 1

    cdef Packed pack(self, stack) except *:
        cdef Packed packed = make_packed(self.arena, self.table, view(once(stack)), True)
        repack(self.table, &packed)
        return packed

    cdef hps_hessian hessian(self, Py_ssize_t k) noexcept nogil:
        cdef hps_hessian H = hps_hessian(self.Q.data + k * self.Q.step, NULL, self.ww)
        cdef int j
        if k == self.intervals:
            return H
        if self.has_cross:
            H.xw = self.S.data + k * self.S.step
        if self.dense_noise:
            H.ww = self.R.data + k * self.R.step
        else:
            for j in range(self.p):
                self.ww[j * (padded(self.table, self.p) + 1)] = self.R.data[k * self.p + j]
        return H

    cdef const double* hessians(self, Py_ssize_t first, int count) noexcept nogil:
        cdef Py_ssize_t i, j, k, n = self.n
        cdef Py_ssize_t x_ld = padded(self.table, n), w_ld = padded(self.table, self.p)
        cdef hps_hessian H
        cdef double* out
        for k in range(count):
            H, out = self.hessian(first + k), self.chunk + k
            for i in range(n + self.p):
                for j in range(i + 1):
                    if i < n:
                        out[0] = H.xx[i + j * x_ld]
                    elif j >= n:
                        out[0] = H.ww[i - n + (j - n) * w_ld]
                    elif H.xw:
                        out[0] = H.xw[j + (i - n) * x_ld]
                    out += HPS_CHUNK
        return self.chunk

    cdef double** gradient(self, bint partial, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        return self.series


@cython.final
cdef class StageSolver:
    """The information or the Riccati recursion, without a terminal equality."""

    cdef DenseStages stages
    cdef Recursion recursion
    cdef double* vectors
    cdef cython.pymutex lock  # Solves share the recursion's workspace.

    def __init__(self, bint information, A, G, Q, R, P0, S):
        cdef DenseStages stages = DenseStages(A, G, Q, R, P0, S)
        self.stages = stages
        self.recursion = Information(stages) if information else Riccati(stages, True, False)
        self.recursion.load()
        self.vectors = stages.arena.zeros(2 * self.recursion.x_ld)

    def factor(self):
        cdef int definite
        with self.lock, nogil:
            definite = self.recursion.factor(rounding(self.stages.n), True)
        if not definite:
            raise not_definite(self.recursion.culprit.decode(), self.recursion.failed_stage)

    def solve(self, vectors, x0):
        """From the rows (q, r, f) of a (2n + p, N + 1) array to the rows (x, w) of another."""
        cdef int i, n = self.stages.n, size = n + self.stages.p
        answer = np.zeros((size, self.stages.intervals + 1))
        cdef View given = view(vectors), out = view(answer), start = view(x0)
        cdef double** series = self.stages.series
        cdef Request request = Request(series + size, NULL, self.vectors, False)
        cdef Step step = Step(series + size + n, self.vectors + self.recursion.x_ld)
        with self.lock, nogil:
            for i in range(size + n):
                series[i] = given.data + i * given.columns
            for i in range(size):
                step.v[i] = out.data + i * out.columns
            clear(self.vectors, 2 * self.recursion.x_ld)
            copy(start.data, self.vectors, n)
            self.recursion.solve(&request, &step)
        return answer

    def final_root(self):
        """The Cholesky factor of the information on the last state."""
        cdef int n = self.stages.n
        root = np.empty((n, n))
        with self.lock:
            transpose(n, n, (<Information?>self.recursion).slot(self.stages.intervals).Le,
                      self.recursion.x_ld, view(root).data, n)
        return np.tril(root)

    def final_spread(self, D):
        """DL DL', where DL = D L^-T for the factor L of `final_root`."""
        cdef View rows = view(D)
        cdef Table table = self.stages.table
        cdef int n = self.stages.n, count = rows.rows
        cdef Py_ssize_t ld = padded(table, count)
        cdef Arena arena = Arena()
        cdef double* DL = arena.zeros(ld * (n + count))
        spread = np.empty((count, count))
        transpose(count, n, rows.data, n, DL, ld)
        with self.lock:
            table.trsm(count, n, (<Information?>self.recursion).slot(self.stages.intervals).Le, DL,
                       DL)
        multiply_t(table, count, count, n, 1, DL, DL, NULL, DL + ld * n, False)
        copy_columns(count, count, DL + ld * n, ld, view(spread).data, count)
        return spread
