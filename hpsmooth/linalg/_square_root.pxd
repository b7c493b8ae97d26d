from hpsmooth._kernels.blocks cimport LogProduct
from hpsmooth.linalg._roots cimport Turn
from hpsmooth.linalg._rows cimport Rows
from hpsmooth.linalg._stages cimport Recursion


cdef enum Kind:
    ABSENT   # The row has no weight, or the compression had no column left.
    IDLE     # Nothing uncertain bears on the row.
    TURN     # `turn`, and then the column `turn.first` is multiplied by `scale`.
    RESOLVE  # The diffuse column `turn.first`, after a swap, is solved for.


cdef struct Change:
    # One change of the coordinates e. A vector u follows it in memory, and then the column `gain`.
    Kind kind
    Turn turn
    double scale
    double per_force  # innovation = c'mean + per_force force
    double response   # e[turn.first] moves by -response innovation
    double precision  # of the innovation


cdef struct Slot:
    # One stage. S on entry follows it in memory, then a Change for each row and each state.
    int entering, columns, leaving  # Columns of S on entry, with the noise, and at the end.
    bint diffuse_noise              # The noise's columns come first, and its rows are changes.
    bint proper                     # No column of S on entry is diffuse.
    int redundant
    double log_determinant


cdef class SquareRoot(Recursion):
    cdef Rows rows
    cdef int size, capacity, columns, diffuse, most_diffuse
    cdef Py_ssize_t ld, change_size, slot_size
    cdef char* memory
    cdef Py_ssize_t* slots
    cdef double* S
    cdef double* next
    cdef double* F
    cdef double* c
    cdef double* h
    cdef double* work
    cdef double* reach
    cdef bint exact
    cdef double cancelled  # A sum of diffuse parts this small beside its terms is zero.

    cdef Slot* slot(self, Py_ssize_t k) noexcept nogil
    cdef Change* change(self, Slot* slot, int j) noexcept nogil
    cdef void begin(self) noexcept nogil
    cdef void enter(self, Py_ssize_t k, Slot* slot, LogProduct* determinant) noexcept nogil
    cdef void read_row(self, Py_ssize_t k, int j) noexcept nogil
    cdef double observe(self, Change* change, double weight) noexcept nogil
    cdef double resolve(self, Change* change, double weight) noexcept nogil
    cdef int advance(self, Py_ssize_t k, Slot* slot) except -1 nogil
    cdef bint repeats(self, Slot* slot) noexcept nogil


cdef inline double* root_of(Slot* slot) noexcept nogil:
    return <double*>(slot + 1)


cdef inline double* vector_of(Change* change) noexcept nogil:
    return <double*>(change + 1)
