/* The table of dense operations that the recursions and the interior-point method call.
 *
 * A block is column-major. Its rows are padded with zeros to a multiple of the table's `width`,
 * so its row count fixes its leading dimension. Vectors are padded likewise. A Cholesky factor of
 * order n has one more column, which holds the reciprocals of its diagonal.
 *
 * A series is one scalar at every step, contiguous in time and padded to HPS_SERIES_PAD entries.
 */
#ifndef HPS_KERNELS_H
#define HPS_KERNELS_H

#include <stddef.h>

enum {
    HPS_SERIES_PAD = 8,
    HPS_RUN = 512,   /* Steps that one row's terms work through together, to stay in the cache. */
    HPS_SCANNED = 3, /* Up to this many states, substitutions may take a vector of stages. */
    HPS_SMALL = 6,   /* Riccati sweeps are unrolled up to this many states. */
    HPS_TILE = 8,    /* Up to this many, a stage's blocks are single tiles. */
    HPS_CHUNK = 64   /* Stages whose Hessians one call of an unrolled factorization takes. */
};

/* A recursion has settled when a step changes no entry by more than this, relatively. */
#define HPS_SETTLED 2e-15

/* D = C + alpha A B, where B(l, j) = B[l * b_row + j * b_col] and one of the strides is 1. */
typedef struct {
    int m, n, k;
    int lower; /* Only the lower triangle of D is needed. */
    double alpha;
    const double *A, *B;
    ptrdiff_t b_row, b_col;
    const double *C; /* NULL is zero. May be D. */
    double *D;
    const double *soon; /* So many entries, which later work needs, are fetched meanwhile. */
    ptrdiff_t soon_count;
} hps_product;

/* The merged factorization  L = chol(M + sign P P'),  X = B L^-T. */
typedef struct {
    int n, k, m; /* P is n by k, B is m by n. */
    int upper;   /* P is square and upper triangular. */
    double sign;
    double floor;    /* Fail where a pivot is not above this share of its diagonal entry. */
    const double *M; /* Lower triangle. NULL is zero. */
    const double *P;
    const double *B; /* NULL is the identity; X must then be zero below its diagonal. */
    double *L, *X;
} hps_cholesky;

/* One summand of a combination of series: scale * a * b * c, where b and c may be NULL. */
typedef struct {
    double scale;
    const double *a, *b, *c;
} hps_summand;

/* The sum and the largest of a series' magnitudes. The latter passes over NaN. */
typedef struct {
    double sum, largest;
} hps_sizes;

/* A row r = c'v + e at every step, with what the Newton system needs of it. */
typedef struct {
    double *weight, *force;   /* The Newton step minimizes weight dr^2 / 2 + force dr. */
    double *predicted, *step; /* dr of the predictor and of the corrector. */
} hps_row;

enum { HPS_GAUSSIAN, HPS_EQUALITY, HPS_ONE_SIDED, HPS_TWO_SIDED, HPS_CONE };

/* The cost  max over lo <= u <= hi of (u q - m u^2 / 2)  on q = sign r + offset.
 *
 *   HPS_GAUSSIAN   s is the weight 1/m of each step
 *   HPS_EQUALITY   s is u; a is 1 where the term is present and 0 elsewhere
 *   HPS_ONE_SIDED  s = u - lo, with the multiplier a; s is 0 where the term is absent
 *   HPS_TWO_SIDED  also t = hi - u, with the multiplier b
 *   HPS_CONE       one of several residuals that share a norm; the passes leave it alone
 */
typedef struct {
    int kind;
    double sign, lo, hi, m;
    double proximal;     /* Added to m in the Newton matrix alone. */
    double least_weight; /* Added to the weight there, when the force includes u. */
    double *q, *s, *a, *t, *b;
    char *live; /* Whether it is present at each step. */
} hps_term;

enum { HPS_WEIGH, HPS_PREDICT, HPS_CORRECT, HPS_LIMIT, HPS_ADVANCE, HPS_AIM, HPS_LEAP };

/* What one pass of the predictor-corrector method over a term reads and adds up. */
typedef struct {
    int phase;
    double multipliers;  /* 1 if the force includes u itself, else 0. */
    double target;       /* The complementarity that the corrector aims at. */
    double second_order; /* The share of the predictor's second-order term that it removes. */
    double length;       /* Of the step that HPS_ADVANCE takes. */
    double shrink;       /* The fastest relative fall of a variable: 1 / the longest step.
                            After HPS_LEAP, the largest q. */
    double gap[3];       /* The sum of the complementarity products, a polynomial in the length. */
    double lifts;        /* What HPS_LEAP added to those products by lifting variables. */
} hps_pass;

