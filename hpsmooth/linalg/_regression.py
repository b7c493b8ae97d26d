"""The M-step of EM: fit y = M x + c + noise, where only the moments of x and y are known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._stacks import apply, transposed
from hpsmooth.linalg._covariance import lower_roots
from hpsmooth.linalg._passes import Passes, System


def as_covariances(matrices: Array) -> Array:
    """Rid computed covariances of the rounding that makes them asymmetric or indefinite."""
    matrices = (matrices + transposed(matrices)) / 2
    if lower_roots(matrices.reshape(-1, *matrices.shape[-2:]))[1] is None:
        return matrices
    values, vectors = np.linalg.eigh(matrices)
    roots = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return roots @ transposed(roots)


def _total(matrices: Array) -> Array:
    """The sum over the steps, with that axis kept. A product is much faster than `sum`."""
    *series, steps, rows, columns = matrices.shape
    flat = np.ones(steps) @ matrices.reshape(*series, steps, rows * columns)
    return flat.reshape(*series, 1, rows, columns)


class Regression(NamedTuple):
    """The means (..., T, size) and covariances (..., T, rows, columns) of x and y at each step.

    M is (..., 1 or T, m, n) and c is (..., 1 or T, m). Where y is known, `yx` and `yy` are None.
    """

    x: Array
    y: Array
    xx: Array
    yx: Array | None = None
    yy: Array | None = None

    def slope(self, c: Array) -> Array:
        """The best constant M of one series. Where several are as good, the smallest."""
        square = self.x.T @ self.x + _total(self.xx)[0]
        cross = (self.y - c).T @ self.x + (0 if self.yx is None else _total(self.yx)[0])
        scales = np.sqrt(square.diagonal())
        if scales.all():  # Judge the rank free of units.
            correlations = square / scales / scales[:, None]
            if np.linalg.eigvalsh(correlations)[0] > 4 * len(scales) * np.finfo(float).eps:
                return np.linalg.solve(correlations, (cross / scales).T).T / scales
        return cross @ np.linalg.pinv(square, hermitian=True)

    def intercept(self, M: Array) -> Array:
        """The best constant c."""
        return (self.y - apply(M, self.x)).mean(axis=-2)

    def noise(self, M: Array, c: Array | float, count: Array | int) -> Array:
        """The best constant covariance of the noise, if `count` of the steps are not blank."""
        errors = self.y - apply(M, self.x)
        if np.count_nonzero(c):
            errors -= c
        gather = _total if M.shape[-3] == 1 else np.asarray
        spread = M @ gather(self.xx) @ transposed(M)
        if self.yx is not None and self.yy is not None:
            mixed = gather(self.yx) @ transposed(M)
            spread = spread + gather(self.yy) - mixed - transposed(mixed)
        return as_covariances((transposed(errors) @ errors + spread.sum(axis=-3)) / count)


def complete_rows(x: Array, xx: Array, z: Array, M: Array, c: Array, noise: Array) -> Regression:
    """The moments where z has gaps, each of which is inferred from x and the rest of its row.

    It is for one series. `M`, `c` and the covariance of the `noise` are stacks of 1 or T.
    """
    m = z.shape[1]
    fitted, zero = apply(M, x) + c, np.zeros((1, 1, m, m))
    exact = System(zero[..., 0], noise[:, None], zero, zero[..., 0], zero, zero + np.eye(m), zero)
    given = Passes(exact, (z - fitted)[:, None], ("the observation covariance",) * 3)
    slopes = M - given.each(given.gains)[:, 0] @ M
    yx = slopes @ xx
    yy = yx @ transposed(slopes) + given.each(given.filtered_covariances)[:, 0]
    return Regression(x, fitted + given.filtered_means[:, 0], xx, yx, yy)
