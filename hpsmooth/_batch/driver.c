/* Moves series into the lanes, solves them, judges each answer and moves it out.
 *
 * A lane's arithmetic never depends on its neighbours, and a lane in any doubt is not trusted.
 */
#include <math.h>
#include <stdlib.h>

#include "group.h"
#include "platform.h"

/* Energies of a correction, in squared standard deviations per step: not worth making, and accurate
 * enough. Beside the solution's own: what a sound factorization leaves, and mere rounding. */
static const double NEGLIGIBLE = 1e-24, ACCURATE = 1e-14, CONTRACTION = 1e-16, ROUNDING = 1e-20;

typedef struct {
    const hps_batch *batch;
    stack parts[HPS_OPERANDS];
    int used; /* The other lanes repeat the last series. */
    int64_t series[WIDTH], starts[WIDTH], lengths[WIDTH];
    vec *memory;
    ptrdiff_t taken;
} job;

INLINE void transpose(vec block[WIDTH]) {
    UNROLL for (int round = 0; round <= WIDTH / 4; round++) {
        vec next[WIDTH];
        UNROLL for (int j = 0; j < WIDTH / 2; j++) {
            next[j] = SHUFFLE(block[2 * j], block[2 * j + 1], EVEN);
            next[j + WIDTH / 2] = SHUFFLE(block[2 * j], block[2 * j + 1], ODD);
        }
        UNROLL for (int j = 0; j < WIDTH; j++) block[j] = next[j];
    }
}

static void gather_targets(const job *j, group *s) {
    const double *from[WIDTH];
    vec block[WIDTH], *to = s->targets;
    ptrdiff_t done = 0, common = j->lengths[WIDTH - 1] * s->m;
    for (int lane = 0; lane < WIDTH; lane++) from[lane] = j->batch->z + j->starts[lane] * s->m;
    for (; done + WIDTH <= common; done += WIDTH) {
        UNROLL for (int lane = 0; lane < WIDTH; lane++) block[lane] = load(from[lane] + done);
        transpose(block);
        UNROLL for (int i = 0; i < WIDTH; i++) to[done + i] = block[i];
    }
    for (ptrdiff_t i = done; i < s->steps * s->m; i++)
        for (int lane = 0; lane < WIDTH; lane++)
            to[i][lane] = i < j->lengths[lane] * s->m ? from[lane][i] : NAN;
}

/* An output that belongs to the transitions is `short_by` one step. */
static void scatter(const job *j, const vec *from, double *output, ptrdiff_t size, int short_by) {
    if (!output) return;
    double *to[WIDTH];
    vec block[WIDTH];
    ptrdiff_t done = 0, common = (j->lengths[WIDTH - 1] - short_by) * size;
    for (int lane = 0; lane < WIDTH; lane++) to[lane] = output + j->starts[lane] * size;
    for (; done + WIDTH <= common; done += WIDTH) {
        UNROLL for (int i = 0; i < WIDTH; i++) block[i] = from[done + i];
        transpose(block);
        UNROLL for (int lane = 0; lane < WIDTH; lane++) store(to[lane] + done, block[lane]);
    }
    for (int lane = 0; lane < j->used; lane++)
        for (ptrdiff_t i = done; i < (j->lengths[lane] - short_by) * size; i++)
            to[lane][i] = from[i][lane];
}

static void gather_part(const job *j, const hps_operand *part, ptrdiff_t steps, vec *to) {
    for (ptrdiff_t k = 0; k < (part->varying ? steps : 1); k++, to += part->size)
        for (int lane = 0; lane < WIDTH; lane++) {
            int64_t b = part->shared ? 0 : j->series[lane], last = part->count[b] - 1;
            const double *from = part->data + (part->first[b] + (k < last ? k : last)) * part->size;
            for (ptrdiff_t i = 0; i < part->size; i++) to[i][lane] = from[i];
        }
}

