/* What is done with a term besides the passes of passes.c, a lane to a time step.
 *
 * Outside the iterations a term is held as its quadratic model: see _solvers/terms.pyx.
 */
#include <math.h>

#include "vector.h"

#define EACH_VECTOR(k, count) for (ptrdiff_t k = 0; k < (count); k += WIDTH)

static const vec ZERO = {0};

INLINE vec if_present(const hps_term *T, ptrdiff_t k, vec present, double absent) {
    vec flags;
    FOR(i, 0, WIDTH) flags[i] = T->live[k + i];
    return if_less(ZERO, flags, present, splat(absent));
}

static void add_model(const hps_term *term, const hps_row *row, ptrdiff_t count) {
    const hps_term T = *term;
    const hps_row R = *row;
    EACH_VECTOR(k, count) {
        vec q = load_next(T.q + k), u = load_next(T.s + k), weight = load_next(T.a + k);
        vec force = if_less(weight, splat(INFINITY), u + weight * (q - T.m * u), q);
        /* The Kalman recursion takes no force without a weight. */
        vec least = if_less(ZERO, magnitude(u), splat(T.least_weight), ZERO);
        store(R.weight + k, load(R.weight + k) + if_less(ZERO, weight, weight, least));
        store(R.force + k, load(R.force + k) + T.sign * force);
    }
}

static double move(const hps_term *term, const double *step, ptrdiff_t first, ptrdiff_t count) {
    const hps_term T = *term;
    vec energy = {0};
    for (ptrdiff_t k = first; k < first + count; k += WIDTH) {
        vec dq = if_present(&T, k, T.sign * load(step + k - first), 0), weight = load_next(T.a + k);
        store(T.q + k, load_next(T.q + k) + dq);
        energy += if_less(weight, splat(INFINITY), weight * dq * dq, ZERO);
    }
    return total(energy);
}

static void start(const hps_term *term, const hps_start *given, ptrdiff_t count) {
    const hps_term T = *term;
    const hps_start S = *given;
    double width = T.hi - T.lo, far = 100 * S.product + T.m * width * width / 8;
    EACH_VECTOR(k, count) {
        vec q = load_next(T.q + k), model_force = load_next(T.a + k) * q, s, t, a, b;
        if (S.central) { /* With no residual. Only a gross outlier starts near a limit of u. */
            vec centre = (q - T.m * (T.lo + T.hi) / 2) * width / 2;
            vec near = width * far / (far + magnitude(centre) + root(far * far + centre * centre));
            s = if_less(ZERO, centre, width - near, near);
            t = if_less(ZERO, centre, near, width - near);
            vec pull = q - T.m * (T.lo + s), base = S.product / larger(s, t);
            a = base + larger(-pull, ZERO), b = base + larger(pull, ZERO);
        } else {
            a = larger(splat(S.room), magnitude(q)), s = S.product / a;
            t = b = width - s;
            if (T.kind == HPS_TWO_SIDED) b = S.product / t;
        }
        vec change = if_present(&T, k, T.sign * (T.lo + s - model_force), 0);
        store(S.unbalanced + k, load(S.unbalanced + k) + change);
        store(T.s + k, if_present(&T, k, s, 0)), store(T.a + k, if_present(&T, k, a, 1));
        if (T.kind == HPS_TWO_SIDED)
            store(T.t + k, if_present(&T, k, t, 1)), store(T.b + k, if_present(&T, k, b, 1));
    }
}

static void finish(const hps_term *term, double threshold, ptrdiff_t count) {
    const hps_term T = *term;
    EACH_VECTOR(k, count) {
        vec s = load_next(T.s + k);
        vec inside = if_less(load_next(T.a + k), threshold * s, splat(1), ZERO);
        if (T.kind == HPS_TWO_SIDED)
            inside = if_less(load_next(T.b + k), threshold * load_next(T.t + k), inside, ZERO);
        store(T.s + k, if_present(&T, k, T.lo + s, 0)), store(T.a + k, inside);
    }
}

/* The u at which the term's maximum is reached. */
INLINE vec best_multiplier(const hps_term *T, vec q) {
    if (T->m > 0) return smaller(splat(T->hi), larger(splat(T->lo), q / T->m));
    return if_less(ZERO, q, splat(T->hi), splat(T->lo));
}

static double cost(const hps_term *term, ptrdiff_t count) {
    const hps_term T = *term;
    vec sum = {0};
    EACH_VECTOR(k, count) {
        vec q = load_next(T.q + k), u = best_multiplier(&T, q);
        sum += if_present(&T, k, u * (q - T.m / 2 * u), 0);
    }
    return total(sum);
}

static double loss_gap(const hps_term *term, ptrdiff_t count) {
    const hps_term T = *term;
    vec sum = {0};
    EACH_VECTOR(k, count) {
        vec q = load_next(T.q + k), s = load_next(T.s + k), best = best_multiplier(&T, q);
        vec u = T.lo + s, distance = best - u;
        if (T.kind == HPS_TWO_SIDED)
            distance = if_less(best, splat(T.hi), distance, load_next(T.t + k));
        distance = if_less(splat(T.lo), best, distance, -s);
        sum += if_less(ZERO, s, distance * (q - T.m / 2 * (best + u)), ZERO);
    }
    return total(sum);
}

static hps_breach breach(const hps_term *term, double rounding, double allowed, ptrdiff_t count) {
    const hps_term T = *term;
    vec gap = {0}, strain = {0}, excess = {0};
    EACH_VECTOR(k, count) {
        vec q = load_next(T.q + k), u = load_next(T.s + k);
        gap += magnitude(u) * larger(ZERO, magnitude(q) - rounding);
        strain += u * q - magnitude(u) * allowed;
        excess = larger(q, excess);
        if (T.kind == HPS_EQUALITY) excess = larger(-q, excess);
    }
    return (hps_breach){total(gap), total(strain), greatest(excess)};
}

const hps_term_kernels KERNEL(terms) = {
    KERNEL(pass_over), add_model, move, start, finish, cost, loss_gap, breach,
};
