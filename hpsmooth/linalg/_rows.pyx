"""Stages whose cost is a sum of weighted rows:  H = sum of weight c c',  g = sum of force c.

The first p rows are the components of w. Weights and forces are series that the owner fills in.
Products with the coefficients run along time and skip zeros, so a bound costs one addition.
"""

cimport cython
from libc.math cimport fabs
from libc.string cimport memset

from hpsmooth._kernels.blocks cimport clear, copy
from hpsmooth._kernels.types cimport (HPS_CHUNK, HPS_SERIES_PAD, HPS_SMALL, add_scaled, hps_hessian,
                                      multiply_t, padded)


cdef inline const double* varying_part(Row* row, int i) noexcept nogil:
    if row.varying:
        return row.coefficients[i]
    return NULL


cdef inline int pull(Row* row, int i, bint partial, hps_summand* out) noexcept nogil:
    """The row's share of component i of the gradient. Returns 0 if it has none."""
    if partial and not row.moving or row.scales[i] == 0:
        return 0
    out[0] = hps_summand(row.scales[i], row.series.force, varying_part(row, i), NULL)
    return 1


@cython.final
cdef class Rows(Stages):
    """Call `add` for each row and `finish` once; then `load` whenever the arrays have changed."""

    def __init__(self, A, G, Py_ssize_t steps, int prior_size, int capacity):
        self.set_dynamics(A, G, steps - 1, prior_size)
        self.steps = steps
        self.length = (steps + HPS_SERIES_PAD - 1) // HPS_SERIES_PAD * HPS_SERIES_PAD
        self.rows = <Row*>self.arena.cleared(<double>capacity * sizeof(Row))
        self.dense = <int*>self.arena.take(<double>capacity * sizeof(int))
        self.units = <Unit*>self.arena.take(<double>capacity * sizeof(Unit))
        self.first_unit = <Row**>self.arena.cleared((self.n + self.p) * sizeof(Row*))
        self.may_repeat = not (self.A.step or self.G.step)

    cdef int add(self, View block, int index, bint varying, bint moving) except -1:
        """Add row `index` of a stack of coefficients, and return its number."""
        cdef int i, nonzeros = 0, size = self.n + self.p
        cdef Row* row = &self.rows[self.count]
        if block.columns != self.n and block.columns != size or block.count > self.steps:
            raise ValueError("the shape of a block of rows does not fit the model")
        row.source = block.data + index * block.columns
        row.step, row.width = block.step, block.columns
        row.count = block.count if block.count != 1 else self.steps
        row.varying, row.moving, row.unit = varying or block.count != 1, moving, -1
        row.scales = self.arena.zeros(2 * size)
        row.largest = row.scales + size
        if row.varying:
            row.coefficients = self.arena.series(row.width, self.steps)
            row.on_noise = row.width > self.n
        else:
            for i in range(row.width):
                row.scales[i], row.largest[i] = row.source[i], fabs(row.source[i])
                if row.source[i] != 0:
                    nonzeros += 1
                    row.unit = i if nonzeros == 1 else -1
                    row.on_noise = i >= self.n
        if row.unit < 0:
            self.dense[self.dense_count] = self.count
            self.dense_count += 1
            self.dense_varying |= row.varying
            self.dense_on_noise |= row.on_noise
        else:
            row.next_unit, self.first_unit[row.unit] = self.first_unit[row.unit], row
        self.moving |= moving
        self.moving_noise |= moving and row.on_noise
        self.may_repeat &= not (moving or row.varying)
        self.count += 1
        return self.count - 1

    cdef int finish(self) except -1:
        cdef Py_ssize_t n = self.n, p = self.p, dense = self.dense_count
        cdef Py_ssize_t x_ld = padded(self.table, n), w_ld = padded(self.table, p)
        cdef Py_ssize_t entries = (n + p) * (n + p + 1) // 2
        self.has_cross = self.dense_noise = self.dense_on_noise
        self.storage = self.arena.series(n + p + 1, self.steps)
        self.zeros = self.storage[n + p]
        self.gradients = <double**>self.arena.take((n + p) * sizeof(double*))
        self.summands = <hps_summand*>self.arena.take(max(self.count, n + p) * sizeof(hps_summand))
        self.dense_weights = self.arena.zeros(dense)
        self.Cx, self.Cw = self.arena.zeros(x_ld * dense), self.arena.zeros(w_ld * dense)
        self.weighted = self.arena.zeros(max(x_ld, w_ld) * dense)
        self.xx, self.ww = self.arena.zeros(x_ld * n), self.arena.zeros(w_ld * p)
        self.xw = self.arena.zeros(x_ld * p) if self.has_cross else NULL
        self.diagonal = self.arena.zeros(n + p)
        if self.may_repeat:
            self.repeat_flags = <char*>self.arena.take(self.steps)
        if p <= n <= HPS_SMALL:
            self.chunk = <double*>self.arena.take(entries * HPS_CHUNK * sizeof(double))
            self.entries = <Entry*>self.arena.take(entries * sizeof(Entry))
            self.entry_summands = <hps_summand*>self.arena.take(
                (<double>entries * dense + self.count) * sizeof(hps_summand))
        return 0

    cdef void load_coefficients(self, int j) noexcept nogil:
        """Read a varying row."""
        cdef Row* row = &self.rows[j]
        cdef Py_ssize_t i, k
        cdef double largest
        cdef double* series
        for i in range(row.width):
            series, largest = row.coefficients[i], 0
            for k in range(row.count):
                series[k] = row.source[k * row.step + i]
                largest = max(largest, fabs(series[k]))
            clear(series + row.count, self.steps - row.count)
            row.largest[i], row.scales[i] = largest, largest > 0

    cdef void load(self) noexcept nogil:
        """Follows `load_coefficients`, and the setting of each row's weights and `steady`."""
        cdef int j
        cdef Row* row
        self.cached, self.unit_count = False, 0
        self.steady_noise = self.steady_dense = True
        for j in range(self.count):
            row = &self.rows[j]
            if row.steady and not row.varying:
                continue
            self.steady_noise &= not row.on_noise
            self.steady_dense &= row.unit >= 0
            if row.unit >= 0:
                self.units[self.unit_count] = Unit(row.series.weight, row.scales[row.unit],
                                                   self.diagonal + row.unit,
                                                   self.diagonal_entry(row.unit))
                self.unit_count += 1
        self.white = True
        for j in range(self.p):
            row = &self.rows[j]
            self.white &= (row.steady and row.unit == self.n + j
                           and row.series.weight[0] * row.scales[row.unit] ** 2 >= 1)
        if self.may_repeat:
            self.find_repeats()
        if self.chunk:
            self.plan_chunks()

    cdef void find_repeats(self) noexcept nogil:
        cdef Py_ssize_t j, k
        cdef const double* weight
        cdef char* flags = self.repeat_flags
        memset(flags, 1, self.steps)
        flags[self.steps - 1] = flags[max(self.steps - 2, 0)] = 0
        for j in range(self.count):
            weight = self.rows[j].series.weight
            for k in range(0 if self.rows[j].steady else self.intervals):
                flags[k] &= weight[k] == weight[k + 1]
        self.repeats = flags

    cdef void plan_chunks(self) noexcept nogil:
        """Fill in the entries that are constant, and list the summands of the others."""
        cdef int a, b, j, k
        cdef bint constant
        cdef double value
        cdef Row* row
        cdef Entry entry = Entry(self.chunk, self.entry_summands, 0)
        self.entry_count = 0
        for a in range(self.n + self.p):
            for b in range(a + 1):
                constant, value, entry.count = True, 0, 0
                for j in range(self.count):
                    row = &self.rows[j]
                    if row.scales[a] == 0 or row.scales[b] == 0:
                        continue
                    entry.summands[entry.count] = hps_summand(
                        row.scales[a] * row.scales[b], row.series.weight, varying_part(row, a),
                        varying_part(row, b))
                    entry.count += 1
                    constant &= row.steady and not row.varying
                    if constant:
                        value += row.scales[a] * row.scales[b] * row.series.weight[0]
                if constant:
                    for k in range(min(self.length, HPS_CHUNK)):
                        entry.out[k] = value
                else:
                    self.entries[self.entry_count] = entry
                    self.entry_count += 1
                    entry.summands += entry.count
                entry.out += HPS_CHUNK

    cdef const double* hessians(self, Py_ssize_t first, int count) noexcept nogil:
        cdef Entry entry
        for entry in self.entries[:self.entry_count]:
            self.table.combine(entry.summands, entry.count, first,
                               min(self.length - first, HPS_CHUNK), entry.out)
        return self.chunk

    cdef double* diagonal_entry(self, int i) noexcept nogil:
        if i < self.n:
            return self.xx + i * (padded(self.table, self.n) + 1)
        return self.ww + (i - self.n) * (padded(self.table, self.p) + 1)

    cdef void add_dense_rows(self, Py_ssize_t k) noexcept nogil:
        """The blocks of all rows but the `units`, unless they are those of the last call."""
        cdef int i, n = self.n, p = self.p, count = self.dense_count
        cdef Py_ssize_t x_ld = padded(self.table, n), w_ld = padded(self.table, p)
        cdef bint reread = self.dense_varying or not self.cached, same = not reread
        cdef Row* row
        for i in range(count):
            row = &self.rows[self.dense[i]]
            same &= self.dense_weights[i] == row.series.weight[k]
            self.dense_weights[i] = row.series.weight[k]
            if reread and k < row.count:
                copy(row.source + k * row.step, self.Cx + i * x_ld, n)
                copy(row.source + k * row.step + n, self.Cw + i * w_ld, row.width - n)
        self.cached = True
        if same:
            return
        for i in range(count):
            add_scaled(self.table, x_ld, NULL, self.dense_weights[i], self.Cx + i * x_ld,
                       self.weighted + i * x_ld)
        multiply_t(self.table, n, n, count, 1, self.weighted, self.Cx, NULL, self.xx, True)
        if self.dense_on_noise:
            multiply_t(self.table, n, p, count, 1, self.weighted, self.Cw, NULL, self.xw, False)
            for i in range(count):
                add_scaled(self.table, w_ld, NULL, self.dense_weights[i], self.Cw + i * w_ld,
                           self.weighted + i * w_ld)
            multiply_t(self.table, p, p, count, 1, self.weighted, self.Cw, NULL, self.ww, True)
            self.table.mirror(p, self.ww, w_ld)
        cdef double* entry
        for i in range(n + p):
            entry, row = self.diagonal_entry(i), self.first_unit[i]
            if i >= n and not self.dense_on_noise:
                entry[0] = 0
            while row:
                if row.steady:
                    entry[0] += row.series.weight[0] * row.scales[i] * row.scales[i]
                row = row.next_unit
            self.diagonal[i] = entry[0]

    cdef hps_hessian hessian(self, Py_ssize_t k) noexcept nogil:
        cdef Unit unit
        if not (self.steady_dense and self.cached):
            self.add_dense_rows(k)
        for unit in self.units[:self.unit_count]:
            unit.out[0] = unit.base[0]
        for unit in self.units[:self.unit_count]:
            unit.out[0] += unit.weight[k] * unit.scale * unit.scale
        return hps_hessian(self.xx, self.xw, self.ww)

    cdef void project(self, int j, double** v, Py_ssize_t first, Py_ssize_t count,
                      double* out) noexcept nogil:
        """out = c'v for row j, over a run of stages."""
        cdef Row* row = &self.rows[j]
        cdef int i, used = 0
        for i in range(row.width):
            if row.scales[i] != 0:
                self.summands[used] = hps_summand(row.scales[i], v[i], varying_part(row, i), NULL)
                used += 1
        self.table.combine(self.summands, used, first, count, out)

    cdef double* zeros_for(self, Py_ssize_t count) noexcept nogil:
        if count > self.cleared:
            clear(self.zeros + self.cleared, count - self.cleared)
            self.cleared = count
        return self.zeros

    cdef double** gradient(self, bint partial, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        """Each call starts at the head of the storage, so that short runs stay in the cache."""
        cdef Py_ssize_t count = (end - first + HPS_SERIES_PAD - 1) & -HPS_SERIES_PAD
        cdef int i, j, used
        cdef Row* row
        cdef double** out = self.gradients
        for i in range(self.n + self.p):
            used, row = 0, self.first_unit[i]
            while row:
                used += pull(row, i, partial, self.summands + used)
                row = row.next_unit
            for j in range(self.dense_count if i < self.n or self.dense_on_noise else 0):
                used += pull(&self.rows[self.dense[j]], i, partial, self.summands + used)
            if used == 0:
                out[i] = self.zeros_for(count) - first
            elif used == 1 and self.summands[0].scale == 1 and not self.summands[0].b:
                out[i] = <double*>self.summands[0].a
            else:
                self.table.combine(self.summands, used, first, count, self.storage[i])
                out[i] = self.storage[i] - first
        return out
