from hpsmooth._kernels.types cimport Table


cdef Table table_for(Py_ssize_t order) noexcept
cdef Table table_for_series(Py_ssize_t order, Py_ssize_t steps) noexcept
