"""Block tridiagonal systems from explicit matrices, which _factors.py has checked.

The two sides of the two-filter order meet only at the middle block. Long ones are factored on a
thread each.
"""

cimport cython

from functools import partial

import numpy as np

from hpsmooth._kernels.blocks cimport clear, copy, copy_columns, transpose
from hpsmooth._kernels.memory cimport Arena, View, view
from hpsmooth._kernels.types cimport add_scaled, multiply_t
from hpsmooth.linalg._stages cimport WORK_BETWEEN_SIGNALS, check_interrupts, not_definite, rounding
from hpsmooth.linalg._tridiagonal cimport Chain

from hpsmooth import _threads

cdef double THREAD = 5e6  # The least work that pays for a thread, in flops.


@cython.final
cdef class TridiagonalSolver:
    """The factor of a block tridiagonal matrix plus, optionally, B' diag(weights) B."""

    cdef Chain chain
    cdef object arrays
    cdef View blocks, links, rows, scales
    cdef double block_work
    cdef Py_ssize_t failed_turn
    cdef cython.pymutex lock

    def __init__(self, diagonal, lower, Py_ssize_t middle, B=None, weights=None):
        self.arrays = diagonal, lower, B, weights  # After Ctrl-C, a thread may still read them.
        self.blocks, self.links = view(diagonal), view(lower)
        if B is not None:
            self.rows, self.scales = view(B), view(weights)
        self.chain = Chain(self.blocks.rows, self.blocks.count, middle)
        cdef Py_ssize_t last = self.chain.last
        self.block_work = 2.0 * self.chain.n**2 * (self.chain.n + self.rows.rows) + 1000
        self.failed_turn = last + 1
        if min(middle, last - middle) * self.block_work > THREAD and _threads.processors() > 1:
            sides = partial(self._eliminate, 0, middle), partial(self._eliminate, middle, last)
            _threads.run(sides, 2, None)
            self._eliminate(last, last + 1)
        else:
            self._eliminate(0, last + 1)
        self.arrays = None
        if self.failed_turn <= last:
            raise not_definite("the block tridiagonal matrix of diagonal and lower",
                               self.chain.block_at(self.failed_turn))

    def _eliminate(self, Py_ssize_t first, Py_ssize_t end):
        """These turns, or those before the first that fails."""
        cdef Py_ssize_t turn = first, stop, n = self.chain.n, count = self.rows.rows
        cdef Arena arena = Arena()
        cdef double* work = arena.zeros(2 * self.chain.ld * (n + count))
        cdef bint definite = True
        while first < min(end, self.failed_turn):
            stop = min(end, first + 1 + <Py_ssize_t>(WORK_BETWEEN_SIGNALS / self.block_work))
            with nogil:
                for turn in range(first, stop):
                    definite = self.eliminate(self.chain.block_at(turn), work)
                    if not definite:
                        break
            if not definite:
                self.failed_turn = min(self.failed_turn, turn)
            check_interrupts()
            first = stop

    cdef bint eliminate(self, Py_ssize_t k, double* block) noexcept nogil:
        cdef Py_ssize_t j, n = self.chain.n, ld = self.chain.ld, count = self.rows.rows
        cdef double* coupling = block + ld * n
        cdef double* Bt = coupling + ld * n
        cdef double* weighted = Bt + ld * count
        copy_columns(n, n, self.blocks.data + k * n * n, n, block, ld)
        if k < self.chain.middle:
            transpose(n, n, self.links.data + k * n * n, n, coupling, ld)
        elif k > self.chain.middle:
            copy_columns(n, n, self.links.data + (k - 1) * n * n, n, coupling, ld)
        if count:
            copy_columns(n, count, self.rows.data + k * count * n, n, Bt, ld)
            for j in range(count):
                add_scaled(self.chain.table, ld, NULL, self.scales.data[k * count + j], Bt + j * ld,
                           weighted + j * ld)
            multiply_t(self.chain.table, n, n, count, 1, weighted, Bt, block, block, True)
        return self.chain.eliminate(k, block, coupling, rounding(n))

    def solve(self, rhs):
        """Overwrites the (T, n) right-hand side with the solution, and returns it."""
        cdef View out = view(rhs)
        cdef Py_ssize_t k, n = self.chain.n
        with self.lock, nogil:
            clear(self.chain.vectors, out.rows * self.chain.ld)
            for k in range(out.rows):
                copy(out.data + k * n, self.chain.vector(k), n)
            self.chain.substitute()
            for k in range(out.rows):
                copy(self.chain.vector(k), out.data + k * n, n)
        return rhs

    def log_determinant(self):
        return self.chain.log_determinant()


def constrained_step(double mu, s, y, u, b, d, B, diagonal, lower):
    """Eliminating ds and du leaves a system for the new y:

    (C + B' diag(u/s) B) (y + dy) = -d - B'(u + (mu + u b)/s).
    """
    solver = TridiagonalSolver(diagonal, lower, len(y) - 1, B, u / s)
    moved = solver.solve(-d - np.einsum("kl,kln->kn", u + (mu + u * b) / s, B))
    value = b + np.einsum("kln,kn->kl", B, moved)
    return -s - value, moved - y, (mu + u * value) / s
