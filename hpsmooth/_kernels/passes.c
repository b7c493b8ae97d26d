/* The passes of the predictor-corrector method over a term (see hps_term), a lane to a time step.
 *
 * A term's conditions are  q - m u + a - b = 0,  s a = mu_a  and  t b = mu_b.  With the residual
 * r = q + dq - m u,  c = m + proximal  and  D = c s t + a t + b s,  Newton's method on them gives
 *
 *     D du     = s t r + t mu_a - s mu_b,
 *     D new_a  = (c t + b) mu_a + a (mu_b - t r),
 *     D new_b  = (c s + a) mu_b + b (mu_a + s r).
 *
 * A one-sided term has t = 1 and b = mu_b = 0, and the predictor has mu_a = mu_b = 0. Each pass
 * computes these again rather than store them.
 *
 * Mehrotra's step is PREDICT, CORRECT, LIMIT, ADVANCE. A leap is AIM and LEAP, which take the
 * places of CORRECT and ADVANCE and judge each pair by itself. LEAP goes on to WEIGH.
 */
#include "vector.h"

/* The variables of WIDTH steps. An absent entry is stored with s = 0 and a = t = b = 1. It gets no
 * weight and does not move. */
typedef struct {
    vec s, a, t, b;
    vec pull, over_D; /* pull = q - m u */
    vec mu_a, mu_b;
} entries;

typedef struct {
    vec shrink, gap[3], lifts;
} tally;

/* x + y, where only a two-sided term has the y. */
INLINE vec plus(int two, vec x, vec y) {
    if (two) x += y;
    return x;
}

INLINE vec if_live(entries e, vec live, double absent) {
    return if_less(splat(0), e.s, live, splat(absent));
}

/* The predictor's relative changes: of s, and of t with the sign turned. */
INLINE void predict(const hps_term *T, const hps_row *R, entries e, ptrdiff_t k, vec *rise_s,
                    vec *fall_t) {
    vec rate = if_live(e, (T->sign * load_next(R->predicted + k) + e.pull) * e.over_D, 0);
    *rise_s = rate * e.t, *fall_t = rate * e.s;
}

/* The share of a relative change that enters the second-order term. */
INLINE vec believed(int phase, const hps_pass *P, vec change) {
    if (phase != HPS_AIM && phase != HPS_LEAP) return P->second_order * change;
    return smaller(larger(change, splat(-2)), splat(2));
}

INLINE void aim(int phase, const hps_term *T, const hps_row *R, const hps_pass *P, entries *e,
                ptrdiff_t k) {
    vec rise_s, fall_t, target = if_live(*e, splat(P->target), 0);
    predict(T, R, *e, k, &rise_s, &fall_t);
    vec sa = e->s * e->a, tb = e->t * e->b;
    e->mu_a = target + (sa + sa * rise_s) * believed(phase, P, rise_s);
    e->mu_b = target - (tb - tb * fall_t) * believed(phase, P, fall_t);
}

INLINE int takes_step(int phase) {
    return phase == HPS_LIMIT || phase == HPS_ADVANCE || phase == HPS_LEAP;
}

INLINE entries begin(int phase, int two, const hps_term *T, const hps_row *R, const hps_pass *P,
                     ptrdiff_t k) {
    entries e = {.s = load_next(T->s + k), .a = load_next(T->a + k), .t = splat(1)};
    if (two) e.t = load_next(T->t + k), e.b = load_next(T->b + k);
    e.pull = load_next(T->q + k) - T->m * (T->lo + e.s);
    e.over_D = 1 / plus(two, ((T->m + T->proximal) * e.s + e.a) * e.t, e.b * e.s);
    if (takes_step(phase)) aim(phase, T, R, P, &e, k);
    return e;
}

INLINE void weigh(int two, const hps_term *T, const hps_row *R, const hps_pass *P, entries e,
                  ptrdiff_t k, tally *sums) {
    vec weight = e.s * e.t * e.over_D, force = weight * e.pull;
    if (P->multipliers)
        weight += if_live(e, splat(T->least_weight), 0), force += if_live(e, T->lo + e.s, 0);
    /* The caller begins the next run by writing these. */
    __builtin_prefetch(R->weight + k + HPS_RUN, 1, 2);
    __builtin_prefetch(R->force + k + HPS_RUN, 1, 2);
    store(R->weight + k, load(R->weight + k) + weight);
    store(R->force + k, load(R->force + k) + T->sign * force);
    sums->gap[0] += plus(two, e.s * e.a, if_live(e, e.t * e.b, 0));
}

