/* The table that one build of the kernels exports. */
#include "vector.h"

const hps_kernels KERNEL(kernels) = {
    .width = WIDTH,
    .crossover = HPS_CROSSOVER,
    .gemm = KERNEL(gemm),
    .rect_potrf = KERNEL(rect_potrf),
    .trsm = KERNEL(trsm),
    .gemv = KERNEL(gemv),
    .gemv_t = KERNEL(gemv_t),
    .trsv_gemv = KERNEL(trsv_gemv),
    .gemv_trsv = KERNEL(gemv_trsv),
    .reflect = KERNEL(reflect),
    .transpose = KERNEL(transpose),
    .pad = KERNEL(pad),
    .unpad = KERNEL(unpad),
    .mirror = KERNEL(mirror),
    .combine = KERNEL(combine),
    .sizes = KERNEL(sizes),
    .shift = KERNEL(shift),
    .recur = KERNEL(recur),
    .terms = &KERNEL(terms),
    .small = KERNEL(small),
    .scans = KERNEL(scans),
    .tiles = KERNEL(tiles),
    .informer = KERNEL(informer),
};
