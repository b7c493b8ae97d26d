from hpsmooth._solvers.terms cimport Term, Terms


cdef struct Reading:
    double gap        # The duality gap.
    double excess     # The largest violation of a hard constraint, in its own units,
    double violation  # in allowances,
    double relative   # and in the scale of its row.
    double slip       # The largest give that the proximal term allows a multiplier, in that scale.
    double strain     # The sum of multiplier times violation.
    double blame      # The largest such product, which belongs to `worst` at `worst_step`.
    Term* worst
    Py_ssize_t worst_step


cdef double losses(Terms terms) noexcept nogil
cdef Reading read_terms(Terms terms, double tol) noexcept nogil
cdef bint has_drifted(Terms terms, double** v) noexcept nogil


cdef inline void note_excess(Reading* reading, Term* term, Py_ssize_t k, double excess, double u,
                             double allowed) noexcept nogil:
    reading.excess = max(reading.excess, excess)
    reading.violation = max(reading.violation, excess / allowed)
    if excess > allowed:
        reading.relative = max(reading.relative, excess / term.scale)
        reading.slip = max(reading.slip, u * term.series.proximal / term.scale)
        if u * excess >= reading.blame:
            reading.blame, reading.worst, reading.worst_step = u * excess, term, k
