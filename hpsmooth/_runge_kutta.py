"""Discretize a stochastic differential equation whose drift is a function.

The mean follows the classical fourth-order Runge-Kutta method. The noise of a step of length h is
added at its end, with the covariance `diffusion` h.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpsmooth._arrays import Array


@dataclass(frozen=True, eq=False)
class NonlinearDynamics:
    """The arguments of a `Model` for steps of a nonlinear stochastic differential equation."""

    drift: Callable[..., Any]
    diffusion: Array
    vectorized: bool
    substeps: int
    max_step: float | None

    def data(self) -> dict[str, Any]:
        """The arguments that make it."""
        return dict(vars(self))

    def one_step(self, step: float) -> dict[str, Any]:
        """A transition and a covariance that serve every step, all of this length."""
        return {"transition": _RungeKutta(self, step), "transition_cov": step * self.diffusion}

    def many_steps(self, steps: Array) -> dict[str, Any]:
        """A transition and a stack of covariances, for steps of these lengths."""
        return {
            "transition": _RungeKutta(self, steps),
            "transition_cov": steps[:, None, None] * self.diffusion,
        }

    def advance(self, x: Array, u: NDArray[Any], lengths: Array) -> Array:
        """Carry each row of x over its own length of time."""
        counts = np.where(lengths > 0, float(self.substeps), 0.0)
        if self.max_step is not None:
            counts = np.maximum(counts, np.ceil(lengths / self.max_step))
        widths = (lengths / np.maximum(counts, 1))[:, None]
        x = np.array(x, dtype=np.float64)
        rows = np.arange(len(x))
        for done in range(int(counts.max(initial=0))):
            rows = rows[counts[rows] > done]
            active = slice(None) if len(rows) == len(x) else rows
            x[active] = self._substep(x[active], u[active], widths[active])
        return x

    def _substep(self, x: Array, u: NDArray[Any], width: Array) -> Array:
        slope = self._slope(x.copy(), u)
        total = slope.copy()
        for fraction, weight in ((0.5, 2), (0.5, 2), (1.0, 1)):
            slope = self._slope(x + fraction * width * slope, u)
            total += weight * slope
        return x + width / 6 * total

    def _slope(self, x: Array, u: NDArray[Any]) -> Array:
        if self.vectorized:
            return _returned(self.drift(x, u), x.shape)
        slopes = np.empty(x.shape)
        for k in range(len(x)):
            slopes[k] = _returned(self.drift(x[k], u[k]), x.shape[1:])
        return slopes


class _RungeKutta:
    """The transition over steps of one length, or of a length for each step number."""

    def __init__(self, dynamics: NonlinearDynamics, lengths: float | Array) -> None:
        self._dynamics, self._lengths = dynamics, lengths

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _RungeKutta):
            return NotImplemented
        names = ("drift", "vectorized", "substeps", "max_step")
        return np.array_equal(self._lengths, other._lengths) and all(
            getattr(self._dynamics, name) == getattr(other._dynamics, name) for name in names
        )

    def __repr__(self) -> str:
        return f"<Runge-Kutta transition of {self._dynamics.drift!r}>"

    def evaluate(self, x: Array, u: NDArray[Any], steps: NDArray[Any]) -> Array:
        """The states that follow x (K, n) at these K step numbers."""
        if isinstance(self._lengths, np.ndarray):
            lengths = self._lengths[steps]
        else:
            lengths = np.full(len(x), self._lengths)
        return self._dynamics.advance(x, np.asarray(u), lengths)


def _returned(value: object, shape: tuple[int, ...]) -> Array:
    """What the drift returned, in the shape of its x. A single state needs no axis of its own."""
    slope = np.asarray(value)
    if slope.dtype.kind not in "fiub":
        found = slope.dtype if slope.ndim else type(value).__name__
        raise TypeError(f"drift must return real numbers, not {found}")
    if slope.shape != shape and (*slope.shape, 1) != shape:
        hint = "; pass vectorized=False if it takes one state at a time" if len(shape) == 2 else ""
        raise ValueError(f"drift must return the shape of x, {shape}, not {slope.shape}{hint}")
    return slope.astype(np.float64, copy=False).reshape(shape)
