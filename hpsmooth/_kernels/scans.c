/* The substitutions of small.c for constant dynamics, a lane to a time step.
 *
 * With B = F L^-T = [E M], a stage maps the state forward by  x <- M x - E y,  and the slope of the
 * cost to go backward by M'. Composing each lane's map with the one 1, 2, 4, ... lanes before it
 * gives the maps from the vector's first stage, so only one product a vector waits for the last.
 */
#include "vector.h"

enum { MOST = HPS_SCANNED, Z = 2 * MOST };

typedef struct {
    vec L[Z][MOST], B[MOST][Z];
} stages;

/* x <- M x + u */
typedef struct {
    vec M[MOST][MOST], u[MOST];
} affine;

INLINE void read_dynamics(int N, int P, const hps_sweep *sweep, vec F[][Z]) {
    FOR(i, 0, N)
        FOR(j, 0, N + P) F[i][j] = splat(j < P ? sweep->G[i * P + j] : sweep->A[i * N + j - P]);
}

INLINE stages stages_at(int N, int P, const double *factors, vec F[][Z], ptrdiff_t k,
                        int direction) {
    stages S;
    FOR(j, 0, P)
        FOR(i, j, N + P) {
            const double *entry = factors + hps_small_entry(N, P, k, i, j);
            __builtin_prefetch(entry + direction * hps_small_entry(N, P, AHEAD / 2, 0, 0));
            S.L[i][j] = load(entry);
        }
    FOR(r, 0, N) {
        FOR(i, 0, N + P) S.B[r][i] = F[r][i];
        FOR(j, 0, P)
            FOR(i, j + 1, N + P) S.B[r][i] -= S.B[r][j] * S.L[i][j];
    }
    return S;
}

INLINE void apply(int N, const affine *map, const vec *x, vec *out) {
    FOR(i, 0, N) {
        out[i] = map->u[i];
        FOR(j, 0, N) out[i] += map->M[i][j] * x[j];
    }
}

/* Takes `state`, which is alike in all lanes, through the stages. `before` gets it before each. */
INLINE void scan(int N, int direction, affine map, vec *state, vec *before) {
    vec after[MOST];
    FOR(round, 0, HALVINGS) {
        int distance = 1 << round;
        affine later = map;
        FOR(i, 0, N) after[i] = delayed(later.u[i], splat(0), distance, direction);
        apply(N, &later, after, map.u);
        FOR(j, 0, N) {
            FOR(l, 0, N) after[l] = delayed(later.M[l][j], splat(l == j), distance, direction);
            FOR(i, 0, N) {
                map.M[i][j] = later.M[i][0] * after[0];
                FOR(l, 1, N) map.M[i][j] += later.M[i][l] * after[l];
            }
        }
    }
    apply(N, &map, state, after);
    FOR(i, 0, N) {
        before[i] = delayed(after[i], state[i], 1, direction);
        state[i] = splat(after[i][direction > 0 ? WIDTH - 1 : 0]);
    }
}

INLINE double backward(int N, int P, const hps_sweep *given, double **gradient, double **step,
                       double *slope) {
    const hps_sweep sweep = *given;
    vec F[MOST][Z], g[Z], state[MOST], v[MOST], energy = {0};
    read_dynamics(N, P, &sweep, F);
    FOR(i, 0, N) state[i] = splat(slope[i]);
    for (ptrdiff_t k = sweep.intervals - WIDTH; k >= sweep.first; k -= WIDTH) {
        stages S = stages_at(N, P, sweep.factors, F, k, -1);
        affine map;
        FOR(j, 0, N + P) {
            const double *series = gradient[j < P ? N + j : j - P];
            g[j] = load(series + k), __builtin_prefetch(series + k - AHEAD);
        }
        FOR(j, 0, P)
            FOR(i, j + 1, N + P) g[i] -= S.L[i][j] * g[j];
        FOR(i, 0, N) {
            map.u[i] = g[P + i];
            FOR(j, 0, N) map.M[i][j] = S.B[j][P + i];
        }
        scan(N, -1, map, state, v);
        FOR(j, 0, P) {
            FOR(i, 0, N) g[j] += S.B[i][j] * v[i];
            energy += g[j] * (g[j] * S.L[j][j]);
            store_ahead(step[N + j] + k, g[j] * S.L[j][j], -1);
        }
    }
    FOR(i, 0, N) slope[i] = state[i][0];
    return total(energy);
}

INLINE void forward(int N, int P, const hps_sweep *given, double **step) {
    const hps_sweep sweep = *given;
    vec F[MOST][Z], z[Z], state[MOST];
    read_dynamics(N, P, &sweep, F);
    FOR(i, 0, N) state[i] = splat(step[i][sweep.first]);
    for (ptrdiff_t k = sweep.first; k < sweep.intervals; k += WIDTH) {
        stages S = stages_at(N, P, sweep.factors, F, k, 1);
        affine map;
        FOR(j, 0, P) z[j] = -load(step[N + j] + k);
        FOR(i, 0, N) {
            map.u[i] = S.B[i][0] * z[0];
            FOR(j, 1, P) map.u[i] += S.B[i][j] * z[j];
            FOR(j, 0, N) map.M[i][j] = S.B[i][P + j];
        }
        scan(N, 1, map, state, z + P);
        FOR(back, 0, P)
            FOR(i, P - back, N + P) z[P - 1 - back] -= S.L[i][P - 1 - back] * z[i];
        FOR(j, 0, N + P) store_ahead(step[j < P ? N + j : j - P] + k, z[j], 1);
    }
    FOR(i, 0, N) step[i][sweep.intervals] = state[i][0];
}

#define EACH_SIZE(CASE) CASE(1, 1) CASE(2, 1) CASE(2, 2) CASE(3, 1) CASE(3, 2) CASE(3, 3)

#define DEFINE(N, P)                                                                               \
    static double backward_scan_##N##P(const hps_sweep *s, double **g, double **z, double *v) {    \
        return backward(N, P, s, g, z, v);                                                         \
    }                                                                                              \
    static void forward_scan_##N##P(const hps_sweep *s, double **z) { forward(N, P, s, z); }
EACH_SIZE(DEFINE)

const hps_scans *KERNEL(scans)(int n, int p) {
#define ENTRY(N, P) {backward_scan_##N##P, forward_scan_##N##P},
    static const hps_scans scans[] = {EACH_SIZE(ENTRY)};
    return n <= MOST && 1 <= p && p <= n ? &scans[n * (n - 1) / 2 + p - 1] : NULL;
}
