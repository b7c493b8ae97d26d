cimport cython


cdef struct View:
    # A C-contiguous float64 array of up to three axes, with missing leading axes of length 1.
    double* data
    Py_ssize_t count, rows, columns
    Py_ssize_t step  # From one of the `count` matrices to the next; 0 if there is only one.


cdef struct Block:
    char* start
    size_t size


cdef View view(object array) except *
cdef Py_ssize_t series_stride(Py_ssize_t steps) noexcept nogil


@cython.final
cdef class Arena:
    cdef Block* blocks
    cdef int count
    cdef char* cursor
    cdef size_t left
    cdef double total
    cdef char* new_block(self, size_t size) except NULL
    cdef void* take(self, double size) except NULL
    cdef void* cleared(self, double size) except NULL
    cdef double* zeros(self, double count) except NULL
    cdef double** series(self, Py_ssize_t count, Py_ssize_t steps) except NULL


cdef object lease(Arena arena, void* data, Py_ssize_t size)