static void add_control(const job *j, group *s) {
    const int q = j->batch->q;
    stack given = j->parts[HPS_TRANSITION_OFFSET], C = j->parts[HPS_CONTROL], u = j->parts[HPS_INPUTS];
    for (ptrdiff_t k = 0; k < s->steps - 1; k++)
        for (int i = 0; i < s->n; i++) {
            vec sum = splat(0);
            for (int l = 0; l < q; l++) sum += C.data[k * C.step + i * q + l] * u.data[k * u.step + l];
            if (given.data) sum += given.data[k * given.step + i];
            s->offset.data[k * s->n + i] = sum;
        }
}

static vec *take(job *j, ptrdiff_t count) {
    j->taken += count;
    return j->memory && count ? j->memory + j->taken - count : NULL;
}

static stack take_stack(job *j, ptrdiff_t size, int varying, ptrdiff_t steps) {
    return (stack){take(j, size * (varying ? steps : 1)), varying ? size : 0};
}

/* Without memory, this only counts how much is needed. */
static void carve(job *j, group *s, ptrdiff_t steps) {
    const hps_batch *batch = j->batch;
    const hps_operand *given = batch->operands;
    const int n = s->n = batch->n, p = s->p = batch->p, m = s->m = batch->m;
    j->taken = 0;
    for (int i = 0; i < HPS_OPERANDS; i++)
        j->parts[i] = take_stack(j, given[i].data ? given[i].size : 0, given[i].varying, steps);
    s->A = j->parts[HPS_TRANSITION], s->G = j->parts[HPS_GAIN];
    s->offset = given[HPS_CONTROL].data ? take_stack(j, n, 1, steps) : j->parts[HPS_TRANSITION_OFFSET];
    s->mean = j->parts[HPS_PRIOR_MEAN].data, s->root = j->parts[HPS_PRIOR_ROOT].data;
    s->informed = j->parts[HPS_INFORMED].data;
    int varying = batch->correlated || given[HPS_OBSERVATION].varying || given[HPS_SENSOR_ROOT].varying;
    s->rows = take_stack(j, m * n, varying, steps);
    s->prior_factor = take(j, factor_size(0, n)), s->w0 = take(j, n), s->dw0 = take(j, n);
    s->cost = take(j, n * (n + 1) / 2), s->slope = take(j, n);
    s->targets = take(j, steps * m), s->factors = take(j, steps * factor_size(n, p));
    s->x = take(j, steps * n), s->w = take(j, steps * p), s->dw = take(j, steps * p);
    s->std = take(j, batch->std ? steps * n : 0);
    s->covariances = take(j, batch->covariances ? steps * n * n : 0);
    s->lagged = take(j, batch->lagged ? steps * n * n : 0);
}

static int any(mask where) {
    long long found = 0;
    for (int lane = 0; lane < WIDTH; lane++) found |= where[lane];
    return found != 0;
}

/* Returns the lanes whose states and noises are accurate. */
static mask solve(const job *j, group *s, const sweeps *sweep) {
    vec steps = splat(0);
    for (int lane = 0; lane < WIDTH; lane++) steps[lane] = (double)j->lengths[lane];
    sweep->factor(s);
    sweep->forward(s, 0);
    sweep->check(s, 0);
    mask sound = (s->error <= CONTRACTION * s->size) | (s->error <= ROUNDING * s->squares);
    sound &= (s->doubt >= 0) & (s->size < INFINITY) & (s->squares < INFINITY);
    mask rough = sound & (s->error > NEGLIGIBLE * steps);
    if (any(rough)) {
        sweep->check(s, 1);
        for (int i = 0; i < s->n; i++) s->dw0[i] = keep(rough, s->dw0[i]);
        for (ptrdiff_t i = 0; i < (s->steps - 1) * s->p; i++) s->dw[i] = keep(rough, s->dw[i]);
        sweep->forward(s, 1);
        sweep->check(s, 0);
    }
    return sound & ((s->error <= ACCURATE * steps) | (s->error <= ACCURATE * s->squares));
}

