# Declarations of kernels.h and platform.h, which hold the contracts.

cdef extern from "kernels.h" nogil:
    enum:
        HPS_SERIES_PAD, HPS_RUN, HPS_SMALL, HPS_TILE, HPS_CHUNK
        HPS_GAUSSIAN, HPS_EQUALITY, HPS_ONE_SIDED, HPS_TWO_SIDED, HPS_CONE
        HPS_WEIGH, HPS_PREDICT, HPS_CORRECT, HPS_LIMIT, HPS_ADVANCE, HPS_AIM, HPS_LEAP
    const double HPS_SETTLED

    ctypedef struct hps_product:
        int m, n, k, lower
        double alpha
        const double* A
        const double* B
        ptrdiff_t b_row, b_col
        const double* C
        double* D
        const double* soon
        ptrdiff_t soon_count

    ctypedef struct hps_cholesky:
        int n, k, m, upper
        double sign, floor
        const double* M
        const double* P
        const double* B
        double* L
        double* X

    ctypedef struct hps_summand:
        double scale
        const double* a
        const double* b
        const double* c

    ctypedef struct hps_sizes:
        double sum, largest

    ctypedef struct hps_row:
        double* weight
        double* force
        double* predicted
        double* step

    ctypedef struct hps_term:
        int kind
        double sign, lo, hi, m, proximal, least_weight
        double* q
        double* s
        double* a
        double* t
        double* b
        char* live

    ctypedef struct hps_pass:
        int phase
        double multipliers, target, second_order, length, shrink
        double gap[3]
        double lifts

    ctypedef struct hps_start:
        int central
        double room, product
        double* unbalanced

    ctypedef struct hps_breach:
        double gap, strain, excess

    ctypedef struct hps_term_kernels:
        void (*pass_over)(
            const hps_term*, const hps_row*, ptrdiff_t, ptrdiff_t, hps_pass*) noexcept nogil
        void (*add_model)(const hps_term*, const hps_row*, ptrdiff_t) noexcept nogil
        double (*move)(const hps_term*, const double*, ptrdiff_t, ptrdiff_t) noexcept nogil
        void (*start)(const hps_term*, const hps_start*, ptrdiff_t) noexcept nogil
        void (*finish)(const hps_term*, double, ptrdiff_t) noexcept nogil
        double (*cost)(const hps_term*, ptrdiff_t) noexcept nogil
        double (*loss_gap)(const hps_term*, ptrdiff_t) noexcept nogil
        hps_breach (*breach)(const hps_term*, double, double, ptrdiff_t) noexcept nogil

    ctypedef struct hps_hessian:
        const double* xx
        const double* xw
        const double* ww

    ctypedef struct hps_sweep:
        int n, p
        ptrdiff_t first, intervals
        const double* A
        const double* G
        ptrdiff_t a_step, g_step
        double* factors
        double* costs
        ptrdiff_t* slots
        const char* repeats
        ptrdiff_t used
        int settled
        double floor, cost_floor
        int open_loop
        double* cost

    ctypedef struct hps_moments:
        double* variances
        double* covariances
        double* lagged
        double* noises

    ctypedef struct hps_small:
        ptrdiff_t (*factor)(hps_sweep*, const double*, ptrdiff_t, int) noexcept nogil
        double (*backward)(const hps_sweep*, double**, double**, double**, double*) noexcept nogil
        void (*forward)(const hps_sweep*, double**, double**) noexcept nogil
        void (*moments)(const hps_sweep*, const double*, const hps_moments*) noexcept nogil

    ptrdiff_t hps_small_entry(int n, int p, ptrdiff_t slot, int i, int j)

    ctypedef struct hps_scans:
        double (*backward)(const hps_sweep*, double**, double**, double*) noexcept nogil
        void (*forward)(const hps_sweep*, double**) noexcept nogil

    ctypedef struct hps_tiles:
        int (*factor)(
            const hps_sweep*, ptrdiff_t, hps_hessian, const double*, double*) noexcept nogil
        double (*backward)(const hps_sweep*, double**, double**, double**, double*) noexcept nogil
        void (*forward)(const hps_sweep*, double**, double**) noexcept nogil
        void (*propagate)(
            const hps_sweep*, ptrdiff_t, const double*, double*, double*) noexcept nogil

    ctypedef struct hps_information:
        double floor
        const double* Q
        const double* R
        const double* A
        const double* G
        const double* U
        double* Le
        double* Lr
        double* FL
        double* next_U
        double* next_root

    ctypedef int (*hps_informer)(const hps_information*) noexcept nogil

    ctypedef struct hps_run:
        int p, direction
        ptrdiff_t first, end
        double** given "in"
        double** out
        double** added
        double** states
        double* state
        double weights[HPS_SMALL]
        double map[2 * HPS_SMALL][2 * HPS_SMALL]

    ctypedef struct hps_kernels:
        int width, crossover
        void (*gemm)(const hps_product*) noexcept nogil
        int (*rect_potrf)(const hps_cholesky*) noexcept nogil
        void (*trsm)(int, int, const double*, const double*, double*) noexcept nogil
        void (*gemv)(int, int, double, const double*, const double*, double*) noexcept nogil
        void (*gemv_t)(int, int, double, const double*, const double*, double*) noexcept nogil
        void (*trsv_gemv)(int, int, const double*, const double*, double*, double*) noexcept nogil
        void (*gemv_trsv)(
            int, int, const double*, const double*, double*, const double*) noexcept nogil
        void (*reflect)(int, int, double*, const double*, double*) noexcept nogil
        void (*transpose)(int, int, const double*, ptrdiff_t, double*, ptrdiff_t) noexcept nogil
        void (*pad)(int, ptrdiff_t, const double*, double*) noexcept nogil
        void (*unpad)(int, int, const double*, double*) noexcept nogil
        void (*mirror)(int, double*, ptrdiff_t) noexcept nogil
        void (*combine)(const hps_summand*, int, ptrdiff_t, ptrdiff_t, double*) noexcept nogil
        hps_sizes (*sizes)(const double*, ptrdiff_t) noexcept nogil
        void (*shift)(
            double*, int, const double*, const double*, ptrdiff_t, double*) noexcept nogil
        double (*recur)(int, const hps_run*) noexcept nogil
        const hps_term_kernels* terms
        const hps_small* (*small)(int, int) noexcept nogil
        const hps_scans* (*scans)(int, int) noexcept nogil
        const hps_tiles* (*tiles)(int, int) noexcept nogil
        hps_informer (*informer)(int, int) noexcept nogil

    const hps_kernels* hps_find_kernels(const char* name)

