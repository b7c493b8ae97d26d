/* The Riccati recursion of linalg/_riccati.pyx, for blocks that are single tiles of T rows.
 *
 * A slot holds X and U = L^-T, so the substitutions are products. At and Gt are the transposes of A
 * and G. Each kernel is compiled for each n = p from 5 on, and once for any n and p. It works out
 * the first C columns of each tile: n of them, or else all.
 */
#include "platform.h"
#include "vector.h"

enum { T = HPS_TILE, V = T / WIDTH, SQUARE = T * T };

/* The first `count` columns of a block of T rows. The others count as zero. */
typedef struct {
    const double *data;
    int ld, count;
} block;

typedef double scratch[SQUARE] __attribute__((aligned(64)));

static const block ZERO = {NULL, T, 0};

/* out = D + sign A B', in C columns. As many columns as A has are fetched from `soon` on. */
INLINE void product(int C, double *out, int ld, block D, int sign, block A, block B,
                    const double *soon) {
    FOR(part, 0, (C + WIDTH - 1) / WIDTH) {
        int first = part * WIDTH, columns = least(C - first, WIDTH);
        vec sums[WIDTH][V];
        FOR(j, 0, columns)
            FOR(v, 0, V)
                sums[j][v] =
                    first + j < D.count ? load(D.data + (first + j) * D.ld + v * WIDTH) : splat(0);
        for (int l = 0; l < A.count; l++)
            FOR(v, 0, V) {
                if (soon && !part && !v) __builtin_prefetch(soon + l * T);
                vec column = (double)sign * load(A.data + l * A.ld + v * WIDTH);
                FOR(j, 0, columns) sums[j][v] += column * B.data[first + j + l * B.ld];
            }
        FOR(j, 0, columns)
            FOR(v, 0, V) store(out + (first + j) * ld + v * WIDTH, sums[j][v]);
    }
}

/* out = A'. With `mirror`, A's own lower triangle stays, and out may be A. */
INLINE void transpose(double *out, block A, int mirror) {
    FOR(row, 0, V)
        FOR(part, 0, mirror ? row + 1 : V) {
            vec square[WIDTH], own[WIDTH];
            FOR(j, 0, WIDTH) {
                int column = part * WIDTH + j;
                own[j] = square[j] =
                    column < A.count ? load(A.data + column * A.ld + row * WIDTH) : splat(0);
            }
            transpose_square(square);
            FOR(j, 0, WIDTH)
                store(out + (row * WIDTH + j) * T + part * WIDTH,
                      mirror && part == row ? with_lanes(own[j], 0, j, square[j]) : square[j]);
        }
}

/* sum += sign A x. */
INLINE void add_product(vec sum[V], int sign, block A, const double *x) {
    FOR(v, 0, V) {
        vec parts[2] = {{0}};
        FOR(j, 0, T)
            if (j < A.count) parts[j % 2] += load(A.data + j * A.ld + v * WIDTH) * x[j];
        sum[v] += (double)sign * (parts[0] + parts[1]);
    }
}

/* The lanes of parts[j] then add up to entry j of A'x more. */
INLINE void add_dots(vec parts[T], block A, const vec x[V]) {
    FOR(j, 0, T)
        if (j < A.count)
            FOR(v, 0, V) parts[j] += load(A.data + j * A.ld + v * WIDTH) * x[v];
}

INLINE void gather(vec out[V], double **series, int count, ptrdiff_t k) {
    FOR(v, 0, V) out[v] = splat(0);
    FOR(i, 0, T)
        if (i < count)
            out[i / WIDTH] =
                with_lanes(out[i / WIDTH], i % WIDTH, i % WIDTH + 1, splat(series[i][k]));
}

INLINE void spill(double (*out)[T], const vec x[V]) {
    FOR(v, 0, V) store(*out + v * WIDTH, x[v]);
    __asm__("" : "+m"(*out));
}

INLINE void scatter(const double *x, double **series, int count, ptrdiff_t k) {
    FOR(i, 0, T)
        if (i < count) series[i][k] = x[i];
}

