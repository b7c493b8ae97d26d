/* A linear recurrence with one small constant matrix, as a settled Riccati sweep is.
 *
 * A lane is a time step. For  x[k+1] = M x[k] + u[k],  start from y[k] = u[k-1], and for d = 1, 2,
 * 4, ... add M^d y[k-d] to y[k]. Each round doubles the inputs that y has taken in. With a vector's
 * worth of them, M^WIDTH times the last vector of states supplies the rest.
 */
#include "vector.h"

enum { ROUNDS = HALVINGS + 1 };

/* y += M x. The barrier keeps M's entries as scalars in memory, where an FMA can broadcast them. */
INLINE void add_product(int N, vec *y, const double *M, int ld, const vec *x) {
    __asm__ volatile("" : "+r"(M));
    FOR(i, 0, N) {
        vec rest = M[i + (N - 1) * ld] * x[N - 1];
        FOR(j, 0, N - 1) {
            if (j < N / 2)
                y[i] += M[i + j * ld] * x[j];
            else
                rest += M[i + j * ld] * x[j];
        }
        y[i] += rest;
    }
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

    int newest = direction > 0 ? WIDTH - 1 : 0;
    vec squares = {0}, u[HPS_SMALL], before[ROUNDS][HPS_SMALL] = {{{0}}};
    FOR(i, 0, N) u[i] = splat(run->state[i]);
    for (ptrdiff_t done = 0; done < run->end - run->first; done += WIDTH) {
        ptrdiff_t k = direction > 0 ? run->first + done : run->end - WIDTH - done;
        vec y[HPS_SMALL], earlier[HPS_SMALL], out[HPS_SMALL] = {{0}};
        FOR(i, 0, N) earlier[i] = u[i], u[i] = splat(0);
        for (int j = 0; j < run->inputs; j++) {
            vec input = load(run->in[j] + k);
            __builtin_prefetch(run->in[j] + k + direction * AHEAD);
            FOR(i, 0, N)
                u[i] += run->map[N + j][i] * input, out[i] += run->map[N + j][N + i] * input;
        }
        FOR(i, 0, N) y[i] = delayed(u[i], earlier[i], 1, direction);
        FOR(round, 0, ROUNDS) {
            FOR(i, 0, N) {
                earlier[i] = delayed(y[i], before[round][i], 1 << round, direction);
                before[round][i] = y[i];
            }
            add_product(N, y, powers[round][0], HPS_SMALL, earlier);
        }
        FOR(i, 0, N) before[ROUNDS - 1][i] = y[i];
        add_product(N, out, run->map[0] + N, 2 * HPS_SMALL, y);
        FOR(i, 0, N) {
            squares += run->weights[i] * out[i] * out[i];
            if (i < run->outputs) store_ahead(run->out[i] + k, out[i], direction);
            if (run->states) store_ahead(run->states[i] + k, y[i], direction);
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
