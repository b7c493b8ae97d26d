"""The size of each term's uncertainty and of its rounding error, which make tolerances unitless."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t, uint64_t

from hpsmooth._kernels.types cimport HPS_EQUALITY, HPS_RUN
from hpsmooth.linalg._rows cimport Row


cdef inline double draw(uint64_t* state) noexcept nogil:
    """Uniform with unit variance, from Knuth's MMIX generator."""
    state[0] = state[0] * 6364136223846793005ULL + 1442695040888963407ULL
    return <int64_t>state[0] * (1.7320508075688772 / 9223372036854775808.0)


cdef void set_random_forces(Terms terms, double* prior) noexcept nogil:
    """Forces whose step has the covariance of the posterior."""
    cdef uint64_t state = 1
    cdef Py_ssize_t j, k
    cdef Row* row
    cdef double weight
    cdef double* force
    for j in range(terms.rows.count):
        row = &terms.rows.rows[j]
        force = row.series.force = terms.groups[j].force
        for k in range(terms.steps):
            weight = row.series.weight[k]
            if weight == 0 or weight == INFINITY:
                force[k] = 0
            else:
                force[k] = draw(&state) * (1 if weight == 1 else sqrt(weight))
    for j in range(terms.rows.prior.size):
        prior[j] = 0 if terms.rows.prior.is_diffuse(j) else draw(&state)


cdef double size_of(Terms terms, const Term* term) noexcept nogil:
    """Of the numbers in q."""
    return (term.rounding / (16 * DBL_EPSILON)
            + terms.table.sizes(term.series.q, terms.length).sum / max(term.present, 1))


cdef void find_spreads(Terms terms, double** sample, bint pinned) noexcept nogil:
    """Each term's unit, from one draw of the posterior. Follows `find_roundings`.

    A row that the draw does not move takes the unit of the states in it. So do the equalities
    if they were `pinned` in the draw.
    """
    cdef Py_ssize_t i, j, k, first, n = terms.rows.n, p = terms.rows.p
    cdef Term* term
    cdef const double* values
    cdef double total, size, reach
    for i in range(n + p):
        terms.extent[i] = fabs(sample[i][(terms.steps - 1) // 2])
        for k in range(terms.steps if pinned else 0):
            terms.extent[i] += fabs(sample[i][k]) / terms.steps
        for j in range(p if pinned and i < n and terms.rows.intervals else 0):
            terms.extent[i] += fabs(terms.rows.G.data[i * p + j])
    for j in range(terms.count):
        term, total, first = &terms.terms[j], 0, 0
        while first < terms.length:
            values = terms.image(term.row, sample, first, min(HPS_RUN, terms.length - first))
            for k in range(first, min(first + HPS_RUN, terms.steps)):
                total += term.series.live[k] * fabs(values[k - first])
            first += HPS_RUN
        size = size_of(terms, term)
        term.spread = 1.25 * total / max(term.present, 1)
        reach = 0
        for i in range(n + p):
            reach += terms.rows.rows[term.row].largest[i] * terms.extent[i]
        if term.spread <= 1e-12 * reach or pinned and term.series.kind == HPS_EQUALITY:
            term.spread = reach
        if not term.spread > term.rounding:
            term.spread = size or 1
        term.scale = min(term.spread, size) or term.spread
    for j in range(terms.cone_count):  # The members of a cone have one unit.
        total = size = 0
        for i in range(terms.cones[j].count):
            term = terms.cones[j].members[i]
            total, size = max(total, term.spread), max(size, term.scale)
        for i in range(terms.cones[j].count):
            terms.cones[j].members[i].spread, terms.cones[j].members[i].scale = total, size


cdef void shrink_scales(Terms terms) noexcept nogil:
    """Follow states that have come far down from where their scale was measured."""
    cdef int j
    cdef Term* term
    for j in range(terms.count):
        term = &terms.terms[j]
        if not term.nominal:
            term.scale = min(term.scale, size_of(terms, term)) or term.scale


cdef void find_roundings(Terms terms, double** v) noexcept nogil:
    cdef Py_ssize_t i, j, size = terms.rows.n + terms.rows.p
    cdef double extent
    cdef const double* largest
    for i in range(size):
        terms.extent[i] = (terms.table.sizes(v[i], terms.length).largest
                           if i < terms.rows.n or terms.rows.moving_noise else 0)
        if terms.origin and i < terms.rows.n:
            terms.extent[i] += terms.origin[i]
    for j in range(terms.count):
        largest, extent = terms.rows.rows[terms.terms[j].row].largest, 0
        for i in range(size):
            extent += largest[i] * terms.extent[i]
        terms.terms[j].rounding = 16 * DBL_EPSILON * extent
