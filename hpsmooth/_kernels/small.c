/* Whole Riccati sweeps for N <= HPS_SMALL states and P <= N noises, unrolled for each size.
 *
 * With z = (w, x), F = [G A] and the cost-to-go matrix V of the next stage, a stage forms
 * M = H + F'V F and eliminates w from it by M = L D L', which leaves the new V. A slot holds the
 * P columns of the unit triangular L, one after the other, with 1/D in place of their ones. See
 * hps_small_entry for where they lie.
 */
#include "vector.h"

enum { Z = 2 * HPS_SMALL };

INLINE int packed(int i, int j) { return i >= j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i; }
INLINE int slot_size(int N, int P) { return P * (P + 1) / 2 + N * P; }
/* Entry (i, j) of L within a slot. */
INLINE int at(int N, int P, int i, int j) { return hps_small_entry(N, P, 0, i, j); }
INLINE double *factor_of(int N, int P, const hps_sweep *sweep, ptrdiff_t k) {
    return sweep->factors + hps_small_entry(N, P, slot_of(sweep, k), 0, 0);
}
/* The place in (x, w) of entry i of z. */
INLINE int component(int N, int P, int i) { return i < P ? N + i : i - P; }

INLINE void load_dynamics(int N, int P, const hps_sweep *sweep, ptrdiff_t k, double F[][Z]) {
    const double *A = sweep->A + k * sweep->a_step, *G = sweep->G + k * sweep->g_step;
    FOR(i, 0, N)
        FOR(j, 0, N + P) F[i][j] = j < P ? G[i * P + j] : A[i * N + j - P];
}

/* Fetches `count` entries a stage, `ahead` stages early. */
INLINE void fetch(const double *stages, int count, ptrdiff_t k, int ahead) {
    UNROLL for (int i = 0; i < count; i += 8) __builtin_prefetch(stages + (k + ahead) * count + i);
}

INLINE void fetch_stage(int N, int P, const hps_sweep *sweep, ptrdiff_t k, int direction) {
    fetch(sweep->factors, slot_size(N, P), k, direction * AHEAD / N);
    if (sweep->a_step) fetch(sweep->A, N * N, k, direction * AHEAD / N);
}

INLINE int has_settled(int N, const double *now, const double *before) {
    int settled = 1;
    double root[HPS_SMALL];
    FOR(i, 0, N) {
        root[i] = __builtin_sqrt(now[packed(i, i)]);
        FOR(j, 0, i + 1)
            settled &= __builtin_fabs(now[packed(i, j)] - before[packed(i, j)]) <=
                       HPS_SETTLED * root[i] * root[j];
    }
    return settled;
}

INLINE ptrdiff_t factor(int N, int P, hps_sweep *state, const double *hessians, ptrdiff_t first,
                        int count) {
    hps_sweep sweep = *state;
    double V[HPS_SMALL * HPS_SMALL], next[HPS_SMALL * HPS_SMALL];
    FOR(i, 0, N)
        FOR(j, 0, i + 1) V[packed(i, j)] = state->cost[i * N + j];
    for (ptrdiff_t k = first + count - 1; k >= first; k--) {
        if (sweep.slots) {
            sweep.settled &= sweep.repeats[k];
            sweep.slots[k] = sweep.settled ? sweep.used - 1 : sweep.used++;
            if (sweep.settled) continue;
        }
        ptrdiff_t slot = slot_of(&sweep, k);
        if (sweep.costs)
            FOR(i, 0, packed(N, 0)) sweep.costs[slot * packed(N, 0) + i] = V[i];

        double F[HPS_SMALL][Z], M[Z][Z], diagonal[Z];
        if (!sweep.slots) fetch_stage(N, P, &sweep, k, -1);
        load_dynamics(N, P, &sweep, k, F);
        FOR(j, 0, N + P) {
            double VF[HPS_SMALL];
            FOR(i, 0, N) {
                VF[i] = V[packed(i, 0)] * F[0][j];
                FOR(l, 1, N) VF[i] += V[packed(i, l)] * F[l][j];
            }
            FOR(i, j, N + P) {
                int entry = packed(component(N, P, i), component(N, P, j));
                M[i][j] = hessians[entry * HPS_CHUNK + (k - first)];
                FOR(l, 0, N) M[i][j] += F[l][i] * VF[l];
            }
            diagonal[j] = M[j][j];
        }

        double *L = factor_of(N, P, &sweep, k);
        /* The smallest sizes wait on their divisions, so they start both at once and do less after.
         */
        double second = N == 2 ? M[0][0] / (M[0][0] * M[1][1] - M[1][0] * M[1][0]) : 0;
        if (N == 2 && P == 2 && !(second > 0)) return k; /* The determinant may overflow. */
        FOR(j, 0, P) {
            if (!(M[j][j] > sweep.floor * __builtin_fabs(diagonal[j]))) return k;
            double inverse = L[at(N, P, j, j)] = N == 2 && j ? second : 1 / M[j][j];
            FOR(i, j + 1, N + P) {
                double ratio = L[at(N, P, i, j)] = M[i][j] * inverse;
                FOR(l, j + 1, i + 1)
                    M[i][l] -= N <= 2 ? M[i][j] * M[l][j] * inverse : ratio * M[l][j];
            }
        }
        FOR(i, P, N + P)
            if (M[i][i] < sweep.cost_floor * diagonal[i]) return k;
        FOR(i, 0, N)
            FOR(j, 0, i + 1) next[packed(i, j)] = M[P + i][P + j];
        if (sweep.slots) sweep.settled = has_settled(N, next, V);
        FOR(i, 0, packed(N, 0)) V[i] = next[i];
    }
    FOR(i, 0, N)
        FOR(j, 0, N) state->cost[i * N + j] = V[packed(i, j)];
    state->used = sweep.used, state->settled = sweep.settled;
    return -1;
}