/* The rows of the next `WIDTH` series, if they lie side by side. */
static stream rows_ahead(const job *j, const double *array, int size, const int64_t *series,
                         ptrdiff_t count) {
    if (!array || count < WIDTH) return (stream){NULL, 0};
    const int64_t *starts = j->batch->starts;
    int64_t rows = starts[series[WIDTH - 1] + 1] - starts[series[0]];
    return (stream){(const char *)(array + starts[series[0]] * size),
                    rows == WIDTH * j->lengths[0] ? WIDTH * size * (ptrdiff_t)sizeof(double) : 0};
}

static void solve_group(job *j, group *s, const sweeps *sweep, int is_first) {
    const hps_batch *batch = j->batch;
    const stack *parts = j->parts;
    s->steps = j->lengths[0], s->doubt = (mask){0}, s->determinant = (product){splat(1), {0}};
    for (int i = 0; i < HPS_OPERANDS; i++)
        if (parts[i].data && (is_first || !batch->operands[i].shared))
            gather_part(j, &batch->operands[i], s->steps, parts[i].data);
    if (parts[HPS_CONTROL].data) add_control(j, s);
    gather_targets(j, s);
    vec count;
    KERNEL(whiten_lanes)(s, parts[HPS_OBSERVATION], parts[HPS_SENSOR_ROOT],
                         parts[HPS_OBSERVATION_OFFSET], batch->correlated, &count);

    mask trusted = solve(j, s, sweep);
    if (s->std || s->lagged) sweep->moments(s);
    scatter(j, s->x, batch->states, s->n, 0);
    scatter(j, s->w, batch->noises, s->p, 1);
    scatter(j, s->std, batch->std, s->n, 0);
    scatter(j, s->covariances, batch->covariances, s->n * s->n, 0);
    scatter(j, s->lagged, batch->lagged, s->n * s->n, 1);
    for (int lane = 0; lane < j->used; lane++) {
        int64_t b = j->series[lane];
        double logs = log(s->determinant.fraction[lane]) + log(2) * s->determinant.exponent[lane];
        batch->objective[b] = s->squares[lane] / 2;
        batch->log_likelihood[b] = -(count[lane] * log(2 * M_PI) + logs + s->squares[lane]) / 2;
        batch->trusted[b] = trusted[lane] && s->doubt[lane] >= 0;
    }
}

int KERNEL(solve_lanes)(const hps_batch *batch, const int64_t *series, ptrdiff_t count) {
    const int64_t *starts = batch->starts, longest = starts[series[0] + 1] - starts[series[0]];
    const sweeps *sweep = KERNEL(unrolled_lanes)(batch->n, batch->p);
    job j = {.batch = batch};
    group s = {0};
    carve(&j, &s, longest);
    size_t bytes = (size_t)(j.taken + 1) * sizeof(vec);
    char *memory = malloc(bytes);
    if (!memory) return 0;
    hps_prefer_large_pages(memory, bytes);
    j.memory = (vec *)(memory + -(uintptr_t)memory % sizeof(vec));
    carve(&j, &s, longest);

    unsigned mode = hps_flush_subnormals();
    for (ptrdiff_t first = 0; first < count; first += WIDTH) {
        j.used = count - first < WIDTH ? (int)(count - first) : WIDTH;
        for (int lane = 0; lane < WIDTH; lane++) {
            int64_t b = j.series[lane] = series[first + least(lane, j.used - 1)];
            j.starts[lane] = starts[b], j.lengths[lane] = starts[b + 1] - starts[b];
        }
        s.ahead[0] = rows_ahead(&j, batch->states, s.n, series + first, count - first);
        s.ahead[1] = rows_ahead(&j, batch->std, s.n, series + first, count - first);
        s.ahead[2] = rows_ahead(&j, batch->z, s.m, series + first + j.used, count - first - j.used);
        solve_group(&j, &s, sweep ? sweep : KERNEL(looped_lanes)(), !first);
    }
    hps_restore_subnormals(mode);
    free(memory);
    return 1;
}
