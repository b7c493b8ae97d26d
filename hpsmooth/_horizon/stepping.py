"""Takes a history from one sample to the next. A step that raises leaves it as it was."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._horizon.linear import Linear
from hpsmooth._horizon.nonlinear import Nonlinear
from hpsmooth._horizon.real_time import RealTime
from hpsmooth._horizon.samples import UNCHANGED, Changes, History, Interval, Reader, Sample, record
from hpsmooth._horizon.solving import Solution
from hpsmooth._horizon.tasks import Tasks
from hpsmooth._problem.task import Task, to_losses
from hpsmooth._solvers.settings import Settings
from hpsmooth._structure import is_function
from hpsmooth.constraints import Constraint
from hpsmooth.errors import InfeasibleError
from hpsmooth.model import Model
from hpsmooth.results import Status

_START = Interval(None, UNCHANGED)


class Stepper:
    def __init__(
        self,
        model: Model,
        steps: int,
        constraints: tuple[Constraint, ...],
        losses: tuple[Any, Any],
        settings: Settings,
        real_time: bool,
    ) -> None:
        structure = model._structure
        self.reader, self._steps = Reader(model), steps
        self._tasks = Tasks(self.reader, constraints, losses)
        self._senses_inputs = self._tasks.has_functions or is_function(model.observation)
        listed = len(losses[0]) if isinstance(losses[0], list | tuple) else 1
        kind = Task(
            model, np.empty((0, 0)), True, None, constraints,
            to_losses("observation_loss", losses[0], structure.m or listed),
            to_losses("transition_loss", losses[1], structure.p), model.angles,
        )  # fmt: skip
        engine = Linear if kind.is_convex else RealTime if real_time else Nonlinear
        self.engine: Linear | Nonlinear = engine(self._tasks, settings)
        prior = np.vstack([structure.prior.mean, structure.prior.root, structure.prior.informed])
        self.history = History(0, (), prior, np.empty((0, structure.n)))

    @property
    def count(self) -> int:
        """How many samples there have been."""
        return self.history.first + len(self.history.samples)

    def restore(self, history: History) -> None:
        self.history = history
        for sample in history.samples:
            self._learn_sizes(sample)

    def _learn_sizes(self, sample: Sample) -> None:
        self.reader.m = len(sample.z)
        for inputs in (sample.inputs, sample.interval.inputs):
            if inputs is not None:
                self.reader.q = len(inputs)

    def settled(self) -> History:
        """The history, with the next prior that a feedback step left for later."""
        history = self.history
        if history.upcoming is None and len(history.samples) == self._steps:
            upcoming = self.engine.next_prior(history)
            if upcoming is None:  # It overflowed. The old uncertainty is the best there is.
                upcoming = np.vstack([history.states[1], history.prior[1:]])
            self.engine.rescale(self.count - 1)
            history = self.history = history._replace(upcoming=upcoming)
        return history

    def _interval(self, inputs: Array | None, dt: Any, given: Changes, step: int) -> Interval:
        reader, last, changes = self.reader, self.history.samples[-1], UNCHANGED
        if inputs is None:
            inputs = last.inputs
        if dt is not None or given or not reader.is_steady:
            changes = reader.motion(step, dt, given, reader.q if inputs is None else len(inputs))
        if inputs is None and (reader.model.control is not None or "control" in changes):
            raise ValueError(
                f"inputs are required from step {step - 1} to step {step}, because there is a "
                "control matrix; give them to predict"
            )
        if (
            step > 1
            and (inputs is None) != (last.interval.inputs is None)
            and is_function(reader.model.transition)
        ):
            raise ValueError(
                f"inputs are {'missing' if inputs is None else 'new'} at step {step - 1}: the "
                "transition must get them at every step or at none"
            )
        return record(Interval, (inputs, changes))

    def predict(self, inputs: Any, dt: Any, given: Changes) -> Array:
        reader, step = self.reader, self.count + (self.history.pending is not None)
        drive = None if inputs is None else reader.inputs(inputs, step - 1)
        if not step:
            return self.history.prior[0].copy()
        if self.history.pending is not None:
            # The checks come first, so that a refused call skips no sample.
            held = self.history.pending.inputs
            self._interval(held if drive is None else drive, dt, given, step)
            self._skip(self.history.pending)
        interval, last = self._interval(drive, dt, given, step), self.history.samples[-1]
        ahead = reader.successor(self.history.states[-1], interval, step)
        self.engine.prepare(
            self.settled().extended(Sample(np.zeros(len(last.z)), None, last.changes, interval))
        )
        self.history = self.history._replace(pending=interval)
        if drive is not None:
            reader.q = len(drive)
        return ahead

    def _skip(self, interval: Interval) -> None:
        """Close a step whose sample never came. If even that fails, forget its `predict`."""
        last = self.history.samples[-1]
        try:
            self._take(
                Sample(np.full(len(last.z), np.nan), interval.inputs, last.changes, interval)
            )
        except ValueError:
            self.history = self.history._replace(pending=None)
            raise

    def update(self, z: Any, inputs: Any, dt: Any, motion: Changes, sensing: Changes) -> Solution:
        reader, history = self.reader, self.history
        step, interval = history.first + len(history.samples), history.pending
        values = reader.observation(z, step)
        if inputs is not None:
            inputs = reader.inputs(inputs, step)
        if sensing or not reader.is_steady:
            sensing = reader.sensing(step, sensing, len(values))
        if not step:
            interval = _START
        elif interval is None:
            interval = self._interval(None, dt, motion, step)
        elif dt is not None or motion:
            name = next(iter(motion), "dt")
            raise ValueError(f"predict has already made step {step}: give {name} to it instead")
        if self._senses_inputs and step and reader.q and inputs is interval.inputs is None:
            raise ValueError(f"inputs are missing at step {step}, but earlier steps had them")
        return self._take(record(Sample, (values, inputs, sensing, interval)))

    def _take(self, sample: Sample) -> Solution:
        found = self.engine.hasten(self.history, sample) or self._take_slowly(sample)
        self.history, solution = found
        if sample.inputs is not None or self.reader.m is None:
            self._learn_sizes(sample)
        return solution

    def _take_slowly(self, sample: Sample) -> tuple[History, Solution]:
        history = self.settled().extended(sample)
        solution, upcoming = self._solve(history)
        if solution is None:
            # Numbers that overflow would spoil every later window, so the sample counts as missing.
            gap = sample._replace(z=np.full(len(sample.z), np.nan))
            history = history._replace(samples=(*history.samples[:-1], gap))
            solution, upcoming = self._solve(history)
            if solution is None:
                raise ValueError(f"the state or its covariance overflows at step {self.count}")
            solution = solution._replace(status=Status.STALLED)
        return History(*history[:3], solution.states, upcoming), solution

    def _solve(self, history: History) -> tuple[Solution | None, Array | None]:
        task = self._tasks.task(history)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                solution = self.engine.solve(history, task)
        except InfeasibleError as error:
            if error.step is not None:  # The solvers count from the start of the window.
                step, error.step = error.step, error.step + history.first
                error.args = (str(error).replace(f"step {step}", f"step {error.step}"),)
            raise
        if solution is None:
            return None, None
        upcoming = None
        if len(history.samples) == self._steps:
            upcoming = self.engine.next_prior(history)
            if upcoming is None:
                return None, None
        self.engine.rescale(self.count)
        return solution, upcoming
