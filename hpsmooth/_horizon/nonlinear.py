"""Windows that need linearizing: solved to the end, or by one Gauss-Newton step in real time."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._horizon.samples import History, Sample
from hpsmooth._horizon.solving import Solution, Solver
from hpsmooth._horizon.tasks import Tasks
from hpsmooth._nonlinear.linearization import Linearization, SensorRows
from hpsmooth._nonlinear.measures import sampled_spread
from hpsmooth._nonlinear.sqp import SQP, Record
from hpsmooth._nonlinear.starts import own_start
from hpsmooth._nonlinear.subproblems import Subproblems
from hpsmooth._nonlinear.trajectories import Evaluator, Point, plain_scales
from hpsmooth._problem.differences import noise_spread
from hpsmooth._problem.functions import Function, wrap
from hpsmooth._problem.limits import clip_to_bounds
from hpsmooth._problem.lowering import Lowering, as_stack, known_targets
from hpsmooth._problem.stages import Problem
from hpsmooth._problem.task import Task
from hpsmooth._solvers import outcomes
from hpsmooth._solvers.program import Program
from hpsmooth._solvers.settings import Settings
from hpsmooth.results import Status

_WHERE = "where the estimator expects the state"
_MAX_ITER = 100
_EARLY = 12  # Samples for which a fresh start is tried too.
_RESCALE = 16  # Samples between looks at the states' uncertainty, which sizes the differences.


class _Prepared(NamedTuple):
    """A window that is linearized and loaded, with a stand-in for its newest sample."""

    history: History
    evaluator: Evaluator
    point: Point
    linearized: Linearization


class _InWindow(NamedTuple):
    """Solves subproblems in the estimator's own program, which has the last window's warm start."""

    solver: Solver
    first: int
    carried: list[bool]

    @property
    def program(self) -> Program:
        return self.solver.program

    def __call__(self, problem: Problem, tol: float, warm: bool) -> int:
        self.solver.load(problem, self.first, self.carried)
        return self.solver.run(tol)


def _rows(inputs: Sequence[Array | None], first: int) -> Any:
    """What a function gets at each step: the inputs, held over gaps, or else the step's number."""
    held = next((row for row in inputs if row is not None), None)
    if held is None:
        return np.arange(first, first + len(inputs))
    return np.array([held := held if row is None else row for row in inputs])


def _sensor_rows(history: History) -> Any:
    return _rows(
        [one.interval.inputs if one.inputs is None else one.inputs for one in history.samples],
        history.first,
    )


