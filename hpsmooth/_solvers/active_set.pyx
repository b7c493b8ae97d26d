"""Newton's method on the terms' quadratic models: the warm start, and the local Gaussian model.

Where the last solve's multiplier was strictly inside its interval, the term is held at  q = m u  by
a weight; elsewhere the multiplier stays at its limit. After each solve the terms that break their
conditions change sides. Near the answer that takes one or two factorizations. It may also cycle,
so it is given few attempts, and the interior-point method does the rest.
"""

from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.string cimport memmove

from hpsmooth._kernels.types cimport HPS_CONE, HPS_EQUALITY, hps_term
from hpsmooth._solvers.terms cimport NORM, Cone, Term, allowance, cone_norm, cone_size, is_live
from hpsmooth._solvers.units cimport find_roundings

cdef double SOFTNESS = 1e-10  # The inverse weight of a term that is held, in posterior variances.
cdef double PIVOT_FLOOR = 1e-13


cdef inline double held_weight(const Term* term) noexcept nogil:
    return 1 / (term.series.m or SOFTNESS * term.scale ** 2)


cdef bint is_optimal(Terms terms) noexcept nogil:
    """Whether the minimum of the nominal models already meets every term's conditions."""
    cdef Py_ssize_t j, k
    cdef Term term
    cdef Cone* cone
    cdef double q, u
    for j in range(terms.count):
        term = terms.terms[j]
        for k in range(0 if term.series.kind == HPS_CONE else terms.steps):
            u = term.series.a[k] * term.series.q[k]
            q = term.series.q[k] - term.series.m * u
            if term.series.live[k] and not (term.series.lo <= u <= term.series.hi
                                            and (q <= term.rounding or u == term.series.hi)
                                            and (q >= -term.rounding or u == term.series.lo)):
                return False
    for j in range(terms.cone_count):
        cone = &terms.cones[j]
        for k in range(terms.steps):
            if is_live(cone, k) and cone_norm(cone, k) > cone_size(cone, k) * (cone.kind != NORM):
                return False
    return True


cdef void update_multipliers(Terms terms) noexcept nogil:
    """Make each multiplier the force of its model."""
    cdef Py_ssize_t j, k
    cdef hps_term T
    for j in range(terms.count):
        T = terms.terms[j].series
        for k in range(terms.steps):
            T.s[k] += T.a[k] * (T.q[k] - T.m * T.s[k])


cdef void restore_models(Terms terms) noexcept nogil:
    """From the marks of the last solve. A step that is new has NaN for its multiplier."""
    cdef Py_ssize_t j, k
    cdef Term* term
    cdef hps_term T
    cdef double weight
    for j in range(terms.count):
        term = &terms.terms[j]
        T, weight = term.series, held_weight(term)
        for k in range(terms.steps):
            if not term.series.live[k]:
                T.s[k] = T.a[k] = 0
            elif T.s[k] != T.s[k]:
                T.s[k], T.a[k] = 0, weight if T.lo < 0 < T.hi else 0
            elif T.a[k] or T.kind == HPS_EQUALITY:
                T.a[k] = weight
            else:
                T.s[k] = T.lo if T.s[k] - T.lo < T.hi - T.s[k] else T.hi
        for k in range(terms.steps, terms.length):
            T.s[k] = T.a[k] = 0


cdef Py_ssize_t change_sides(Terms terms, double tol, bint* held) noexcept nogil:
    """Returns how many changed sides. `held` is whether the others meet their conditions."""
    cdef Py_ssize_t j, k, changes = 0
    cdef Term* term
    cdef hps_term T
    cdef double allowed, q, weight
    held[0] = True
    for j in range(terms.count):
        term = &terms.terms[j]
        T, allowed, weight = term.series, allowance(term, tol), held_weight(term)
        for k in range(terms.steps):
            q = T.q[k] - T.m * T.s[k]
            if T.a[k]:
                if T.lo <= T.s[k] <= T.hi:
                    held[0] &= fabs(q) <= allowed
                else:
                    T.s[k], T.a[k] = T.lo if T.s[k] < T.lo else T.hi, 0
                    changes += 1
            elif term.series.live[k] and (q > allowed if T.s[k] == T.lo else q < -allowed):
                T.a[k] = weight
                changes += 1
    return changes


