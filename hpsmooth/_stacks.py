"""Products and inverses of stacks, which have a matrix for each step or one for all."""

from __future__ import annotations

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._kernels.tallies import lower_inverses


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def apply(stack: Array, vectors: Array) -> Array:
    """A matrix, or each of (..., 1 or K, rows, columns), times its row of (..., K, columns)."""
    if stack.ndim == 2:
        return vectors.dot(stack.T)
    if stack.shape[-3] != 1:
        return np.einsum("...ij,...j->...i", stack, vectors)
    if stack.ndim == 3 and vectors.ndim == 2:
        return vectors.dot(stack[0].T)
    return vectors @ np.ascontiguousarray(transposed(stack[..., 0, :, :]))


def pseudo_inverse(stack: Array) -> Array:
    """Of each matrix, with its rows scaled alike so that their units do not matter."""
    inverses = lower_inverses(np.ascontiguousarray(stack))
    if inverses is not None:  # Most roots are triangular.
        return inverses
    norms = np.linalg.norm(stack, axis=2, keepdims=True)
    norms[norms == 0] = 1
    return np.ascontiguousarray(np.linalg.pinv(stack / norms, 1e-11) / norms.swapaxes(1, 2))
