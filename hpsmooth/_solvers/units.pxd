from hpsmooth._solvers.terms cimport Term, Terms


cdef void set_random_forces(Terms terms, double* prior) noexcept nogil
cdef double size_of(Terms terms, const Term* term) noexcept nogil
cdef void find_spreads(Terms terms, double** sample, bint pinned) noexcept nogil
cdef void shrink_scales(Terms terms) noexcept nogil
cdef void find_roundings(Terms terms, double** v) noexcept nogil
