/* A linear recurrence with one small constant matrix, as a settled Riccati sweep is.
 *
 * A lane is a time step. For  x[k+1] = M x[k] + u[k],  start from y[k] = u[k-1], and for d = 1, 2,
 * 4, ... add M^d y[k-d] to y[k]. Each round doubles the inputs that y has taken in. With a vector's
 * worth of them, M^WIDTH times the last vector of states supplies the rest.
 */
#include "vector.h"

enum { ROUNDS = HALVINGS + 1, BATCH = 16 };

/* y += M x. The barrier keeps M's entries as scalars in memory, where an FMA can broadcast them. */
INLINE void add_product(int N, vec *y, const double *M, int ld, const vec *x) {
    __asm__ volatile("" : "+r"(M));
    FOR(j, 0, N)
        FOR(i, 0, N) y[i] += M[i + j * ld] * x[j];
}

INLINE double recur(int N, int direction, const hps_run *run) {
    double powers[ROUNDS][HPS_SMALL][HPS_SMALL] = {{{0}}};
    FOR(j, 0, N)
        FOR(i, 0, N) powers[0][j][i] = run->map[j][i];
    for (int round = 1; round < ROUNDS; round++)
        for (int j = 0; j < N; j++)
            for (int l = 0; l < N; l++)
                FOR(i, 0, N)
                    powers[round][j][i] += powers[round - 1][l][i] * powers[round - 1][j][l];

    const double *in[HPS_SMALL];
    FOR(j, 0, N) in[j] = run->in[j < run->p ? j : 0]; /* The map ignores those beyond p. */
    int newest = direction > 0 ? WIDTH - 1 : 0;
    vec squares = {0}, u[HPS_SMALL], before[ROUNDS][HPS_SMALL] = {{{0}}};
    FOR(i, 0, N) u[i] = splat(run->state[i]);
    /* In one loop, the states and the outputs would make a chain too long to overlap the next. */
    for (ptrdiff_t left = (run->end - run->first) / WIDTH; left > 0; left -= BATCH) {
        ptrdiff_t start = direction > 0 ? run->end - left * WIDTH : run->first + (left - 1) * WIDTH;
        int count = left < BATCH ? left : BATCH;
        vec states[BATCH][HPS_SMALL];
        for (ptrdiff_t at = 0, k = start; at < count; at++, k += direction * WIDTH) {
            vec y[HPS_SMALL], earlier[HPS_SMALL];
            FOR(i, 0, N) {
                earlier[i] = u[i], u[i] = direction > 0 ? splat(0) : load(run->added[i] + k);
                y[i] = load(in[i] + k), __builtin_prefetch(in[i] + k + direction * AHEAD);
            }
            add_product(N, u, run->map[N], 2 * HPS_SMALL, y);
            FOR(i, 0, N) y[i] = delayed(u[i], earlier[i], 1, direction);
            FOR(round, 0, ROUNDS) {
                FOR(i, 0, N) {
                    earlier[i] = delayed(y[i], before[round][i], 1 << round, direction);
                    before[round][i] = y[i];
                }
                add_product(N, y, powers[round][0], HPS_SMALL, earlier);
            }
            FOR(i, 0, N) states[at][i] = before[ROUNDS - 1][i] = y[i];
            if (direction > 0)
                FOR(i, 0, N) store_ahead(run->states[i] + k, y[i], direction);
        }
        for (ptrdiff_t at = 0, k = start; at < count; at++, k += direction * WIDTH) {
            vec given[HPS_SMALL], out[HPS_SMALL] = {{0}}, sum = {0};
            FOR(i, 0, N) given[i] = load(in[i] + k);
            add_product(N, out, run->map[N] + N, 2 * HPS_SMALL, given);
            add_product(N, out, run->map[0] + N, 2 * HPS_SMALL, states[at]);
            FOR(i, 0, N) {
                if (direction < 0) sum += run->weights[i] * out[i] * out[i];
                if (i < run->p) store_ahead(run->out[i] + k, out[i], direction);
            }
            squares += sum;
        }
    }
    add_product(N, u, run->map[0], 2 * HPS_SMALL, before[ROUNDS - 1]);
    FOR(i, 0, N) run->state[i] = u[i][newest];
    return total(squares);
}

double KERNEL(recur)(int n, const hps_run *run) {
#define CASE(N)                                                                                    \
    case N: return run->direction > 0 ? recur(N, 1, run) : recur(N, -1, run);
    switch (n) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) }
    return 0;
}
