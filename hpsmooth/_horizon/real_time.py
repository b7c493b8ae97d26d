"""Windows that take one Gauss-Newton step for each sample.

`prepare` linearizes before the sample arrives. The feedback step then rewrites only the sensors.
Where the factorization cannot depend on the sample, `prepare` does that too.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._horizon.nonlinear import WHERE, Nonlinear, sensor_inputs
from hpsmooth._horizon.samples import History, Sample
from hpsmooth._horizon.solving import Solution
from hpsmooth._kernels.tallies import all_finite
from hpsmooth._nonlinear.linearization import Linearization, SensorRows
from hpsmooth._nonlinear.measures import sampled_spread
from hpsmooth._nonlinear.trajectories import Evaluator, Point, plain_scales
from hpsmooth._problem.functions import wrap
from hpsmooth._problem.limits import clip_to_bounds
from hpsmooth._problem.lowering import Lowering, as_stack, known_targets
from hpsmooth._problem.task import Task, has_student
from hpsmooth._solvers import outcomes
from hpsmooth.results import Status

_RESCALE = 16  # Samples between looks at the states' uncertainty.


class _Prepared(NamedTuple):
    """A window that is linearized and loaded, with a stand-in for its newest sample."""

    history: History
    evaluator: Evaluator
    point: Point
    linearized: Linearization
    covariance: Array | None = None  # Of the newest state, if the window is factored too.


def _has_own_inputs(sample: Sample) -> bool:
    """Whether they differ from those that the stand-in had."""
    held = sample.interval.inputs
    return sample.inputs is not None and (held is None or not np.array_equal(sample.inputs, held))


class RealTime(Nonlinear):
    _prepared: _Prepared | None = None

    def _point_at(self, evaluator: Evaluator, guess: Array) -> Point:
        """Without the prior's noise, which only a line search needs."""
        clip_to_bounds(guess, evaluator.placements)
        noises = np.zeros((len(guess) - 1, evaluator.structure.G.shape[2]))
        with np.errstate(all="ignore"):
            return evaluator.point(guess, noises, np.zeros(guess.shape[1]))

    def _linearize(self, history: History, evaluator: Evaluator, point: Point) -> _Prepared:
        assert self.spread is not None
        linearized = Linearization(evaluator, point)
        linearized.update(point, self.spread)
        self._solver.load(linearized.problem, history.first, self._tasks.carried(history.first))
        return _Prepared(history, evaluator, point, linearized)

    def _states(self, prepared: _Prepared) -> Array:
        """Follows a step that was solved."""
        self._base, self._solved = prepared.point.x, True
        states = self._base + self._solver.program.states()
        clip_to_bounds(states, prepared.evaluator.placements)
        return states

    def _step(self, prepared: _Prepared) -> Solution | None:
        if self._solver.solve() != outcomes.SOLVED:
            return None
        return self._solver.solution(self._states(prepared), Status.SUCCESS, 1)

    def solve(self, history: History, task: Task) -> Solution | None:
        self._prepared = None
        return super().solve(history, task)

    def _solve_from(self, history: History, evaluator: Evaluator, start: Point) -> Solution | None:
        """Only a step that fails leads to more, with their remedies."""
        solution = self._step(self._linearize(history, evaluator, start))
        return solution or super()._solve_from(history, evaluator, evaluator.start_at(start.x))

    def prepare(self, history: History) -> None:
        """All that does not depend on the newest sample, whose z is a stand-in."""
        self._prepared = None
        evaluator = self._evaluator(history, self._tasks.task(history))
        # The sample may lack the sensor at fault, or bring the inputs that it needs. If not,
        # `solve` meets the same error.
        with contextlib.suppress(ValueError, IndexError):
            point = self._start(history, evaluator)
            point.misfit[-1] = point.white[-1] = 0
            self._prepared = self._linearize(history, evaluator, point)
        if self._prepared is not None and not has_student(evaluator.task.observation_loss):
            self._prepared = self._prepared._replace(covariance=self._solver.anticipate())

    def hasten(self, before: History, sample: Sample) -> tuple[History, Solution] | None:
        """The step from a prepared window, or None if `solve` is needed. The next prior waits."""
        prepared, self._prepared = self._prepared, None
        if prepared is None or prepared.history.samples[-1].interval is not sample.interval:
            return None
        if self._tasks.has_functions and _has_own_inputs(sample):
            return None
        history = before.extended(sample)
        with np.errstate(over="ignore", invalid="ignore"):
            solution = self._feed_back(prepared, history)
        return None if solution is None else (History(*history[:3], solution.states), solution)

    def _feed_back(self, prepared: _Prepared, history: History) -> Solution | None:
        """Take the step with the newest sample in place of its stand-in."""
        _, evaluator, point, linearized, covariance = prepared
        solver, lowering = self._solver, self._lowering(prepared, history)
        task, H, sensors = lowering.task, linearized.H, linearized.sensors
        same_rows = lowering is evaluator.lowering
        if not same_rows:
            sensors = SensorRows(lowering, plain_scales(lowering.whitening))
        if H is None:
            seen = as_stack(task.model.observation)[-1].dot(point.x[-1])
        elif _has_own_inputs(history.samples[-1]):
            (seen, H[-1]), same_rows = self._observe_newest(prepared, history), False
        else:
            seen = point.seen[-1]
        misfit, white = point.misfit, point.white
        misfit[-1] = known_targets(task)[-1] - seen
        if task.angles is not None:
            misfit[-1, task.angles] = wrap(misfit[-1, task.angles])
        white[-1] = lowering.whitening.residuals(misfit)[-1]
        if (
            covariance is not None
            and same_rows
            and all_finite(white[-1])
            and solver.window.feed_back(white[-1], solver.tol)
            and all_finite(states := self._states(prepared))
        ):
            return Solution(states, covariance, Status.SUCCESS, 1)
        if H is not None and not same_rows:
            sensors.write_rows(H)
        sensors.write_targets(misfit, white)
        solver.load_sensors(sensors.block)
        return self._step(prepared)

    def _lowering(self, prepared: _Prepared, history: History) -> Lowering:
        """Of the task with the newest sample. It is the prepared one if that whitens alike."""
        sample, lowering = history.samples[-1], prepared.evaluator.lowering
        if sample.changes is not prepared.history.samples[-1].changes:
            return Lowering(self._tasks.task(history))
        task = lowering.task
        task.z[-1] = sample.z
        mixes = not lowering.structure.sensor_root.is_diagonal or task.model.cross_cov is not None
        if mixes and not all_finite(sample.z):
            return Lowering(task._replace(complete=False))
        return lowering

    def _observe_newest(self, prepared: _Prepared, history: History) -> tuple[Array, Array]:
        """The observation's value and its Jacobian, with the sample's own inputs."""
        function, step = prepared.evaluator.observation, prepared.evaluator.steps[-1:]
        assert function is not None
        assert self.spread is not None
        x, gaps = prepared.point.x[-1:], np.isnan(history.samples[-1].z)
        function.inputs = sensor_inputs(history)
        seen = np.where(gaps, 0.0, function(x, step))
        function.require_finite(seen, step, WHERE)
        H = np.where(gaps[:, None], 0.0, function.jacobian(x, step, seen, self.spread))
        function.require_finite(H, step, WHERE)
        return seen[0], H[0]

    def rescale(self, step: int) -> None:
        """Follows a solve."""
        if self.spread is not None and (step < 4 or not step % _RESCALE):
            self.spread = sampled_spread(self._solver.program.sample(), self.spread)