/* Where a variable that would pass zero lands at least. A spot that is far from solved then keeps
 * products of its own size, whatever the target of the whole series. */
INLINE vec rebound(vec x, vec new_x) { return smaller(-0.1 * new_x, x); }

/* The value of x after a leap to (new_x, new_y). If it fell further than y, it stops where its
 * product is the target. The other of the two cannot fall below 3/8 of what it was. */
INLINE vec landing(vec x, vec y, vec new_x, vec new_y, double target) {
    vec least = larger(smaller(rough_quotient(splat(target), new_y), x), rebound(x, new_x));
    return if_less(new_x * y, new_y * x, larger(new_x, least), new_x);
}

/* The value of y after that leap, once x has landed. */
INLINE vec following(vec x, vec y, vec new_y, double target) {
    return larger(larger(new_y, rebound(y, new_y)), rough_quotient(splat(target), x));
}

/* Moves e by the whole step, and lifts each product to the target. Returns the lift of u. */
INLINE vec land(int two, entries *e, vec du, vec a, vec b, double target, tally *sums) {
    vec zero = {0}, free_s = e->s + du;
    entries before = *e;
    if (two) { /* Only one of s and t falls, and the other takes up the difference. */
        vec x = if_less(zero, du, e->t, e->s), y = if_less(zero, du, e->b, e->a);
        vec landed = landing(x, y, x - magnitude(du), if_less(zero, du, b, a), target);
        vec other = if_less(zero, du, e->s, e->t) + (x - landed);
        e->s = if_less(zero, du, other, landed), e->t = if_less(zero, du, landed, other);
        e->b = if_live(before, following(e->t, e->b, b, target), 1);
    } else
        e->s = landing(e->s, e->a, free_s, a, target);
    e->a = if_live(before, following(e->s, e->a, a, target), 1);
    vec lift = e->s - free_s, lifted = (e->a - a) * e->s;
    if (two)
        lifted += if_live(before, (e->b - b) * e->t + larger(lift * e->a, -lift * e->b), 0);
    else
        lifted += lift * e->a;
    sums->lifts += lifted;
    return lift;
}

INLINE void limit(int two, entries e, vec du, vec da, vec db, tally *sums) {
    vec sa = e.s * e.a, tb = e.t * e.b;
    vec shrink = -smaller(du * e.a, da * e.s);
    shrink = two ? larger(shrink * tb, larger(du * e.b, -db * e.t) * sa) / (sa * tb) : shrink / sa;
    sums->shrink = larger(sums->shrink, if_live(e, shrink, 0));
    sums->gap[1] += plus(two, e.s * da + e.a * du, e.t * db - e.b * du);
    sums->gap[2] += du * plus(two, da, -db);
}

INLINE void finish(int phase, int two, const hps_term *T, const hps_row *R, const hps_pass *P,
                   entries e, ptrdiff_t k, tally *sums) {
    if (phase == HPS_WEIGH) return weigh(two, T, R, P, e, k, sums);
    if (phase == HPS_PREDICT) {
        vec rise_s, fall_t;
        predict(T, R, e, k, &rise_s, &fall_t);
        vec fall_a = if_live(e, 1 + rise_s, 0), fall_b = if_live(e, 1 - fall_t, 0);
        sums->shrink = larger(sums->shrink, larger(fall_a, -rise_s));
        if (two) sums->shrink = larger(sums->shrink, larger(fall_b, fall_t));
        sums->gap[2] += e.s * rise_s * plus(two, -e.a * fall_a, e.b * fall_b);
        return;
    }
    if (!takes_step(phase)) aim(phase, T, R, P, &e, k);
    vec push = plus(two, e.t * e.mu_a, -e.s * e.mu_b);
    if (!takes_step(phase))
        return store(R->force + k, load_next(R->force + k) + T->sign * e.over_D * push);

    double c = T->m + T->proximal;
    vec dq = if_live(e, T->sign * load_next(R->step + k), 0), r = dq + e.pull;
    vec du = (e.s * e.t * r + push) * e.over_D;
    vec a = (plus(two, c * e.t, e.b) * e.mu_a + e.a * plus(two, -e.t * r, e.mu_b)) * e.over_D;
    vec b = ((c * e.s + e.a) * e.mu_b + e.b * (e.mu_a + e.s * r)) * e.over_D;
    vec da = if_live(e, a - e.a, 0), db = if_live(e, b - e.b, 0), q = load(T->q + k);
    if (phase == HPS_LIMIT) return limit(two, e, du, da, db, sums);
    if (phase == HPS_LEAP) {
        vec lift = land(two, &e, du, a, b, P->target, sums);
        sums->shrink = larger(sums->shrink, q += dq);
        if (!P->multipliers) store(R->force + k, load(R->force + k) + T->sign * lift);
    } else {
        q += P->length * dq;
        e.s += P->length * du, e.a += P->length * da;
        e.t -= P->length * du, e.b += P->length * db;
    }
    store(T->q + k, q), store(T->s + k, e.s), store(T->a + k, e.a);
    if (two) store(T->t + k, e.t), store(T->b + k, e.b);
}

