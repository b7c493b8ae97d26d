from hpsmooth._kernels.types cimport Table, hps_small, hps_sweep
from hpsmooth.linalg._stages cimport Request


cdef double backward_sweep(Table table, const hps_small* small, hps_sweep sweep, double** gradient,
                           double** offset, double** step, double* slope) noexcept nogil
cdef void forward_sweep(Table table, const hps_small* small, hps_sweep sweep,
                        const Request* request, double** step) noexcept nogil
cdef Py_ssize_t run_end(const ptrdiff_t* slots, Py_ssize_t k, Py_ssize_t end,
                        int direction) noexcept nogil
