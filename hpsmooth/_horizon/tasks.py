"""States a window of samples as a smoothing task."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._horizon.samples import MOTION, SENSING, Changes, History, Reader
from hpsmooth._problem.limits import Placement
from hpsmooth._problem.stages import Prior
from hpsmooth._problem.task import Task, make_task
from hpsmooth._runge_kutta import _RungeKutta
from hpsmooth.constraints import Bounds, Constraint, LinearConstraint, NonlinearConstraint
from hpsmooth.model import Model

_ABSENT = Bounds()  # Keeps the place of a constraint that holds nowhere in a window.


class Schedule:
    """Where a constraint holds. Steps from 0 up are those of the whole series, and negative ones
    count back from the newest."""

    def __init__(self, constraint: Constraint, index: int, n: int) -> None:
        self.constraint, at = constraint, constraint.at
        self.name = f"constraints[{index}] ({type(constraint).__name__})"
        self.coupled = Placement(_changed(constraint, at=None), index, 2).coupled
        self.at = None if at is None else np.flatnonzero(at) if at.dtype == bool else at
        self.last = -1 if self.at is None else int(self.at.max(initial=-1))
        if self.coupled and self.at is not None and not self.at.all():
            raise ValueError(f"{self.name}: at holds step 0, which has no previous state")
        rows = n if isinstance(constraint, Bounds) else None
        if isinstance(constraint, LinearConstraint):
            rows = constraint.matrix.shape[-2]
        self._steady = 0, constraint  # What it last became in a window of that many steps.
        self.stacks: dict[str, Array] = {}
        for name in ("lower", "upper", "matrix", "previous", "radius"):
            value = getattr(constraint, name, None)
            if value is None:
                continue
            if name in ("lower", "upper") and value.ndim == 1 and rows == 1:
                value = value[:, None]
            if value.ndim == {"lower": 2, "upper": 2, "radius": 1}.get(name, 3) and len(value) > 1:
                self.stacks[name] = value
        if self.stacks and self.coupled and self.at is None:
            raise ValueError(f"{self.name} changes with time and links two steps: list them in at")

    def is_steady(self, first: int) -> bool:
        """Whether every full window from this one on sees it alike."""
        if self.at is None:
            return not self.stacks
        return self.last < first and all(len(one) == len(self.at) for one in self.stacks.values())

    def is_carried(self, first: int) -> bool:
        """Whether its rows on the oldest stage are there for good."""
        return self.at is None or first + self.coupled in self.at

    def within(self, first: int, steps: int) -> Constraint:
        if steps <= self.coupled:
            return _ABSENT
        if self.at is None and not self.stacks:
            return self.constraint
        if not self.is_steady(first):
            return self._placed(first, steps)
        if steps != self._steady[0]:
            self._steady = steps, self._placed(first, steps)
        return self._steady[1]

    def _placed(self, first: int, steps: int) -> Constraint:
        changes: dict[str, Any] = {}
        places, listed = np.arange(steps), None
        if self.at is not None:
            places = np.where(self.at < 0, self.at + steps, self.at - first)
            listed = np.flatnonzero((places >= self.coupled) & (places < steps))
            places, distinct = np.unique(places[listed], return_index=True)
            listed, changes["at"] = listed[distinct], places
            if not len(places):
                return _ABSENT
        for name, stack in self.stacks.items():
            if self.at is not None and len(stack) == len(self.at):
                changes[name] = stack[listed]
            elif first + places[-1] < len(stack):
                changes[name] = stack[first + places]
            else:
                raise ValueError(
                    f"{self.name}: {name} has {len(stack)} entries, and none for step "
                    f"{first + places[-1]}"
                )
        return _changed(self.constraint, **changes)


def _changed(constraint: Constraint, **changes: Any) -> Constraint:
    changed = copy.copy(constraint)
    vars(changed).update(changes)
    if "lower" in changes or "upper" in changes:
        changed._set(changed.lower, changed.upper, changed.at, changed.penalty)
    return changed


class Tasks:
    def __init__(
        self, reader: Reader, constraints: Sequence[Constraint], losses: tuple[Any, Any]
    ) -> None:
        self.reader, self._losses = reader, losses
        n = reader.structure.n
        self.schedules = [Schedule(one, index, n) for index, one in enumerate(constraints)]
        self.has_functions = any(isinstance(one, NonlinearConstraint) for one in constraints)
        self._cached: tuple[Changes, Changes, Model] | None = None

    def carried(self, first: int) -> list[bool]:
        return [schedule.is_carried(first) for schedule in self.schedules]

    def task(self, history: History) -> Task:
        """Its inputs are those of the transitions."""
        samples, first = history.samples, history.first
        model = self._model(history)._with_clock(None)
        structure = vars(model)["_structure"] = copy.copy(model._structure)
        structure.prior = Prior(history.prior[0], history.prior[1:-1], history.prior[-1])
        inputs = None
        if model.control is not None:
            idle = np.zeros(model.control.shape[-1])
            drives = [*(sample.interval.inputs for sample in samples[1:]), idle]
            inputs = np.array([idle if drive is None else drive for drive in drives])
        constraints = [schedule.within(first, len(samples)) for schedule in self.schedules]
        z = np.array([sample.z for sample in samples])
        return make_task(model, z, inputs, constraints, *self._losses)

    def steady_changes(self, history: History) -> tuple[Changes, Changes] | None:
        """The changes of the motion and of the sensing, if all the samples share them."""
        samples = history.samples
        motion, sensing = samples[-1].interval.changes, samples[-1].changes
        alike = all(sample.changes is sensing for sample in samples) and all(
            sample.interval.changes is motion for sample in samples[1:]
        )
        return (motion, sensing) if alike else None

    def _model(self, history: History) -> Model:
        reader, samples = self.reader, history.samples
        steady, cached = self.steady_changes(history), self._cached
        if steady and cached and steady[0] is cached[0] and steady[1] is cached[1]:
            return cached[2]
        motions = [sample.interval.changes for sample in samples[1:]]
        drives = (sample.interval.inputs for sample in samples)
        sizes = len(samples[0].z), next((len(u) for u in drives if u is not None), reader.q)
        arguments: dict[str, Any] = {}
        for names, each in ((MOTION, motions), (SENSING, [sample.changes for sample in samples])):
            for name in {*reader.structure.stacks}.union(*each).intersection(names):
                values = [changes.get(name) for changes in each] or [None]
                if any(value is None for value in values):
                    own = reader.entry(name, 0, *sizes)
                    values = [own if value is None else value for value in values]
                same = all(value is values[0] for value in values)
                arguments[name] = values[0] if same else np.array(values)
        if motions and "dt" in motions[0]:
            lengths = motions[0]["dt"] if steady else np.array([one["dt"] for one in motions])
            arguments["transition"] = _RungeKutta(reader.model.transition._dynamics, lengths)
        model = reader.model.replace(**arguments) if arguments else reader.model
        if steady:
            self._cached = (*steady, model)
        return model
