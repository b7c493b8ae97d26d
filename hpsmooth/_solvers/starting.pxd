from hpsmooth._solvers.terms cimport Term, Terms


cdef void set_nominal_models(Terms terms, bint equalities) noexcept nogil
cdef double discount_outliers(Terms terms, double before) noexcept nogil
cdef double starting_product(Terms terms) noexcept nogil
cdef bint has_curvature(Terms terms) noexcept nogil
cdef void start_term(Terms terms, Term* term, double product, double* unbalanced) noexcept nogil
