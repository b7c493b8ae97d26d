/* A stage of Algorithm 1, unrolled for N <= 4 states and P <= N noises. A column is one vector.
 *
 * Its three factorizations are L D L', so that each pivot waits on one division and no square root.
 */
#include <math.h>

#include "vector.h"

enum { MOST = 4 };

/* L = chol(M), of order C, and X = B L^-T. Overwrites B. Returns 0 if a pivot failed. */
INLINE int factor(int C, double M[MOST][WIDTH], vec *B, double floor, double *L, double *X) {
    int definite = 1;
    double least_pivot[MOST];
    vec columns[MOST];
    FOR(j, 0, C) least_pivot[j] = floor * fabs(M[j][j]), columns[j] = load(M[j]);
    double rest[MOST][MOST];
    FOR(j, 0, C)
        FOR(i, j, C) rest[j][i] = M[j][i];
    FOR(j, 0, C) {
        double inverse = 1 / rest[j][j], root = sqrt(inverse);
        definite &= rest[j][j] > least_pivot[j];
        FOR(l, j + 1, C) {
            double ratio = rest[j][l] * inverse;
            rest[l][l] -= rest[j][l] * rest[j][l] * inverse;
            FOR(i, l + 1, C) rest[l][i] -= ratio * rest[j][i];
            columns[l] -= ratio * columns[j];
            B[l] -= ratio * B[j];
        }
        store(X + j * WIDTH, B[j] *= root);
        if (L) {
            store(L + j * WIDTH, keep(lane_numbers() >= (double)j, columns[j] * root));
            L[C * WIDTH + j] = root;
        }
    }
    return definite;
}

INLINE int inform(int N, int P, const hps_information *given) {
    const hps_information stage = *given;
    double M[MOST][WIDTH], *GL = stage.FL + N * WIDTH;
    vec F[2 * MOST], identity[MOST];
    FOR(j, 0, N) {
        vec sum = load(stage.Q + j * WIDTH);
        FOR(l, j, N) sum += load(stage.U + l * WIDTH) * stage.U[j + l * WIDTH];
        SPILL(M[j], sum);
        F[j] = load(stage.A + j * WIDTH);
    }
    int definite = factor(N, M, F, stage.floor, stage.Le, stage.FL);

    FOR(j, 0, P) F[N + j] = load(stage.G + j * WIDTH);
    definite &= factor(P, (double (*)[WIDTH])stage.R, F + N, stage.floor, stage.Lr, GL);

    __asm__("" ::: "memory"); /* Entries of FL are then broadcast from memory. */
    FOR(j, 0, N) {
        vec sum = {0};
        FOR(l, 0, P) sum += F[N + l] * GL[j + l * WIDTH];
        FOR(l, 0, N) sum += F[l] * stage.FL[j + l * WIDTH];
        SPILL(M[j], sum);
        identity[j] = keep(lane_numbers() == (double)j, splat(1));
    }
    return definite & factor(N, M, identity, stage.floor, stage.next_root, stage.next_U);
}

// clang-format off
#define EACH_SIZE(CASE)              \
    CASE(1, 1)                       \
    CASE(2, 1) CASE(2, 2)            \
    CASE(3, 1) CASE(3, 2) CASE(3, 3) \
    CASE(4, 1) CASE(4, 2) CASE(4, 3) CASE(4, 4)
// clang-format on

#define DEFINE(N, P)                                                                               \
    static int inform_##N##P(const hps_information *stage) {                                       \
        return N <= WIDTH && inform(N, P, stage);                                                  \
    }
EACH_SIZE(DEFINE)

hps_informer KERNEL(informer)(int n, int p) {
#define ENTRY(N, P) inform_##N##P,
    static const hps_informer stages[] = {EACH_SIZE(ENTRY)};
    return n <= least(MOST, WIDTH) && 1 <= p && p <= n ? stages[n * (n - 1) / 2 + p - 1] : NULL;
}
