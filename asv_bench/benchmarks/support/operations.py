"""The recursions as calls to time, with their flop counts, on N = 10 intervals and n = p.

The counts follow section 4.1 of Frison et al. (2015): n^3/3 for potrf, trtri and lauum, n^3 for
trsm and syrk, n^2 for a triangular solve or product with a vector, and 2 n^2 for a full product.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType

import numpy as np
from scipy.linalg.blas import dgemm

import hpsmooth as hs
from hpsmooth import linalg, reference
from hpsmooth._kernels.tables import use_kernels

INTERVALS = 10
IMPLEMENTATIONS = ("avx512", "avx2", "generic", "lapack", "reference")

Operation = tuple[Callable, float]  # The call and its flops.


def runs_here(name: str) -> bool:
    return name == "reference" or name in hs.available_kernels()


@contextmanager
def implementation(name: str) -> Iterator[ModuleType]:
    """`hpsmooth.reference`, or `hpsmooth.linalg` with that kernel table in use."""
    before = use_kernels(None if name == "reference" else name)
    try:
        yield reference if name == "reference" else linalg
    finally:
        use_kernels(before)


def large_product() -> Operation:
    """SciPy's dgemm on matrices of order 1,536. Its best rate is the measured peak."""
    n = 1536
    A, B, C = (np.random.default_rng(seed).normal(size=(n, n)).T for seed in range(3))
    return lambda: dgemm(1.0, A, B, 0.0, C, overwrite_c=True), 2 * n**3


def factor_flops(n: int, p: int, intervals: int) -> float:
    """The paper's count for Algorithm 1, with dense R and no terminal equality."""
    return intervals * (10 / 3 * n**3 + n**2 * p + n * p**2 + p**3 / 3) + 2 / 3 * n**3


def stage_matrices(n: int, p: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    """A, G, Q and R of one stage, all dense."""
    rng = np.random.default_rng(seed)
    A = np.linalg.qr(rng.normal(size=(n, n)))[0]
    G = rng.normal(size=(n, p)) / n**0.5
    Q, R = (np.cov(rng.normal(size=(size, 2 * size))) + np.eye(size) for size in (n, p))
    return A, G, Q, R


def information_factor(module: ModuleType, matrices: tuple[np.ndarray, ...], intervals: int):
    counts = intervals, intervals, intervals + 1, intervals
    stacks = [np.tile(M, (count, 1, 1)) for M, count in zip(matrices, counts, strict=True)]
    return module.InformationFactor(*stacks, np.eye(len(matrices[0])))


def algorithm_1(module: ModuleType, n: int) -> Operation:
    factor = information_factor(module, stage_matrices(n, n), INTERVALS)
    return factor.refactor, factor_flops(n, n, INTERVALS)


def algorithm_2(module: ModuleType, n: int) -> Operation:
    """Each sweep has, a stage, four triangular and two full operations on a vector."""
    factor = information_factor(module, stage_matrices(n, n), INTERVALS)
    q, r, f = np.random.default_rng(1).normal(size=(3, INTERVALS + 1, n))
    arguments = q, r[1:], f[1:], r[0]
    return lambda: factor.solve(*arguments), (16 * INTERVALS + 4) * n**2


def _blocks(n: int) -> tuple[np.ndarray, np.ndarray]:
    A, _, Q, _ = stage_matrices(n, n)
    return np.tile(Q + 2 * np.eye(n), (INTERVALS + 1, 1, 1)), np.tile(A, (INTERVALS, 1, 1))


def _tridiagonal_flops(n: int) -> float:
    return INTERVALS * (7 / 3 * n**3 + 6 * n**2) + n**3 / 3 + 2 * n**2


def tridiagonal(module: ModuleType, n: int) -> Operation:
    """Factor, and solve for one right-hand side."""
    blocks, rhs = _blocks(n), np.random.default_rng(1).normal(size=(INTERVALS + 1, n))
    return lambda: module.TridiagonalFactor(*blocks).solve(rhs), _tridiagonal_flops(n)


def newton(module: ModuleType, n: int) -> Operation:
    """With n dense constraints a step, which add a syrk, a scaling and products with vectors."""
    rng, steps = np.random.default_rng(1), INTERVALS + 1
    s, u = rng.uniform(0.5, 2, (2, steps, n))
    y, b, d = rng.normal(size=(3, steps, n))
    arguments = 0.1, s, y, u, b, d, rng.normal(size=(steps, n, n)) / n**0.5, *_blocks(n)
    flops = _tridiagonal_flops(n) + steps * (n**3 + 9 * n**2) + INTERVALS * 4 * n**2
    return lambda: module.newton_step(*arguments), flops
