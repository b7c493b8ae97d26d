/* The vector type of one build of the kernels, which sets HPS_ISA and HPS_WIDTH. */
#ifndef HPS_VECTOR_H
#define HPS_VECTOR_H

#include "kernels.h"

#if HPS_WIDTH > 2
#include <immintrin.h>
#endif

#define JOIN_(a, b) hps_##a##_##b
#define JOIN(a, b) JOIN_(a, b)
#define KERNEL(name) JOIN(name, HPS_ISA)

#define INLINE static inline __attribute__((always_inline))
#ifdef HPS_SANITIZE /* Unrolled, the instrumented code takes many minutes to compile. */
#define UNROLL
#elif defined(__clang__)
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 16")
#endif
/* A loop whose limits are constants once its function is inlined. */
#define FOR(i, first, end) UNROLL for (int i = (first); i < (end); i++)

enum {
    WIDTH = HPS_WIDTH,
    HALVINGS = WIDTH / 4 + 1, /* Its logarithm. Compilers unroll only the loops that count. */
    AHEAD = 96                /* Entries by which a long series is fetched early. */
};

typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef long long mask __attribute__((vector_size(8 * WIDTH)));

#if HPS_WIDTH == 8
#define LANES(i) i, i + 1, i + 2, i + 3, i + 4, i + 5, i + 6, i + 7
#define EVEN 0, 2, 4, 6, 8, 10, 12, 14
#define ODD 1, 3, 5, 7, 9, 11, 13, 15
#define EACH_WIDTH(CASE) CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8)
#elif HPS_WIDTH == 4
#define LANES(i) i, i + 1, i + 2, i + 3
#define EVEN 0, 2, 4, 6
#define ODD 1, 3, 5, 7
#define EACH_WIDTH(CASE) CASE(1) CASE(2) CASE(3) CASE(4)
#else
#define LANES(i) i, i + 1
#define EVEN 0, 2
#define ODD 1, 3
#define EACH_WIDTH(CASE) CASE(1) CASE(2)
#endif

#ifdef __clang__
#define SHUFFLE(a, b, lanes) __builtin_shufflevector(a, b, lanes)
#else
#define SHUFFLE(a, b, lanes) __builtin_shuffle(a, b, (mask){lanes})
#endif

INLINE vec load(const double *from) { return *(const vec *)from; }
INLINE void store(double *to, vec value) { *(vec *)to = value; }
INLINE vec splat(double value) { return value - (vec){0}; }
INLINE vec lane_numbers(void) { return (vec){LANES(0)}; }
INLINE vec keep(mask where, vec value) { return (vec)(where & (mask)value); }
INLINE vec choose(mask where, vec yes, vec no) {
    return (vec)((where & (mask)yes) | (~where & (mask)no));
}
/* A load from a series that is read forward. Processors fetch too little ahead by themselves. */
INLINE vec load_next(const double *from) { return __builtin_prefetch(from + AHEAD), load(from); }

/* Lane by lane: x > y ? x : y,  x < y ? x : y,  x < y ? yes : no,  and x / y to four digits. */
#if HPS_WIDTH == 8
INLINE vec larger(vec x, vec y) { return _mm512_max_pd(x, y); }
INLINE vec smaller(vec x, vec y) { return _mm512_min_pd(x, y); }
INLINE vec if_less(vec x, vec y, vec yes, vec no) {
    return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(x, y, _CMP_LT_OQ), no, yes);
}
INLINE vec rough_quotient(vec x, vec y) { return x * _mm512_rcp14_pd(y); }
#else
#if HPS_WIDTH == 4
INLINE vec larger(vec x, vec y) { return _mm256_max_pd(x, y); }
INLINE vec smaller(vec x, vec y) { return _mm256_min_pd(x, y); }
#else
INLINE vec larger(vec x, vec y) { return choose(x > y, x, y); }
INLINE vec smaller(vec x, vec y) { return choose(x < y, x, y); }
#endif
INLINE vec if_less(vec x, vec y, vec yes, vec no) { return choose(x < y, yes, no); }
INLINE vec rough_quotient(vec x, vec y) { return x / y; }
#endif
/* `into`, with the lanes [first, end) of `from`. The two are constants. */
INLINE vec with_lanes(vec into, int first, int end, vec from) {
#if HPS_WIDTH == 8
    return _mm512_mask_blend_pd((1 << end) - (1 << first), into, from);
#else
    return choose((lane_numbers() >= (double)first) & (lane_numbers() < (double)end), from, into);
#endif
}
INLINE vec magnitude(vec x) { return (vec)((mask)x & ~(mask)splat(-0.0)); }
INLINE vec root(vec x) {
    FOR(i, 0, WIDTH) x[i] = __builtin_sqrt(x[i]);
    return x;
}

