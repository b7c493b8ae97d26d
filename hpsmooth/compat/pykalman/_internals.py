"""The private functions of `pykalman.standard` that other people's code is known to import."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpsmooth._arrays import Array, check_finite, to_array
from hpsmooth._stacks import apply, transposed
from hpsmooth.compat.pykalman import _parameters
from hpsmooth.linalg import _steps
from hpsmooth.linalg._passes import Passes, System, smooth_filtered
from hpsmooth.linalg._regression import as_covariances


def _finite(name: str, value: Any) -> Array:
    return check_finite(name, to_array(name, value))


def _last_dims(X: Any, t: int, ndims: int = 2) -> Any:
    """Entry t of a stack, or X itself if it has only `ndims` axes."""
    array = np.asarray(X)
    if array.ndim not in (ndims, ndims + 1):
        raise ValueError(f"X must have {ndims} or {ndims + 1} axes, not {array.ndim}")
    return array if array.ndim == ndims else array[t]


def _filter_predict(
    transition_matrix: Any,
    transition_covariance: Any,
    transition_offset: Any,
    current_state_mean: Any,
    current_state_covariance: Any,
) -> tuple[Array, Array]:
    """The predicted mean and covariance."""
    if np.ndim(transition_offset) == 0:
        transition_offset = np.full(np.size(current_state_mean), transition_offset)
    names = (
        "the state mean", "the state covariance", "transition_matrix", "transition_covariance",
        "transition_offset",
    )  # fmt: skip
    return _steps.predict(
        current_state_mean, current_state_covariance, transition_matrix, transition_covariance,
        transition_offset, 1.0, names,
    )  # fmt: skip


def _filter_correct(
    observation_matrix: Any,
    observation_covariance: Any,
    observation_offset: Any,
    predicted_state_mean: Any,
    predicted_state_covariance: Any,
    observation: Any,
    *,
    keep_partial_rows: bool = False,
) -> tuple[Array, Array, Array]:
    """The gain, and the corrected mean and covariance."""
    z = to_array("observation", observation).ravel()
    offset = _finite("observation_offset", observation_offset)
    if offset.ndim and offset.size != z.size:
        raise ValueError(f"observation has length {z.size}, but observation_offset {offset.size}")
    if not keep_partial_rows and np.isnan(z).any():
        z[:] = np.nan
    names = (
        "the state mean", "the state covariance", "observation_matrix", "observation_covariance",
        "observation",
    )  # fmt: skip
    mean, covariance, _, gain, *_ = _steps.update(
        predicted_state_mean, predicted_state_covariance, observation_matrix,
        observation_covariance, z - offset.ravel(), names,
    )  # fmt: skip
    return gain, mean, covariance


def _filter(
    transition_matrices: Any,
    observation_matrices: Any,
    transition_covariance: Any,
    observation_covariance: Any,
    transition_offsets: Any,
    observation_offsets: Any,
    initial_state_mean: Any,
    initial_state_covariance: Any,
    observations: Any,
) -> tuple[Array, Array, Array, Array, Array]:
    """The predicted means and covariances, the gains, and the filtered means and covariances."""
    given = (
        transition_matrices, observation_matrices, transition_covariance, observation_covariance,
        transition_offsets, observation_offsets, initial_state_mean, initial_state_covariance,
    )  # fmt: skip
    values = _parameters.resolve(dict(zip(_parameters.PARAMETERS, given, strict=True)), 1, 1)
    z = _parameters.to_observations(observations, values, False)
    passes = _parameters.run_passes(_parameters.over(values, len(z)), z, smoothing=False)
    return (
        passes.predicted_means[0], passes.predicted_covariances[0], passes.gains[0],
        passes.filtered_means[0], passes.filtered_covariances[0],
    )  # fmt: skip


def _smooth(
    transition_matrices: Any,
    filtered_state_means: Any,
    filtered_state_covariances: Any,
    predicted_state_means: Any,
    predicted_state_covariances: Any,
) -> tuple[Array, Array, Array]:
    """The smoothed means and covariances, and the T-1 gains."""
    x = _finite("filtered_state_means", filtered_state_means)
    P = _finite("filtered_state_covariances", filtered_state_covariances)
    F = _finite("transition_matrices", transition_matrices)
    F = F[: len(x) - 1] if F.ndim == 3 else np.atleast_2d(F)[None]
    predicted = _finite("predicted_state_covariances", predicted_state_covariances)
    Q = as_covariances(predicted[1:] - F @ P[:-1] @ transposed(F))
    predictions = _finite("predicted_state_means", predicted_state_means)
    names = "filtered_state_covariances", "predicted_state_covariances"
    means, covariances, gains, _ = smooth_filtered(
        x[None], P[None], F[None], Q[None], names, predictions=predictions[None]
    )
    return means[0], covariances[0], gains[0, :-1]


def _smooth_update(
    transition_matrix: Any,
    filtered_state_mean: Any,
    filtered_state_covariance: Any,
    predicted_state_mean: Any,
    predicted_state_covariance: Any,
    next_smoothed_state_mean: Any,
    next_smoothed_state_covariance: Any,
) -> tuple[Array, Array, Array]:
    """One step back: the smoothed mean and covariance, and the gain."""
    means, covariances, gains = _smooth(
        transition_matrix,
        [filtered_state_mean, next_smoothed_state_mean],
        [filtered_state_covariance, next_smoothed_state_covariance],
        [predicted_state_mean] * 2,
        [predicted_state_covariance] * 2,
    )
    return means[0], covariances[0], gains[0]


def _smooth_pair(smoothed_state_covariances: Any, kalman_smoothing_gain: Any) -> Array:
    """cov(x[k], x[k-1]) at each step, with zero at the first."""
    P = _finite("smoothed_state_covariances", smoothed_state_covariances)
    gains = _finite("kalman_smoothing_gain", kalman_smoothing_gain)
    return np.concatenate([np.zeros_like(P[:1]), P[1:] @ transposed(gains)])


def _loglikelihoods(
    observation_matrices: Any,
    observation_offsets: Any,
    observation_covariance: Any,
    predicted_state_means: Any,
    predicted_state_covariances: Any,
    observations: Any,
) -> Array:
    """The log density of each row, given the earlier ones."""
    x = _finite("predicted_state_means", predicted_state_means)
    P = _finite("predicted_state_covariances", predicted_state_covariances)
    given = {
        "observation_matrices": observation_matrices,
        "observation_offsets": observation_offsets,
        "observation_covariance": observation_covariance,
    }
    values = _parameters.resolve(given, x.shape[1], 1)
    z = _parameters.to_observations(observations, values, False)
    values = _parameters.over(values, len(z))
    H, offsets, R = (_parameters.stacked(values, name) for name in given)
    # Each step is a series of its own, with the prediction for its prior.
    zero = np.zeros((1, 1, *P.shape[1:]))
    system = System(zero[..., 0], P[:, None], zero, zero[..., 0], zero, H[:, None], R[:, None])
    names = "predicted_state_covariances", "", "observation_covariance"
    return Passes(system, (z - offsets - apply(H, x))[:, None], names).log_likelihoods()[:, 0]