/* A vector's work is one long chain, so the next vector's is begun before it is finished. */
INLINE void inequality_pass(int phase, int two, const hps_term *term, const hps_row *row,
                            ptrdiff_t first, ptrdiff_t count, hps_pass *pass) {
    const hps_term T = *term;
    const hps_row R = *row;
    const hps_pass P = *pass;
    tally sums = {{0}};
    ptrdiff_t k = first;
    entries now = begin(phase, two, &T, &R, &P, k);
    for (; k + WIDTH < first + count; k += WIDTH) {
        entries next = begin(phase, two, &T, &R, &P, k + WIDTH);
        finish(phase, two, &T, &R, &P, now, k, &sums);
        now = next;
    }
    finish(phase, two, &T, &R, &P, now, k, &sums);
    if (phase == HPS_PREDICT || phase == HPS_LIMIT || phase == HPS_LEAP)
        pass->shrink = greatest(larger(splat(pass->shrink), sums.shrink));
    if (phase == HPS_WEIGH) pass->gap[0] += total(sums.gap[0]);
    if (phase == HPS_LIMIT) pass->gap[1] += total(sums.gap[1]);
    if (phase == HPS_PREDICT || phase == HPS_LIMIT) pass->gap[2] += total(sums.gap[2]);
    if (phase == HPS_LEAP) pass->lifts += total(sums.lifts);
}

static void equality_pass(const hps_term *term, const hps_row *row, ptrdiff_t first,
                          ptrdiff_t count, const hps_pass *pass) {
    const hps_term T = *term;
    double weight = 1 / T.proximal;
    if (pass->phase == HPS_WEIGH)
        for (ptrdiff_t k = first; k < first + count; k++) {
            row->weight[k] += T.a[k] * weight;
            row->force[k] += T.sign * T.a[k] * (weight * T.q[k] + pass->multipliers * T.s[k]);
        }
    else if (pass->phase == HPS_ADVANCE)
        for (ptrdiff_t k = first; k < first + count; k++) {
            double dq = T.sign * T.a[k] * row->step[k];
            T.s[k] += pass->length * weight * (dq + T.q[k]);
            T.q[k] += pass->length * dq;
        }
}

static void run_phase(int phase, const hps_term *term, const hps_row *row, ptrdiff_t first,
                      ptrdiff_t count, hps_pass *pass) {
#define CASE(phase)                                                                                \
    case phase:                                                                                    \
        return term->kind == HPS_TWO_SIDED                                                         \
                   ? inequality_pass(phase, 1, term, row, first, count, pass)                      \
                   : inequality_pass(phase, 0, term, row, first, count, pass);
    // clang-format off
    switch (phase) {
        CASE(HPS_WEIGH) CASE(HPS_PREDICT) CASE(HPS_CORRECT) CASE(HPS_LIMIT) CASE(HPS_ADVANCE)
        CASE(HPS_AIM) CASE(HPS_LEAP)
    }
    // clang-format on
}

void KERNEL(pass_over)(const hps_term *term, const hps_row *row, ptrdiff_t first, ptrdiff_t count,
                       hps_pass *pass) {
    if (term->kind == HPS_EQUALITY) return equality_pass(term, row, first, count, pass);
    if (term->kind == HPS_CONE) return;
    run_phase(pass->phase, term, row, first, count, pass);
    if (pass->phase == HPS_LEAP) run_phase(HPS_WEIGH, term, row, first, count, pass);
}
