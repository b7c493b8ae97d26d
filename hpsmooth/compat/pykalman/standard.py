"""Stands in for `pykalman.standard`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from hpsmooth._arrays import Array, check_finite, to_array, to_count
from hpsmooth._stacks import apply, transposed
from hpsmooth.compat.pykalman import _em, _parameters
from hpsmooth.compat.pykalman._internals import (  # noqa: F401
    _filter,
    _filter_correct,
    _filter_predict,
    _last_dims,
    _loglikelihoods,
    _smooth,
    _smooth_pair,
    _smooth_update,
)
from hpsmooth.compat.pykalman._parameters import PARAMETERS, Values
from hpsmooth.errors import InfeasibleError
from hpsmooth.filtering import kalman_filter, log_likelihood
from hpsmooth.linalg._sweeps import propagate
from hpsmooth.model import Model

__all__ = ["KalmanFilter"]

_Filter = TypeVar("_Filter", bound="KalmanFilter")


class KalmanFilter:
    """pykalman's filter, smoother and EM, for the model::

        x[t+1] = transition_matrices[t] @ x[t] + transition_offsets[t] + noise
        z[t] = observation_matrices[t] @ x[t] + observation_offsets[t] + noise

    The prior is on `x[0]`. The arguments become attributes, as given, and are read at every call.
    Matrices default to the identity, and vectors to zero. A mask or NaN marks a gap, and drops its
    whole row unless `keep_partial_rows`. `to_model` gives the equivalent `hpsmooth.Model`.
    """

    def __init__(
        self,
        transition_matrices: Any = None,
        observation_matrices: Any = None,
        transition_covariance: Any = None,
        observation_covariance: Any = None,
        transition_offsets: Any = None,
        observation_offsets: Any = None,
        initial_state_mean: Any = None,
        initial_state_covariance: Any = None,
        random_state: Any = None,
        em_vars: str | Iterable[str] | None = None,
        n_dim_state: int | None = None,
        n_dim_obs: int | None = None,
        *,
        keep_partial_rows: bool = False,
    ) -> None:
        self.transition_matrices = transition_matrices
        self.observation_matrices = observation_matrices
        self.transition_covariance = transition_covariance
        self.observation_covariance = observation_covariance
        self.transition_offsets = transition_offsets
        self.observation_offsets = observation_offsets
        self.initial_state_mean = initial_state_mean
        self.initial_state_covariance = initial_state_covariance
        self.random_state, self.em_vars = random_state, em_vars
        self.keep_partial_rows = keep_partial_rows
        stated = ("n", "n_dim_state", n_dim_state), ("m", "n_dim_obs", n_dim_obs)
        given = {name: getattr(self, name) for name in PARAMETERS}
        sizes = _parameters.find_sizes(
            {name: to_array(name, value) for name, value in given.items() if value is not None},
            {axis: (who, to_count(who, size, 1)) for axis, who, size in stated if size is not None},
        )
        self.n_dim_state, self.n_dim_obs = sizes.get("n", 1), sizes.get("m", 1)

    def _values(self) -> Values:
        given = {name: getattr(self, name) for name in PARAMETERS}
        return _parameters.resolve(given, self.n_dim_state, self.n_dim_obs)

    def _problem(self, X: Any) -> tuple[Values, Array]:
        values = self._values()
        z = _parameters.to_observations(X, values, self.keep_partial_rows)
        return _parameters.over(values, len(z)), z

    def to_model(self, n_timesteps: int | None = None) -> Model:
        """The equivalent `hpsmooth.Model`. `n_timesteps` cuts stacks that are too long."""
        values = self._values()
        if n_timesteps is not None:
            values = _parameters.over(values, to_count("n_timesteps", n_timesteps, 1))
        return _parameters.to_model(values)

    def filter(self, X: Any) -> tuple[Array, Array]:
        """The means (T, n) and covariances (T, n, n) given the observations up to each step."""
        values, z = self._problem(X)
        if len(z):
            try:
                result = kalman_filter(_parameters.to_model(values), z)
                return result.states, result.covariances
            except InfeasibleError:
                pass
        passes = _parameters.run_passes(values, z, smoothing=False)
        return passes.filtered_means[0], passes.filtered_covariances[0]

    def smooth(self, X: Any) -> tuple[Array, Array]:
        """The means (T, n) and covariances (T, n, n) given all the observations."""
        values, z = self._problem(X)
        return _em.smoothed(values, z, lag_one=False)[:2] if len(z) else self.filter(z)

    def loglikelihood(self, X: Any) -> float:
        """The log density of the observations; minus infinity if the model rules them out."""
        values, z = self._problem(X)
        try:
            return log_likelihood(_parameters.to_model(values), z) if len(z) else 0.0
        except InfeasibleError:
            return -math.inf

    def em(
        self: _Filter,
        X: Any,
        y: Any = None,
        n_iter: int = 10,
        em_vars: str | Iterable[str] | None = None,
    ) -> _Filter:
        """Run `n_iter` iterations of EM on the parameters `em_vars`, in place. `y` is ignored.

        `em_vars` is "all" or a list of names. It defaults to the attribute, and then to the three
        covariances and the initial mean.
        """
        names = _em.chosen_names(self.em_vars if em_vars is None else em_vars)
        values = self._values()
        z = _parameters.to_observations(X, values, self.keep_partial_rows)
        if not len(z):
            raise ValueError("X has no steps")
        for name in names:
            if _parameters.varies(name, values[name]):
                message = f"{name} varies with time, but EM fits one value for all steps"
                warnings.warn(message, stacklevel=2)
        for _ in range(to_count("n_iter", n_iter)):
            values |= _em.iterate(_parameters.over(values, len(z)), z, names)
        for name, value in values.items():
            setattr(self, name, value)
        return self

    def _one_step(self, name: str, override: Any, n: int, m: int) -> Any:
        if override is not None:
            return override
        value = getattr(self, name)
        if value is None:
            return _parameters.default(name, n, m)
        if np.ndim(value) > len(PARAMETERS[name].axes):
            raise ValueError(f"{name} varies with time, so filter_update needs this step's value")
        return value

    def filter_update(
        self,
        filtered_state_mean: Any,
        filtered_state_covariance: Any,
        observation: Any = None,
        transition_matrix: Any = None,
        transition_offset: Any = None,
        transition_covariance: Any = None,
        observation_matrix: Any = None,
        observation_offset: Any = None,
        observation_covariance: Any = None,
    ) -> tuple[Array, Array]:
        """Predict one step, then correct with the observation, if there is one.

        The other arguments replace the filter's parameters for this step.
        """
        n = np.size(filtered_state_mean)
        z = None if observation is None else to_array("observation", observation)
        m = 1 if z is None else z.size
        mean, covariance = _filter_predict(
            self._one_step("transition_matrices", transition_matrix, n, m),
            self._one_step("transition_covariance", transition_covariance, n, m),
            self._one_step("transition_offsets", transition_offset, n, m),
            filtered_state_mean,
            filtered_state_covariance,
        )
        if z is not None and not (
            np.isnan(z).all() if self.keep_partial_rows else np.isnan(z).any()
        ):
            _, mean, covariance = _filter_correct(
                self._one_step("observation_matrices", observation_matrix, n, m),
                self._one_step("observation_covariance", observation_covariance, n, m),
                self._one_step("observation_offsets", observation_offset, n, m),
                mean, covariance, z, keep_partial_rows=True,
            )  # fmt: skip
            mean = mean.view(np.ma.MaskedArray)
        return mean if np.ndim(filtered_state_mean) else mean.reshape(1, 1), covariance

    def sample(
        self, n_timesteps: int, initial_state: Any = None, random_state: Any = None
    ) -> tuple[Array, Array]:
        """Draw states (T, n) and a masked array of observations (T, m).

        `random_state` is a seed, a `RandomState` or a `Generator`. It defaults to the attribute,
        and then to NumPy's global generator.
        """
        steps = to_count("n_timesteps", n_timesteps)
        values = _parameters.over(self._values(), steps)
        _parameters.to_model(values)  # Checks the covariances.
        F, H, Q, R, b, d, mean, P = (_parameters.stacked(values, name) for name in PARAMETERS)
        m, n = H.shape[1:]
        source = self.random_state if random_state is None else random_state
        if source is None:
            source = np.random
        elif not hasattr(source, "standard_normal"):
            source = np.random.RandomState(source)
        draws = np.zeros((steps, n + m))
        wanted = draws.reshape(-1)[0 if initial_state is None else n :]
        wanted[:] = source.standard_normal(len(wanted))
        if not steps:
            return draws[:, :n], np.ma.masked_array(draws[:, n:])
        if initial_state is None:
            start = (mean + _colored(P, draws[:1, :n]))[0]
        else:
            start = check_finite("initial_state", to_array("initial_state", initial_state)).ravel()
            if len(start) not in (1, n):
                raise ValueError(f"initial_state must have length {n}, not {len(start)}")
        states = np.vstack([start + np.zeros(n), b + _colored(Q, draws[1:, :n])])
        propagate(F, states)
        return states, np.ma.masked_array(apply(H, states) + d + _colored(R, draws[:, n:]))


def _colored(covariances: Array, white: Array) -> Array:
    """Uses the root that `RandomState.multivariate_normal` does, so that seeds give its draws."""
    _, variances, directions = np.linalg.svd(covariances)
    return apply(transposed(np.sqrt(variances)[:, :, None] * directions), white)