cdef int resume(Newton newton, double tol, int attempts, int* iterations) except -1 nogil:
    """Solve the problem just loaded from the last one's multipliers. Returns 0 on giving up."""
    cdef double energy = INFINITY, previous
    cdef bint held, changed = True, first = True
    cdef int repeats = 0
    restore_models(newton.terms)
    while True:
        newton.terms.set_quadratic()
        previous = energy
        if changed:
            if not attempts:
                return 0
            attempts, repeats = attempts - 1, 0
            iterations[0] += 1
            while not (newton.restart(PIVOT_FLOOR, &energy) if first
                       else newton.factor(PIVOT_FLOOR)):
                if not newton.escalate():
                    return 0
        if first:
            find_roundings(newton.terms, newton.total.v)
        else:
            newton.solve(&newton.step, False)
            energy = newton.take(&newton.step, True)
        update_multipliers(newton.terms)
        changed, first = change_sides(newton.terms, tol, &held), False
        if not isfinite(energy) or repeats == 4 or repeats and energy > previous / 10:
            return 0
        if repeats and held and not changed and energy <= tol * min(newton.objective(), 1):
            return 1
        repeats += 1


cdef void slide(Terms terms) noexcept nogil:
    """Move the multipliers one step back in time, as a window that moves on needs."""
    cdef Py_ssize_t j, last
    cdef hps_term T
    for j in range(terms.count):
        T, last = terms.terms[j].series, terms.terms[j].stop - 1
        if last >= 0:
            memmove(T.s, T.s + 1, last * sizeof(double))
            memmove(T.a, T.a + 1, last * sizeof(double))
            T.s[last] = NAN


cdef void set_local_models(Terms terms, bint inequalities, bint exact) noexcept nogil:
    """Give the rows the weights of the Gaussian approximation at the solution.

    An active constraint is held, with an infinite weight if `exact`. A loss has its nominal weight,
    cut to slope / residual in its tails. The terms' own models stay as they are.
    """
    cdef Py_ssize_t j, k
    cdef Term* term
    cdef hps_term T
    cdef double* weight
    cdef double held, slope
    for j in range(terms.rows.count):
        if terms.rows.rows[j].moving:
            terms.begin_row(j, 0, terms.length, False)
    for j in range(terms.count):
        term = &terms.terms[j]
        T, weight = term.series, terms.rows.rows[term.row].series.weight
        held = INFINITY if exact else held_weight(term)
        for k in range(terms.steps):
            if not term.series.live[k] or T.kind == HPS_CONE:
                continue
            if term.nominal:
                slope = T.hi if T.q[k] > 0 else -T.lo or T.hi
                weight[k] += min(term.nominal, slope / fabs(T.q[k]))
            elif inequalities and T.a[k] or T.kind == HPS_EQUALITY:
                weight[k] += held
    for j in range(terms.cone_count):
        set_local_cone(terms, &terms.cones[j], inequalities, exact)


cdef void set_local_cone(Terms terms, Cone* cone, bint inequalities, bint exact) noexcept nogil:
    """A norm's weight is cut like a loss's. An active ball holds the plane that touches it."""
    cdef Py_ssize_t i, k
    cdef Term* term = cone.members[0]
    cdef double pull
    cdef double* weight
    for k in range(terms.steps):
        if cone.kind == NORM:
            for i in range(cone.count):
                term = cone.members[i]
                weight = terms.rows.rows[term.row].series.weight
                weight[k] += term.series.live[k] * term.nominal / max(cone_norm(cone, k), 1)
        elif inequalities and term.series.a[k]:
            pull = 0
            for i in range(cone.count):
                pull = max(pull, fabs(cone.members[i].series.s[k]))
            for i in range(cone.count):
                cone.normal[i] = cone.members[i].series.s[k] / pull
            terms.set_shape(cone, k, cone.normal, INFINITY if exact else held_weight(term))
    terms.load_shape(cone)
