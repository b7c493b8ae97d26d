/* Matrix products and the merged Cholesky factorization of Frison et al. (2015), section 4.2.
 *
 * Everything works on register tiles of up to TALL vectors by WIDTH columns. The factorization is
 * left-looking: a tile is loaded, gets its share of P P' and loses that of L L', is factored or
 * solved, and is stored once. V and C, a tile's vectors and columns, are compile-time constants.
 */
#include <math.h>

#include "vector.h"

enum { TALL = 3 };

typedef vec tile[TALL][WIDTH];

/* A block, from the row where a tile starts. */
typedef struct {
    const double *data;
    ptrdiff_t ld;
} panel;

/* Walks a pointer along the columns. The barrier stops the compiler from keeping an address for
 * each, which takes a tenth longer. */
#define EACH_COLUMN(c, C, pointer, ld)                                                             \
    UNROLL for (int c = 0; c < C; c++, pointer += ld, ({ __asm__("" : "+r"(pointer)); }))

INLINE void tile_load(tile t, int V, int C, const double *from, ptrdiff_t ld) {
    if (from) EACH_COLUMN(c, C, from, ld)
    FOR(v, 0, V) t[v][c] = load(from + v * WIDTH);
    else FOR(c, 0, C) FOR(v, 0, V) t[v][c] = splat(0);
}

INLINE void tile_store(tile t, int V, int C, double *to, ptrdiff_t ld) {
    EACH_COLUMN(c, C, to, ld)
    FOR(v, 0, V) store(to + v * WIDTH, t[v][c]);
}

/* t = scale t + from. */
INLINE void tile_add(tile t, int V, int C, double scale, const double *from, ptrdiff_t ld) {
    if (from) EACH_COLUMN(c, C, from, ld)
    FOR(v, 0, V) t[v][c] = scale * t[v][c] + load(from + v * WIDTH);
    else FOR(c, 0, C) FOR(v, 0, V) t[v][c] *= scale;
}

/* t += sign x y', where y's entries lie `step` apart. */
INLINE void tile_outer(tile t, int V, int C, int sign, const double *x, const double *y,
                       ptrdiff_t step) {
    vec column[TALL];
    FOR(v, 0, V) column[v] = load(x + v * WIDTH);
    FOR(c, 0, C)
        FOR(v, 0, V)
            t[v][c] =
                sign > 0 ? t[v][c] + column[v] * y[c * step] : t[v][c] - column[v] * y[c * step];
}

/* t += sign a[:, first:last] b[:, first:last]'. */
INLINE void tile_update(tile t, int V, int C, int sign, panel a, panel b, int first, int last) {
    const double *x = a.data + first * a.ld, *y = b.data + first * b.ld;
    int l = first;
    /* With 16 registers, the instructions of the loop and of its fetches crowd out products. */
    for (; WIDTH == 4 && V == TALL && a.ld < 64 && l + 4 <= last; l += 4)
        FOR(turn, 0, 4) {
            tile_outer(t, V, C, sign, x, y, 1), x += a.ld, y += b.ld;
            __asm__("" : "+r"(x), "+r"(y));
        }
    for (; l < last; l++, x += a.ld, y += b.ld) {
        if (V == TALL) { /* Blocks with such tiles outgrow the first-level cache. */
            FOR(v, 0, V) __builtin_prefetch(x + 8 * a.ld + v * WIDTH);
            __builtin_prefetch(y + 8 * b.ld);
        }
        tile_outer(t, V, C, sign, x, y, 1);
    }
}

enum { NO_STAIRS = -1 };

/* The same up to `last`, for an `a` that is zero left of column `stairs + i` in its row i. */
INLINE void tile_update_upper(tile t, int V, int C, int sign, panel a, panel b, int stairs,
                              int last) {
    if (stairs == NO_STAIRS) return tile_update(t, V, C, sign, a, b, 0, last);
    UNROLL for (int v = 1; v <= V; v++) {
        int first = stairs + (v - 1) * WIDTH;
        tile_update(t, v, C, sign, a, b, first, v < V ? least(first + WIDTH, last) : last);
    }
}

/* Vectors in the next tile. A lone vector makes a slow tile, so four go as two and two. */
INLINE int tile_height(ptrdiff_t rows_left) {
    int vectors = (int)(rows_left / WIDTH);
    return vectors == TALL + 1 ? 2 : least(vectors, TALL);
}

#define BY_HEIGHT(height, function, ...)                                                           \
    (height == 3   ? function(3, __VA_ARGS__)                                                      \
     : height == 2 ? function(2, __VA_ARGS__)                                                      \
                   : function(1, __VA_ARGS__))

/* What a product fetches for later: `pace` bytes more for each vector of A that it reads. */
typedef struct {
    const char *next;
    ptrdiff_t pace;
} stream;

