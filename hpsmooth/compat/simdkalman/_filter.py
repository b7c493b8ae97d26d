"""simdkalman's `KalmanFilter`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpsmooth._arrays import Array, to_array, to_count
from hpsmooth._stacks import transposed
from hpsmooth.compat._data import mark_gaps
from hpsmooth.compat.simdkalman import _stacks, primitives
from hpsmooth.compat.simdkalman._results import Result, Wanted
from hpsmooth.compat.simdkalman._stacks import Stacks, to_matrices
from hpsmooth.linalg._passes import Passes, System
from hpsmooth.linalg._regression import Regression, complete_rows
from hpsmooth.model import Model

_NAMES = "initial_covariance", "process_noise", "observation_noise"


class KalmanFilter:
    """A filter and smoother for many series of one length.

    Each parameter is one matrix, or one for each series. Data are (T,), (series, T) or
    (series, T, m). A NaN drops its whole row, unless `keep_partial_rows`. The prior is on the state
    at the first measurement. `to_model` gives the equivalent `hpsmooth.Model`.
    """

    def __init__(
        self,
        state_transition: Any,
        process_noise: Any,
        observation_model: Any,
        observation_noise: Any,
        *,
        keep_partial_rows: bool = False,
    ) -> None:
        self.state_transition = to_matrices("state_transition", state_transition)
        n = self.state_transition.shape[-1]
        self.process_noise = to_matrices("process_noise", process_noise, n)
        self.observation_model = to_matrices("observation_model", observation_model, n)
        m = self.observation_model.shape[-2]
        self.observation_noise = to_matrices("observation_noise", observation_noise, m)
        self.keep_partial_rows = keep_partial_rows
        self._system(Stacks(), None, None)

    def _system(self, stacks: Stacks, initial_value: Any, initial_covariance: Any) -> System:
        n = to_matrices("state_transition", self.state_transition).shape[-1]
        F = stacks.matrices("state_transition", self.state_transition, n, n)
        Q = stacks.matrices("process_noise", self.process_noise, n, n)
        H = stacks.matrices("observation_model", self.observation_model, None, n)
        R = stacks.matrices("observation_noise", self.observation_noise, H.shape[2], H.shape[2])
        mean = zero = np.zeros((1, 1, n))
        if initial_value is not None:
            mean = stacks.columns("initial_value", initial_value, n)
        if initial_covariance is None:
            P = 25 * np.abs(H.trace(axis1=2, axis2=3))[..., None, None] * np.eye(n)
        else:
            P = stacks.matrices("initial_covariance", initial_covariance, n, n)
        return System(mean, P, F, zero, Q, H, R)

    def _problem(
        self, data: Any, initial_value: Any = None, initial_covariance: Any = None
    ) -> tuple[System, Array, bool]:
        """The system, the data as (series, T, m), and whether they were flat."""
        given, stacks = to_array("data", data), Stacks()
        system = self._system(stacks, initial_value, initial_covariance)
        z, m = np.atleast_2d(given), system.H.shape[2]
        z = z[:, :, None] if z.ndim == 2 else z
        if z.shape[2:] != (m,):
            flat = "(T,), (series, T) or " if m == 1 else ""
            raise ValueError(f"data must have shape {flat}(series, T, {m}), not {given.shape}")
        if stacks.count not in (1, len(z)):
            raise ValueError(f"data has {len(z)} series, but the parameters are for {stacks.count}")
        return system, mark_gaps("data", z, self.keep_partial_rows), given.ndim < 2

    def to_model(
        self,
        initial_value: Any = None,
        initial_covariance: Any = None,
        *,
        series: int | None = None,
    ) -> Model:
        """The equivalent `hpsmooth.Model`. If the parameters differ by series, name one."""
        stacks = Stacks()
        system = self._system(stacks, initial_value, initial_covariance)
        if series is None and stacks.count > 1:
            raise ValueError(f"the parameters are for {stacks.count} series; choose with series=")
        return _stacks.to_model(system, series or 0)

    def compute(
        self,
        data: Any,
        n_test: int,
        initial_value: Any = None,
        initial_covariance: Any = None,
        smoothed: bool = True,
        filtered: bool = False,
        states: bool = True,
        covariances: bool = True,
        observations: bool = True,
        likelihoods: bool = False,
        gains: bool = False,
        log_likelihood: bool = False,
        verbose: bool = False,
    ) -> Result:
        """Smooth, filter, and forecast `n_test` steps.

        Each of `smoothed`, `filtered` and `predicted` has `states` and `observations`, and those
        have `mean` and `cov`; only what was asked for is there. `gains` adds `filtered.gains`,
        `smoothed.gains` and `pairwise_covariances`. `log_likelihood` leaves out the 2 pi, and with
        `likelihoods` there is also `log_likelihoods`, by step.
        """
        system, z, single = self._problem(data, initial_value, initial_covariance)
        wanted, result = Wanted(states, observations, covariances, single), Result()
        steps, ahead = z.shape[1], to_count("n_test", n_test)
        if ahead:
            z = np.concatenate([z, np.full((len(z), ahead, z.shape[2]), np.nan)], axis=1)
        past, future = slice(steps), slice(steps, None)
        if smoothed or gains:
            result.filtered = Result()
        many = None
        if not (filtered or gains or likelihoods):
            many = _stacks.smooth_in_lanes(system, z, covariances)
        if many is not None:
            for name, asked, when in ("smoothed", smoothed, past), ("predicted", ahead, future):
                if asked:
                    P = many.covariances[:, when] if covariances else None
                    setattr(result, name, wanted.part(system, many.states[:, when], P))
            if log_likelihood:
                seen = np.count_nonzero(~np.isnan(z), axis=(1, 2))
                result.log_likelihood = many.log_likelihood + seen * math.log(2 * math.pi) / 2
            return result

        passes = Passes(system, z, _NAMES, smoothing=bool(smoothed))

        def part(means: Array, by_group: Array, when: slice) -> Result:
            return wanted.part(system, means[:, when], by_group[:, when], passes.group)

        if filtered:
            result.filtered = part(passes.filtered_means, passes.filtered_covariances, past)
        if smoothed:
            result.smoothed = part(passes.smoothed_means, passes.smoothed_covariances, past)
        if ahead:
            result.predicted = part(passes.filtered_means, passes.filtered_covariances, future)
        if gains:
            result.filtered.gains = passes.each(passes.gains[:, past])
        if gains and smoothed:
            passes.smoother_gains[:, steps - 1 :] = 0
            result.smoothed.gains = passes.each(passes.smoother_gains[:, past])
            result.pairwise_covariances = passes.each(passes.lag_one_covariances()[:, past])
        if log_likelihood:
            by_step = passes.log_likelihoods(with_2pi=False)[:, past]
            result.log_likelihood = by_step.sum(axis=1)
            if likelihoods:
                result.log_likelihoods = by_step
        return result

    def smooth(
        self,
        data: Any,
        initial_value: Any = None,
        initial_covariance: Any = None,
        observations: bool = True,
        states: bool = True,
        covariances: bool = True,
        verbose: bool = False,
    ) -> Result:
        """The `smoothed` part of `compute`."""
        return self.compute(
            data, 0, initial_value, initial_covariance, True, False, states, covariances,
            observations,
        ).smoothed  # fmt: skip

    def predict(
        self,
        data: Any,
        n_test: int,
        initial_value: Any = None,
        initial_covariance: Any = None,
        states: bool = True,
        observations: bool = True,
        covariances: bool = True,
        verbose: bool = False,
    ) -> Result:
        """The `predicted` part of `compute`: the `n_test` steps after the data."""
        return self.compute(
            data, to_count("n_test", n_test, 1), initial_value, initial_covariance, False, False,
            states, covariances, observations,
        ).predicted  # fmt: skip

    def em(
        self,
        data: Any,
        n_iter: int = 5,
        initial_value: Any = None,
        initial_covariance: Any = None,
        verbose: bool = False,
    ) -> KalmanFilter:
        """A new filter, with both noises fitted to each series by `n_iter` iterations of EM."""
        system, z, _ = self._problem(data, initial_value, initial_covariance)
        kf, mean = self, transposed(system.mean)
        if not z.shape[1]:
            raise ValueError("data has no steps")
        for _ in range(to_count("n_iter", n_iter)):
            result = kf._expectations(z, mean, initial_covariance)
            kf = KalmanFilter(
                kf.state_transition, kf.em_process_noise(result), kf.observation_model,
                kf.em_observation_noise(result, z), keep_partial_rows=kf.keep_partial_rows,
            )  # fmt: skip
            # As in simdkalman, the next prior covariance is taken about the last prior mean.
            states = result.smoothed.states
            shift, mean = states.mean[:, 0, :, None] - mean, states.mean[:, 0, :, None]
            initial_covariance = states.cov[:, 0] + shift * transposed(shift)
        return kf

    def _expectations(self, z: Array, mean: Array, covariance: Any) -> Result:
        """What the M-step reads of a result of `compute` with `gains`."""
        many = _stacks.smooth_in_lanes(self._system(Stacks(), mean, covariance), z, True, True)
        if many is None:
            return self.compute(z, 0, mean, covariance, observations=False, gains=True)
        return Result(
            smoothed=Result(states=Result(mean=many.states, cov=many.covariances)),
            pairwise_covariances=many.lag_one_covariances,
        )

    def em_process_noise(self, result: Any, verbose: bool = False) -> Array:
        """EM's next process noise (series, n, n), from a result of `compute` with `gains`."""
        (x, P), system = _smoothed_states(result), self._system(Stacks(), None, None)
        if x.shape[1] < 2:
            return np.array(np.broadcast_to(system.Q[:, 0], (len(x), *P.shape[2:])))
        lagged = result.pairwise_covariances[:, : x.shape[1] - 1]
        moves = Regression(x[:, :-1], x[:, 1:], P[:, :-1], lagged, P[:, 1:])
        return moves.noise(system.F, 0.0, x.shape[1] - 1)

    def em_observation_noise(self, result: Any, data: Any, verbose: bool = False) -> Array:
        """EM's next observation noise (series, m, m). A series without data keeps its own."""
        (x, P), (system, z, _) = _smoothed_states(result), self._problem(data)
        gaps = np.isnan(z)
        seen = np.asarray(~gaps.all(axis=2))
        counts, known = seen.sum(axis=1)[:, None, None], np.where(gaps, 0.0, z)
        sights = Regression(x * seen[..., None], known, P * seen[..., None, None])
        noise = np.where(counts, sights.noise(system.H, 0.0, np.maximum(counts, 1)), system.R[:, 0])
        for s in np.flatnonzero((gaps.any(axis=2) & seen).any(axis=1)):
            H, R, rows = system.H[s % len(system.H)], system.R[s % len(system.R)], seen[s]
            sights = complete_rows(x[s, rows], P[s, rows], z[s, rows], H, np.zeros(1), R)
            noise[s] = sights.noise(H, 0.0, counts[s])
        return noise

    def predict_next(self, m: Any, P: Any) -> tuple[Array, ...]:
        """The mean and covariance of the next state. Means are columns, (series, n, 1)."""
        return primitives.predict(m, P, self.state_transition, self.process_noise)

    def predict_observation(self, m: Any, P: Any) -> tuple[Array, ...]:
        """The mean and covariance of the observation of a state."""
        return primitives.predict_observation(m, P, self.observation_model, self.observation_noise)

    def update(self, m: Any, P: Any, y: Any, log_likelihood: bool = False) -> tuple[Array, ...]:
        """The mean and covariance given y, the gain, and on request the log-likelihood."""
        H, R = self.observation_model, self.observation_noise
        return _stacks.updated(m, P, H, R, y, self.keep_partial_rows)[: 4 if log_likelihood else 3]

    def smooth_current(self, m: Any, P: Any, ms: Any, Ps: Any) -> tuple[Array, ...]:
        """The smoothed mean, covariance and gain, from the filtered ones and the next step's."""
        return _stacks.smoothed(m, P, self.state_transition, self.process_noise, ms, Ps)


def _smoothed_states(result: Any) -> tuple[Array, Array]:
    mean, cov = result.smoothed.states.mean, result.smoothed.states.cov
    return (mean[None], cov[None]) if mean.ndim == 2 else (mean, cov)
