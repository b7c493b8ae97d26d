"""Chooses the series that can go one to a vector lane, lays out their models, and solves them."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._batch.joint import Job, Joint, Outputs, Sizes, state_shapes
from hpsmooth._batch.kernel import MAX_SENSORS, MAX_SIZE, Kernel
from hpsmooth._batch.series import Indices, Series
from hpsmooth._kernels.tables import active_kernels
from hpsmooth._problem.task import Task, check_steps
from hpsmooth._solvers import outcomes
from hpsmooth._solvers.settings import Settings
from hpsmooth.model import Model
from hpsmooth.results import SmoothResult

_WIDEST = 8  # Lanes in a vector.
_WORKSPACE = 1 << 20  # Vectors for each thread. Longer series are as fast by themselves.
# Above this many states and noises, lanes gain only the time that a solve takes to set up. That is
# worth it while steps * (n + p)^3 is below the second figure.
_SMALL, _SHORT = 14, 1 << 19
# Roughly the workspace that one job passes through, summed over its series.
_LEAST_WORK, _MOST_WORK = 1 << 18, 1 << 22


class Operand(NamedTuple):
    """At step k, series b has the entry `data[first[b] + min(k, counts[b] - 1)]`.

    Without `first` and `counts`, all the series share all the entries.
    """

    data: Array
    first: Indices | None = None
    counts: Indices | None = None


def _operand(stacks: list[Array | None], shape: tuple[int, ...], which: Indices) -> Operand | None:
    """From each model's one entry or stack of them, which broadcast to `shape`. None is zero."""
    if len(stacks) == 1 and stacks[0] is not None:
        return Operand(np.ascontiguousarray(_entries(stacks[0], shape)))
    if all(stack is None for stack in stacks):
        return None
    full = [_entries(stack, shape) for stack in stacks]
    counts = np.array(list(map(len, full)), np.int64)
    data = np.ascontiguousarray(np.concatenate(full))
    return Operand(data, (counts.cumsum() - counts)[which], counts[which])


def _entries(stack: Array | None, shape: tuple[int, ...]) -> Array:
    if stack is None:
        return np.zeros((1, *shape))
    if stack.ndim == len(shape):
        stack = stack[None]
    return stack if stack.shape[1:] == shape else np.broadcast_to(stack, (len(stack), *shape))


def _widened(gain: Array, p: int) -> Array:
    """With noises that have no effect, so that all the models have as many."""
    if gain.shape[2] == p:
        return gain
    return np.concatenate([gain, np.zeros((*gain.shape[:2], p - gain.shape[2]))], axis=2)


def _suits(model: Model, n: int, m: int, q: int | None) -> bool:
    structure = model._structure
    return (
        model._linear
        and model.angles is None
        and model.cross_cov is None
        and (structure.n, structure.m) == (n, m)
        and len(structure.kept) <= MAX_SIZE
        and (model.control is None or model.control.shape[-1] == q)
    )


def _has_length(model: Model, steps: int) -> bool:
    try:
        check_steps(model, steps)
    except ValueError:
        return False
    return steps > 1 or not model._structure.stacks