INLINE void product_tile(int V, int C, const hps_product *job, ptrdiff_t ld, int i, int j,
                         stream *soon) {
    tile t;
    const double *x = job->A + i, *y = job->B + j * job->b_col;
    const char *next = soon->next;
    tile_load(t, V, C, NULL, 0);
    for (int l = 0; l < job->k; l++, x += ld, y += job->b_row, next += V * soon->pace) {
        __builtin_prefetch(next, 0, 2);
        if (job->b_col == 1)
            tile_outer(t, V, C, 1, x, y, 1);
        else
            tile_outer(t, V, C, 1, x, y, job->b_col);
    }
    soon->next = next;
    tile_add(t, V, C, job->alpha, job->C ? job->C + i + j * ld : NULL, ld);
    tile_store(t, V, C, job->D + i + j * ld, ld);
}

INLINE void product_columns(int C, const hps_product *job, int j, stream *soon) {
    ptrdiff_t ld = padded(job->m);
    for (int i = job->lower ? j : 0, height; i < ld; i += height * WIDTH) {
        height = tile_height(ld - i);
        BY_HEIGHT(height, product_tile, C, job, ld, i, j, soon);
    }
}

/* Factors the diagonal tile at (j, j). Each pivot waits for the last, so that chain is kept short:
 * it is scalar, and uses 1/pivot, with the square roots and the vector updates beside it. */
INLINE int diagonal_tile(int C, const hps_cholesky *job, ptrdiff_t ld, int j) {
    tile t;
    panel P = {job->P + j, ld}, L = {job->L + j, ld};
    const double *M = job->M ? job->M + j + j * ld : NULL;
    double *corner = job->L + j + j * ld, *inverse_roots = job->L + job->n * ld + j;
    double column[WIDTH], rest[WIDTH], least_pivot[WIDTH];
    tile_load(t, 1, C, job->k ? NULL : M, ld);
    if (job->k) {
        tile_update(t, 1, C, 1, P, P, job->upper ? j : 0, job->k);
        tile_add(t, 1, C, job->sign, M, ld);
    }
    vec sizes = splat(1);
    if (job->sign < 0 && job->k)
        EACH_COLUMN(c, C, M, ld) sizes = with_lanes(sizes, c, c + 1, load(M));
    else
        FOR(c, 0, C) sizes = with_lanes(sizes, c, c + 1, t[0][c]);
    SPILL(least_pivot, job->floor * magnitude(sizes));
    tile_update(t, 1, C, -1, L, L, 0, j);

    int definite = 1;
    double pivot = t[0][0][0];
    EACH_COLUMN(c, C, corner, ld) {
        double inverse = 1 / pivot, inverse_root = sqrt(inverse);
        definite &= pivot > least_pivot[c];
        if (c + 1 < C) {
            SPILL(column, t[0][c]);
            SPILL(rest, t[0][c + 1]);
            pivot = rest[c + 1] - column[c + 1] * column[c + 1] * inverse;
            vec scaled = t[0][c] * inverse;
            FOR(l, c + 1, C) t[0][l] -= scaled * column[l];
        }
        inverse_roots[c] = inverse_root;
        store(corner, with_lanes(splat(0), c, WIDTH, t[0][c] * inverse_root));
    }
    return definite;
}

/* Finishes the tile of X = B L^-T at (i, j), which enters holding B's entries. */
INLINE void solve_tile(tile t, int V, int C, const hps_cholesky *job, double *X, ptrdiff_t x_ld,
                       int stairs, int j) {
    ptrdiff_t ld = padded(job->n);
    const double *corner = job->L + j + j * ld, *inverse = job->L + job->n * ld + j;
    tile_update_upper(t, V, C, -1, (panel){X, x_ld}, (panel){job->L + j, ld}, stairs, j);
    EACH_COLUMN(c, C, corner, ld) {
        FOR(v, 0, V) t[v][c] *= inverse[c];
        FOR(l, c + 1, C)
            FOR(v, 0, V) t[v][l] -= t[v][c] * corner[l];
    }
    tile_store(t, V, C, X + j * x_ld, x_ld);
}

INLINE void lower_tile(int V, int C, const hps_cholesky *job, ptrdiff_t ld, int i, int j) {
    tile t;
    const double *M = job->M ? job->M + i + j * ld : NULL;
    tile_load(t, V, C, job->k ? NULL : M, ld);
    if (job->k) {
        tile_update_upper(t, V, C, 1, (panel){job->P + i, ld}, (panel){job->P + j, ld},
                          job->upper ? i : NO_STAIRS, job->k);
        tile_add(t, V, C, job->sign, M, ld);
    }
    solve_tile(t, V, C, job, job->L + i, ld, NO_STAIRS, j);
}

