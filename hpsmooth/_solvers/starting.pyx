"""Where the interior-point method starts. Every choice here is free of units."""

from libc.math cimport INFINITY, exp, fabs, sqrt

from hpsmooth._kernels.blocks cimport LogProduct, clear, log_multiply, log_value
from hpsmooth._kernels.types cimport HPS_CONE, HPS_EQUALITY, HPS_TWO_SIDED, hps_start, hps_term
from hpsmooth._solvers.terms cimport NORM, Cone, cone_norm, cone_size, is_live

cdef double GROSS = 1e3         # In standard deviations.
cdef double LEAST_WEIGHT = 1e-8  # Of a loss in its tails, relative to its weight at the start.
cdef double VIOLATION_SHARE = 0.2


cdef void set_nominal_models(Terms terms, bint equalities) noexcept nogil:
    """Make each loss a square. Constraints are left out, but equalities may be made exact."""
    cdef Py_ssize_t j, k
    cdef Term term
    for j in range(terms.count):
        term = terms.terms[j]
        if equalities and term.series.kind == HPS_EQUALITY:
            term.nominal = INFINITY
        clear(term.series.s, terms.length)
        clear(term.series.a, terms.length)
        for k in range(terms.steps if term.nominal else 0):
            term.series.a[k] = term.nominal if term.series.live[k] else 0


cdef double discount_outliers(Terms terms, double before) noexcept nogil:
    """Cut the weights of gross residuals, which would drag the start far away.

    Returns their typical size, or 0 to keep the weights: when nothing is gross, or when the last
    cut, made at the size `before`, gained little.
    """
    cdef Py_ssize_t j, k, count = 0
    cdef Term term
    cdef LogProduct product = LogProduct(0, 1)
    cdef double largest = 0
    for j in range(terms.count):
        term = terms.terms[j]
        if term.nominal:
            largest = max(largest, terms.table.sizes(term.series.q, terms.length).largest)
    if largest < GROSS:
        return 0
    for j in range(terms.count):
        term = terms.terms[j]
        count += term.present if term.nominal else 0
        for k in range(terms.steps if term.nominal else 0):
            log_multiply(&product, max(fabs(term.series.q[k]), 1))
    cdef double typical = exp(log_value(product) / count)
    if not typical < 0.8 * before:
        return 0
    for j in range(terms.count):
        term = terms.terms[j]
        for k in range(terms.steps if term.nominal else 0):
            term.series.a[k] = (term.series.live[k] * term.nominal
                                * max(typical / max(fabs(term.series.q[k]), typical), 1e-100) ** 2)
            if fabs(term.series.q[k]) > GROSS * typical:
                term.series.a[k] = term.series.live[k] * term.nominal / fabs(term.series.q[k])
    return typical


cdef double starting_product(Terms terms) noexcept nogil:
    """The complementarity product that every pair starts near: the cost of a typical misfit."""
    cdef Py_ssize_t j, k
    cdef Term term
    cdef Cone* cone
    cdef double total, excess, product = 0, fallback = 0
    for j in range(terms.count):
        term, total = terms.terms[j], 0
        if term.nominal:
            for k in range(terms.steps):
                total += term.series.a[k] * fabs(term.series.q[k]) * (
                    min(fabs(term.series.q[k]), 1) if term.series.m else 1)
            product = max(product, total / max(term.present, 1))
        elif term.series.kind != HPS_CONE:
            excess = terms.table.terms.breach(&term.series, 0, 0, terms.length).excess
            product = max(product, VIOLATION_SHARE * min((excess / term.spread) ** 2,
                                                         excess * term.series.hi))
        fallback = max(fallback, (term.scale / term.spread) ** 2)
    for j in range(terms.cone_count):
        cone = &terms.cones[j]
        for k in range(terms.steps if cone.kind != NORM else 0):
            excess = cone_norm(cone, k) - cone_size(cone, k) if is_live(cone, k) else 0
            product = max(product, VIOLATION_SHARE * (max(excess, 0) / cone.members[0].spread) ** 2)
    return product or fallback


cdef bint has_curvature(Terms terms) noexcept nogil:
    """Whether some term has a quadratic part. In a linear program, leaps go astray."""
    cdef int j
    for j in range(terms.rows.count):
        if terms.groups[j].gaussian:
            return True
    for j in range(terms.count):
        if terms.terms[j].series.m:
            return True
    return False


cdef void start_term(Terms terms, Term* term, double product, double* unbalanced) noexcept nogil:
    """Turn a quadratic model into interior variables, and add the change of its force to its
    row's `unbalanced`."""
    cdef hps_term* T = &term.series
    cdef double room = sqrt(product) * term.spread, width = T.hi - T.lo
    cdef bint central = T.kind == HPS_TWO_SIDED and (term.nominal != 0
                                                     or width * room < 4 * product)
    cdef hps_start start = hps_start(central, room, product, unbalanced)
    cdef Py_ssize_t k
    if not term.hard:
        T.least_weight = LEAST_WEIGHT * min(width * width / product,
                                            term.nominal or term.spread**-2)
    if term == terms.groups[term.row].first:
        clear(unbalanced, terms.steps)
    if T.kind == HPS_EQUALITY:
        for k in range(terms.length):
            T.s[k], T.a[k] = 0, T.live[k]
    elif T.kind != HPS_CONE:
        terms.table.terms.start(T, &start, terms.length)
