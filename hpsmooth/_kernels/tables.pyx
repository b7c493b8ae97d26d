"""Chooses the table of kernels: by the processor, by HPSMOOTH_KERNELS and by the block size."""

import os

from hpsmooth._kernels.lapack cimport fill_with_lapack
from hpsmooth._kernels.types cimport Table, hps_find_kernels, hps_kernels

cdef tuple BUILDS = ("avx512", "avx2", "generic")
cdef Table builds[3]
cdef hps_kernels with_lapack[3]  # Each build, with LAPACK for its blocks.
cdef hps_kernels mixed  # The blocks of avx2, and the series of avx512.
cdef bint mixing
cdef int build
cdef Py_ssize_t handover
cdef str active, chosen


def available_kernels():
    """The names of the kernel tables that this processor can run, best first."""
    return [name for i, name in enumerate(BUILDS) if builds[i]] + ["lapack"]


def active_kernels():
    """The name of the kernel table in use."""
    return active


def use_kernels(name=None, crossover=None):
    """Switch tables, or go back to the default. Returns what to pass to undo that.

    What has been set up already keeps the table that it was made with. `crossover` overrides the
    block size from which LAPACK takes over, so that it can be measured.
    """
    global active, build, chosen, handover, mixing
    wanted = name or os.environ.get("HPSMOOTH_KERNELS")
    before, name = chosen, wanted or available_kernels()[0]
    if name not in available_kernels():
        raise ValueError(
            f"HPSMOOTH_KERNELS is {name!r}, but this processor can run only {available_kernels()}"
        )
    build, active = BUILDS.index("generic" if name == "lapack" else name), name
    handover = 1 if name == "lapack" else crossover or builds[build].crossover
    chosen, mixing = wanted, name == "avx512" and not wanted and builds[1] != NULL
    return before


def crossover():
    """The block size from which the active table hands over to LAPACK."""
    return handover


cdef Table table_for(Py_ssize_t order) noexcept:
    if order >= handover:
        return &with_lapack[build]
    return builds[build]


cdef Table table_for_series(Py_ssize_t order, Py_ssize_t steps) noexcept:
    """Waking the AVX-512 units costs more than they gain on a short series of a small model.

    The layout of blocks depends on `order` alone.
    """
    if mixing and order <= 4 and order < handover:
        return builds[1] if steps <= 256 else <Table>&mixed
    return table_for(order)


cdef void find_builds():
    global mixed
    cdef int i
    for i, name in enumerate(BUILDS):
        builds[i] = hps_find_kernels(name.encode())
        if builds[i]:
            with_lapack[i] = builds[i][0]
            fill_with_lapack(&with_lapack[i])
    if builds[0] and builds[1]:
        mixed = builds[1][0]
        mixed.combine, mixed.sizes = builds[0].combine, builds[0].sizes
        mixed.shift, mixed.terms, mixed.recur = builds[0].shift, builds[0].terms, builds[0].recur
        mixed.small, mixed.scans = builds[0].small, builds[0].scans


find_builds()
use_kernels()
