"""The costs and constraints on the rows, each a term of the one form in kernels.h.

Outside the interior-point iterations, a term that is not Gaussian is held as a quadratic model of
itself: `s` is its multiplier u and `a` its weight, which is zero where u sits at a limit. Its force
is then  u + weight (q - m u).  Residuals q are updated by steps and never recomputed, so large
offsets in the states cost them no digits.
"""

cimport cython
from libc.math cimport INFINITY, isfinite
from libc.string cimport memset

from hpsmooth._kernels.blocks cimport clear, copy
from hpsmooth._kernels.memory cimport View, view
from hpsmooth._kernels.types cimport (HPS_CONE, HPS_EQUALITY, HPS_GAUSSIAN, HPS_ONE_SIDED,
                                      HPS_RUN, HPS_TWO_SIDED, hps_summand)
from hpsmooth.linalg._rows cimport Row

cdef enum:
    ONLY = 8, CONE = 10  # Fields of _problem/stages.py's Term.


cdef Term read_term(tuple spec, int block, int column, Py_ssize_t steps,
                    View coefficients) except *:
    cdef Term term
    memset(&term, 0, sizeof(Term))
    term.block, term.column = block, column
    cdef hps_term* series = &term.series
    target, stop, series.sign, term.shift, series.lo, series.hi, series.m, term.nominal, _, \
        weights, cone = spec
    cdef View values = view(target)
    if values.columns != coefficients.rows or weights is not None and weights.shape != target.shape:
        raise ValueError("the shape of a term does not fit its rows")
    term.target, term.step = values.data + column, values.columns if values.rows != 1 else 0
    term.stop = min(stop, steps, values.rows if values.rows != 1 else steps,
                    coefficients.count if coefficients.count != 1 else steps)
    if weights is not None:
        term.weights = view(weights).data + column
    if cone:
        series.kind = HPS_CONE
    elif series.lo == -INFINITY:
        series.kind = HPS_GAUSSIAN if series.m > 0 else HPS_EQUALITY
    else:
        series.kind = HPS_ONE_SIDED if series.hi == INFINITY else HPS_TWO_SIDED
    term.hard = series.hi == INFINITY and series.m == 0
    return term


