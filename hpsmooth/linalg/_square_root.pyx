"""What a square-root Kalman recursion knows at one stage, and its orthogonal changes.

What is known of v = (x, w) is held as  v = mean + S e.  The first components of e are diffuse and
the others independent standard normals. A row with a weight is a measurement of variance 1/weight;
an infinite weight makes it exact, and its force is then its residual. For each row, either

- it sees a diffuse component, which is then solved for (the limit of the next case), or
- S is turned until the row sees one column, and that column shrinks.

The dynamics give S <- [A G] S, which more turns bring back to n columns. Nothing is inverted and
nothing squared, so singular noise, exact sensors, huge priors and noise-free states, stable or
not, are all ordinary. Every change of e is kept, for the backward pass in _kalman.pyx.
"""

from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memmove

from hpsmooth._kernels.blocks cimport clear, copy, copy_columns, log_multiply, transpose
from hpsmooth._kernels.types cimport HPS_SETTLED, multiply, padded
from hpsmooth.linalg._roots cimport concentrate, row_norm, swap_columns, triangulate_row
from hpsmooth.linalg._rows cimport Row

# A sum this small beside its terms is zero. Only exact rows and diffuse columns need to know.
cdef double CANCELLED = 1e-12, CANCELLED_DIFFUSE = 1e-10


cdef inline double unless_cancelled(double total, double rounding) noexcept nogil:
    return 0 if fabs(total) <= rounding else total


cdef inline double diffuse_dot(int count, const double* x, const double* y,
                               double cancelled) noexcept nogil:
    cdef double total = 0, terms = 0
    cdef int i
    for i in range(count):
        total += x[i] * y[i]
        terms += fabs(x[i] * y[i])
    return unless_cancelled(total, cancelled * terms)