class Nonlinear:
    def __init__(self, tasks: Tasks, settings: Settings, real_time: bool) -> None:
        self._tasks, self._settings, self._real_time = tasks, settings, real_time
        self._solver = Solver(settings.tol)
        self._prepared: _Prepared | None = None
        self._base: Array | None = None  # The trajectory of the last linearization.
        self._solved = False
        self.spread: Array | None = None

    def _evaluator(self, history: History, task: Task) -> Evaluator:
        evaluator, rows = Evaluator(task), _sensor_rows(history)
        for function in (evaluator.observation, *evaluator.limits, evaluator.transition):
            if isinstance(function, Function):
                function.inputs, function.first = rows, history.first
        if evaluator.transition is not None:
            drives = [sample.interval.inputs for sample in history.samples[1:]]
            evaluator.transition.inputs = _rows(drives, history.first)
        if self.spread is None:
            self.spread = noise_spread(evaluator.structure)
        return evaluator

    def _guesses(self, history: History) -> Iterator[Array]:
        """The shifted solution; then others, in case it lies outside a function's domain."""
        kept, interval = history.states, history.samples[-1].interval
        ahead = self._tasks.reader.successor(kept[-1], interval, history.first + len(kept))
        yield np.vstack([kept, ahead])
        yield np.vstack([kept, kept[-1]])
        if self._base is not None:
            yield np.tile(self._base[max(len(self._base) - 2, 0)], (len(kept) + 1, 1))

    def _start(self, history: History, evaluator: Evaluator) -> Point:
        if not len(history.states):
            points = [own_start(evaluator)]
        else:
            points = []
            for guess in self._guesses(history):
                if self._real_time:  # Only a line search needs the prior's noise.
                    clip_to_bounds(guess, evaluator.placements)
                    noises = np.zeros((len(guess) - 1, evaluator.structure.G.shape[2]))
                    with np.errstate(all="ignore"):
                        points.append(evaluator.point(guess, noises, np.zeros(guess.shape[1])))
                else:
                    points.append(evaluator.start_at(guess))
                if points[-1].objective < math.inf:
                    return points[-1]
        evaluator.require_finite(points[0]._replace(objective=0.0), _WHERE)
        return points[0]

    def _linearize(self, history: History, evaluator: Evaluator, point: Point) -> _Prepared:
        assert self.spread is not None
        linearized = Linearization(evaluator, point)
        linearized.update(point, self.spread)
        self._solver.load(linearized.problem, history.first, self._tasks.carried(history.first))
        return _Prepared(history, evaluator, point, linearized)

    def prepare(self, history: History) -> None:
        """All that does not depend on the newest sample, whose z is a stand-in."""
        self._prepared, task = None, self._tasks.task(history)
        if self._real_time:
            evaluator = self._evaluator(history, task)
            try:
                point = self._start(history, evaluator)
                self._prepared = self._linearize(history, evaluator, point)
            except (ValueError, IndexError):
                # The sample may lack the sensor at fault, or bring the inputs that it needs. If
                # not, `solve` meets the same error.
                return

    def hasten(self, before: History, sample: Sample) -> tuple[History, Solution] | None:
        """The step from a prepared window, or None if `solve` is needed. The next prior waits."""
        if self._prepared is None:
            return None
        history = before.extended(sample)
        solution = self._feed_back(history)
        return None if solution is None else (History(*history[:3], solution.states), solution)

    def _feed_back(self, history: History) -> Solution | None:
        prepared, self._prepared, sample = self._prepared, None, history.samples[-1]
        if prepared is None or prepared.history.samples[-1].interval is not sample.interval:
            return None
        evaluator, point = prepared.evaluator, prepared.point
        has_inputs = sample.inputs is not None and not (
            sample.interval.inputs is not None
            and np.array_equal(sample.inputs, sample.interval.inputs)
        )
        if has_inputs and self._tasks.has_functions:
            return None
        task, lowering, gaps = evaluator.task, evaluator.lowering, np.isnan(sample.z)
        if sample.changes is not prepared.history.samples[-1].changes:
            lowering = Lowering(task := self._tasks.task(history))
        else:
            task.z[-1] = sample.z
            if not lowering.structure.sensor_root.is_diagonal or task.model.cross_cov is not None:
                lowering = Lowering(task._replace(complete=task.complete and not gaps.any()))
        H, seen = self._newest_sensors(prepared, history, task, has_inputs, gaps)
        misfit, white = point.misfit, point.white
        misfit[-1] = known_targets(task)[-1] - seen
        if task.angles is not None:
            misfit[-1, task.angles] = wrap(misfit[-1, task.angles])
        sensors = prepared.linearized.sensors
        if lowering is not evaluator.lowering:
            sensors = SensorRows(lowering, plain_scales(lowering.whitening))
        with np.errstate(over="ignore", invalid="ignore"):
            white[-1] = lowering.whitening.residuals(misfit)[-1]
            if H is not None:
                sensors.write_rows(H)
            sensors.write_targets(misfit, white)
        self._solver.load_sensors(sensors.block)
        return self._step(prepared)

    def _newest_sensors(
        self, prepared: _Prepared, history: History, task: Task, has_inputs: bool, gaps: Any
    ) -> tuple[Array | None, Array]:
        """The observation's Jacobians if it is a function, and its newest value."""
        function, x = prepared.evaluator.observation, prepared.point.x[-1:]
        H = prepared.linearized.H
        if function is None or H is None:
            return None, as_stack(task.model.observation)[-1].dot(x[0])
        if not has_inputs:
            return H, prepared.point.seen[-1]
        assert self.spread is not None
        function.inputs, step = _sensor_rows(history), prepared.evaluator.steps[-1:]
        seen = np.where(gaps, 0.0, function(x, step))
        function.require_finite(seen, step, _WHERE)
        H[-1:] = np.where(gaps[:, None], 0.0, function.jacobian(x, step, seen, self.spread))
        function.require_finite(H[-1:], step, _WHERE)
        return H, seen[0]

    def _step(self, prepared: _Prepared) -> Solution | None:
        solver = self._solver
        if solver.solve() != outcomes.SOLVED:
            return None
        self._base, self._solved = prepared.point.x, True
        states = self._base + solver.program.states()
        clip_to_bounds(states, prepared.evaluator.placements)
        return solver.solution(states, Status.SUCCESS, 1)

    def solve(self, history: History, task: Task) -> Solution | None:
        """In real time, only a step that fails leads to more, with their remedies."""
        self._prepared = None
        evaluator = self._evaluator(history, task)
        point = self._start(history, evaluator)
        if point.objective == math.inf:
            return None
        if not self._real_time:
            return self._converge(history, evaluator, point)
        solution = self._step(self._linearize(history, evaluator, point))
        return solution or self._converge(history, evaluator, evaluator.start_at(point.x))

    def _search(
        self, history: History, evaluator: Evaluator, start: Point, records: list[Record]
    ) -> SQP:
        assert self.spread is not None
        solver = _InWindow(self._solver, history.first, self._tasks.carried(history.first))
        subproblems = Subproblems(evaluator, start, solver, self.spread)
        sqp = SQP(subproblems, start, self._settings.tol, records)
        sqp.run(self._settings.max_iter or _MAX_ITER)
        return sqp

    def _converge(self, history: History, evaluator: Evaluator, start: Point) -> Solution | None:
        solver, records = self._solver, list[Record]()
        sqp = self._search(history, evaluator, start, records)
        if 0 < history.first + len(history.states) < _EARLY:
            # A minimum that suited the first few samples is often a false one for more.
            with contextlib.suppress(ValueError):
                fresh = own_start(evaluator)
                evaluator.require_finite(fresh, _WHERE)
                other = self._search(history, evaluator, fresh, [])
                lower = other.point.objective < (1 - 1e-4) * sqp.point.objective
                if other.status is Status.SUCCESS and (lower or sqp.status is not Status.SUCCESS):
                    sqp = other
        subproblems, status = sqp.subproblems, sqp.status
        self.spread = subproblems.spread
        # The covariance and the next prior come from the plain linearization at the answer.
        problem = subproblems.plain_problem(sqp.point)
        solver.load(problem, history.first, self._tasks.carried(history.first))
        self._base, self._solved = sqp.point.x, solver.solve() == outcomes.SOLVED
        return solver.solution(sqp.point.x.copy(), status, len(records))

    def next_prior(self, history: History) -> Array | None:
        """Follows the solve of a full window."""
        assert self._base is not None
        prior = self._solver.window.next_prior(self._solved)
        if prior is not None:
            prior[0] += self._base[1]
        return prior

    def rescale(self, step: int) -> None:
        """Follows a solve, in real time."""
        if self._real_time and self.spread is not None and (step < 4 or not step % _RESCALE):
            self.spread = sampled_spread(self._solver.program.sample(), self.spread)
