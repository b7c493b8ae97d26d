"""filterpy's `KalmanFilter`. It keeps nothing but plain attributes, which every step reads anew."""

from __future__ import annotations

import copy
import math
import sys
from typing import Any

import numpy as np

from hpsmooth._arrays import Array, to_array, to_count, to_number
from hpsmooth.compat.filterpy._batch import (
    Batch,
    Estimates,
    Schedule,
    control_term,
    is_blank,
    smooth_back,
    to_matrix,
)
from hpsmooth.linalg._steps import predict, update
from hpsmooth.model import Model

_TINY = sys.float_info.min


def reshape_z(z: Any, dim_z: int, ndim: int) -> Any:
    """A measurement as a column (`ndim` 2), a flat vector (1) or a scalar (0)."""
    array = np.atleast_2d(z)
    if array.shape not in ((1, dim_z), (dim_z, 1)):
        raise ValueError(f"z must have length {dim_z}, not shape {np.shape(z)}")
    return array[0, 0] if ndim == 0 else array.reshape((dim_z, 1)[:ndim])


def moved(x: Any, F: Any, B: Any, u: Any) -> Array:
    """F x + B u."""
    return predict(x, 0.0, F, 0.0, control_term(B, u, x))[0]


def corrected(x: Any, z: Any, K: Any, H: Any) -> tuple[Array, Array, Array]:
    """x + K y, with the residual y and z, shaped like x."""
    mean, _, y, _, _, _, z, _ = update(x, 0.0, H, 0.0, z)
    return mean + to_matrix("K", K, mean.size, y.size) @ y, y, z


def _log_density(y: Any, S: Any) -> float:
    return update(np.zeros(np.size(y)), 0.0, 1.0, S, y, ("", "", "", "S", "y"))[-1]


