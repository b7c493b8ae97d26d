"""Turns filterpy's lists, with an entry for each step, into runs of the compiled passes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpsmooth._arrays import Array, check_finite, to_array
from hpsmooth.compat._data import TooShortError, mark_gaps
from hpsmooth.linalg._passes import Passes, System, smooth_filtered

Estimates = tuple[Array, Array, Array, Array]


def to_matrix(name: str, value: Any, rows: int, columns: int) -> Array:
    """A scalar is that multiple of the identity, and a single row or column may be flat."""
    array = check_finite(name, to_array(name, value))
    if array.ndim == 0 and rows == columns:
        return array * np.eye(rows)
    if array.shape == (rows, columns) or (
        array.shape == (rows * columns,) and 1 in (rows, columns)
    ):
        return array.reshape(rows, columns)
    raise ValueError(f"{name} must have shape ({rows}, {columns}), not shape {array.shape}")


def control_term(B: Any, u: Any, x: Any) -> Any:
    """B u, or None if there is none."""
    if B is None or u is None:
        return None
    if type(u) is not float and np.shape(u)[:1] == (1,) and np.ndim(u) == 2:
        u = np.transpose(u)  # A row, as np.matrix has.
    try:
        term = np.dot(B, u)
    except ValueError:
        raise ValueError(f"B has shape {np.shape(B)}, but u has shape {np.shape(u)}") from None
    if term.size == 1:
        return np.full(np.size(x), term.item())
    return None if np.ndim(u) == 0 and u == 0 else term


class Schedule(NamedTuple):
    """A parameter's `entries` for each step, if any, and the value that None stands for."""

    name: str
    entries: Any
    usual: Any = None

    def checked(self, steps: int) -> Schedule:
        if self.entries is None:
            return self
        entries = by_rows(self.entries)
        if len(entries) < steps:
            raise TooShortError(f"{self.name}s has {len(entries)} entries, but needs {steps}")
        return self._replace(entries=entries[:steps])

    def at(self, step: int) -> Any:
        entry = None if self.entries is None else self.entries[step]
        return self.usual if entry is None else entry

    def stack(self, rows: int, columns: int, first: int = 0) -> Array:
        """(1 or steps, rows, columns), from the step `first` on."""
        if self.entries is None:
            return to_matrix(self.name, self.usual, rows, columns)[None]
        try:
            array = np.array(self.entries[first:], np.float64)
        except (TypeError, ValueError):
            array = np.array(np.nan)
        if np.isfinite(array).all():
            if array.shape[1:] == (rows, columns):
                return array
            if array.ndim == 1 and rows == columns:
                return array[:, None, None] * np.eye(rows)
        steps = range(first, len(self.entries))
        matrices = [to_matrix(f"{self.name}s[{k}]", self.at(k), rows, columns) for k in steps]
        return np.array(matrices).reshape(-1, rows, columns)


def by_rows(entries: Any) -> Any:
    """Something to index by position. A DataFrame would otherwise give its columns."""
    if isinstance(entries, np.ndarray | list | tuple):
        return entries
    return np.asarray(entries) if hasattr(entries, "__array__") else list(entries)