/* How a term's interior variables start. Each product starts near `product`. */
typedef struct {
    int central; /* u starts near the middle of its interval, */
    double room; /* or else near lo, with a at least this. */
    double product;
    double *unbalanced; /* Gains the change of the term's force. */
} hps_start;

/* A constraint's sums of |u q| beyond rounding and of u q beyond what is allowed; its largest q. */
typedef struct {
    double gap, strain, excess;
} hps_breach;

/* Each takes the term's first `count` steps, padding included, or those from `first` on. */
typedef struct {
    void (*pass_over)(const hps_term *, const hps_row *, ptrdiff_t first, ptrdiff_t count,
                      hps_pass *);
    /* Adds the weights and forces of the term's quadratic model to the row's. */
    void (*add_model)(const hps_term *, const hps_row *, ptrdiff_t count);
    /* Adds dr = step[0:count] to the residuals. Returns its weighted squares in that model. */
    double (*move)(const hps_term *, const double *step, ptrdiff_t first, ptrdiff_t count);
    /* From that model to interior variables, */
    void (*start)(const hps_term *, const hps_start *, ptrdiff_t count);
    /* and back. The weight is 1 where a/s and b/t are below the threshold, and 0 elsewhere. */
    void (*finish)(const hps_term *, double threshold, ptrdiff_t count);
    double (*cost)(const hps_term *, ptrdiff_t count);
    /* By how much a loss at its best multipliers exceeds that at its interior ones. */
    double (*loss_gap)(const hps_term *, ptrdiff_t count);
    hps_breach (*breach)(const hps_term *, double rounding, double allowed, ptrdiff_t count);
} hps_term_kernels;

/* The blocks of one stage's Hessian. */
typedef struct {
    const double *xx; /* (n, n), lower triangle */
    const double *xw; /* (n, p), or NULL for zero */
    const double *ww; /* (p, p), both triangles */
} hps_hessian;

/* The Riccati recursion of a small model. A and G are row-major; for tiles, with padded rows. */
typedef struct {
    int n, p;
    ptrdiff_t first, intervals; /* The substitutions take the stages [first, intervals). */
    const double *A, *G;
    ptrdiff_t a_step, g_step;
    double *factors;     /* One slot per distinct stage. */
    double *costs;       /* The cost-to-go matrix after each slot's stage, or NULL. */
    ptrdiff_t *slots;    /* The slot of each stage, or NULL where that is its number. */
    const char *repeats; /* Whether each stage equals the next. Given together with slots. */
    ptrdiff_t used;
    int settled;
    double floor, cost_floor;
    int open_loop; /* A backward sweep of tiles ignores the factors, and sums |g_w + G'h|^2. */
    double *cost;  /* The current cost-to-go matrix, n by n. */
} hps_sweep;

/* Where the second moments go, row-major and time first. All but `variances` may be NULL. */
typedef struct {
    double *variances, *covariances, *lagged, *noises;
} hps_moments;

typedef struct {
    /* Stages first + count - 1 down to first. Returns the stage that failed, or -1. Entry (i, j),
     * i >= j, of the Hessian on (x, w) starts at hessians[(i (i + 1) / 2 + j) * HPS_CHUNK]. */
    ptrdiff_t (*factor)(hps_sweep *, const double *hessians, ptrdiff_t first, int count);
    /* `slope` enters as the last stage's gradient and leaves as the first's cost-to-go slope.
     * Returns the stages' share of the step's energy v'H v, if there are no offsets. */
    double (*backward)(const hps_sweep *, double **gradient, double **offset, double **step,
                       double *slope);
    void (*forward)(const hps_sweep *, double **offset, double **step);
    /* `covariance` enters as that of the first state. */
    void (*moments)(const hps_sweep *, const double *covariance, const hps_moments *);
} hps_small;

/* Where entry (i, j) of a slot's L lies among those factors. Slots that scans may read are
 * interleaved, so that a vector holds one entry of consecutive slots. */
static inline ptrdiff_t hps_small_entry(int n, int p, ptrdiff_t slot, int i, int j) {
    ptrdiff_t lanes = n <= HPS_SCANNED ? HPS_SERIES_PAD : 1, lane = slot & (lanes - 1);
    ptrdiff_t size = p * (p + 1) / 2 + n * p, place = j * (n + p) - j * (j - 1) / 2 + i - j;
    return (slot - lane) * size + place * lanes + lane;
}

/* Its substitutions for constant A and G, with no offsets and no shared slots. Both ends of the
 * stages are multiples of the width. */
typedef struct {
    double (*backward)(const hps_sweep *, double **gradient, double **step, double *slope);
    void (*forward)(const hps_sweep *, double **step);
} hps_scans;