class KalmanFilter:
    """A linear Kalman filter, stepped by `predict` and `update`.

    Set `x`, `P`, `F`, `Q`, `H`, `R` and `B`, or change them in place at any time. `x` is flat or a
    column, and results follow it. A scalar for a square matrix is that multiple of the identity.
    The steps leave `x_prior`, `P_prior`, `x_post`, `P_post`, the gain `K`, the residual `y`, its
    covariance `S`, the inverse `SI` and `z`. `to_model` gives the equivalent `hpsmooth.Model`.
    """

    def __init__(self, dim_x: int, dim_z: int, dim_u: int = 0) -> None:
        self.dim_x = n = to_count("dim_x", dim_x, 1)
        self.dim_z = m = to_count("dim_z", dim_z, 1)
        self.dim_u = to_count("dim_u", dim_u)
        self.x: Any = np.zeros((n, 1))
        self.P: Any = np.eye(n)
        self.F: Any = np.eye(n)
        self.Q: Any = np.eye(n)
        self.B: Any = None
        self.H: Any = np.zeros((m, n))
        self.R: Any = np.eye(m)
        self.M: Any = np.zeros((n, m))
        self.z: Any = np.full((m, 1), None)
        self.K: Any = np.zeros((n, m))
        self.y: Any = np.zeros((m, 1))
        self.S: Any = np.zeros((m, m))
        self.SI: Any = np.zeros((m, m))
        self.x_prior, self.P_prior = self.x.copy(), self.P.copy()
        self.x_post, self.P_post = self.x.copy(), self.P.copy()
        self.inv: Any = np.linalg.inv
        self._I, self._alpha_sq = np.eye(n), 1.0  # Subclasses use these two.
        self._log_likelihood: float | None = math.log(_TINY)
        self._likelihood: float | None = _TINY
        self._mahalanobis: float | None = None

    def predict(self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None) -> None:
        """Move x and P one step on. The arguments replace the attributes for this step."""
        self.x, self.P = x, P = predict(
            self.x,
            self.P,
            self.F if F is None else F,
            self.Q if Q is None else Q,
            None if u is None else control_term(self.B if B is None else B, u, self.x),
            self._alpha_sq,
        )
        self.x_prior, self.P_prior = x.copy(), P.copy()

    def update(self, z: Any, R: Any = None, H: Any = None) -> None:
        """Correct x and P with z. None is no measurement, and a NaN in z leaves that part out."""
        if z is None:
            self._skip()
            return
        x, P, self.y, self.K, self.S, self.SI, shaped, self._log_likelihood = update(
            self.x, self.P, self.H if H is None else H, self.R if R is None else R, z
        )
        self.x, self.P, self.x_post, self.P_post = x, P, x.copy(), P.copy()
        self.z = shaped if H is None else copy.copy(z)
        self._likelihood = self._mahalanobis = None

    def _skip(self) -> None:
        self.y = np.zeros((self.dim_z, 1))
        self._record(np.full((self.dim_z, 1), None))

    def _record(self, z: Any) -> None:
        self.z, self.x_post, self.P_post = z, np.array(self.x), np.array(self.P)
        self._log_likelihood = self._likelihood = self._mahalanobis = None

    def predict_steadystate(self, u: Any = 0, B: Any = None) -> None:
        """Move x one step on, and leave P."""
        self.x = moved(self.x, self.F, self.B if B is None else B, u)
        self.x_prior, self.P_prior = self.x.copy(), np.array(self.P)

    def update_steadystate(self, z: Any) -> None:
        """Correct x with the stored gain `K`, and leave P."""
        if z is None:
            self._skip()
            return
        self.x, self.y, z = corrected(self.x, z, self.K, self.H)
        self._record(z)

    def update_correlated(self, z: Any, R: Any = None, H: Any = None) -> None:
        """`update`, where the state's error and the sensor's noise have the covariance `M`."""
        if z is None:
            self._skip()
            return
        n, m = np.size(self.x), np.size(z)
        M = to_matrix("M", self.M, n, m)
        R = to_matrix("R", self.R if R is None else R, m, m)
        # With the noise as more states, the sensor is exact.
        both = np.append(to_array("x", self.x), np.zeros(m))
        x, P, self.y, K, self.S, self.SI, z, _ = update(
            both[:, None] if np.ndim(self.x) > 1 else both,
            np.block([[to_matrix("P", self.P, n, n), M], [M.T, R]]),
            np.hstack([to_matrix("H", self.H if H is None else H, m, n), np.eye(m)]),
            0.0, z, ("x", "[[P, M], [M', R]]", "H", "R", "z"),
        )  # fmt: skip
        self.x, self.P, self.K = x[:n], P[:n, :n].copy(), K[:n]
        self._record(z)

    def update_sequential(self, start: int, z_i: Any, R_i: Any = None, H_i: Any = None) -> None:
        """`update` with only the components of the measurement from `start` on."""
        n, m = np.size(self.x), self.dim_z
        part = slice(to_count("start", start), start + np.size(z_i))
        if part.stop > m:
            raise ValueError(f"z_i ends at component {part.stop}, but dim_z is {m}")
        H = to_matrix("H", self.H, m, n)[part] if H_i is None else H_i
        R = to_matrix("R", self.R, m, m)[part, part] if R_i is None else R_i
        self.x, self.P, y, K, _, _, z, _ = update(
            self.x, self.P, H, R, z_i, ("x", "P", "H_i", "R_i", "z_i")
        )
        self.x_post, self.P_post = self.x.copy(), self.P.copy()
        self.y, self.z, self.K = np.array(self.y), np.array(self.z, ndmin=1), np.array(self.K)
        self.y.flat[part], self.z.flat[part], self.K[:, part] = y.ravel(), z.ravel(), K

    def batch_filter(
        self,
        zs: Any,
        Fs: Any = None,
        Qs: Any = None,
        Hs: Any = None,
        Rs: Any = None,
        Bs: Any = None,
        us: Any = None,
        update_first: bool = False,
        saver: Any = None,
    ) -> Estimates:
        """Predict and update for each of `zs`, or the other way round, and keep the last state.

        The lists have an entry for each step. Returns the means and covariances after the updates,
        then those after the predictions. `saver.save()` is called after each step.
        """
        lists = zip("FQHRB", (Fs, Qs, Hs, Rs, Bs), strict=True)
        schedules = [Schedule(name, entries, getattr(self, name)) for name, entries in lists]
        batch = Batch(zs, [*schedules, Schedule("u", us, 0)], update_first)
        own_steps = all(
            getattr(getattr(self, name), "__func__", None) is getattr(KalmanFilter, name)
            for name in ("predict", "update")
        )
        if own_steps and saver is None:
            estimates = batch.at_once(self.x, self.P, self._alpha_sq)
            if estimates is not None:
                self._catch_up(batch, estimates)
                return estimates
        return batch.step_by_step(self, None if saver is None else saver.save)

    def _catch_up(self, batch: Batch, estimates: Estimates) -> None:
        """Leave the attributes as the single steps would have."""
        means, covariances, predicted_means, predicted_covariances = estimates
        last = next((k for k in reversed(range(batch.steps)) if not is_blank(batch.zs[k])), None)
        if last is not None:
            before = last - bool(batch.update_first)
            if before >= 0:
                self.x, self.P = predicted_means[before], predicted_covariances[before]
            self.update(batch.zs[last], batch.R.at(last), batch.H.at(last))
        if last != batch.steps - 1:
            self._skip()
        self.x_post, self.P_post = means[-1].copy(), covariances[-1].copy()
        self.x_prior, self.P_prior = predicted_means[-1].copy(), predicted_covariances[-1].copy()
        x, P = (self.x_prior, self.P_prior) if batch.update_first else (self.x_post, self.P_post)
        self.x, self.P = x.copy(), P.copy()

    def rts_smoother(
        self, Xs: Any, Ps: Any, Fs: Any = None, Qs: Any = None, inv: Any = np.linalg.inv
    ) -> Estimates:
        """Smooth filtered means and covariances. `Fs[k]` and `Qs[k]` lead into step k.

        Returns the means, the covariances, the gains, and the covariances predicted for the next
        step. Control inputs, `alpha` and `inv` play no part.
        """
        return smooth_back(Xs, Ps, Schedule("F", Fs, self.F), Schedule("Q", Qs, self.Q), 1)

    def get_prediction(
        self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None
    ) -> tuple[Array, Array]:
        """The x and P that `predict` would leave."""
        F, Q = self.F if F is None else F, self.Q if Q is None else Q
        shift = control_term(self.B if B is None else B, u, self.x)
        return predict(self.x, self.P, F, Q, shift, self._alpha_sq)

    def get_update(self, z: Any = None) -> tuple[Array, Array]:
        """The x and P that `update` would leave."""
        return (self.x, self.P) if z is None else update(self.x, self.P, self.H, self.R, z)[:2]

    def measurement_of_state(self, x: Any) -> Any:
        """H x."""
        return np.dot(to_array("H", self.H), to_array("x", x))

    def residual_of(self, z: Any) -> Any:
        """z - H x_prior."""
        expected = self.measurement_of_state(self.x_prior)
        return reshape_z(to_array("z", z), self.dim_z, np.ndim(expected)) - expected

    def log_likelihood_of(self, z: Any) -> float:
        """The log density of z about H x, with the covariance `S` of the last update."""
        if z is None:
            return math.log(_TINY)
        return _log_density(update(self.x, 0.0, self.H, 0.0, z)[2], self.S)

    def test_matrix_dimensions(
        self, z: Any = None, H: Any = None, R: Any = None, F: Any = None, Q: Any = None
    ) -> None:
        """Raise AssertionError unless a prediction and an update could be made with these."""
        H, R = self.H if H is None else H, self.R if R is None else R
        try:
            to_matrix("x", np.ravel(self.x), self.dim_x, 1)
            self.get_prediction(F=F, Q=Q)
            update(self.x, self.P, H, R, np.zeros(len(np.atleast_2d(H))) if z is None else z)
        except ValueError as error:
            raise AssertionError(str(error)) from None

    def to_model(self, *, update_first: bool = False, u: Any = None) -> Model:
        """The `hpsmooth.Model` under which `batch_filter` would run from here.

        Unless `update_first`, its prior is the prediction from x and P, with the input `u`.
        """
        if self._alpha_sq != 1:
            raise ValueError("a filter with fading memory (alpha > 1) has no equivalent model")
        n, m = np.size(self.x), self.dim_z
        x, P = (self.x, self.P) if update_first else self.get_prediction(u)
        scalar_control = self.B is not None and np.ndim(self.B) == 0
        return Model(
            transition=to_matrix("F", self.F, n, n),
            transition_cov=to_matrix("Q", self.Q, n, n),
            observation=to_matrix("H", self.H, m, n),
            observation_cov=to_matrix("R", self.R, m, m),
            initial_mean=np.ravel(x),
            initial_cov=to_matrix("P", P, n, n),
            control=to_matrix("B", self.B, n, n) if scalar_control else self.B,
        )

    @property
    def log_likelihood(self) -> float:
        """Of the last measurement."""
        if self._log_likelihood is None:
            self._log_likelihood = _log_density(self.y, self.S)
        return self._log_likelihood

    @property
    def likelihood(self) -> float:
        """Of the last measurement, but never zero."""
        if self._likelihood is None:
            self._likelihood = max(float(np.exp(self.log_likelihood)), _TINY)
        return self._likelihood

    @property
    def mahalanobis(self) -> float:
        """The length of the last residual, in standard deviations."""
        if self._mahalanobis is None:
            y = np.ravel(self.y)
            self._mahalanobis = math.sqrt(max(y @ self.SI @ y, 0.0)) if y.any() else 0.0
        return self._mahalanobis

    @property
    def alpha(self) -> float:
        """The fading of memory: P grows by its square before each prediction."""
        return math.sqrt(self._alpha_sq)

    @alpha.setter
    def alpha(self, value: float) -> None:
        self._alpha_sq = to_number("alpha", value, 1, math.inf, "[)") ** 2

    def __repr__(self) -> str:
        shown = (f"{name} = {getattr(self, name)!r}" for name in "xPFQHRB")
        return "\n".join([f"KalmanFilter(dim_x={self.dim_x}, dim_z={self.dim_z})", *shown])
