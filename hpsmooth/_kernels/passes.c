/* The passes of the predictor-corrector method over a term (see hps_term), a lane to a time step.
 *
 * A term's conditions are  q - m u + a - b = 0,  s a = mu_a  and  t b = mu_b.  Newton's method on
 * them gives
 *
 *     du = weight (dq + pull),    weight = 1 / (m + proximal + a/s + b/t),
 *     pull = q - m u + mu_a/s - mu_b/t,
 *     da = (mu_a - a du)/s - a,   db = (mu_b + b du)/t - b.
 *
 * The predictor has mu_a = mu_b = 0. Each pass computes these again rather than store them: a long
 * problem waits on memory, not on arithmetic.
 *
 * Mehrotra's step is PREDICT, CORRECT, LIMIT, ADVANCE. A leap is AIM and LEAP, which take the
 * places of CORRECT and ADVANCE and judge each pair by itself. LEAP goes on to WEIGH.
 */
#include "vector.h"

/* The variables of WIDTH steps. An absent entry is stored with s = 0 and a = t = b = 1. It is not
 * live, gets no weight and does not move. */
typedef struct {
    vec live, q, s, a, t, b;
    vec weight, pull, over_s, over_t;
} entries;

typedef struct {
    vec shrink, gap[3], lifts;
} tally;

/* x + y, where only a two-sided term has the y. */
INLINE vec plus(int two, vec x, vec y) {
    if (two) x += y;
    return x;
}

INLINE void linearize(int two, const hps_term *T, entries *e) {
    vec span = e->s * e->t;
    vec stiffness = (T->m + T->proximal) * span + plus(two, e->a * e->t, e->b * e->s);
    vec shared = 1 / (span * stiffness), over_span = shared * stiffness;
    e->weight = e->live * span * (shared * span);
    e->over_s = over_span * e->t, e->over_t = over_span * e->s;
    e->pull = e->q - T->m * (T->lo + e->s);
}

INLINE void weigh(int two, const hps_term *T, const hps_row *R, const hps_pass *P, entries e,
                  ptrdiff_t k, tally *sums) {
    vec u = P->multipliers * e.live * (T->lo + e.s);
    store(R->weight + k,
          load(R->weight + k) + e.weight + P->multipliers * T->least_weight * e.live);
    store(R->force + k, load(R->force + k) + T->sign * (e.weight * e.pull + u));
    sums->gap[0] += e.live * plus(two, e.s * e.a, e.t * e.b);
}

/* The predictor's relative change of a variable, as far as a leap believes it. */
INLINE vec believed(vec change) { return smaller(larger(change, splat(-2)), splat(2)); }

/* The value of x after a leap to (new_x, new_y). If it fell further than y, it stops where its
 * product is the target. The other of the two cannot fall below 3/8 of what it was. */
INLINE vec landing(vec x, vec y, vec new_x, vec new_y, vec target) {
    return choose(new_x * y < new_y * x, larger(new_x, smaller(target / new_y, x)), new_x);
}

/* Moves e by the whole step, and lifts each product to the target. Returns the lift of u. */
INLINE vec land(int two, entries *e, vec du, vec da, vec db, vec target, tally *sums) {
    vec a = e->a + da, b = e->b + db, free_s = e->s + du;
    if (two) { /* Only one of s and t falls, and the other takes up the difference. */
        mask rises = du > 0;
        vec x = choose(rises, e->t, e->s), fall = larger(du, -du);
        vec landed = landing(x, choose(rises, e->b, e->a), x - fall, choose(rises, b, a), target);
        vec other = choose(rises, e->s, e->t) + (x - landed);
        e->s = choose(rises, other, landed), e->t = choose(rises, landed, other);
        vec share = target / (e->s * e->t), lift = e->s - free_s;
        e->a = larger(a, share * e->t), e->b = larger(b, share * e->s);
        sums->lifts += (e->a - a) * e->s + (e->b - b) * e->t + larger(lift * e->a, -lift * e->b);
        return lift;
    }
    e->s = landing(e->s, e->a, free_s, a, target), e->a = larger(a, target / e->s);
    sums->lifts += (e->a - a) * e->s + (e->s - free_s) * e->a;
    return e->s - free_s;
}