cdef class SquareRoot(Recursion):
    def __init__(self, Rows rows):
        Recursion.__init__(self, rows)
        cdef int j, n = self.n
        self.rows, self.size, self.cancelled = rows, n + self.p, CANCELLED_DIFFUSE
        self.most_diffuse = sum([rows.prior.is_diffuse(j) for j in range(rows.prior.size)])
        self.capacity = max(rows.prior.size, n + self.most_diffuse) + self.p
        self.ld = padded(self.table, self.size)
        self.change_size = sizeof(Change) + (self.capacity + self.size) * sizeof(double)
        self.slot_size = (sizeof(Slot) + n * (self.capacity - self.p) * sizeof(double)
                          + (rows.count + n) * self.change_size)
        self.memory = <char*>self.arena.take(<double>rows.steps * self.slot_size)
        self.slots = <Py_ssize_t*>self.arena.take(<double>rows.steps * sizeof(Py_ssize_t))
        self.S = self.arena.zeros(self.ld * self.capacity)
        self.next = self.arena.zeros(self.ld * self.capacity)
        self.F = self.arena.zeros(self.ld * self.size)
        self.c = self.arena.zeros(self.ld)
        self.h = self.arena.zeros(padded(self.table, self.capacity))
        self.work, self.reach = self.arena.zeros(self.ld), self.arena.zeros(self.ld)

    cdef Slot* slot(self, Py_ssize_t k) noexcept nogil:
        return <Slot*>(self.memory + self.slots[k] * self.slot_size)

    cdef Change* change(self, Slot* slot, int j) noexcept nogil:
        return <Change*>(<char*>(root_of(slot) + self.n * (self.capacity - self.p))
                         + j * self.change_size)

    cdef void begin(self) noexcept nogil:
        """S is the prior's root, with its diffuse columns first."""
        cdef int j, group
        clear(self.S, self.ld * self.capacity)
        clear(self.reach, self.ld)
        self.columns = 0
        for group in range(2):
            self.diffuse = self.columns
            for j in range(self.rows.prior.size):
                if self.rows.prior.is_diffuse(j) != group:
                    copy(self.rows.prior.root + j * self.x_ld, self.S + self.columns * self.ld,
                         self.n)
                    self.columns += 1

    cdef void enter(self, Py_ssize_t k, Slot* slot, LogProduct* determinant) noexcept nogil:
        """Keep S, and give it a column for each noise."""
        cdef int j, n = self.n, p = self.p if k < self.intervals else 0
        cdef double weight
        cdef double* noise = self.S + self.columns * self.ld
        slot.entering, slot.redundant, slot.diffuse_noise = self.columns, 0, False
        slot.proper = not self.diffuse
        copy_columns(n, self.columns, self.S, self.ld, root_of(slot), n)
        for j in range(p):
            slot.diffuse_noise |= not 0 < self.rows.rows[j].series.weight[k] < INFINITY
        if slot.diffuse_noise:
            memmove(self.S + p * self.ld, self.S, self.columns * self.ld * sizeof(double))
            noise = self.S
            self.diffuse += p
        clear(noise, p * self.ld)
        for j in range(p):
            weight = 1 if slot.diffuse_noise else self.rows.rows[j].series.weight[k]
            noise[n + j + j * self.ld] = 1 if weight == 1 else 1 / sqrt(weight)
            log_multiply(determinant, weight)
        self.columns = slot.columns = self.columns + p
        for j in range(self.size if self.exact else 0):
            self.reach[j] = max(self.reach[j], row_norm(self.S, self.ld, j, self.diffuse,
                                                        self.columns))

    cdef void read_row(self, Py_ssize_t k, int j) noexcept nogil:
        """c, and h = c'S."""
        cdef Row* row = &self.rows.rows[j]
        cdef const double* source = row.source + k * row.step
        cdef int i
        for i in range(self.size):
            self.c[i] = source[i] if i < row.width else 0
        if row.unit >= 0:
            for i in range(self.columns):
                self.h[i] = source[row.unit] * self.S[row.unit + i * self.ld]
            return
        clear(self.h, padded(self.table, self.capacity))
        self.table.gemv_t(self.size, self.columns, 1, self.S, self.c, self.h)
        for i in range(self.diffuse):
            self.h[i] = diffuse_dot(row.width, self.c, self.S + i * self.ld, self.cancelled)

    cdef double observe(self, Change* change, double weight) noexcept nogil:
        """Take in the row that was read. Returns its factor of the determinant, without a
        diffuse pivot, whose square may be out of range."""
        cdef int i, first = self.diffuse
        cdef double variance = 1 / weight, terms = 0, spread
        cdef double* u = vector_of(change)
        cdef double* column = self.S + first * self.ld
        change.per_force = variance or 1
        for i in range(first):
            if self.h[i] != 0:
                return self.resolve(change, weight)
        for i in range(self.size if self.exact else 0):
            terms += fabs(self.c[i]) * self.reach[i]
        if not row_norm(self.h, 1, 0, first, self.columns) > (0 if variance else CANCELLED * terms):
            change.kind, change.precision = IDLE, weight if variance else 0
            return 1
        copy(self.h, u, self.columns)
        change.kind = TURN
        change.turn = concentrate(self.table, self.size, self.S, u, first, self.columns, self.work)
        spread = variance + change.turn.length**2
        change.precision = 1 / spread
        change.response = change.turn.length * change.precision
        change.scale = sqrt(variance * change.precision)
        for i in range(self.size):
            u[self.capacity + i] = column[i]
            column[i] *= change.scale
        return spread * weight if variance else spread

    cdef double resolve(self, Change* change, double weight) noexcept nogil:
        """Solve  h'e = noise  for the diffuse component that the row sees best."""
        cdef int i, j, pivot = 0, last = self.diffuse - 1
        cdef double* u = vector_of(change)
        cdef double* column = self.S + last * self.ld
        cdef double* other
        cdef double lead
        for j in range(self.diffuse):
            if fabs(self.h[j]) > fabs(self.h[pivot]):
                pivot = j
        swap_columns(self.S, self.ld, pivot, last)
        lead, self.h[pivot] = self.h[pivot], self.h[last]
        for j in range(self.columns):
            u[j], other = self.h[j] / lead if j != last else 0, self.S + j * self.ld
            for i in range(self.size if u[j] != 0 else 0):
                if j < last:
                    other[i] = unless_cancelled(other[i] - u[j] * column[i],
                                                self.cancelled * fabs(other[i]))
                else:
                    other[i] -= u[j] * column[i]
        change.kind, change.turn = RESOLVE, Turn(last, pivot, self.columns, False, lead)
        change.precision, change.response, change.scale = 0, 1 / lead, sqrt(1 / weight) / lead
        self.diffuse = last
        for i in range(self.size):
            u[self.capacity + i] = column[i]
            column[i] *= change.scale
            self.reach[i] = max(self.reach[i], row_norm(self.S, self.ld, i, last, self.columns))
        return weight if weight < INFINITY else 1

    cdef int advance(self, Py_ssize_t k, Slot* slot) except -1 nogil:
        """S <- [A G] S, made triangular with a positive diagonal."""
        cdef Py_ssize_t i, j, r, n = self.n, p = self.p, ld = self.ld
        cdef const double* A = self.rows.A.data + k * self.rows.A.step
        cdef const double* G = self.rows.G.data + k * self.rows.G.step
        cdef Change* change
        cdef int first = self.diffuse
        if k == 0 or self.rows.A.step or self.rows.G.step:
            transpose(n, n, A, n, self.F, ld)
            transpose(n, p, G, p, self.F + n * ld, ld)
        if self.exact:
            for i in range(self.size):
                self.work[i] = row_norm(self.S, ld, i, first, self.columns)
                if self.work[i] <= CANCELLED * self.reach[i]:
                    self.work[i] = 0
                    for j in range(first, self.columns):
                        self.S[i + j * ld] = 0
            for i in range(self.size):
                self.reach[i] = 0
                for r in range(self.size):
                    self.reach[i] += fabs(self.F[i + r * ld]) * self.work[r]
        for j in range(0, self.columns, 256):  # In panels, between which Ctrl-C is heard.
            multiply(self.table, self.size, min(self.columns - j, 256), self.size, 1, self.F,
                     self.S + j * ld, NULL, self.next + j * ld, False)
            self.stages.tick(2.0 * self.size * self.size * min(self.columns - j, 256))
        for i in range(n if first else 0):
            transpose(self.size, 1, self.F + i, ld, self.c, ld)
            for j in range(first):
                self.next[i + j * ld] = diffuse_dot(self.size, self.c, self.S + j * ld,
                                                    self.cancelled)
        self.S, self.next = self.next, self.S
        for i in range(n):
            change = self.change(slot, self.rows.count + i)
            change.kind = TURN if first < self.columns else ABSENT
            if change.kind == TURN:
                change.turn = triangulate_row(self.table, self.size, self.S, i, vector_of(change),
                                              first, self.columns, self.work)
                change.scale = copysign(1, change.turn.length)
                for r in range(i, n):
                    self.S[r + first * ld] *= change.scale
                first += 1
                self.stages.tick(20.0 * self.size * self.columns)
        self.columns = first
        return 0

    cdef bint repeats(self, Slot* slot) noexcept nogil:
        """Whether S leaves a stage as it entered, each entry on the scale of its row's diagonal."""
        cdef Py_ssize_t i, j, n = self.n
        cdef double entry
        if self.diffuse or not (slot.proper and slot.entering == self.columns == n):
            return False
        for i in range(n):
            for j in range(n):
                entry = self.S[i + j * self.ld]
                if not (fabs(entry - root_of(slot)[i + j * n])
                        <= HPS_SETTLED * max(self.S[i + i * self.ld], fabs(entry))):
                    return False
        return True
