/* Matrix-vector products, merged with the triangular solves that go with them.
 *
 * A block of exactly one tile takes the same code with its sizes as constants.
 */
#include "vector.h"

/* A[0:WIDTH, 0:n] x, in four running sums so that no addition waits for the last. */
INLINE vec strip_times(const double *A, ptrdiff_t ld, int n, const double *x) {
    vec sums[4] = {{0}};
    int j = 0;
    for (; j + 4 <= n; j += 4)
        FOR(c, 0, 4) sums[c] += load(A + (j + c) * ld) * x[j + c];
    FOR(c, 0, 3)
        if (j + c < n) sums[c] += load(A + (j + c) * ld) * x[j + c];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* parts[c] += A[first:last, c] * x[first:last], lane by lane, for c < columns. */
INLINE void add_dots(vec parts[WIDTH], int columns, const double *A, ptrdiff_t ld, ptrdiff_t first,
                     const double *x) {
    for (ptrdiff_t i = first; i < ld; i += WIDTH) {
        vec entries = load(x + i);
        FOR(c, 0, WIDTH)
            if (c < columns) parts[c] += load(A + i + c * ld) * entries;
    }
}

void KERNEL(gemv)(int m, int n, double alpha, const double *A, const double *x, double *y) {
    ptrdiff_t ld = padded(m);
    if (m == WIDTH && n == WIDTH)
        return store(y, load(y) + alpha * strip_times(A, WIDTH, WIDTH, x));
    for (int i = 0; i < m; i += WIDTH)
        store(y + i, load(y + i) + alpha * strip_times(A + i, ld, n, x));
}

INLINE void dot_columns(int columns, ptrdiff_t ld, double alpha, const double *A, const double *x,
                        double *y) {
    vec parts[WIDTH] = {{0}};
    add_dots(parts, columns, A, ld, 0, x);
    store(y, load(y) + alpha * lane_sums(parts));
}

void KERNEL(gemv_t)(int m, int n, double alpha, const double *A, const double *x, double *y) {
    ptrdiff_t ld = padded(m);
    int j = 0;
    if (ld == WIDTH && n == WIDTH) return dot_columns(WIDTH, WIDTH, alpha, A, x, y);
    for (; j + WIDTH <= n; j += WIDTH) dot_columns(WIDTH, ld, alpha, A + j * ld, x, y + j);
    if (j < n) dot_columns(n - j, ld, alpha, A + j * ld, x, y + j);
}

/* Forward substitution in the diagonal tile at (j, j), after the columns left of it. */
INLINE void forward_tile(int columns, int n, const double *L, double *x, int j) {
    ptrdiff_t ld = padded(n);
    const double *corner = L + j + j * ld, *inverse = L + n * ld + j;
    if (j) store(x + j, load(x + j) - strip_times(L + j, ld, j, x));
    double solved[WIDTH];
    FOR(c, 0, WIDTH)
        if (c < columns) {
            double rest = x[j + c];
            FOR(l, 0, c) rest -= corner[c + l * ld] * solved[l];
            x[j + c] = solved[c] = rest * inverse[c];
        }
}

void KERNEL(trsv_gemv)(int m, int n, const double *L, const double *X, double *x, double *y) {
    if (n == WIDTH)
        forward_tile(WIDTH, WIDTH, L, x, 0);
    else {
        int j = 0;
        for (; j + WIDTH <= n; j += WIDTH) forward_tile(WIDTH, n, L, x, j);
        if (j < n) forward_tile(n - j, n, L, x, j);
    }
    KERNEL(gemv)(m, n, -1, X, x, y);
}

INLINE void backward_tile(int columns, int m, int n, const double *L, const double *X, double *x,
                          const double *y, int j) {
    ptrdiff_t ld = padded(n), x_ld = padded(m);
    const double *corner = L + j + j * ld, *inverse = L + n * ld + j;
    vec parts[WIDTH] = {{0}};
    add_dots(parts, columns, X + j * x_ld, x_ld, 0, y);
    add_dots(parts, columns, L + j * ld, ld, j + WIDTH, x);
    vec known = load(x + j) - lane_sums(parts), all = {0};
    double solved[WIDTH] = {0};
    UNROLL for (int c = WIDTH - 1; c >= 0; c--) if (c < columns) {
        double rest = known[c];
        UNROLL for (int l = WIDTH - 1; l > c; l--) rest -= corner[l + c * ld] * solved[l];
        solved[c] = rest * inverse[c];
        all = with_lanes(all, c, c + 1, splat(solved[c]));
    }
    store(x + j, all);
}

void KERNEL(gemv_trsv)(int m, int n, const double *L, const double *X, double *x, const double *y) {
    int j = n - n % WIDTH;
    if (m == WIDTH && n == WIDTH) return backward_tile(WIDTH, WIDTH, WIDTH, L, X, x, y, 0);
    if (j < n) backward_tile(n - j, m, n, L, X, x, y, j);
    while (j) backward_tile(WIDTH, m, n, L, X, x, y, j -= WIDTH);
}

void KERNEL(reflect)(int m, int n, double *A, const double *u, double *work) {
    (void)work;
    ptrdiff_t ld = padded(m);
    for (int i = 0; i < m; i += WIDTH) {
        vec product = strip_times(A + i, ld, n, u);
        for (int j = 0; j < n; j++) store(A + i + j * ld, load(A + i + j * ld) - product * u[j]);
    }
}
