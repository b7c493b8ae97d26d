"""The entry points for filtering and for the likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpsmooth._arrays import Array
from hpsmooth._filtering.driver import run_filter
from hpsmooth._filtering.parts import lazy_task
from hpsmooth.model import Model

__all__ = ["FilterResult", "kalman_filter", "log_likelihood"]


@dataclass(frozen=True, eq=False, repr=False)
class FilterResult:
    """The estimates that `kalman_filter` returns.

    Attributes
    ----------
    states, covariances
        (T, n) and (T, n, n): of x[k], given the observations up to and including z[k]. A state
        that is still diffuse has an infinite variance, and its mean and its covariances with the
        other states carry no information.
    innovations
        (T, m): z[k] less its prediction from the earlier observations. NaN where z is missing.
    log_likelihood
        As from `log_likelihood`.
    """

    states: Array
    covariances: Array
    innovations: Array
    log_likelihood: float

    @property
    def std(self) -> Array:
        """(T, n): the standard deviations of the states."""
        return np.sqrt(self.covariances.diagonal(0, 1, 2))

    def __repr__(self) -> str:
        return (
            f"<FilterResult: states {self.states.shape}, log-likelihood {self.log_likelihood:.6g}>"
        )


def kalman_filter(model: Model, z: ArrayLike, *, inputs: ArrayLike | None = None) -> FilterResult:
    """Estimate the state at each step from the observations up to that step.

    It is a square-root filter with an exact diffuse start. For a nonlinear model it is the extended
    filter, which linearizes the observation at the predicted state and the transition at the
    filtered one.

    Parameters
    ----------
    model, z, inputs
        As for `smooth`.

    Raises
    ------
    InfeasibleError
        If the exact sensors of a linear model contradict it or each other.
    """
    task = lazy_task(model, z, inputs)
    steps, n = len(task.z), model._structure.n
    outputs = np.empty((steps, n)), np.empty((steps, n, n)), np.empty(task.z.shape)
    return FilterResult(*outputs, run_filter(task, *outputs))


def log_likelihood(model: Model, z: ArrayLike, *, inputs: ArrayLike | None = None) -> float:
    """The log of the density of the observations, in memory that does not grow with their number.

    Every 2 pi is included. With a diffuse start it is Durbin and Koopman's diffuse likelihood. For
    a nonlinear model it is the extended filter's approximation.

    Parameters
    ----------
    model, z, inputs
        As for `smooth`. Arrays are read in place, so they may be mapped from a file.

    Raises
    ------
    InfeasibleError
        If the exact sensors of a linear model contradict it or each other.
    """
    return run_filter(lazy_task(model, z, inputs))