class Lanes(Joint):
    """The linear Gaussian part of a batch."""

    def __init__(self, models: list[Model], series: Series, inputs: Series | None) -> None:
        super().__init__(series, inputs)
        lengths = series.lengths
        n, m = models[0]._structure.n, series.rows.shape[1]
        q = None if inputs is None else inputs.rows.shape[1]
        usable = self._candidates() & (n <= MAX_SIZE and m <= MAX_SENSORS)
        self._which = np.zeros(len(series), np.int64)  # Each series' place in `_models`.
        if len(models) == 1:
            usable &= _suits(models[0], n, m, q)
            if models[0]._structure.stacks or models[0]._clock is not None:
                for steps in np.unique(lengths).tolist():
                    usable[lengths == steps] &= _has_length(models[0], steps)
            self._models = models if usable.any() else []
        else:
            usable &= [
                _suits(model, n, m, q) and _has_length(model, steps)
                for model, steps in zip(models, lengths.tolist(), strict=True)
            ]
            self._models = [models[index] for index in np.flatnonzero(usable).tolist()]
            self._which[usable] = np.arange(len(self._models))
        p = max((len(model._structure.kept) for model in self._models), default=1)
        correlated = not all(model._structure.sensor_root.is_diagonal for model in self._models)
        self._sizes = n, p, m, q or 0, correlated
        self._weight = (n + p + m + (q or 0)) * (2 * n + 1) + (m * m if correlated else 0)
        usable &= lengths <= _WORKSPACE // self._weight
        if n + p > _SMALL:
            usable &= lengths <= _SHORT // (n + p) ** 3
        self.order = usable.nonzero()[0].astype(np.int64, copy=False)
        self._in_turn = len(self.order) == len(series) and series.steps is not None
        if not self._in_turn:
            self.order = self.order[np.argsort(-lengths[self.order], kind="stable")]
        self._noises: Array | None = None

    def _operands(self) -> list[Operand | None]:
        n, p, m, q, correlated = self._sizes
        models, structures = self._models, [model._structure for model in self._models]
        roots = [structure.sensor_root for structure in structures]

        def operand(stacks: list[Any], *shape: int) -> Operand | None:
            return _operand(stacks, shape, self._which)

        control, inputs = operand([model.control for model in models], n, q), None
        if control is not None and self.inputs is not None:
            given = self.inputs  # A series without rows is not solved, and may point anywhere.
            first = np.where(given.lengths > 0, given.starts[:-1], 0)
            inputs = Operand(given.rows, first, np.maximum(given.lengths, 1))
        return [
            operand([model.transition for model in models], n, n),
            operand([_widened(structure.G, p) for structure in structures], n, p),
            operand([structure.transition_offset for structure in structures], n),
            control,
            inputs,
            operand([model.observation for model in models], m, n),
            operand([root.matrices(m) for root in roots], m, m)
            if correlated
            else operand([root.values for root in roots], m),
            operand([structure.observation_offset for structure in structures], m),
            operand([structure.prior.mean for structure in structures], n),
            operand([structure.prior.root for structure in structures], n, n),
            operand([structure.prior.informed for structure in structures], n),
        ]

    def _prepare(self, **shapes: tuple[int, ...]) -> tuple[Kernel, Outputs]:
        series, outputs = self.series, self._allocate(**shapes)
        operands = self._operands()
        kernel = Kernel(
            active_kernels(), self._sizes, operands, series.starts, series.rows, outputs
        )
        return kernel, outputs

    def _split(self, workers: int) -> Iterator[Indices]:
        sizes = Sizes(_LEAST_WORK // self._weight, _MOST_WORK // self._weight, _WIDEST)
        return self._shares([self.order], workers, sizes)

    def jobs(self, settings: Settings, workers: int) -> list[Job]:
        kernel, self.outputs = self._prepare(**state_shapes(self._sizes[0], settings))
        if not self._in_turn:
            self.series.load_all()

        def job(share: Indices) -> int:
            if self._in_turn:
                self.series.load(share[0], share[-1] + 1)
            return kernel.solve(share)

        return [functools.partial(job, share) for share in self._split(workers)]

    def _disturbances(self, task: Task, index: int) -> Array:
        """Few callers want them, so they come from a second pass when one first does."""
        if self._noises is None:
            kernel, outputs = self._prepare(noises=self._sizes[1:2])
            for share in self._split(1):
                kernel.solve(share)
            self._noises = outputs.noises
        kept = len(task.model._structure.kept)
        return outcomes.disturbances(task, self._rows(self._noises, index, 1)[:, :kept])

    def result(self, index: int) -> SmoothResult:
        task = self._task(self._models[self._which[index]], index)
        return self._result(
            index,
            task,
            disturbances=lambda: self._disturbances(task, index),
            weights=lambda: outcomes.weights(task, None),
            log_likelihood=float(self.outputs.log_likelihood[index]),
            method="riccati",
            multipliers=[],
            history=[],
        )
