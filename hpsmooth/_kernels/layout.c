/* Transposition, a square of WIDTH by WIDTH at a time. */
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
                    square[c] = choose(lane_numbers() < (double)(j + c - i), square[c], load(to));
                store(to, square[c]);
            }
        }
}
