"""The forms that a covariance may take, checked and reduced to a square root."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpsmooth._arrays import Array, check_finite, first_place, frozen, to_array
from hpsmooth.linalg._covariance import lower_roots


class Diagonal:
    """A diagonal covariance that changes with time: one row of `variances` for each step.

    A vector is one variance for each step, shared by all components.
    """

    __module__ = "hpsmooth.model"

    def __init__(self, variances: ArrayLike) -> None:
        array = to_array("variances", variances)
        if array.ndim not in (1, 2):
            raise ValueError(f"variances must have one row for each step, not shape {array.shape}")
        self._variances = frozen(array[:, None] if array.ndim == 1 else array)

    @property
    def variances(self) -> Array:
        """(steps, components), or (steps, 1)."""
        return self._variances

    def __reduce__(self) -> tuple[Any, ...]:
        return Diagonal, (self._variances,)

    def __repr__(self) -> str:
        return f"Diagonal(<{len(self._variances)} steps of {self._variances.shape[1]}>)"


class Root(NamedTuple):
    """The lower Cholesky factor of a covariance, at one step or at each."""

    values: Array  # (K, size, size); or its diagonal (K, size), or (K, 1) to suit any size
    stacked: bool  # K counts steps, even if it is 1.
    size: int | None

    @property
    def is_diagonal(self) -> bool:
        return self.values.ndim == 2

    def matrices(self, size: int) -> Array:
        """(K, size, size)."""
        return self.values[:, :, None] * np.eye(size) if self.is_diagonal else self.values


def to_covariance(name: str, value: Any) -> Array | Diagonal:
    """A read-only copy in the form that was given."""
    if isinstance(value, Diagonal):
        return value
    if value is None:
        raise TypeError(f"{name} is required")
    array = to_array(name, value)
    if array.ndim > 3 or (array.ndim > 1 and array.shape[-1] != array.shape[-2]):
        hint = "; for variances at each step use hs.Diagonal" if array.ndim == 2 else ""
        raise ValueError(f"{name} must be square, not of shape {array.shape}{hint}")
    if array.ndim and not array.shape[-1]:
        raise ValueError(f"{name} is empty")
    return frozen(array)


def root_of(name: str, covariance: Array | Diagonal) -> Root:
    if isinstance(covariance, Diagonal):
        width = covariance.variances.shape[1]
        return Root(
            _deviations(name, covariance.variances, True), True, width if width != 1 else None
        )
    if covariance.ndim < 2:
        size = len(covariance) if covariance.ndim else None
        return Root(_deviations(name, covariance.reshape(1, -1), False), False, size)
    check_finite(name, covariance, 3)
    stacked, size = covariance.ndim == 3, covariance.shape[-1]
    stack = covariance.reshape(-1, size, size)
    diagonal = stack.diagonal(axis1=1, axis2=2)
    if np.count_nonzero(stack) == np.count_nonzero(diagonal):
        return Root(_deviations(name, np.ascontiguousarray(diagonal), stacked), stacked, size)
    return Root(matrix_roots(name, stack, stacked), stacked, size)


def matrix_roots(name: str, stack: Array, stacked: bool) -> Array:
    roots, fault = lower_roots(np.ascontiguousarray(stack))
    if fault:
        raise ValueError(f"{name} is not {fault[0]}" + (f" at step {fault[1]}" if stacked else ""))
    return roots


def _deviations(name: str, variances: Array, stacked: bool) -> Array:
    check_finite(name, variances, 2 if stacked else None)
    if np.count_nonzero(variances < 0):
        place = first_place(variances < 0)
        where = f" at step {place[0]}" if stacked else ""
        raise ValueError(f"{name} has the negative variance {variances[place]:g}{where}")
    return np.sqrt(variances)


def prior_root(covariance: Array | None, n: int) -> tuple[Array, Array]:
    """(n, n) root of `initial_cov` with a unit column for each diffuse state, and 0 for those."""
    if covariance is None:
        return np.eye(n), np.zeros(n)
    if covariance.ndim == 0 and 0 <= float(covariance) < np.inf:
        return np.eye(n) * float(covariance) ** 0.5, np.ones(n)
    diffuse = (
        np.broadcast_to(np.diag(covariance) if covariance.ndim == 2 else covariance, n) == np.inf
    )
    if diffuse.any():
        dropped = diffuse[:, None] | diffuse if covariance.ndim == 2 else diffuse
        covariance = np.where(dropped, 0.0, covariance)
    root = root_of("initial_cov", covariance).matrices(n)[0]
    return root + np.diag(diffuse), 1.0 - diffuse