class Batch:
    """The arguments of a `batch_filter`, with the lists in the order F, Q, H, R, B, u."""

    def __init__(self, zs: Any, lists: Sequence[Schedule], update_first: bool) -> None:
        self.zs, self.update_first = by_rows(zs), update_first
        self.steps = len(self.zs)
        self.F, self.Q, self.H, self.R, self.B, self.u = (one.checked(self.steps) for one in lists)

    def at_once(self, x: Any, P: Any, fading: float) -> Estimates | None:
        """None if the steps are too irregular for that, or hold an error to be located."""
        try:
            return self._sweep(check_finite("x", to_array("x", x)), P, fading)
        except ValueError:
            return None

    def _sweep(self, x: Array, P: Any, fading: float) -> Estimates | None:
        z, n = to_array("zs", self.zs), x.size
        if not z.size or max(x.shape, default=1) != n or z[0].size != max(z.shape[1:], default=1):
            return None
        z = mark_gaps("zs", z.reshape(self.steps, -1), keep_partial_rows=True)
        H, R = self.H.stack(z.shape[1], n), self.R.stack(z.shape[1], z.shape[1])

        # A blank step holds the start, or the prediction beyond the data.
        def padded(stack: Array, fill: float = 0.0) -> Array:
            blank = np.full_like(stack[:1], fill)
            return np.concatenate([stack, blank] if self.update_first else [blank, stack])

        H, R = (stack if len(stack) == 1 else padded(stack) for stack in (H, R))
        parts = (
            x.reshape(1, n), to_matrix("P", P, n, n)[None], self.F.stack(n, n), self._shifts(x),
            self.Q.stack(n, n), H, R,
        )  # fmt: skip
        system = System(*(part[None] for part in parts))
        passes = Passes(system, padded(z, np.nan)[None], ("P", "Q", "R"), fading=fading)
        kept = slice(None, -1) if self.update_first else slice(1, None)
        shape = (self.steps, n, 1) if x.ndim > 1 else (self.steps, n)
        return (
            passes.filtered_means[0, kept].reshape(shape), passes.filtered_covariances[0, kept],
            passes.predicted_means[0, 1:].reshape(shape), passes.predicted_covariances[0, 1:],
        )  # fmt: skip

    def _shifts(self, x: Array) -> Array:
        if self.u.entries is None or (self.B.entries is None and self.B.usual is None):
            return np.zeros((1, x.size))
        if self.B.entries is None and np.ndim(self.B.usual) == 2:
            us = to_array("us", self.u.entries).reshape(self.steps, -1)
            if np.isfinite(us).all():
                return us @ to_matrix("B", self.B.usual, x.size, us.shape[1]).T
        shifts = np.zeros((self.steps, x.size))
        for k in range(self.steps):
            term = control_term(self.B.at(k), self.u.at(k), x)
            if term is not None:
                shifts[k] = np.reshape(term, x.size)
        return check_finite("B u", shifts)

    def step_by_step(self, kf: Any, after_each: Callable[[], Any] | None) -> Estimates:
        """Through the filter's own `predict` and `update`."""
        n = np.size(kf.x)
        means = np.empty((2, self.steps, n, 1) if np.ndim(kf.x) > 1 else (2, self.steps, n))
        covariances = np.empty((2, self.steps, n, n))
        for k, z in enumerate(self.zs):
            for predicting in (False, True) if self.update_first else (True, False):
                try:
                    if predicting:
                        kf.predict(u=self.u.at(k), B=self.B.at(k), F=self.F.at(k), Q=self.Q.at(k))
                    else:
                        kf.update(None if is_blank(z) else z, R=self.R.at(k), H=self.H.at(k))
                except ValueError as error:
                    raise ValueError(f"{error}, at step {k}") from error
                means[int(predicting), k] = np.reshape(kf.x, means.shape[2:])
                covariances[int(predicting), k] = to_matrix("P", kf.P, n, n)
            if after_each is not None:
                after_each()
        return means[0], covariances[0], means[1], covariances[1]


def is_blank(z: Any) -> bool:
    return z is None or bool(np.isnan(to_array("z", z)).all())


def smooth_back(Xs: Any, Ps: Any, F: Schedule, Q: Schedule, first: int) -> Estimates:
    """The transition out of step k is entry k + `first` of the lists."""
    means, covariances = to_array("Xs", Xs), to_array("Ps", Ps)
    steps = len(means)
    if len(covariances) != steps:
        raise ValueError(f"Xs has {steps} steps, but Ps has {len(covariances)}")
    n = max(means.shape[1:], default=1)
    if means.size != steps * n or covariances.shape[1:] not in [(n, n), *[()] * (n == 1)]:
        raise ValueError(f"Xs has shape {means.shape}, but Ps has shape {covariances.shape}")
    x = check_finite("Xs", means.reshape(steps, n), 2)
    P = check_finite("Ps", covariances.reshape(steps, n, n), 3)
    transitions, noises = (
        one.checked(max(steps - 1 + first, 0)).stack(n, n, first)[None] for one in (F, Q)
    )
    states, smoothed, gains, predicted = smooth_filtered(
        x[None], P[None], transitions, noises, ("Ps", "Q"), first
    )
    return states.reshape(means.shape), smoothed[0], gains[0], predicted[0]
