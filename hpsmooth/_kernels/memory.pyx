"""Aligned workspace, and pointers into NumPy arrays.

An arena hands out memory and takes all of it back when it dies. Its blocks then wait in a small
pool, since faulting fresh pages in can cost more than a solve. The GIL guards the pool. Sizes are
doubles, so that a product of dimensions cannot wrap around.
"""

cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from cpython.object cimport PyObject_TypeCheck, PyTypeObject
from libc.stdlib cimport free, malloc, realloc
from libc.string cimport memmove, memset

import numpy as np

from hpsmooth._kernels.types cimport (HPS_SANITIZE, HPS_SERIES_PAD, hps_physical_memory,
                                      hps_prefer_large_pages)


# These only read an array's fields, which lie alike in NumPy 1 and 2. The buffer protocol would
# add a twentieth to a short call.
cdef extern from "numpy/ndarraytypes.h":
    enum:
        NPY_DOUBLE
    ctypedef struct PyArrayObject
    int PyArray_TYPE(PyArrayObject*)
    int PyArray_NDIM(PyArrayObject*)
    Py_ssize_t PyArray_DIM(PyArrayObject*, int)
    void* PyArray_DATA(PyArrayObject*)
    bint PyArray_ISCARRAY_RO(PyArrayObject*)

cdef enum:
    ALIGNMENT = 64
    SHARED_BLOCK = 1 << 16  # Smaller requests share a block.
    POOL_BLOCKS = 64
    POOL_BYTES = 1 << 26

cdef object ndarray = np.ndarray, new_array = np.empty
cdef Block pool[POOL_BLOCKS]  # Oldest first.
cdef int pooled = 0
cdef size_t pooled_bytes = 0
cdef double memory_limit = hps_physical_memory() or 2.0 ** 46


cdef Block leave_pool(int index) noexcept:
    global pooled, pooled_bytes
    cdef Block block = pool[index]
    pooled -= 1
    pooled_bytes -= block.size
    memmove(&pool[0] + index, &pool[0] + index + 1, (pooled - index) * sizeof(Block))
    return block


cdef void give_back(Block block) noexcept:
    global pooled, pooled_bytes
    if HPS_SANITIZE or block.size > POOL_BYTES // 2:
        free(block.start)
        return
    while pooled == POOL_BLOCKS or pooled_bytes + block.size > POOL_BYTES:
        free(leave_pool(0).start)
    pool[pooled] = block
    pooled += 1
    pooled_bytes += block.size


cdef Block obtain(size_t size) noexcept:
    cdef int i
    for i in range(pooled - 1, -1, -1):
        if size <= pool[i].size <= size + size // 4:
            return leave_pool(i)
    cdef Block block = Block(<char*>malloc(size), size)
    if block.start:
        hps_prefer_large_pages(block.start, size)
    return block


cdef too_large(double size):
    return MemoryError(f"the problem needs at least {size / 1e9:.3g} GB of working memory")


@cython.final
cdef class Arena:
    def __dealloc__(self):
        cdef int i
        for i in range(self.count):
            give_back(self.blocks[i])
        free(self.blocks)

    cdef char* new_block(self, size_t size) except NULL:
        cdef Block* blocks = <Block*>realloc(self.blocks, (self.count + 1) * sizeof(Block))
        if not blocks:
            raise too_large(self.total)
        self.blocks = blocks
        blocks[self.count] = obtain(size)
        if not blocks[self.count].start:
            raise too_large(self.total)
        self.count += 1
        return blocks[self.count - 1].start

    cdef void* take(self, double size) except NULL:
        """That many bytes, uninitialized."""
        self.total += size
        if self.total > memory_limit:
            raise too_large(self.total)
        if HPS_SANITIZE:  # A block each, so that an overrun is seen.
            return self.new_block(<size_t>size + (size == 0))
        cdef size_t rounded = (<size_t>size + ALIGNMENT) & -<size_t>ALIGNMENT
        cdef char* start
        if rounded > SHARED_BLOCK // 2:
            start = self.new_block(rounded + ALIGNMENT)
            return start + -<size_t>start % ALIGNMENT
        if rounded > self.left:
            start = self.new_block(SHARED_BLOCK + ALIGNMENT)
            self.cursor, self.left = start + -<size_t>start % ALIGNMENT, SHARED_BLOCK
        self.cursor += rounded
        self.left -= rounded
        return self.cursor - rounded

    cdef void* cleared(self, double size) except NULL:
        return memset(self.take(size), 0, <size_t>size)

    cdef double* zeros(self, double count) except NULL:
        return <double*>self.cleared(count * sizeof(double))

    cdef double** series(self, Py_ssize_t count, Py_ssize_t steps) except NULL:
        """That many series. Only their last steps and their padding are zero."""
        cdef Py_ssize_t i, stride = series_stride(steps)
        cdef double** each = <double**>self.take(<double>count * sizeof(double*))
        cdef double* data = <double*>self.take(<double>count * stride * sizeof(double))
        for i in range(count):
            each[i] = data + i * stride
            memset(each[i] + steps - 1, 0, (stride - steps + 1) * sizeof(double))
        return each


cdef Py_ssize_t series_stride(Py_ssize_t steps) noexcept nogil:
    """An odd number of cache lines, so that the series of one step do not evict each other."""
    return ((steps + HPS_SERIES_PAD - 1) // HPS_SERIES_PAD | 1) * HPS_SERIES_PAD


cdef View view(object array) except *:
    """The caller keeps the array alive."""
    cdef Py_ssize_t[3] shape = [1, 1, 1]
    cdef PyArrayObject* raw = <PyArrayObject*>array
    if not (PyObject_TypeCheck(array, <PyTypeObject*>ndarray) and PyArray_TYPE(raw) == NPY_DOUBLE
            and PyArray_ISCARRAY_RO(raw) and PyArray_NDIM(raw) <= 3):
        raise TypeError("expected an aligned C-contiguous float64 array of up to three axes")
    cdef int i, axes = PyArray_NDIM(raw)
    for i in range(axes):
        shape[3 - axes + i] = PyArray_DIM(raw, i)
    return View(<double*>PyArray_DATA(raw), shape[0], shape[1], shape[2],
                shape[1] * shape[2] if shape[0] > 1 else 0)


@cython.final
cdef class Lease:
    """An arena's memory as a buffer. It goes back to the pool with the last array on it."""

    cdef Arena arena
    cdef void* data
    cdef Py_ssize_t size

    def __getbuffer__(self, Py_buffer* buffer, int flags):
        PyBuffer_FillInfo(buffer, self, self.data, self.size, False, flags)


cdef object lease(Arena arena, void* data, Py_ssize_t size):
    cdef Lease leased = Lease.__new__(Lease)
    leased.arena, leased.data, leased.size = arena, data, size
    return leased


def empty(*shape):
    """Like `numpy.empty`, but an array of middling size comes from the pool."""
    cdef double size = sizeof(double)
    for length in shape:
        size *= <double>length
    if not 2 * SHARED_BLOCK < size < POOL_BYTES // 2:
        return new_array(shape)
    cdef Arena arena = Arena()
    return ndarray(shape, buffer=lease(arena, arena.take(size), <Py_ssize_t>size))
