"""Common models in continuous time, discretized at the times of the observations."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpsmooth._arrays import to_count
from hpsmooth._clock import Clock
from hpsmooth._discretize import LinearDynamics
from hpsmooth._runge_kutta import NonlinearDynamics
from hpsmooth._structure import MAX_SIZE
from hpsmooth._times import step_length, time_steps
from hpsmooth.model import Diagonal, Model
from hpsmooth.reference._checks import Array, real_array, shaped, symmetric

__all__ = ["continuous", "kinematic"]

_Times = ArrayLike | Sequence[datetime.date] | Sequence[datetime.timedelta]
_Step = float | datetime.timedelta | np.timedelta64

# The most negative eigenvalue of a correlation matrix that rounding to float32 can explain.
_INDEFINITE = -2e-6


def kinematic(
    times: _Times,
    *,
    order: int = 1,
    dims: int = 1,
    intensity: ArrayLike,
    observation_cov: ArrayLike | Diagonal,
    **model_arguments: Any,
) -> Model:
    """Motion in which one derivative of the position is a random walk.

    The state is all positions, then all velocities, and so on. The positions are observed.

    Parameters
    ----------
    times
        One stamp for each observation: numbers, or dates or durations, which count in seconds.
        They may be uneven and may repeat, but must not decrease.
    order
        The derivative that walks: 0 for a random walk, 1 for constant velocity, 2 for constant
        acceleration, and so on.
    dims
        The number of positions.
    intensity
        The variance that this derivative gains per unit of time: a scalar, one value for each
        dimension, or a (dims, dims) covariance.
    observation_cov
        As for `Model`.
    **model_arguments
        Passed to `Model`. `observation` replaces the default. `control` is in continuous time, as
        for `continuous`.
    """
    order, dims = to_count("order", order, 0), to_count("dims", dims, 1)
    _refuse(model_arguments, "noise_gain")
    n = (order + 1) * dims
    if n > MAX_SIZE:
        raise ValueError(f"order and dims imply {n:,} states; there may be at most {MAX_SIZE:,}")
    diffusion = np.zeros((n, n))
    diffusion[-dims:, -dims:] = _covariance("intensity", intensity, dims)
    control = _columns("control", model_arguments.pop("control", None), n)
    return _build(
        LinearDynamics(np.eye(n, k=dims), diffusion, control),
        times,
        {"observation": np.eye(dims, n), "observation_cov": observation_cov, **model_arguments},
    )


def continuous(
    drift: ArrayLike | Callable[..., Any],
    times: _Times,
    *,
    diffusion_cov: ArrayLike,
    observation: ArrayLike | Callable[..., Any],
    observation_cov: ArrayLike | Diagonal,
    substeps: int = 4,
    max_step: _Step | None = None,
    **model_arguments: Any,
) -> Model:
    """The stochastic differential equation dx = drift dt + dB, observed at `times`.

    Parameters
    ----------
    drift
        An (n, n) matrix, for the drift ``drift @ x``, which is discretized exactly. Or a function
        ``drift(x, u)`` that follows the conventions of `Model` and returns dx/dt. It is integrated
        by fourth-order Runge-Kutta with `u` held over each step.
    times
        One stamp for each observation: numbers, or dates or durations, which count in seconds.
        They may be uneven and may repeat, but must not decrease.
    diffusion_cov
        The covariance of dB per unit of time: a scalar, a diagonal or a matrix. With a function
        drift, a step of length dt adds noise of covariance ``diffusion_cov * dt`` at its end, which
        is accurate to first order in dt.
    observation, observation_cov
        As for `Model`.
    substeps, max_step
        A function drift takes `substeps` equal Runge-Kutta steps from each stamp to the next, or
        more where that keeps them within `max_step`. A matrix drift needs neither.
    **model_arguments
        Passed to `Model`, but for two that are read in continuous time. `control` (n, q) adds
        ``control @ inputs[k]`` to a matrix drift throughout step k. `noise_gain` (n, p) makes the
        noise ``noise_gain @ dB``, with a (p, p) `diffusion_cov`.
    """
    substeps = to_count("substeps", substeps, 1)
    longest = None if max_step is None else step_length("max_step", max_step)
    if longest == 0:
        raise ValueError("max_step must be positive")
    control, gain = (model_arguments.pop(name, None) for name in ("control", "noise_gain"))
    arguments = {"observation": observation, "observation_cov": observation_cov, **model_arguments}

    if callable(drift):
        if control is not None:
            raise ValueError("control needs a matrix drift; a function drift gets the inputs as u")
        n = _state_count(diffusion_cov, gain, arguments)
        diffusion = _diffusion(diffusion_cov, gain, n)
        vectorized = bool(arguments.get("vectorized", True))
        dynamics = NonlinearDynamics(drift, diffusion, vectorized, substeps, longest)
        return _build(dynamics, times, arguments)

    matrix = shaped("drift", np.atleast_2d(real_array("drift", drift)), ("n", "n"), staged=False)
    n = len(matrix)
    if matrix.shape != (n, n) or n == 0:
        raise ValueError(f"drift must be a square matrix or a function, not {np.shape(drift)}")
    diffusion = _diffusion(diffusion_cov, gain, n)
    return _build(
        LinearDynamics(matrix, diffusion, _columns("control", control, n)), times, arguments
    )


def _build(
    dynamics: LinearDynamics | NonlinearDynamics, times: _Times, arguments: dict[str, Any]
) -> Model:
    _refuse(arguments, "transition", "transition_cov", "transition_jac")
    steps = time_steps(times)
    last_step = float(steps[-1]) if len(steps) else None
    if (steps == last_step).all():
        discrete = dynamics.one_step(last_step or 0.0)
    else:
        discrete = dynamics.many_steps(steps)
    model = Model(**{**arguments, **discrete})
    return model._with_clock(Clock(dynamics, len(steps) + 1, last_step))


def _refuse(arguments: dict[str, Any], *names: str) -> None:
    for name in names:
        if arguments.get(name) is not None:
            raise TypeError(f"{name} cannot be given: it follows from the other arguments")


def _columns(name: str, value: ArrayLike | None, n: int) -> Array | None:
    """A matrix with a row for each state. A vector is one column, unless there is one state."""
    if value is None:
        return None
    matrix = real_array(name, value)
    if matrix.ndim < 2 and (n == 1 or matrix.size == n):
        matrix = matrix.reshape(n, -1)
    return shaped(name, matrix, (n, "columns"), staged=False)


def _covariance(name: str, value: ArrayLike, size: int) -> Array:
    """A positive semi-definite matrix, from a scalar, its diagonal or itself."""
    array = real_array(name, value)
    if array.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} must be a scalar or have shape {(size,)} or {(size, size)}, not {array.shape}"
        )
    if array.ndim < 2:
        array = np.diag(np.broadcast_to(array, size))
    matrix = symmetric(name, shaped(name, array, (size, size), staged=False))
    variances = matrix.diagonal()
    if (variances < 0).any():
        raise ValueError(f"{name} has the negative variance {variances.min():g}")
    spread = np.sqrt(np.where(variances > 0, variances, 1))
    correlation = matrix / spread / spread[:, None]
    if matrix[variances == 0].any() or (np.linalg.eigvalsh(correlation) < _INDEFINITE).any():
        raise ValueError(f"{name} is not positive semi-definite")
    return matrix


def _diffusion(diffusion_cov: ArrayLike, noise_gain: ArrayLike | None, n: int) -> Array:
    """The (n, n) covariance that the state gains per unit of time."""
    gain = _columns("noise_gain", noise_gain, n)
    if gain is None:
        return _covariance("diffusion_cov", diffusion_cov, n)
    product = gain @ _covariance("diffusion_cov", diffusion_cov, gain.shape[1]) @ gain.T
    return (product + product.T) / 2


def _state_count(
    diffusion_cov: ArrayLike, noise_gain: ArrayLike | None, arguments: dict[str, Any]
) -> int:
    """The number of states, from the first argument that reveals it."""
    for name, value, axis in [
        ("initial_mean", arguments.get("initial_mean"), 0),
        ("noise_gain", noise_gain, 0),
        ("diffusion_cov", diffusion_cov if noise_gain is None else None, 0),
        ("observation", arguments["observation"], -1),
        ("initial_cov", arguments.get("initial_cov"), 0),
    ]:
        if value is None or callable(value):
            continue
        shape = real_array(name, value).shape
        if shape:
            return int(shape[axis])
        if name in ("initial_mean", "observation"):  # a scalar covariance fits any size
            return 1
    raise ValueError("nothing reveals the number of states; give initial_mean")