cdef extern from "platform.h" nogil:
    const bint HPS_SANITIZE
    double hps_physical_memory()
    void hps_prefer_large_pages(void* start, size_t size)
    void hps_prefetch(const double* start, ptrdiff_t count)
    unsigned hps_flush_subnormals()
    void hps_restore_subnormals(unsigned mode)


ctypedef const hps_kernels* Table


cdef inline Py_ssize_t padded(Table table, Py_ssize_t rows) noexcept nogil:
    return (rows + table.width - 1) & -<Py_ssize_t>table.width


cdef inline void multiply(Table table, int m, int n, int k, double alpha, const double* A,
                          const double* B, const double* C, double* D,
                          bint lower) noexcept nogil:
    """D (m, n) = C + alpha A B."""
    cdef hps_product job = hps_product(m, n, k, lower, alpha, A, B, 1, padded(table, k), C, D,
                                       NULL, 0)
    table.gemm(&job)


cdef inline void multiply_t(Table table, int m, int n, int k, double alpha, const double* A,
                            const double* B, const double* C, double* D,
                            bint lower) noexcept nogil:
    """D (m, n) = C + alpha A B'."""
    cdef hps_product job = hps_product(m, n, k, lower, alpha, A, B, padded(table, n), 1, C, D,
                                       NULL, 0)
    table.gemm(&job)


cdef inline void add_scaled(Table table, Py_ssize_t count, const double* x, double scale,
                            const double* y, double* out) noexcept nogil:
    """out = x + scale y, where x may be NULL."""
    cdef hps_summand[2] parts
    parts[0] = hps_summand(scale, y, NULL, NULL)
    parts[1] = hps_summand(1, x, NULL, NULL)
    table.combine(parts, 2 if x else 1, 0, count, out)
