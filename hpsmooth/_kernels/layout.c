/* Transposition, a square of WIDTH by WIDTH at a time, and padding. */
#include "vector.h"

INLINE void load_transposed(vec square[WIDTH], const double *from, ptrdiff_t ld) {
    FOR(j, 0, WIDTH) square[j] = load(from + j * ld);
    transpose_square(square);
}

void KERNEL(transpose)(int m, int n, const double *source, ptrdiff_t source_ld, double *out,
                       ptrdiff_t ld) {
    if (m < WIDTH || n < WIDTH) {
        for (ptrdiff_t j = 0; j < n; j++)
            for (ptrdiff_t i = 0; i < m; i++) out[i + j * ld] = source[j + i * source_ld];
        return;
    }
    /* The last square of a row or a column overlaps the one before it. */
    for (int column = 0; column < n; column += WIDTH)
        for (int row = 0; row < m; row += WIDTH) {
            ptrdiff_t i = least(row, m - WIDTH), j = least(column, n - WIDTH);
            vec square[WIDTH];
            load_transposed(square, source + j + i * source_ld, source_ld);
            FOR(c, 0, WIDTH) store(out + i + (j + c) * ld, square[c]);
        }
}

void KERNEL(mirror)(int n, double *A, ptrdiff_t ld) {
    if (n < WIDTH) {
        for (ptrdiff_t j = 0; j < n; j++)
            for (ptrdiff_t i = 0; i < j; i++) A[i + j * ld] = A[j + i * ld];
        return;
    }
    for (int column = 0; column < n; column += WIDTH)
        for (int row = 0; row <= column; row += WIDTH) {
            ptrdiff_t i = least(row, n - WIDTH), j = least(column, n - WIDTH);
            vec square[WIDTH];
            load_transposed(square, A + j + i * ld, ld);
            FOR(c, 0, WIDTH) {
                double *to = A + i + (j + c) * ld;
                if (i + WIDTH > j)
                    square[c] = if_less(lane_numbers(), splat(j + c - i), square[c], load(to));
                store(to, square[c]);
            }
        }
}

/* A column's last vector reaches into the columns after it, for as long as there are any. */
void KERNEL(pad)(int m, ptrdiff_t n, const double *source, double *block) {
    ptrdiff_t ld = padded(m), j = 0;
    for (; j * m + ld <= n * m; j++)
        for (int i = 0; i < m; i += WIDTH)
            store(block + i + j * ld,
                  if_less(lane_numbers(), splat(m - i), load_next(source + i + j * m), splat(0)));
    for (; j < n; j++)
        for (int i = 0; i < ld; i++) block[i + j * ld] = i < m ? source[i + j * m] : 0;
}

void KERNEL(unpad)(int m, int n, const double *block, double *out) {
    ptrdiff_t ld = padded(m), j = 0;
    for (; j * m + ld <= n * m; j++)
        for (int i = 0; i < m; i += WIDTH) store(out + i + j * m, load(block + i + j * ld));
    for (; j < n; j++)
        for (int i = 0; i < m; i++) out[i + j * m] = block[i + j * ld];
}