/* Leaves D^-1 L^-1 (the gradient in w) in the step's noises, for the forward sweep. */
INLINE double backward(int N, int P, const hps_sweep *state, double **gradient, double **offset,
                       double **step, double *slope) {
    const hps_sweep sweep = *state;
    double energy = 0, g[Z], v[HPS_SMALL], F[HPS_SMALL][Z];
    FOR(i, 0, N) v[i] = slope[i];
    for (ptrdiff_t k = sweep.intervals - 1; k >= sweep.first; k--) {
        ptrdiff_t slot = slot_of(&sweep, k);
        const double *L = factor_of(N, P, &sweep, k);
        if (!sweep.slots) fetch_stage(N, P, &sweep, k, -1);
        if (offset)
            FOR(i, 0, N)
                FOR(j, 0, N) v[i] += sweep.costs[slot * packed(N, 0) + packed(i, j)] * offset[j][k];
        load_dynamics(N, P, &sweep, k, F);
        FOR(j, 0, N + P) {
            g[j] = gradient[component(N, P, j)][k];
            FOR(i, 0, N) g[j] += F[i][j] * v[i];
        }
        FOR(j, 0, P)
            FOR(i, j + 1, N + P) g[i] -= L[at(N, P, i, j)] * g[j];
        double squares = 0;
        FOR(j, 0, P) squares += g[j] * (step[N + j][k] = g[j] * L[at(N, P, j, j)]);
        energy += squares;
        FOR(i, 0, N) v[i] = g[P + i];
    }
    FOR(i, 0, N) slope[i] = v[i];
    return energy;
}

INLINE void forward(int N, int P, const hps_sweep *state, double **offset, double **step) {
    const hps_sweep sweep = *state;
    double z[Z], x[HPS_SMALL], F[HPS_SMALL][Z];
    FOR(i, 0, N) z[P + i] = step[i][sweep.first];
    for (ptrdiff_t k = sweep.first; k < sweep.intervals; k++) {
        const double *L = factor_of(N, P, &sweep, k);
        if (!sweep.slots) fetch_stage(N, P, &sweep, k, 1);
        load_dynamics(N, P, &sweep, k, F);
        FOR(back, 0, P) {
            int j = P - 1 - back;
            z[j] = -step[N + j][k];
            FOR(i, P, N + P) z[j] -= L[at(N, P, i, j)] * z[i];
            FOR(i, 0, back) z[j] -= L[at(N, P, P - 1 - i, j)] * z[P - 1 - i];
        }
        FOR(i, 0, N) {
            x[i] = offset ? offset[i][k] : 0;
            FOR(j, P, N + P) x[i] += F[i][j] * z[j];
            FOR(j, 0, P) x[i] += F[i][P - 1 - j] * z[P - 1 - j];
        }
        FOR(j, 0, P) step[N + j][k] = z[j];
        FOR(i, 0, N) step[i][k + 1] = z[P + i] = x[i];
    }
}

INLINE void put_covariance(int N, const double *S, const hps_moments *out, ptrdiff_t k) {
    fetch(out->variances, N, k, 2 * AHEAD / N);
    FOR(i, 0, N) out->variances[k * N + i] = S[packed(i, i)];
    if (!out->covariances) return;
    fetch(out->covariances, N * N, k, AHEAD / N);
    FOR(i, 0, N)
        FOR(j, 0, N) out->covariances[(k * N + i) * N + j] = S[packed(i, j)];
}

/* For the rows [B_e B_x] of a map of (e, x), where the independent e have the variances 1/D and x
 * has the covariance S: lagged = B_x S, and out = the covariance of the image. */