/* The recursion for blocks of HPS_TILE rows. Column j of a slot is that of X and then that of L^-T.
 * V, S and what becomes of them are whole tiles, with both triangles. */
typedef struct {
    /* Stage k, from the cost to go V of the next. Returns 0 if it failed. */
    int (*factor)(const hps_sweep *, ptrdiff_t k, hps_hessian, const double *V, double *earlier);
    double (*backward)(const hps_sweep *, double **gradient, double **offset, double **step,
                       double *slope);
    void (*forward)(const hps_sweep *, double **offset, double **step);
    /* From the covariance S of x[k] to that of x[k+1], and that between the two. */
    void (*propagate)(const hps_sweep *, ptrdiff_t k, const double *S, double *later,
                      double *lagged);
} hps_tiles;

/* A stage of Algorithm 1 without a cross term. linalg/_information.pyx defines the blocks. */
typedef struct {
    double floor;
    const double *Q, *R, *A, *G, *U;
    double *Le, *Lr, *FL, *next_U;
    double *next_root; /* The Cholesky factor of the predicted covariance, or NULL. */
} hps_information;

/* Returns 0 if a pivot failed. */
typedef int (*hps_informer)(const hps_information *);

/* (state, out[k]) = map (state, in[k]) + (added[k], 0)  for each k in [first, end), in the order of
 * `direction`. The length is a multiple of HPS_SERIES_PAD. */
typedef struct {
    int p, direction; /* There are p series in and out, and no more than states. */
    ptrdiff_t first, end;
    double **in, **out;
    double **added;  /* Backward only. */
    double **states; /* Forward only: where the state before each stage goes. */
    double *state;
    double weights[HPS_SMALL];
    double map[2 * HPS_SMALL][2 * HPS_SMALL]; /* By columns. */
} hps_run;

typedef struct {
    int width;
    int crossover; /* Blocks of this order and more are faster through LAPACK. */

    void (*gemm)(const hps_product *);
    int (*rect_potrf)(const hps_cholesky *); /* Returns 0 if a pivot failed. */
    /* X = B L^-T, for m by n blocks. */
    void (*trsm)(int m, int n, const double *L, const double *B, double *X);
    /* y += alpha A x, and y += alpha A' x, for an m by n block. */
    void (*gemv)(int m, int n, double alpha, const double *A, const double *x, double *y);
    void (*gemv_t)(int m, int n, double alpha, const double *A, const double *x, double *y);
    /* x = L^-1 x, then y -= X x. */
    void (*trsv_gemv)(int m, int n, const double *L, const double *X, double *x, double *y);
    /* x = L^-T (x - X' y). */
    void (*gemv_trsv)(int m, int n, const double *L, const double *X, double *x, const double *y);
    /* A -= (A u) u'. `work` holds m entries. */
    void (*reflect)(int m, int n, double *A, const double *u, double *work);

    /* out (m, n) = source', with any leading dimensions and no padding. */
    void (*transpose)(int m, int n, const double *source, ptrdiff_t source_ld, double *out,
                      ptrdiff_t ld);
    /* From m by n contiguous entries to a block, and back. Unless the width divides m. */
    void (*pad)(int m, ptrdiff_t n, const double *source, double *block);
    void (*unpad)(int m, int n, const double *block, double *out);
    /* Copies the lower triangle of a square block into the upper. */
    void (*mirror)(int n, double *A, ptrdiff_t ld);

    /* out[0:count] = the sum of the summands over [first, first + count). */
    void (*combine)(const hps_summand *, int summands, ptrdiff_t first, ptrdiff_t count,
                    double *out);
    hps_sizes (*sizes)(const double *series, ptrdiff_t count);
    /* q += step, unless it has `moved` already. Then sums[0] += the weighted squares of step, and
     * sums[1] += those of q. */
    void (*shift)(double *q, int moved, const double *weight, const double *step, ptrdiff_t count,
                  double *sums);
    /* For n <= HPS_SMALL. Backward, it returns the weighted sum of the outputs' squares. */
    double (*recur)(int n, const hps_run *);
    const hps_term_kernels *terms;

    /* Each gives its kernels for n states and p noises, or NULL. Each may itself be NULL. */
    const hps_small *(*small)(int n, int p);
    const hps_scans *(*scans)(int n, int p);
    const hps_tiles *(*tiles)(int n, int p);
    hps_informer (*informer)(int n, int p);
} hps_kernels;

/* The table of that name, or NULL if it was not built or the processor cannot run it. */
const hps_kernels *hps_find_kernels(const char *name);

#endif