INLINE void pass_at(int phase, int two, const hps_term *T, const hps_row *R, const hps_pass *P,
                    ptrdiff_t k, tally *sums) {
    vec zero = {0}, one = splat(1), stored = load_next(T->s + k);
    entries e = {keep(stored > 0, one),
                 load_next(T->q + k),
                 choose(stored > 0, stored, one),
                 load_next(T->a + k),
                 one,
                 zero};
    if (two) e.t = load_next(T->t + k), e.b = load_next(T->b + k);
    linearize(two, T, &e);
    if (phase == HPS_WEIGH) return weigh(two, T, R, P, e, k, sums);

    vec du = e.weight * (T->sign * load_next(R->predicted + k) + e.pull);
    vec fall_a = e.live + du * e.over_s, fall_b = e.live - du * e.over_t; /* -da/a and -db/b */
    if (phase == HPS_PREDICT) {
        sums->shrink = larger(sums->shrink, larger(fall_a, 1 - fall_a));
        if (two) sums->shrink = larger(sums->shrink, larger(fall_b, 1 - fall_b) * e.live);
        sums->gap[2] += du * plus(two, -e.a * fall_a, e.b * fall_b);
        return;
    }

    vec target = e.live * P->target, rise_s = du * e.over_s, rise_t = -du * e.over_t;
    if (phase == HPS_AIM || phase == HPS_LEAP)
        rise_s = believed(rise_s), rise_t = believed(rise_t);
    else
        rise_s *= P->second_order, rise_t *= P->second_order;
    vec push_a = target * e.over_s + rise_s * e.a * fall_a;
    vec push_b = target * e.over_t + rise_t * e.b * fall_b, push = plus(two, push_a, -push_b);
    if (phase == HPS_CORRECT || phase == HPS_AIM)
        return store(R->force + k, load_next(R->force + k) + T->sign * e.weight * push);

    vec dq = T->sign * load_next(R->step + k);
    du = e.weight * (dq + e.pull + push);
    vec da = push_a - e.a * (e.live + du * e.over_s);
    vec db = push_b - e.b * (e.live - du * e.over_t);
    if (phase == HPS_LIMIT) {
        vec b = plus(two, splat(!two), e.b), over_ab = 1 / (e.a * b);
        vec shrink = larger(-du * e.over_s, -da * over_ab * b);
        if (two) shrink = larger(shrink, larger(du * e.over_t, -db * over_ab * e.a));
        sums->shrink = larger(sums->shrink, shrink);
        sums->gap[1] += plus(two, e.s * da + e.a * du, e.t * db - e.b * du);
        sums->gap[2] += du * plus(two, da, -db);
        return;
    }

    e.q += P->length * e.live * dq;
    if (phase == HPS_LEAP) {
        vec lift = land(two, &e, du, da, db, target, sums);
        sums->shrink = larger(sums->shrink, e.q);
        if (!P->multipliers) store(R->force + k, load(R->force + k) + T->sign * lift);
    } else {
        e.s += P->length * du, e.a += P->length * da;
        e.t -= P->length * du, e.b += P->length * db;
    }
    store(T->q + k, e.q), store(T->s + k, e.live * e.s), store(T->a + k, e.a);
    if (two) store(T->t + k, e.t), store(T->b + k, e.b);
}

INLINE void inequality_pass(int phase, int two, const hps_term *term, const hps_row *row,
                            ptrdiff_t first, ptrdiff_t count, hps_pass *pass) {
    const hps_term T = *term;
    const hps_row R = *row;
    const hps_pass P = *pass;
    tally sums = {{0}};
    for (ptrdiff_t k = first; k < first + count; k += WIDTH)
        pass_at(phase, two, &T, &R, &P, k, &sums);
    /* In one loop the two would make a chain of divisions too long for the processor to overlap. */
    for (ptrdiff_t k = first; phase == HPS_LEAP && k < first + count; k += WIDTH)
        pass_at(HPS_WEIGH, two, &T, &R, &P, k, &sums);
    if (phase == HPS_PREDICT || phase == HPS_LIMIT || phase == HPS_LEAP)
        FOR(i, 0, WIDTH)
            pass->shrink = pass->shrink > sums.shrink[i] ? pass->shrink : sums.shrink[i];
    if (phase == HPS_WEIGH || phase == HPS_LEAP) pass->gap[0] += total(sums.gap[0]);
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

void KERNEL(pass_over)(const hps_term *term, const hps_row *row, ptrdiff_t first, ptrdiff_t count,
                       hps_pass *pass) {
#define CASE(phase)                                                                                \
    case phase:                                                                                    \
        if (term->kind == HPS_TWO_SIDED)                                                           \
            inequality_pass(phase, 1, term, row, first, count, pass);                              \
        else                                                                                       \
            inequality_pass(phase, 0, term, row, first, count, pass);                              \
        break;
    if (term->kind == HPS_EQUALITY)
        equality_pass(term, row, first, count, pass);
    else if (term->kind != HPS_CONE)
        switch (pass->phase) {
            CASE(HPS_WEIGH)
            CASE(HPS_PREDICT) CASE(HPS_CORRECT) CASE(HPS_LIMIT) CASE(HPS_ADVANCE) CASE(HPS_AIM)
                CASE(HPS_LEAP)
        }
}