typedef struct {
    block At, Gt, X, U;
    const double *soon[3]; /* The two halves of a later stage's slot, and its At. */
} stage;

/* Stage k. The later one is `ahead` of it, if it has memory of its own. */
INLINE stage stage_at(int n, int p, const hps_sweep *sweep, ptrdiff_t k, int ahead) {
    const double *slot = sweep->factors + slot_of(sweep, k) * 2 * T * p;
    const double *At = sweep->A + k * sweep->a_step, *Gt = sweep->G + k * sweep->g_step;
    if (k + ahead < 0 || sweep->slots) ahead = 0;
    const double *later = slot + ahead * 2 * T * p;
    return (stage){{At, T, n},
                   {Gt, T, n},
                   {slot, 2 * T, p},
                   {slot + T, 2 * T, p},
                   {later, later + T * p, At + ahead * sweep->a_step}};
}

/* The substitutions have no time to spread their fetches over. */
INLINE void fetch(const hps_sweep *sweep, stage S, int factors) {
    if (factors && !sweep->slots) hps_prefetch(S.soon[0], 2 * T * S.X.count);
    if (sweep->a_step) hps_prefetch(S.soon[2], T * S.At.count);
}

INLINE int factor(int C, int n, int p, const hps_sweep *sweep, ptrdiff_t k, hps_hessian H,
                  const double *cost, double *earlier) {
    stage S = stage_at(n, p, sweep, k, -2);
    scratch left, ww, xx, L[2], below[2];
    block times_V = {left, T, n};
    product(C, left, T, ZERO, 1, S.Gt, (block){cost, T, n}, S.soon[0]);
    product(C, ww, T, (block){H.ww, T, p}, 1, times_V, S.Gt, NULL);
    product(C, *below, 2 * T, (block){H.xw, T, H.xw ? p : 0}, 1, S.At, times_V, S.soon[1]);
    FOR(j, 0, C)
        FOR(v, 0, V)
            store(*below + (2 * j + 1) * T + v * WIDTH,
                  with_lanes(splat(0), j % WIDTH, j % WIDTH + 1, splat(v == j / WIDTH)));
    hps_cholesky job = {p, 0, 2 * T, 0, 1, sweep->floor, ww, ww, *below, *L, (double *)S.X.data};
    int definite = KERNEL(rect_potrf)(&job);
    product(C, left, T, ZERO, 1, S.At, (block){cost, T, n}, S.soon[2]);
    product(C, xx, T, (block){H.xx, T, n}, 1, times_V, S.At, NULL);
    product(C, earlier, T, (block){xx, T, C}, -1, S.X, S.X, NULL);
    for (int i = 0; i < n; i++)
        definite &= !(earlier[i * (T + 1)] < sweep->cost_floor * xx[i * (T + 1)]);
    transpose(earlier, (block){earlier, T, C}, 1);
    return definite;
}

INLINE double backward(int n, int p, const hps_sweep *state, double **gradient, double **offset,
                       double **step, double *slope) {
    const hps_sweep sweep = *state;
    double h[T], y[T], f[T];
    vec v[V], r[V], squares = {0};
    FOR(i, 0, V) v[i] = load(slope + i * WIDTH);
    for (ptrdiff_t k = sweep.intervals - 1; k >= sweep.first; k--) {
        stage S = stage_at(n, p, &sweep, k, -3);
        fetch(&sweep, S, !sweep.open_loop);
        if (offset) {
            gather(r, offset, n, k);
            spill(&f, r);
            add_product(v, 1, (block){sweep.costs + slot_of(&sweep, k) * T * n, T, n}, f);
        }
        spill(&h, v);
        gather(v, gradient, n, k);
        gather(r, gradient + n, p, k);
        add_product(r, 1, S.Gt, h);
        add_product(v, 1, S.At, h);
        if (sweep.open_loop) {
            FOR(i, 0, V) squares += r[i] * r[i];
            continue;
        }
        vec parts[T] = {{0}};
        add_dots(parts, S.U, r);
        FOR(i, 0, V) r[i] = lane_sums(parts + i * WIDTH), squares += r[i] * r[i];
        spill(&y, r);
        add_product(v, -1, S.X, y);
        scatter(y, step + n, p, k);
    }
    FOR(i, 0, V) store(slope + i * WIDTH, v[i]);
    return total(squares);
}

