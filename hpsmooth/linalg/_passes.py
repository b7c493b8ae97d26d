"""The filter and the Rauch-Tung-Striebel smoother, for callers who need their gains.

Arrays are finite float64, with the axes (series, steps, ...). The model's may have length 1 on
either, which means the same for all. The prior is on the state at the first measurement.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpsmooth._arrays import Array
from hpsmooth._kernels.tallies import all_finite
from hpsmooth.linalg import _sweeps


class System(NamedTuple):
    """x[k+1] = F x + offset + noise of covariance Q, and z[k] = H x + noise of covariance R."""

    mean: Array
    covariance: Array
    F: Array
    offset: Array
    Q: Array
    H: Array
    R: Array


def _fitted(array: Array, count: int, steps: int, *shape: int) -> Array:
    """The compiled loops trust their shapes."""
    if array.shape[2:] != shape or array.shape[0] not in (1, count):
        raise ValueError(f"expected {count} series of shape {shape}, not the shape {array.shape}")
    if array.shape[1] != 1 and array.shape[1] < steps:
        raise ValueError(f"expected {steps} steps, not the shape {array.shape}")
    return np.ascontiguousarray(array)


def _groups(seen: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """One series for each pattern of gaps, and the pattern of each series."""
    if (seen == seen[:1]).all():
        return np.arange(min(len(seen), 1)), np.zeros(len(seen), np.intp)
    packed = np.ascontiguousarray(np.packbits(seen.reshape(len(seen), -1), axis=1))
    _, chosen, group = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    return chosen, group


class Passes:
    """Filters z (series, T, m), where NaN is missing; and if `smoothing`, smooths it too.

    Means are by series. Covariances and gains are by group, and `each` gives them by series.
    Errors call the prior, Q and R by their `names`.
    """

    def __init__(
        self,
        system: System,
        z: Array,
        names: tuple[str, str, str],
        *,
        smoothing: bool = False,
        fading: float = 1.0,
    ) -> None:
        (count, steps, m), n = z.shape, system.mean.shape[-1]
        F, Q = (_fitted(part, count, steps - 1, n, n) for part in (system.F, system.Q))
        H, R = _fitted(system.H, count, steps, m, n), _fitted(system.R, count, steps, m, m)
        model = (_fitted(system.covariance, count, 1, n, n), F, Q, H, R)
        seen = ~np.isnan(z)
        if all(len(part) == 1 for part in model):
            chosen, self.group = _groups(seen)
        else:
            chosen = self.group = np.arange(count)
        pattern = np.ascontiguousarray(seen[chosen], np.float64)
        found = _sweeps.filter_covariances(model, pattern, smoothing, math.sqrt(fading), names)
        self.predicted_covariances, self.filtered_covariances, self.gains = found[:3]
        self._whiteners, self._log_pivots = found[3:5]
        self.smoother_gains, self.smoothed_covariances = found[5:]
        self.predicted_means, self.filtered_means, self._squares = _sweeps.filter_means(
            _fitted(system.mean, count, 1, n), F, _fitted(system.offset, count, steps - 1, n), H,
            np.ascontiguousarray(z), self.group, self.gains, self._whiteners,
        )  # fmt: skip
        # Every step counts: a root that has overflowed can come back as a finite one.
        if not all(all_finite(part.ravel()) for part in (self.filtered_means, *found[:2])):
            raise FloatingPointError("the states or their covariances overflow")
        if smoothing:
            self.smoothed_means = self.filtered_means.copy()
            gains = self.smoother_gains
            _sweeps.smooth_means(self.smoothed_means, self.predicted_means, self.group, gains)
            _sweeps.smooth_covariances(gains, self.smoothed_covariances)

    def each(self, by_group: Array) -> Array:
        return by_group.take(self.group, axis=0)

    def log_likelihoods(self, with_2pi: bool = True) -> Array:
        """(series, T)."""
        logs = self._log_pivots
        if with_2pi:
            logs = logs + math.log(2 * math.pi) / 2 * self._whiteners.any(axis=3).sum(axis=2)
        return 0.0 - self._squares / 2 - self.each(logs)

    def lag_one_covariances(self) -> Array:
        """cov(x[k+1], x[k]) by group, with zero at the last step."""
        lagged = np.zeros(self.smoother_gains.shape)
        gains = np.ascontiguousarray(self.smoother_gains[:, :-1].swapaxes(2, 3))
        np.matmul(self.smoothed_covariances[:, 1:], gains, out=lagged[:, :-1])
        return lagged


def smooth_filtered(
    means: Array,
    covariances: Array,
    F: Array,
    Q: Array,
    names: tuple[str, str],
    first: int = 0,
    predictions: Array | None = None,
) -> tuple[Array, Array, Array, Array]:
    """The backward pass alone. Returns the means, the covariances, the gains, and at each step the
    covariance predicted for the next. `predictions` are the means before each update, where
    an offset makes them differ from F x. Errors number Q's first step `first`."""
    count, steps, n = means.shape
    groups = len(covariances)
    if covariances.shape[1] != steps:
        raise ValueError(f"{names[0]} has {covariances.shape[1]} steps, but the means {steps}")
    F, Q = (_fitted(part, groups, steps - 1, n, n) for part in (F, Q))
    gains, smoothed, predicted = _sweeps.smoother_gains(
        _fitted(covariances, count, steps, n, n), F, Q, names, first
    )
    _sweeps.smooth_covariances(gains, smoothed)
    if predictions is None:
        predictions = np.zeros(means.shape)
        if steps > 1:
            predictions[:, 1:] = (F[:, : steps - 1] @ means[:, :-1, :, None])[..., 0]
    states, predictions = means.copy(), _fitted(predictions, count, steps, n)
    _sweeps.smooth_means(states, predictions, np.arange(count) % max(groups, 1), gains)
    return states, smoothed, gains, predicted
