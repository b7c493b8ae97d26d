"""Products and inverses of stacks, which have a matrix for each step or one for all."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dtrtri

from hpsmooth._arrays import Array


def apply(stack: Array, vectors: Array) -> Array:
    """Each of a (1 or K, rows, columns) stack times its row of (K, columns)."""
    return vectors.dot(stack[0].T) if len(stack) == 1 else np.einsum("kij,kj->ki", stack, vectors)


def pseudo_inverse(stack: Array) -> Array:
    """Of each matrix, with its rows scaled alike so that their units do not matter."""
    if len(stack) == 1 and stack.shape[1] == stack.shape[2]:
        inverse, singular = dtrtri(stack[0], lower=1)
        rows = enumerate(stack[0].tolist(), 1)
        if not singular and not any(any(row[i:]) for i, row in rows):  # Most roots are triangular.
            return inverse[None]
    norms = np.linalg.norm(stack, axis=2, keepdims=True)
    norms[norms == 0] = 1
    return (
        np.linalg.pinv(stack / norms, 1e-11) / norms.swapaxes(1, 2)
        if len(stack)
        else stack.swapaxes(1, 2)
    )