INLINE void forward(int n, int p, const hps_sweep *state, double **offset, double **step) {
    const hps_sweep sweep = *state;
    double out[T];
    vec x[V], w[V];
    gather(x, step, n, sweep.first);
    for (ptrdiff_t k = sweep.first; k < sweep.intervals; k++) {
        stage S = stage_at(n, p, &sweep, k, 3);
        fetch(&sweep, S, 1);
        vec parts[T] = {{0}}, next[T] = {{0}};
        gather(w, step + n, p, k);
        add_dots(parts, S.X, x);
        FOR(i, 0, V) w[i] += lane_sums(parts + i * WIDTH);
        spill(&out, w);
        FOR(i, 0, V) w[i] = splat(0);
        add_product(w, -1, S.U, out);
        add_dots(next, S.At, x);
        add_dots(next, S.Gt, w);
        gather(x, offset, offset ? n : 0, k);
        FOR(i, 0, V) x[i] += lane_sums(next + i * WIDTH);
        spill(&out, w);
        scatter(out, step + n, p, k);
        spill(&out, x);
        scatter(out, step, n, k + 1);
    }
}

/* later = F S F' + E E', where E = G U and F = A - E X'. */
INLINE void propagate(int C, int n, int p, const hps_sweep *sweep, ptrdiff_t k,
                      const double *covariance, double *later, double *lagged) {
    stage S = stage_at(n, p, sweep, k, 2);
    scratch G, U, E, F;
    transpose(G, S.Gt, 0);
    transpose(U, S.U, 0);
    transpose(F, S.At, 0);
    product(C, E, T, ZERO, 1, (block){G, T, p}, (block){U, T, p}, S.soon[0]);
    product(C, F, T, (block){F, T, C}, -1, (block){E, T, p}, S.X, NULL);
    product(C, lagged, T, ZERO, 1, (block){F, T, n}, (block){covariance, T, n}, S.soon[1]);
    product(C, later, T, ZERO, 1, (block){E, T, p}, (block){E, T, p}, NULL);
    product(C, later, T, (block){later, T, C}, 1, (block){lagged, T, n}, (block){F, T, n},
            S.soon[2]);
    transpose(later, (block){later, T, C}, 1);
}

#define DEFINE(name, C, N, P)                                                                      \
    static int factor_##name(const hps_sweep *s, ptrdiff_t k, hps_hessian H, const double *cost,   \
                             double *out) {                                                        \
        return factor(C, N, P, s, k, H, cost, out);                                                \
    }                                                                                              \
    static double backward_##name(const hps_sweep *s, double **g, double **f, double **z,          \
                                  double *v) {                                                     \
        return backward(N, P, s, g, f, z, v);                                                      \
    }                                                                                              \
    static void forward_##name(const hps_sweep *s, double **f, double **z) {                       \
        forward(N, P, s, f, z);                                                                    \
    }                                                                                              \
    static void propagate_##name(const hps_sweep *s, ptrdiff_t k, const double *S, double *later,  \
                                 double *lagged) {                                                 \
        propagate(C, N, P, s, k, S, later, lagged);                                                \
    }                                                                                              \
    static const hps_tiles name = {factor_##name, backward_##name, forward_##name,                 \
                                   propagate_##name};
DEFINE(five, 5, 5, 5)
DEFINE(six, 6, 6, 6)
DEFINE(seven, 7, 7, 7)
DEFINE(eight, 8, 8, 8)
DEFINE(any, T, s->n, s->p)

const hps_tiles *KERNEL(tiles)(int n, int p) {
    static const hps_tiles *const square[] = {&five, &six, &seven, &eight};
    return padded(n) != T || padded(p) != T ? NULL : n == p && n >= 5 ? square[n - 5] : &any;
}
