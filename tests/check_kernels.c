/* Checks the generic kernels against plain loops, with no Python, for .ci/emulate. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

extern const hps_kernels hps_kernels_generic;
static const hps_kernels *const K = &hps_kernels_generic;
static int passed, failed;

#define EACH(i, count) for (int i = 0; i < (count); i++)

static int ld(int rows) { return (rows + K->width - 1) / K->width * K->width; }
static double draw(void) { return 2.0 * rand() / RAND_MAX - 1; }

static double *block(int rows, int columns) {
    double *A = calloc(ld(rows) * (columns + 2) + 2 * HPS_SERIES_PAD, sizeof *A);
    EACH(j, columns)
        EACH(i, rows) A[i + j * ld(rows)] = draw();
    return A;
}

static void expect(const char *what, int n, double error) {
    if (error < 1e-10)
        passed++;
    else
        failed++, printf("%s, n = %d: error %g\n", what, n, error);
}

/* [L; X] L' = [M + P P'; B], and the substitutions solve with it. */
static void check_blocks(int n, int m, int k) {
    double *M = block(n, n), *P = block(n, k), *B = block(m, n), *L = block(n, n), *X = block(m, n);
    double *D = block(m + 2, n + 2), *x = block(n, 1), *y = block(m, 1), *x0 = block(n, 1),
           error = 0;
    EACH(i, n) M[i + i * ld(n)] += n + 1;
    error += !K->rect_potrf(&(hps_cholesky){n, k, m, 0, 1, 1e-12, M, P, B, L, X});
    EACH(j, n)
        EACH(i, j) L[i + j * ld(n)] = 0;
    EACH(i, n)
        EACH(j, i + 1) {
            double rest = M[i + j * ld(n)];
            EACH(l, k) rest += P[i + l * ld(n)] * P[j + l * ld(n)];
            EACH(l, n) rest -= L[i + l * ld(n)] * L[j + l * ld(n)];
            error += fabs(rest);
        }
    expect("rect_potrf", n, error);
    K->gemm(&(hps_product){m, n, n, 0, -1, X, L, ld(n), 1, B, D});
    error = 0;
    EACH(i, ld(m) * n) error += fabs(D[i]);
    expect("gemm", n, error);

    memcpy(x0, x, n * sizeof *x);
    K->gemv_trsv(m, n, L, X, x, y);
    K->gemv_t(n, n, -1, L, x, x0);
    K->gemv_t(m, n, -1, X, y, x0);
    error = 0;
    EACH(i, n) error += fabs(x0[i]);
    expect("gemv_trsv", n, error);
    memcpy(x0, x, n * sizeof *x);
    K->trsv_gemv(m, n, L, X, x, y);
    K->gemv(n, n, -1, L, x, x0);
    K->transpose(n, m, X, ld(m), D, n);
    K->mirror(n, M, ld(n));
    error = 0;
    EACH(i, n) error += fabs(x0[i]) + fabs(D[i + (m - 1) * n] - X[m - 1 + i * ld(m)]);
    EACH(i, n)
        EACH(j, n) error += fabs(M[i + j * ld(n)] - M[j + i * ld(n)]);
    expect("trsv_gemv and transposes", n, error);
}

/* With unit Hessians and x[0] = 0, the step obeys the dynamics and is stationary in each noise. */
static void check_sweeps(int n, int p, const hps_scans *scans) {
    enum { N = HPS_SERIES_PAD };
    static double hessians[78 * HPS_CHUNK], factors[N * 60];
    double *g[12], *v[12], slope[6], error = 0;
    hps_sweep sweep = {.intervals = N,
                       .A = block(36, 1),
                       .G = block(36, 1),
                       .factors = factors,
                       .cost = block(36, 0)};
    memset(hessians, 0, sizeof hessians);
    EACH(i, n + p) {
        g[i] = block(N + 1, 1), v[i] = block(N + 1, 0);
        EACH(k, N) hessians[(i * (i + 3) / 2) * HPS_CHUNK + k] = 1;
    }
    EACH(i, n) sweep.cost[i * n + i] = 1, slope[i] = g[i][N];
    error += K->small(n, p)->factor(&sweep, hessians, 0, N) >= 0;
    if (scans) {
        scans->backward(&sweep, g, v, slope);
        scans->forward(&sweep, v);
    } else {
        K->small(n, p)->backward(&sweep, g, NULL, v, slope);
        K->small(n, p)->forward(&sweep, NULL, v);
    }
    EACH(i, n) slope[i] = v[i][N] + g[i][N];
    for (int k = N - 1; k >= 0; k--) {
        double pull[12];
        EACH(j, n + p) pull[j] = v[j][k] + g[j][k];
        EACH(i, n) {
            double miss = v[i][k + 1];
            EACH(j, n + p) {
                double entry = j < n ? sweep.A[i * n + j] : sweep.G[i * p + j - n];
                miss -= entry * v[j][k], pull[j] += entry * slope[i];
            }
            error += fabs(miss);
        }
        EACH(j, p) error += fabs(pull[n + j]);
        memcpy(slope, pull, n * sizeof *pull);
    }
    expect(scans ? "Riccati scans" : "Riccati sweeps", n, error);
}

static void check_series(int count) {
    hps_term term = {
        HPS_ONE_SIDED,       1, 0, INFINITY, .q = block(count, 1), .s = block(count, 1),
        .a = block(count, 1)};
    hps_row row = {block(count, 0), block(count, 0)};
    double *product = block(count, 0), error = 0;
    EACH(k, count) term.s[k] += 2, term.a[k] += 2;
    K->terms->pass_over(&term, &row, 0, count, &(hps_pass){HPS_WEIGH});
    K->combine(&(hps_summand){1, row.weight, term.a}, 1, 0, count, product);
    EACH(k, count)
        error += fabs(product[k] - term.s[k]) + fabs(row.force[k] - row.weight[k] * term.q[k]);
    expect("series", count, error);
}

int main(void) {
    for (int n = 1; n <= 40; n++) check_blocks(n, 1 + 7 * n % 23, n % 11), check_series(n);
    EACH(n, HPS_SMALL)
        EACH(p, n + 1) check_sweeps(n + 1, p + 1, NULL);
    EACH(n, HPS_SCANNED)
        EACH(p, n + 1) check_sweeps(n + 1, p + 1, K->scans(n + 1, p + 1));
    printf("%d passed, %d failed\n", passed, failed);
    return failed != 0;
}
