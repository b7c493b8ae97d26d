"""The free arguments of a model, each as a function of a few unconstrained numbers.

A covariance is  L L'  with  L = diag(exp(t)) C.  Each row of the triangular C is a unit vector in
spherical coordinates, so the numbers t and the angles are free of units, and a singular covariance
is an ordinary point. t = -inf makes a variance exactly zero.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpsmooth._arrays import Array
from hpsmooth._covariances import Diagonal, root_of
from hpsmooth._fitting.score import Slope
from hpsmooth._solvers.settings import choice
from hpsmooth._structure import is_function
from hpsmooth.model import Model

COVARIANCES = ("transition_cov", "observation_cov", "initial_cov")
_OTHERS = (
    "transition", "observation", "control", "transition_offset", "observation_offset",
    "initial_mean",
)  # fmt: skip
_FORMS = ("scale", "diagonal", "full")


def variances_of(covariance: Array | Diagonal, size: int) -> Array:
    """The diagonal, averaged over the steps."""
    if isinstance(covariance, Diagonal):
        rows = covariance.variances
    else:
        rows = np.atleast_2d(covariance.diagonal(0, -2, -1) if covariance.ndim > 1 else covariance)
    return rows.sum(axis=0) / max(len(rows), 1) + np.zeros(size)


class Free:
    """One argument. Of its numbers, the first `logs` are logarithms of standard deviations."""

    logs = 0
    given: Array  # The numbers of the model that was given.

    def __init__(self, name: str, form: str) -> None:
        self.name, self.form = name, form

    def value(self, numbers: Array, model: Model) -> Any:
        """The argument, for one of the models that were given."""
        raise NotImplementedError

    def gradient(self, numbers: Array, slope: Slope, model: Model) -> Array | None:
        raise NotImplementedError


class Entries(Free):
    """A matrix or a vector that is not a covariance."""

    def __init__(self, name: str, form: str, base: Array) -> None:
        super().__init__(name, form)
        self._base = base
        self._where: NDArray[np.bool_] = np.ones(base.shape, bool)
        if form == "diagonal" and base.ndim == 2:
            self._where = np.eye(*base.shape) > 0
        self.given = np.ones(1) if form == "scale" else base[self._where]

    def value(self, numbers: Array, model: Model) -> Array:
        if self.form == "scale":
            return numbers[0] * getattr(model, self.name)
        value = self._base.copy()
        value[self._where] = numbers
        return value

    def gradient(self, numbers: Array, slope: Slope, model: Model) -> Array | None:
        if slope.entries is None or self.form != "scale":
            return None if slope.entries is None else slope.entries[self._where]
        base = getattr(model, self.name)
        return (
            np.array([np.vdot(slope.entries, base)]) if base.shape == slope.entries.shape else None
        )


class Covariance(Free):
    """`active` lists the components whose variance is free."""

    def __init__(self, name: str, form: str, base: Array | Diagonal, size: int) -> None:
        super().__init__(name, form)
        self.size, self._variances = size, variances_of(base, size)
        self.blank = not self._variances.any()
        self._rank = 0 if isinstance(base, Diagonal) else base.ndim
        if self.blank:  # All zero: there is no shape to keep.
            self._variances = np.ones(size)
        self.active = np.flatnonzero(self._variances)
        self.logs = 1 if form == "scale" else len(self.active)
        self._below = np.tril_indices(self.logs if form == "full" else 0, -1)
        self.given = self.numbers_for(self._variances)
        if form == "full" and self._rank == 2 and not self.blank:
            assert not isinstance(base, Diagonal)
            self._take_angles(self.given, base[np.ix_(self.active, self.active)], 1e-2)

    def numbers_for(self, variances: Array) -> Array:
        """Those that come nearest to this diagonal. NaN in it means any."""
        wanted, own = variances[self.active], self._variances[self.active]
        known = np.isfinite(wanted)
        factor = 1 / np.mean(own[known] / wanted[known]) if known.any() else 1.0
        if self.form == "scale":
            return np.log([factor]) / 2
        logs = np.log(np.where(known, wanted, factor * own)) / 2
        return np.concatenate([logs, np.zeros(len(self._below[0]))])

    def _take_angles(self, numbers: Array, matrix: Array, margin: float = 0.0) -> None:
        """A singular matrix is a stationary point, which a `margin` keeps clear of."""
        L = root_of(self.name, matrix).matrices(self.logs)[0].copy()
        np.fill_diagonal(L, np.maximum(L.diagonal(), margin * np.sqrt(matrix.diagonal())))
        rest = np.sqrt(np.cumsum(L[:, ::-1] ** 2, axis=1))[:, ::-1]
        rows, columns = self._below
        numbers[self.logs :] = np.arctan2(L[rows, columns], rest[rows, columns + 1])

    def _root(self, numbers: Array) -> tuple[Array, Array, Array]:
        """L; the angles; and each row's length times the product of the cosines before an entry."""
        angles = np.eye(self.logs) * (np.pi / 2)
        angles[self._below] = numbers[self.logs :]
        factors = np.column_stack([np.exp(numbers[: self.logs]), np.cos(angles[:, :-1])])
        lengths = np.cumprod(factors, axis=1)
        return lengths * np.sin(angles), angles, lengths

    def value(self, numbers: Array, model: Model) -> Array | Diagonal:
        if self.form == "scale":
            base, factor = getattr(model, self.name), np.exp(2 * numbers[0])
            if self.blank:
                return np.array(factor)
            return (
                Diagonal(factor * base.variances) if isinstance(base, Diagonal) else factor * base
            )
        matrix = np.zeros((self.size, self.size))
        if self.form == "diagonal":
            matrix[self.active, self.active] = np.exp(2 * numbers)
            return matrix if self._rank == 2 else matrix.diagonal()
        L = self._root(numbers)[0]
        matrix[np.ix_(self.active, self.active)] = L @ L.T
        return matrix

    def gradient(self, numbers: Array, slope: Slope, model: Model) -> Array | None:
        if self.form == "scale":
            return np.array([slope.overall])
        if slope.entries is None:
            return None
        entries = slope.entries[np.ix_(self.active, self.active)]
        if self.form == "diagonal":
            return 2 * entries.diagonal() * np.exp(2 * numbers)
        L, angles, lengths = self._root(numbers)
        in_root = 2 * entries @ L
        onward = np.cumsum((in_root * L)[:, ::-1], axis=1)[:, ::-1]
        rows, columns = self._below
        turns = (in_root * lengths * np.cos(angles))[rows, columns]
        turns -= np.tan(angles[rows, columns]) * onward[rows, columns + 1]
        return np.concatenate([onward[:, 0], turns])

    def maximize(self, numbers: Array, gradient: Array, slope: Slope) -> Array:
        """The M step: the expected square of the noise, where what is missing is as predicted."""
        assert slope.counts is not None
        counts = np.maximum(slope.counts[self.active], 1)
        if self.form != "full":
            ratios = 1 + gradient / (counts.sum() if self.form == "scale" else counts)
            return numbers + np.log(np.maximum(ratios, 1e-12)) / 2
        assert slope.entries is not None
        L = self._root(numbers)[0]
        S = 2 * L.T @ slope.entries[np.ix_(self.active, self.active)] @ L
        ratios, axes = np.linalg.eigh(np.eye(self.logs) + S / counts.max())
        L = L @ axes * np.sqrt(np.maximum(ratios, 1e-2 if np.ptp(counts) else 1e-12))
        matrix, better = L @ L.T, np.empty_like(numbers)
        better[: self.logs] = np.log(matrix.diagonal()) / 2
        self._take_angles(better, matrix, 1e-4)
        return better


