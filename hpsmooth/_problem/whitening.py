"""Makes the observation noise white, at each step, over the sensors that were seen.

A combination of sensors that has no noise is *exact*. It keeps the units of its last sensor. With
`cross_cov`, the part of the observation noise that the transition noise explains goes out first.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from hpsmooth._arrays import Array
from hpsmooth._kernels.tallies import scale_columns
from hpsmooth._structure import Structure
from hpsmooth.linalg._covariance import whiteners

_CANCELLED = 1e-12  # A combination of sensors this small beside its terms is zero.


def part_of(stack: Array, first: int, count: int) -> Array:
    """The entries for these steps, of a stack that has one a step or one for all."""
    return stack if len(stack) == 1 else stack[first : first + count]


class Whitening:
    """`missing` is a (T, m) mask, or None if nothing is missing.

    The T steps may be a part of the series, which begins at step `first` and perhaps `goes_on`.
    """

    exact: NDArray[np.bool_] | None  # (1 or T, m)
    noise_part: Array | None = None  # (T, m, kept noises): v = noise_part @ w + the rest

    def __init__(
        self,
        structure: Structure,
        shape: tuple[int, ...],
        missing: NDArray[np.bool_] | None,
        first: int = 0,
        goes_on: bool = False,
    ) -> None:
        (self._steps, self._m), self._missing = shape, missing
        self._scales: Array | None = structure.sensor_scales
        if self._scales is not None:
            self.exact = None
            return
        root = structure.sensor_root
        if root.stacked:
            root = root._replace(values=part_of(root.values, first, self._steps))
        if structure.joint_root is not None:
            p, moves = structure.p, self._steps - (not goes_on)
            joint = part_of(structure.joint_root, first, moves)
            roots = np.empty((self._steps, self._m, self._m))
            roots[-1] = root._replace(values=root.values[-1:]).matrices(self._m)[0]
            roots[:moves] = joint[:, :, p:]
            self.noise_part = np.zeros((self._steps, self._m, len(structure.kept)))
            self.noise_part[:moves] = joint[:, :, structure.kept]
        elif root.is_diagonal:
            if root.values.all():
                self._scales, self.exact = 1 / root.values, None
            else:
                self.exact = np.broadcast_to(root.values == 0, (len(root.values), self._m))
                self._scales = 1 / np.where(self.exact, 1.0, root.values)
            return
        else:
            roots = root.values
        seen = np.ones((len(roots), self._m)) if missing is None else (~missing).astype(float)
        self._diffuse = not structure.prior.informed.all()
        self._matrices, exact, self._logs = whiteners(roots, seen)
        self.exact = exact if exact.any() else None

    def factors(self) -> Array:
        """What multiplies the residuals: (1 or T, m, m), or its diagonal as (1 or T, 1, m)."""
        if self._scales is None:
            return self._matrices
        return self._scales[:, None] * np.ones(self._m)

    def matrices(self, stack: Array) -> Array:
        """Whiten the rows of a (1 or T, m, columns) stack."""
        if self._scales is not None:
            return self._scales[:, :, None] * stack
        # A diffuse state would take a coefficient that is mere rounding for a real one.
        return self._product(stack, np.ones((1, 1), bool) if self._diffuse else self.exact)

    def _product(self, stack: Array, strict: NDArray[np.bool_] | None) -> Array:
        """In the `strict` rows, what cancels is exactly zero."""
        rows = self._matrices @ stack
        if strict is not None:
            terms = np.abs(self._matrices) @ np.abs(stack)
            rows[strict[:, :, None] & (np.abs(rows) <= _CANCELLED * terms)] = 0
        return rows

    def residuals(self, residuals: Array) -> Array:
        """Whiten (T, m) residuals. The missing ones come out as NaN."""
        if self._scales is not None:
            return scale_columns(np.ascontiguousarray(residuals), self._scales)
        if self._missing is None:
            if self.exact is None and len(self._matrices) == 1:
                return residuals @ self._matrices[0].T
            return self._product(residuals[:, :, None], self.exact)[:, :, 0]
        seen = np.where(self._missing, 0.0, residuals)
        white = self._product(seen[:, :, None], self.exact)[:, :, 0]
        white[self._missing] = np.nan
        return white

    def count(self) -> int:
        """How many observations were seen."""
        gaps = 0 if self._missing is None else int(np.count_nonzero(self._missing))
        return self._steps * self._m - gaps

    def log_determinant(self) -> float:
        """Of the covariance of all the noise that was seen, without its exact combinations."""
        if self._scales is None:
            return 2 * float(self._logs.sum()) * self._steps / len(self._logs)
        logs = np.log(self._scales)
        total = float(logs.sum()) * (self._steps * self._m / logs.size)
        if self._missing is not None:
            total -= float(np.broadcast_to(logs, self._missing.shape)[self._missing].sum())
        return -2 * total