@cython.final
cdef class Terms:
    """Built from the blocks of _problem/stages.py, whose arrays `load` reads in place."""

    def __init__(self, A, G, Py_ssize_t steps, int prior_size, blocks):
        cdef list cones = []
        cdef int index, place, column, capacity = 0, room = 0
        cdef View coefficients
        cdef Term term
        for index, block in enumerate(blocks):
            array, specs, _, _ = fields(block)
            column = view(array).rows
            capacity, room = capacity + column, room + column * len(specs)
            for place, spec in enumerate(specs):
                if fields(spec)[CONE]:
                    cones.append((fields(spec)[CONE], index, place))
                    capacity += column
        self.rows = Rows(A, G, steps, prior_size, capacity)
        self.table, self.steps, self.length = self.rows.table, steps, self.rows.length
        self.blocks = blocks
        self.terms = <Term*>self.rows.arena.take(<double>room * sizeof(Term))
        self.groups = <Group*>self.rows.arena.cleared(<double>capacity * sizeof(Group))
        cdef Term* spare = self.terms + room  # Gaussian terms fill the array from its end.
        cdef Group* group
        for index, block in enumerate(blocks):
            array, specs, varying, _ = fields(block)
            coefficients = view(array)
            for column in range(coefficients.rows):
                group = &self.groups[self.rows.count]
                group.first = self.terms + self.count
                for place, spec in enumerate(specs):
                    only = fields(spec)[ONLY]
                    if only is not None and column not in only:
                        continue
                    term = read_term(fields(spec), index, column, steps, coefficients)
                    term.row, term.place = self.rows.count, place
                    if term.series.kind == HPS_GAUSSIAN:
                        spare -= 1
                        spare[0], group.gaussian = term, spare
                    else:
                        self.terms[self.count] = term
                        self.count += 1
                group.end = self.terms + self.count
                if group.gaussian or group.end != group.first or index == 0:
                    self.rows.add(coefficients, column, varying, group.end != group.first)
                    self.allocate(group, &self.rows.rows[self.rows.count - 1])
        self.cones = <Cone*>self.rows.arena.take(len(cones) * sizeof(Cone))
        for kind, index, place in cones:
            self.add_cone(kind, index, place)
        self.rows.finish()
        self.ones = self.rows.arena.series(1, steps)[0]
        self.scratch = self.rows.arena.zeros(HPS_RUN)
        self.extent = self.rows.arena.zeros(self.rows.n + self.rows.p)
        for index in range(steps):
            self.ones[index] = 1

    cdef int allocate(self, Group* group, Row* row) except -1:
        cdef double** series = self.rows.arena.series(2 + (group.gaussian != NULL), self.steps)
        cdef Term* term = group.first
        group.force = row.series.force = series[0]
        row.series.weight = series[1]
        if group.gaussian:
            group.gaussian.own_residuals = series[2]
            group.gaussian.own_weights = (self.rows.arena.series(1, self.steps)[0] if row.moving
                                          else series[1])
        elif not row.moving:
            clear(series[0], self.steps)
            clear(series[1], self.steps)
        while term != group.end:
            series = self.rows.arena.series(5 if term.series.kind == HPS_TWO_SIDED else 3,
                                            self.steps)
            term.series.q, term.series.s, term.series.a = series[0], series[1], series[2]
            if term.series.kind == HPS_TWO_SIDED:
                term.series.t, term.series.b = series[3], series[4]
            term.series.live = <char*>self.rows.arena.cleared(self.length)
            self.has_equality |= term.series.kind == HPS_EQUALITY
            self.has_loss |= term.nominal > 0
            term += 1
        return 0

    cdef int add_cone(self, int kind, int block, int place) except -1:
        cdef Cone* cone = &self.cones[self.cone_count]
        cdef int j, width = view(self.blocks[block][0]).columns
        cone.kind, cone.count, cone.first_shape = kind, 0, self.rows.count
        cone.members = <Term**>self.rows.arena.take(self.count * sizeof(Term*))
        for j in range(self.count):
            if self.terms[j].block == block and self.terms[j].place == place:
                cone.members[cone.count] = &self.terms[j]
                cone.count += 1
        cone.normal = self.rows.arena.zeros(cone.count)
        cdef Py_ssize_t shapes = cone.count if kind == NORM else 1
        cone.shapes = View(self.rows.arena.zeros(<double>self.steps * shapes * width), self.steps,
                           shapes, width, shapes * width)
        for j in range(shapes):
            self.rows.add(cone.shapes, j, True, True)
            self.allocate(&self.groups[self.rows.count - 1], &self.rows.rows[self.rows.count - 1])
        self.cone_count += 1
        return 0

    cdef void set_shape(self, Cone* cone, Py_ssize_t k, const double* normal,
                        double weight) noexcept nogil:
        """Give that weight to a combination of the residuals; for a norm, to all across it."""
        cdef Py_ssize_t i, j, entry, width = cone.shapes.columns
        cdef double* shape
        cdef double share
        cdef Row* row
        for j in range(cone.shapes.rows):
            shape = cone.shapes.data + k * cone.shapes.step + j * width
            clear(shape, width)
            for i in range(cone.count):
                row = &self.rows.rows[cone.members[i].row]
                share = (i == j) - normal[j] * normal[i] if cone.kind == NORM else normal[i]
                for entry in range(width if cone.members[i].series.live[k] else 0):
                    shape[entry] += share * row.source[k * row.step + entry]
            self.rows.rows[cone.first_shape + j].series.weight[k] = max(weight, 0)

    cdef void load_shape(self, Cone* cone) noexcept nogil:
        """Follows `set_shape`."""
        cdef int j
        for j in range(cone.shapes.rows):
            self.rows.load_coefficients(cone.first_shape + j)
        self.rows.load()

    cdef void load(self) noexcept nogil:
        """Read the coefficients and the targets, for v = 0."""
        cdef Py_ssize_t j, k
        cdef Term* term
        cdef Term now
        cdef double q
        for j in range(self.rows.count):
            if self.rows.rows[j].varying:
                self.rows.load_coefficients(j)
            if self.groups[j].gaussian:
                self.load_gaussian(self.groups[j].gaussian)
        for j in range(self.count):
            term = &self.terms[j]
            now, now.present = term[0], 0
            for k in range(now.stop):
                q = now.shift - now.series.sign * now.target[k * now.step]
                now.series.live[k] = isfinite(q) != 0
                now.series.q[k] = q if now.series.live[k] else 0
                now.present += now.series.live[k]
            clear(now.series.q + now.stop, self.steps - now.stop)
            term.present = now.present
        self.rows.load()

    cdef void load_gaussian(self, Term* term) noexcept nogil:
        cdef Row* row = &self.rows.rows[term.row]
        cdef Py_ssize_t k, step = term.step, stop = term.stop
        cdef double* q = term.own_residuals
        cdef const double* target = term.target
        cdef double weight = 1 / term.series.m, check = 0
        term.is_point = (term.row < self.rows.p and step == 0 and target[0] == 0
                         and stop == self.steps and not term.weights)
        term.series.q = self.rows.zeros_for(self.length) if term.is_point else q
        for k in range(0 if term.is_point else stop):
            q[k] = -target[k * step]
            check = check if isfinite(q[k]) else 1
        cdef bint steady = check == 0 and stop == self.steps and not term.weights
        term.series.s = self.ones if steady and weight == 1 else term.own_weights
        if term.series.s != self.ones:
            for k in range(self.steps):
                if k < stop and isfinite(term.series.q[k]):
                    term.own_weights[k] = weight * (term.weights[k * step] if term.weights else 1)
                else:
                    term.own_weights[k] = q[k] = 0
        if not row.moving:
            row.series.weight, row.steady = term.series.s, steady

    cdef void set_fixed_forces(self) noexcept nogil:
        """The forces of the rows that have only a Gaussian term."""
        cdef int j
        cdef Term* term
        cdef hps_summand product
        for j in range(self.rows.count):
            term = self.groups[j].gaussian
            if self.rows.rows[j].moving or not term:
                continue
            if term.series.s == self.ones:
                self.rows.rows[j].series.force = term.series.q
            else:
                product = hps_summand(1, term.series.q, term.series.s, NULL)
                self.rows.rows[j].series.force = self.groups[j].force
                self.table.combine(&product, 1, 0, self.length, self.groups[j].force)

    cdef void begin_row(self, int j, Py_ssize_t first, Py_ssize_t count,
                        bint forces) noexcept nogil:
        """Set a moving row's weights, and perhaps its forces, to those of its Gaussian term."""
        cdef Term* term = self.groups[j].gaussian
        cdef Row* row = &self.rows.rows[j]
        cdef hps_summand product
        if term:
            copy(term.series.s + first, row.series.weight + first, count)
            product = hps_summand(1, term.series.q, term.series.s, NULL)
        else:
            clear(row.series.weight + first, count)
        if forces:
            self.table.combine(&product, term != NULL, first, count, row.series.force + first)

    cdef void set_quadratic(self) noexcept nogil:
        """Every row's weights and forces, from the terms' quadratic models."""
        cdef int j
        self.set_fixed_forces()
        for j in range(self.rows.count):
            if self.rows.rows[j].moving:
                self.begin_row(j, 0, self.length, True)
        for j in range(self.count):
            self.table.terms.add_model(&self.terms[j].series,
                                       &self.rows.rows[self.terms[j].row].series, self.length)

    cdef const double* image(self, int j, double** v, Py_ssize_t first,
                             Py_ssize_t count) noexcept nogil:
        """c'v over a run of at most HPS_RUN steps."""
        cdef Row* row = &self.rows.rows[j]
        if row.unit >= 0 and row.scales[row.unit] == 1:
            return v[row.unit] + first
        self.rows.project(j, v, first, count, self.scratch)
        return self.scratch

    cdef double move(self, double** point, double** v, bint every) noexcept nogil:
        """Add the step v, which led to `point`, to the Gaussian terms' residuals, or to all.

        Returns the step's weighted sum of squares, and leaves the Gaussian terms' in `squares`.
        """
        cdef double[2] sums = [0, 0]
        cdef double energy = 0
        cdef Py_ssize_t j, count, first = 0
        cdef const double* step
        cdef Group* group
        cdef Term* term
        while first < self.length:
            count = min(HPS_RUN, self.length - first)
            for j in range(self.rows.count):
                group = &self.groups[j]
                if not (group.gaussian or every):
                    continue
                step = self.image(j, v, first, count)
                term = group.gaussian
                if term:
                    if term.is_point:
                        term.series.q = point[self.rows.rows[j].unit]
                    self.table.shift(term.series.q + first, term.is_point, term.series.s + first,
                                     step, count, sums)
                term = group.first
                while every and term != group.end:
                    energy += self.table.terms.move(&term.series, step, first, count)
                    term += 1
            first += count
        self.squares = sums[1]
        return sums[0] + energy
