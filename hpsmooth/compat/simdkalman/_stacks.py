"""simdkalman's arguments, whose first axis may count series, in the form of the compiled passes."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpsmooth._arrays import Array, first_place, to_array
from hpsmooth._batch.kernel import MAX_SENSORS, MAX_SIZE
from hpsmooth._stacks import transposed
from hpsmooth.batch import smooth_many
from hpsmooth.compat._data import mark_gaps
from hpsmooth.linalg._covariance import lower_roots
from hpsmooth.linalg._passes import Passes, System, smooth_filtered
from hpsmooth.model import Model

_STEPS_PER_MODEL = 150  # Making a Model takes as long as this many steps outside the lanes.


def to_matrices(name: str, value: Any, size: int = 1) -> Array:
    """One matrix, or one for each series. A scalar multiplies the identity; a vector is a row."""
    array = to_array(name, value)
    if not np.isfinite(array).all():
        where = f" in series {first_place(~np.isfinite(array))[0]}" if array.ndim == 3 else ""
        raise ValueError(f"{name} must be finite{where}")
    if array.ndim > 3 or 0 in array.shape[-2:]:
        raise ValueError(f"{name} must be a matrix or one for each series, not {array.shape}")
    return np.atleast_2d(array) if array.ndim else array * np.eye(size)


class Stacks:
    """Reads arguments as (1 or series, 1, rows, columns), and sees that their series agree."""

    def __init__(self) -> None:
        self.count, self.stacked, self._witness = 1, False, ""

    def note(self, name: str, count: int) -> None:
        if count != 1 and self.count not in (1, count):
            raise ValueError(f"{name} has {count} series, but {self._witness} has {self.count}")
        self.stacked = True
        if count != 1:
            self.count, self._witness = count, name

    def matrices(self, name: str, value: Any, rows: int | None, columns: int) -> Array:
        array = to_matrices(name, value, columns)
        if array.shape[-2:] != (rows or array.shape[-2], columns):
            raise ValueError(
                f"{name} must have shape ({rows or 'm'}, {columns}), not {array.shape}"
            )
        if array.ndim == 3:
            self.note(name, len(array))
        return array.reshape(-1, 1, *array.shape[-2:])

    def columns(self, name: str, value: Any, rows: int | None = None, gaps: bool = False) -> Array:
        """(1 or series, 1, rows), from a flat vector, a column or a column for each series."""
        array = to_array(name, value)
        array = array.reshape(-1, 1) if array.ndim < 2 else array
        self.matrices(name, np.zeros(array.shape) if gaps else array, rows, 1)
        return array.reshape(-1, 1, array.shape[-2])

    def for_all(self, array: Array) -> Array:
        return array if len(array) == self.count else array.repeat(self.count, axis=0)

    def results(self, *arrays: Array) -> tuple[Array, ...]:
        """Without the axis of series if no argument had one."""
        return arrays if self.stacked else tuple(array[0] for array in arrays)


def to_model(system: System, series: int) -> Model:
    mean, P, F, _, Q, H, R = (part[series if len(part) > 1 else 0, 0] for part in system)
    return Model(
        transition=F, transition_cov=Q, observation=H, observation_cov=R, initial_mean=mean,
        initial_cov=P,
    )  # fmt: skip


def smooth_in_lanes(system: System, z: Array, covariances: bool, lag_one: bool = False) -> Any:
    """The result of `smooth_many`, or None where the passes serve better.

    They do for short series, for exact sensors, which may contradict the model, and for naming a
    faulty argument.
    """
    (count, steps, m), models = z.shape, max(map(len, system))
    if system.F.shape[-1] > MAX_SIZE or m > MAX_SENSORS:
        return None
    if count < 4 or count * steps < (models + 3) * _STEPS_PER_MODEL:
        return None
    roots, fault = lower_roots(np.ascontiguousarray(system.R[:, 0]))
    if fault or not roots.diagonal(0, 1, 2).all():
        return None
    try:
        each = [to_model(system, series) for series in range(models)]
    except ValueError:
        return None
    covariance = "full" if covariances else None
    return smooth_many(each if models > 1 else each[0], z, covariance=covariance, lag_one=lag_one)


def moved(names: tuple[str, str], mean: Any, covariance: Any, matrix: Any, noise: Any) -> Any:
    """The mean and covariance of `matrix` x + noise."""
    stacks = Stacks()
    x = stacks.columns("mean", mean)[:, 0, :, None]
    n = x.shape[1]
    P = stacks.matrices("covariance", covariance, n, n)[:, 0]
    M = stacks.matrices(names[0], matrix, None, n)[:, 0]
    N = stacks.matrices(names[1], noise, M.shape[1], M.shape[1])[:, 0]
    return stacks.results(M @ x, M @ P @ transposed(M) + N)


def updated(
    mean: Any, covariance: Any, model: Any, noise: Any, measurement: Any, keep_partial_rows: bool
) -> tuple[Array, ...]:
    """The mean, the covariance, the gain, and the log-likelihood without its 2 pi."""
    stacks = Stacks()
    x = stacks.columns("prior_mean", mean)
    n = x.shape[2]
    P = stacks.matrices("prior_covariance", covariance, n, n)
    H = stacks.matrices("observation_model", model, None, n)
    R = stacks.matrices("observation_noise", noise, H.shape[2], H.shape[2])
    z = stacks.columns("measurement", measurement, H.shape[2], gaps=True)
    z = stacks.for_all(mark_gaps("measurement", z, keep_partial_rows))
    zero = np.zeros((1, 1, n, n))
    names = "prior_covariance", "", "observation_noise"
    passes = Passes(System(x, P, zero, zero[..., 0], zero, H, R), z, names)
    return (
        *stacks.results(
            passes.filtered_means[:, 0, :, None],
            passes.each(passes.filtered_covariances)[:, 0],
            passes.each(passes.gains)[:, 0],
        ),
        passes.log_likelihoods(with_2pi=False)[:, 0],
    )


def smoothed(
    mean: Any, covariance: Any, transition: Any, noise: Any, next_mean: Any, next_covariance: Any
) -> tuple[Array, ...]:
    """The mean, the covariance and the gain."""
    stacks = Stacks()
    x = stacks.columns("posterior_mean", mean)
    n = x.shape[2]
    later = stacks.columns("next_smooth_mean", next_mean, n)
    P = stacks.matrices("posterior_covariance", covariance, n, n)
    P_later = stacks.matrices("next_smooth_covariance", next_covariance, n, n)
    F = stacks.matrices("state_transition", transition, n, n)
    Q = stacks.matrices("process_noise", noise, n, n)
    means, covariances, gains, _ = smooth_filtered(
        np.concatenate([stacks.for_all(x), stacks.for_all(later)], axis=1),
        np.concatenate([stacks.for_all(P), stacks.for_all(P_later)], axis=1),
        F, Q, ("posterior_covariance", "process_noise"),
    )  # fmt: skip
    return stacks.results(means[:, 0, :, None], covariances[:, 0], gains[:, 0])