INLINE void bottom_tile(int V, int C, const hps_cholesky *job, ptrdiff_t ld, int i, int j) {
    tile t;
    if (job->B)
        tile_load(t, V, C, job->B + i + j * ld, ld);
    else
        FOR(c, 0, C)
            FOR(v, 0, V)
                t[v][c] = v < V - 1 ? splat(0)
                                    : with_lanes(splat(0), c, c + 1, splat(i + v * WIDTH == j));
    solve_tile(t, V, C, job, job->X + i, ld, job->B ? NO_STAIRS : i, j);
}

INLINE void bottom_columns(int C, const hps_cholesky *job, int j) {
    ptrdiff_t ld = padded(job->m), end = job->B || !job->m ? ld : j + WIDTH;
    for (int i = 0, height; i < end; i += height * WIDTH) {
        height = tile_height(end - i);
        BY_HEIGHT(height, bottom_tile, C, job, ld, i, j);
    }
}

INLINE int factor_columns(int C, const hps_cholesky *job, int j) {
    ptrdiff_t ld = padded(job->n);
    int definite = diagonal_tile(C, job, ld, j);
    if (C == WIDTH) /* A narrower block is the last, with nothing below it. */
        for (int i = j + WIDTH, height; i < ld; i += height * WIDTH) {
            height = tile_height(ld - i);
            BY_HEIGHT(height, lower_tile, C, job, ld, i, j);
        }
    return definite;
}

/* A block of one tile has no loops over tiles, and with its sizes constant few others. */
INLINE int lone_tile(int C, const hps_cholesky *given) {
    hps_cholesky job = *given;
    job.n = C;
    int definite = diagonal_tile(C, &job, WIDTH, 0);
    if (job.m > WIDTH)
        bottom_tile(2, C, &job, 2 * WIDTH, 0, 0);
    else if (job.m)
        bottom_tile(1, C, &job, WIDTH, 0, 0);
    return definite;
}

/* One copy of each column routine for every count of columns. */
#define DEFINE(C)                                                                                  \
    static void product_##C(const hps_product *job, int j, stream *soon) {                         \
        product_columns(C, job, j, soon);                                                          \
    }                                                                                              \
    static int factor_##C(const hps_cholesky *job, int j) { return factor_columns(C, job, j); }    \
    static void bottom_##C(const hps_cholesky *job, int j) { bottom_columns(C, job, j); }          \
    static int lone_##C(const hps_cholesky *job) { return lone_tile(C, job); }                     \
    static void lone_product_##C(const hps_product *job) {                                         \
        product_tile(1, C, job, WIDTH, 0, 0, &(stream){(const char *)job, 0});                     \
    }
EACH_WIDTH(DEFINE)

#define ENTRY(C) {product_##C, factor_##C, bottom_##C, lone_##C, lone_product_##C},
static const struct {
    void (*product)(const hps_product *, int, stream *);
    int (*factor)(const hps_cholesky *, int);
    void (*bottom)(const hps_cholesky *, int);
    int (*lone)(const hps_cholesky *);
    void (*lone_product)(const hps_product *);
} by_columns[] = {EACH_WIDTH(ENTRY)};

void KERNEL(gemm)(const hps_product *job) {
    if (0 < job->m && job->m <= WIDTH && 0 < job->n && job->n <= WIDTH)
        return by_columns[job->n - 1].lone_product(job);
    stream soon = {(const char *)job, 0};
    if (job->soon) {
        double down = padded(job->m) / WIDTH, across = padded(job->n) / WIDTH;
        double reads = job->k * (job->lower ? (down + 1) / 2 : down) * across;
        soon = (stream){(const char *)job->soon, 1 + job->soon_count * sizeof(double) / reads};
    }
    for (int j = 0; j < job->n; j += WIDTH)
        by_columns[least(job->n - j, WIDTH) - 1].product(job, j, &soon);
}

int KERNEL(rect_potrf)(const hps_cholesky *job) {
    if (job->n <= WIDTH && job->m <= 2 * WIDTH) return by_columns[job->n - 1].lone(job);
    for (int j = 0; j < job->n; j += WIDTH) {
        int columns = least(job->n - j, WIDTH);
        if (!by_columns[columns - 1].factor(job, j)) return 0;
        by_columns[columns - 1].bottom(job, j);
    }
    return 1;
}

void KERNEL(trsm)(int m, int n, const double *L, const double *B, double *X) {
    hps_cholesky job = {.n = n, .m = m, .B = B, .L = (double *)L, .X = X};
    for (int j = 0; j < n; j += WIDTH) by_columns[least(n - j, WIDTH) - 1].bottom(&job, j);
}