INLINE ptrdiff_t padded(ptrdiff_t rows) { return (rows + WIDTH - 1) & -(ptrdiff_t)WIDTH; }
INLINE int least(int a, int b) { return a < b ? a : b; }

/* Lane j of the result is the sum of the lanes of parts[j]. Overwrites parts. */
INLINE vec lane_sums(vec parts[WIDTH]) {
    FOR(round, 0, HALVINGS)
        FOR(j, 0, WIDTH / 2) {
            vec a = parts[2 * j], b = parts[2 * j + 1];
            if (j < WIDTH / 2 >> round) parts[j] = SHUFFLE(a, b, EVEN) + SHUFFLE(a, b, ODD);
        }
    return parts[0];
}

/* The lanes of a followed by those of b, from the constant lane `first` on. */
INLINE vec window(vec a, vec b, int first) {
#define WINDOW(i)                                                                                  \
    if (first == i) return SHUFFLE(a, b, LANES(i));
    EACH_WIDTH(WINDOW)
    return a;
}

/* The values of `distance` steps earlier, from this vector of them and the one before it. */
INLINE vec delayed(vec now, vec before, int distance, int direction) {
    return direction > 0 ? window(before, now, WIDTH - distance) : window(now, before, distance);
}

INLINE void store_ahead(double *to, vec value, int direction) {
    __builtin_prefetch(to + direction * AHEAD);
    store(to, value);
}

INLINE double total(vec x) {
    FOR(round, 0, HALVINGS) x += window(x, x, WIDTH / 2 >> round);
    return x[0];
}

INLINE double greatest(vec x) {
    FOR(round, 0, HALVINGS) x = larger(x, window(x, x, WIDTH / 2 >> round));
    return x[0];
}

INLINE void transpose_square(vec square[WIDTH]) {
    FOR(round, 0, HALVINGS) {
        vec before[WIDTH];
        FOR(j, 0, WIDTH) before[j] = square[j];
        FOR(j, 0, WIDTH / 2) {
            square[j] = SHUFFLE(before[2 * j], before[2 * j + 1], EVEN);
            square[j + WIDTH / 2] = SHUFFLE(before[2 * j], before[2 * j + 1], ODD);
        }
    }
}

/* Makes the compiler read lanes back from memory, where an FMA can broadcast them for free. */
#define SPILL(array, value)                                                                        \
    store(array, value);                                                                           \
    __asm__("" : "+m"(array))

INLINE ptrdiff_t slot_of(const hps_sweep *sweep, ptrdiff_t k) {
    return sweep->slots ? sweep->slots[k] : k;
}

void KERNEL(gemm)(const hps_product *);
int KERNEL(rect_potrf)(const hps_cholesky *);
void KERNEL(trsm)(int, int, const double *, const double *, double *);
void KERNEL(gemv)(int, int, double, const double *, const double *, double *);
void KERNEL(gemv_t)(int, int, double, const double *, const double *, double *);
void KERNEL(trsv_gemv)(int, int, const double *, const double *, double *, double *);
void KERNEL(gemv_trsv)(int, int, const double *, const double *, double *, const double *);
void KERNEL(reflect)(int, int, double *, const double *, double *);
void KERNEL(transpose)(int, int, const double *, ptrdiff_t, double *, ptrdiff_t);
void KERNEL(pad)(int, ptrdiff_t, const double *, double *);
void KERNEL(unpad)(int, int, const double *, double *);
void KERNEL(mirror)(int, double *, ptrdiff_t);
void KERNEL(combine)(const hps_summand *, int, ptrdiff_t, ptrdiff_t, double *);
void KERNEL(pass_over)(const hps_term *, const hps_row *, ptrdiff_t, ptrdiff_t, hps_pass *);
hps_sizes KERNEL(sizes)(const double *, ptrdiff_t);
extern const hps_term_kernels KERNEL(terms);
void KERNEL(shift)(double *, int, const double *, const double *, ptrdiff_t, double *);
double KERNEL(recur)(int, const hps_run *);
const hps_small *KERNEL(small)(int, int);
const hps_scans *KERNEL(scans)(int, int);
const hps_tiles *KERNEL(tiles)(int, int);
hps_informer KERNEL(informer)(int, int);

#endif
