"""Convex problems that share a model and a length, and so differ only in a few arrays.

The problem is lowered once for each share of the series. Its program then solves them in turn, with
the very arithmetic of `smooth`.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._batch.arguments import Options
from hpsmooth._batch.joint import Job, Joint, Sizes, state_shapes
from hpsmooth._batch.repeats import MOST_RECORDS, Repeats
from hpsmooth._batch.series import Indices, Series
from hpsmooth._kernels.memory import empty
from hpsmooth._problem.limits import Placement, clip_to_bounds
from hpsmooth._problem.lowering import Lowering, as_stack, known_offsets, known_targets
from hpsmooth._problem.stages import SENSORS, Problem
from hpsmooth._problem.task import PLAIN, Task
from hpsmooth._problem.whitening import Whitening
from hpsmooth._solvers import outcomes
from hpsmooth._solvers.convex import MAX_ITER, _history
from hpsmooth._solvers.program import Program
from hpsmooth._solvers.settings import Settings
from hpsmooth._solvers.solver import METHODS
from hpsmooth.model import Model
from hpsmooth.results import SmoothResult

_LEAST_WORK, _MOST_WORK = 1 << 16, 1 << 20  # Of a job, as the sum of steps * (n + p + m)^2.
_FEWEST = 3  # Series of one length. Fewer are as fast by themselves.
_TERMS = ("constraints", "observation_loss", "transition_loss")


class Extras(NamedTuple):
    """More `Outputs`, of which results are made."""

    methods: Indices
    recorded: Indices  # The length of each history.
    std: Array | None  # Any moments come with these, asked for or not.
    misfits: Array | None
    multipliers: list[Array]


def _has_shared_rows(model: Model) -> bool:
    """Whether the series can be whitened together, and their gaps leave the terms as they are."""
    root = model._structure.sensor_root
    if model.cross_cov is not None:
        return False
    if root.is_diagonal:
        return bool(root.values.all())
    constant = not root.stacked and as_stack(model.observation).shape[0] == 1
    return constant and bool(root.values.diagonal(0, 1, 2).all())


class Convex(Joint):
    """The part of a batch that has one linear model, with constraints or convex losses."""

    def __init__(
        self, model: Model, series: Series, inputs: Series | None, options: Options
    ) -> None:
        super().__init__(series, inputs)
        self._model, structure = model, model._structure
        self._inputs_differ = inputs is not None and len(inputs) > 1 and model.control is not None
        self._weight = (structure.n + len(structure.kept) + series.rows.shape[1]) ** 2
        self._groups: list[Indices] = []
        self._placements: dict[int, list[Placement]] = {}  # By the number of steps.
        self._records: dict[int, Array] = {}
        if model._linear and _has_shared_rows(model):
            series.load_all()
            for members in self._alike():
                # The series that an error concerns will each report it.
                with contextlib.suppress(TypeError, ValueError), np.errstate(all="ignore"):
                    self._admit(members, options)
        self.order = np.concatenate([np.empty(0, np.int64), *self._groups])

    def _alike(self) -> Iterator[Indices]:
        """Sets of series whose problems have the same shapes."""
        series, keys = self.series, 2 * self.series.lengths
        usable = self._candidates() & (series.lengths > 1)
        usable &= series.lengths <= _MOST_WORK // (_FEWEST * self._weight)
        if not self._model._structure.sensor_root.is_diagonal:  # Gaps make its rows vary.
            gaps = np.append(0, np.isnan(series.rows).any(axis=1).cumsum())
            keys += np.diff(gaps[series.starts]) > 0
        chosen = np.flatnonzero(usable).astype(np.int64, copy=False)
        chosen = chosen[np.argsort(-keys[chosen], kind="stable")]
        groups = np.split(chosen, np.flatnonzero(np.diff(keys[chosen])) + 1)
        return (members for members in groups if len(members) >= _FEWEST)

    def _admit(self, members: Indices, options: Options) -> None:
        blank = np.zeros(self.series[members[0]].shape)
        task = options.task(self._model, blank, self._inputs_of(members[0]))
        if task.is_gaussian or not task.is_convex:
            return
        lowering = Lowering(task)
        # The limits of a constraint on two steps take in the control term.
        if self._inputs_differ and any(placement.coupled for placement in lowering.placements):
            return
        blocks = lowering.linear_problem().blocks
        self._widths = [block.coefficients.shape[1] for block in blocks if block.source is not None]
        self._terms = {name: getattr(task, name) for name in _TERMS}
        self._placements[lowering.steps] = lowering.placements
        self._groups.append(members)

    def _whole_task(self, index: int) -> Task:
        return self._task(self._model, index)._replace(**self._terms)

    def jobs(self, settings: Settings, workers: int) -> list[Job]:
        structure, (rows, m) = self._model._structure, self.series.rows.shape
        n, count = structure.n, len(self.series)
        self.outputs = self._allocate(noises=(len(structure.kept),), **state_shapes(n, settings))
        std = self.outputs.std
        self._extras = Extras(
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
            empty(rows, n) if std is None and settings.lag_one else std,
            None if self._terms["observation_loss"] is PLAIN else empty(rows, m),
            [empty(rows, width) for width in self._widths],
        )
        sizes = Sizes(_LEAST_WORK // self._weight, _MOST_WORK // self._weight)
        shares = self._shares(self._groups, workers, sizes)
        return [functools.partial(self._solve, share, settings) for share in shares]

    def _solve(self, share: Indices, settings: Settings) -> int:
        with np.errstate(all="ignore"):
            task = self._whole_task(share[0])
            problem = Lowering(task).linear_problem()
            share, refills = self._refills(problem, task, share)
        records = np.empty((len(share), MOST_RECORDS, 4))
        limits = _limits(self._placements[problem.steps], (problem.steps, problem.G.shape[1]))
        repeats = Repeats(
            problem, share, self.series.starts, refills, limits, self.outputs, self._extras, records
        )
        place, most = 0, settings.max_iter or MAX_ITER
        while place < len(share):
            place = repeats.solve(Program(problem, settings.method), place, settings.tol, most)
        records = records[:, : self._extras.recorded[share].max(initial=0)].copy()
        self._records.update(zip(share.tolist(), records, strict=True))
        return int(np.count_nonzero(self.outputs.trusted[share]))

    def _refills(
        self, problem: Problem, task: Task, share: Indices
    ) -> tuple[Indices, list[tuple[Array, Array]]]:
        """The series whose numbers are finite; and the arrays that differ, with their values."""
        structure, sensors = self._model._structure, problem.blocks[SENSORS]
        z = self.series.take(share)
        targets, gaps = known_targets(task._replace(z=z)), np.isnan(z)
        refills = []
        if task.complete or structure.sensor_root.is_diagonal:
            white = Whitening(structure, task.z.shape, None).residuals(targets)
        else:  # The share is whitened as one long series.
            missing = gaps.reshape(-1, z.shape[2])
            whitening = Whitening(structure, missing.shape, missing)
            white = whitening.residuals(targets.reshape(missing.shape)).reshape(z.shape)
            rows = whitening.matrices(as_stack(self._model.observation))
            refills.append((sensors.coefficients, rows.reshape(len(share), -1)))
        refills.append((sensors.terms[0].target, white))
        if self._inputs_differ and problem.offsets is not None:
            tasks = (task._replace(inputs=self._inputs_of(index)) for index in share.tolist())
            refills.append((problem.offsets, np.array(list(map(known_offsets, tasks)))))
        finite = (np.isfinite(white) != gaps).all(axis=(1, 2))
        if finite.all():
            return share, refills
        return share[finite], [(array, values[finite]) for array, values in refills]

    def result(self, index: int) -> SmoothResult:
        task, extras = self._whole_task(index), self._extras
        noises, misfits = (
            self._rows(self.outputs.noises, index, 1),
            self._rows(extras.misfits, index),
        )
        pairs = zip(self._placements[len(task.z)], extras.multipliers, strict=True)
        return self._result(
            index,
            task,
            disturbances=lambda: outcomes.disturbances(task, noises),
            weights=lambda: outcomes.weights(task, None if misfits is None else -misfits),
            multipliers=[one.multipliers(self._rows(rows, index)) for one, rows in pairs],
            method=METHODS[extras.methods[index]],
            history=lambda: _history(self._records[index][: extras.recorded[index]].tolist()),
        )


def _limits(placements: list[Placement], shape: tuple[int, int]) -> list[Array | None]:
    """The least and the greatest states that the hard bounds allow."""
    if not placements:
        return [None, None]
    lower, upper = np.full(shape, -math.inf), np.full(shape, math.inf)
    clip_to_bounds(lower, placements)
    clip_to_bounds(upper, placements)
    return [lower, upper]
