/* Linear combinations of series, one vector lane to a time step. */
#include "vector.h"

INLINE void combine_block(int V, const hps_summand *summands, int count, ptrdiff_t at,
                          double *out) {
    vec sums[4] = {{0}};
    for (const hps_summand *one = summands; one < summands + count; one++)
        FOR(v, 0, V) {
            ptrdiff_t k = at + v * WIDTH;
            vec value = V > 1 ? load_next(one->a + k) : load(one->a + k);
            if (one->b) value *= load(one->b + k);
            if (one->c) value *= load(one->c + k);
            sums[v] += one->scale * value;
        }
    FOR(v, 0, V) store(out + v * WIDTH, sums[v]);
}

void KERNEL(combine)(const hps_summand *summands, int count, ptrdiff_t first, ptrdiff_t length,
                     double *out) {
    ptrdiff_t k = 0;
    for (; k + 4 * WIDTH <= length; k += 4 * WIDTH)
        combine_block(4, summands, count, first + k, out + k);
    for (; k + WIDTH <= length; k += WIDTH) combine_block(1, summands, count, first + k, out + k);
    for (; k < length; k++) { /* Only the blocks of a narrower table end here. */
        double sum = 0;
        for (const hps_summand *one = summands; one < summands + count; one++)
            sum += one->scale * one->a[first + k] * (one->b ? one->b[first + k] : 1) *
                   (one->c ? one->c[first + k] : 1);
        out[k] = sum;
    }
}

void KERNEL(shift)(double *q, int moved, const double *weight, const double *step, ptrdiff_t count,
                   double *sums) {
    vec energy = {0}, squares = {0};
    for (ptrdiff_t k = 0; k < count; k += WIDTH) {
        vec change = load_next(step + k), now = load_next(q + k), scale = load_next(weight + k);
        if (!moved) store(q + k, now += change);
        energy += scale * change * change;
        squares += scale * now * now;
    }
    sums[0] += total(energy), sums[1] += total(squares);
}

hps_sizes KERNEL(sizes)(const double *series, ptrdiff_t count) {
    vec sum = {0}, largest = {0};
    for (ptrdiff_t k = 0; k < count; k += WIDTH) {
        vec size = magnitude(load_next(series + k));
        sum += size, largest = larger(size, largest);
    }
    return (hps_sizes){total(sum), greatest(largest)};
}