INLINE void propagate(int N, int P, int rows, double B[][Z], const double *L, const double *S,
                      double lagged[][HPS_SMALL], double *out) {
    FOR(i, 0, rows) {
        FOR(j, 0, N) {
            lagged[i][j] = B[i][P] * S[packed(0, j)];
            FOR(l, 1, N) lagged[i][j] += B[i][P + l] * S[packed(l, j)];
        }
        FOR(j, 0, i + 1) {
            double sum = 0;
            FOR(l, 0, P) sum += B[i][l] * L[at(N, P, l, l)] * B[j][l];
            FOR(l, 0, N) sum += lagged[i][l] * B[j][P + l];
            out[packed(i, j)] = i == j && sum < 0 ? 0 : sum;
        }
    }
}

/* B = B L^-T: from a map of z = (w, x) to the same map of (e, x) = L' z. */
INLINE void close_loop(int N, int P, int rows, double B[][Z], const double *L) {
    FOR(r, 0, rows)
        FOR(j, 0, P)
            FOR(i, j + 1, N + P) B[r][i] -= B[r][j] * L[at(N, P, i, j)];
}

INLINE void moments(int N, int P, const hps_sweep *state, const double *covariance,
                    const hps_moments *where) {
    const hps_sweep sweep = *state;
    const hps_moments out = *where;
    double S[HPS_SMALL * HPS_SMALL], next[HPS_SMALL * HPS_SMALL],
        noise[HPS_SMALL * HPS_SMALL] = {0};
    double B[HPS_SMALL][Z], lagged[HPS_SMALL][HPS_SMALL] = {{0}};
    FOR(i, 0, N)
        FOR(j, 0, i + 1) S[packed(i, j)] = covariance[i * N + j];
    int settled = 0;
    for (ptrdiff_t k = 0; k < sweep.intervals; k++) {
        put_covariance(N, S, &out, k);
        if (!(settled && sweep.slots[k] == sweep.slots[k - 1])) {
            const double *L = factor_of(N, P, &sweep, k);
            if (!sweep.slots) fetch_stage(N, P, &sweep, k, 1);
            if (out.noises) {
                FOR(i, 0, P)
                    FOR(j, 0, N + P) B[i][j] = i == j;
                close_loop(N, P, P, B, L);
                propagate(N, P, P, B, L, S, lagged, noise);
            }
            load_dynamics(N, P, &sweep, k, B);
            close_loop(N, P, N, B, L);
            propagate(N, P, N, B, L, S, lagged, next);
            settled = sweep.slots && has_settled(N, next, S);
            FOR(i, 0, packed(N, 0)) S[i] = next[i];
        }
        if (out.lagged)
            FOR(i, 0, N)
                FOR(j, 0, N) out.lagged[(k * N + i) * N + j] = lagged[i][j];
        if (out.noises)
            FOR(i, 0, P)
                FOR(j, 0, P) out.noises[(k * P + i) * P + j] = noise[packed(i, j)];
    }
    put_covariance(N, S, &out, sweep.intervals);
}

// clang-format off
#define EACH_SIZE(CASE)                                    \
    CASE(1, 1)                                             \
    CASE(2, 1) CASE(2, 2)                                  \
    CASE(3, 1) CASE(3, 2) CASE(3, 3)                       \
    CASE(4, 1) CASE(4, 2) CASE(4, 3) CASE(4, 4)            \
    CASE(5, 1) CASE(5, 2) CASE(5, 3) CASE(5, 4) CASE(5, 5) \
    CASE(6, 1) CASE(6, 2) CASE(6, 3) CASE(6, 4) CASE(6, 5) CASE(6, 6)
// clang-format on

#define DEFINE(N, P)                                                                               \
    static ptrdiff_t factor_##N##P(hps_sweep *s, const double *h, ptrdiff_t k, int count) {        \
        return factor(N, P, s, h, k, count);                                                       \
    }                                                                                              \
    static double backward_##N##P(const hps_sweep *s, double **g, double **f, double **z,          \
                                  double *v) {                                                     \
        return backward(N, P, s, g, f, z, v);                                                      \
    }                                                                                              \
    static void forward_##N##P(const hps_sweep *s, double **f, double **z) {                       \
        forward(N, P, s, f, z);                                                                    \
    }                                                                                              \
    static void moments_##N##P(const hps_sweep *s, const double *S, const hps_moments *out) {      \
        moments(N, P, s, S, out);                                                                  \
    }
EACH_SIZE(DEFINE)

const hps_small *KERNEL(small)(int n, int p) {
#define ENTRY(N, P) {factor_##N##P, backward_##N##P, forward_##N##P, moments_##N##P},
    static const hps_small sweeps[] = {EACH_SIZE(ENTRY)};
    return n <= HPS_SMALL && 1 <= p && p <= n ? &sweeps[packed(n - 1, p - 1)] : NULL;
}
