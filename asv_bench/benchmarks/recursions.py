"""Gflops of the recursions, for each kernel table and for the NumPy baseline."""

from .support import operations
from .support.timing import best_times, smallest_if_quick


def _gflops(*jobs, seconds):
    """Of operations that take turns."""
    times = best_times(dict(enumerate(call for call, _ in jobs)), seconds)
    return [1e-9 * flops / times[index] for index, (_, flops) in enumerate(jobs)]


class _Recursion:
    params = (
        smallest_if_quick([2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128, 256]),
        list(operations.IMPLEMENTATIONS),
    )
    param_names = ("n", "kernels")

    def setup(self, n, kernels):
        if not operations.runs_here(kernels):
            raise NotImplementedError

    def track_gflops(self, n, kernels):
        with operations.implementation(kernels) as module:
            return _gflops(self.operation(module, n), seconds=0.2)[0]

    track_gflops.unit = "Gflops"

    def track_share_of_peak(self, n, kernels):
        with operations.implementation(kernels) as module:
            ours, peak = _gflops(self.operation(module, n), operations.large_product(), seconds=1)
        return 100 * ours / peak

    track_share_of_peak.unit = "% of dgemm"


class Algorithm1(_Recursion):
    operation = staticmethod(operations.algorithm_1)


class Algorithm2(_Recursion):
    operation = staticmethod(operations.algorithm_2)


class Tridiagonal(_Recursion):
    operation = staticmethod(operations.tridiagonal)


class NewtonStep(_Recursion):
    operation = staticmethod(operations.newton)


def track_dgemm_peak():
    return _gflops(operations.large_product(), seconds=2)[0]


track_dgemm_peak.unit = "Gflops"