def _covariance(name: str, form: str | None, model: Model, m: int) -> Covariance:
    base, structure = getattr(model, name), model._structure
    if name == "initial_cov" and not structure.prior.informed.all():
        raise ValueError("initial_cov is free, so the model needs a finite one to start from")
    if name in structure.stacks:
        form = _scale_only(name, form)
    elif form is None:
        form = "scale" if name == "transition_cov" and model._clock else _FORMS[base.ndim]
    if name == "transition_cov" and model._clock and not variances_of(base, structure.p).any():
        raise ValueError("transition_cov is free, so the intensity or diffusion must not be zero")
    size = {"transition_cov": structure.p, "observation_cov": m, "initial_cov": structure.n}[name]
    return Covariance(name, form, base, size)


def _scale_only(name: str, form: str | None) -> str:
    if form not in (None, "scale"):
        raise ValueError(
            f"free: {name} changes with time, so its form can only be 'scale', not {form!r}"
        )
    return "scale"


def _entries(name: str, form: str | None, model: Model, m: int) -> Entries:
    base, structure = getattr(model, name), model._structure
    if is_function(base):
        raise ValueError(f"free: {name} is a function; fit its parameters with fit(build, ...)")
    if base is None and (name == "control" or form == "scale"):
        raise ValueError(f"{name} is free, so the model needs one to start from")
    if name in structure.stacks:
        form = _scale_only(name, form)
    elif name.endswith(("_offset", "_mean")):
        size = m if name == "observation_offset" else structure.n
        base = np.zeros(size) + (0.0 if base is None else base)
    return Entries(name, form or "full", base)


def to_free(free: Any, model: Model, m: int) -> list[Free]:
    """From a name, several names, or a mapping from names to forms."""
    if isinstance(free, str):
        free = [free]
    if not isinstance(free, Iterable):
        raise TypeError(f"free must hold names of the model's arguments, not {free!r}")
    forms = {
        choice("each name in free", name, COVARIANCES + _OTHERS): (
            choice(f"the form of {name}", free[name], _FORMS) if isinstance(free, Mapping) else None
        )
        for name in free
    }
    if not forms:
        raise ValueError("free is empty: there is nothing to fit")
    return [
        (_covariance if name in COVARIANCES else _entries)(name, form, model, m)
        for name, form in forms.items()
    ]
