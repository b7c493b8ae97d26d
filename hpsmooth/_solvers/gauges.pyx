"""How far an interior point is from the solution, judged from its residuals themselves."""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from hpsmooth._kernels.types cimport HPS_CONE, HPS_EQUALITY, hps_term
from hpsmooth._solvers.terms cimport NORM, RUN, allowance, best_multiplier, cone_norm, cone_size


cdef void read_constraint(Term* term, Py_ssize_t steps, double tol,
                          Reading* reading) noexcept nogil:
    cdef hps_term T = term.series
    cdef double q, u, gap = 0, strain = 0, rounding = term.rounding
    # The states may have come far down from where their scale was measured.
    cdef double size = max(rounding / (16 * DBL_EPSILON), 1e-8 * term.scale)
    cdef double allowed = min(allowance(term, tol), tol * size + rounding)
    cdef Py_ssize_t k
    for k in range(steps):
        q, u = fabs(T.q[k]) if T.kind == HPS_EQUALITY else T.q[k], fabs(T.s[k])
        gap += u * max(fabs(q) - rounding, 0)
        strain += T.s[k] * T.q[k] - u * allowed
        if q > 0:
            note_excess(reading, term, k, q, u, allowed)
    reading.gap += gap
    reading.strain += strain


cdef double loss_gap(Term* term, Py_ssize_t steps) noexcept nogil:
    """By how much the term's value at its best multipliers exceeds that at its present ones."""
    cdef hps_term T = term.series
    cdef double u, best, distance, gap = 0
    cdef Py_ssize_t k
    for k in range(steps):
        if term.live[k]:
            u, best = T.lo + T.s[k], best_multiplier(&T, T.q[k])
            distance = -T.s[k] if best == T.lo else T.t[k] if best == T.hi else best - u
            gap += distance * (T.q[k] - T.m * (best + u) / 2)
    return gap


cdef double losses(Terms terms) noexcept nogil:
    """The cost of the terms that are neither Gaussian nor hard."""
    cdef Py_ssize_t j, k
    cdef double u, total = 0
    cdef hps_term T
    for j in range(terms.count):
        T = terms.terms[j].series
        for k in range(0 if terms.terms[j].hard or T.kind == HPS_CONE else terms.steps):
            u = best_multiplier(&T, T.q[k])
            total += u * (T.q[k] - T.m * u / 2) * terms.terms[j].live[k]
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
            read_constraint(&terms.terms[j], terms.steps, tol, &reading)
        else:
            reading.gap += loss_gap(&terms.terms[j], terms.steps)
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
        values = terms.image(term.row, v, first, min(RUN, terms.length - first))
        for k in range(first, min(first + RUN, term.stop)):
            target = term.target[k * term.step]  # An absent one compares as false below.
            error = term.series.sign * (values[k - first] - target) + term.shift - term.series.q[k]
            if fabs(error) > 1e-6 * unit + 1e-12 * (size + fabs(target) + fabs(values[k - first])):
                return True
        first += RUN
    return False
