"""How far an interior point is from the solution, judged from its residuals themselves."""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from hpsmooth._kernels.types cimport HPS_CONE, HPS_EQUALITY, HPS_RUN, hps_breach, hps_term
from hpsmooth._solvers.terms cimport NORM, allowance, cone_norm, cone_size


cdef void read_constraint(Terms terms, Term* term, double tol, Reading* reading) noexcept nogil:
    cdef hps_term T = term.series
    cdef double q, rounding = term.rounding
    # The states may have come far down from where their scale was measured.
    cdef double size = max(rounding / (16 * DBL_EPSILON), 1e-8 * term.scale)
    cdef double allowed = min(allowance(term, tol), tol * size + rounding)
    cdef hps_breach breach = terms.table.terms.breach(&T, rounding, allowed, terms.length)
    cdef Py_ssize_t k
    reading.gap += breach.gap
    reading.strain += breach.strain
    if 0 < breach.excess <= allowed:
        note_excess(reading, term, 0, breach.excess, 0, allowed)
    for k in range(terms.steps if breach.excess > allowed else 0):
        q = fabs(T.q[k]) if T.kind == HPS_EQUALITY else T.q[k]
        if q > allowed:
            note_excess(reading, term, k, q, fabs(T.s[k]), allowed)


cdef double losses(Terms terms) noexcept nogil:
    """The cost of the terms that are neither Gaussian nor hard."""
    cdef Py_ssize_t j, k
    cdef double total = 0
    for j in range(terms.count):
        if not terms.terms[j].hard and terms.terms[j].series.kind != HPS_CONE:
            total += terms.table.terms.cost(&terms.terms[j].series, terms.length)
    for j in range(terms.cone_count):
        for k in range(terms.steps if terms.cones[j].kind == NORM else 0):
            total += cone_size(&terms.cones[j], k) * cone_norm(&terms.cones[j], k)
    return total


cdef Reading read_terms(Terms terms, double tol) noexcept nogil:
    cdef Reading reading = Reading(0, 0, 0, 0, 0, 0, 0, NULL, 0)
    cdef int j
    for j in range(terms.count):
        if terms.terms[j].series.kind == HPS_CONE:
            continue
        if terms.terms[j].hard:
            read_constraint(terms, &terms.terms[j], tol, &reading)
        else:
            reading.gap += terms.table.terms.loss_gap(&terms.terms[j].series, terms.length)
    return reading


cdef bint has_drifted(Terms terms, double** v) noexcept nogil:
    """Whether the residuals, which only ever take steps, have lost touch with the point.

    That happens when the iterates go far away before they come back to the solution.
    """
    cdef int j
    cdef Term* gaussian
    for j in range(terms.rows.count):
        gaussian = terms.groups[j].gaussian
        if gaussian and term_has_drifted(terms, gaussian, v, 1):
            return True
    for j in range(terms.count):
        if term_has_drifted(terms, &terms.terms[j], v,
                            1 if terms.terms[j].nominal else terms.terms[j].scale):
            return True
    return False


cdef bint term_has_drifted(Terms terms, Term* term, double** v, double unit) noexcept nogil:
    cdef Py_ssize_t i, k, first = 0
    cdef const double* values
    cdef double target, error, size = 0
    for i in range(terms.rows.n):
        size += terms.rows.rows[term.row].largest[i] * terms.extent[i]
    while first < term.stop:
        values = terms.image(term.row, v, first, min(HPS_RUN, terms.length - first))
        for k in range(first, min(first + HPS_RUN, term.stop)):
            target = term.target[k * term.step]  # An absent one compares as false below.
            error = term.series.sign * (values[k - first] - target) + term.shift - term.series.q[k]
            if fabs(error) > 1e-6 * unit + 1e-12 * (size + fabs(target) + fabs(values[k - first])):
                return True
        first += HPS_RUN
    return False
