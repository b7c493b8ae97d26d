"""Windows that need linearizing, each solved to the end by the SQP method."""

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
from hpsmooth._nonlinear.sqp import SQP, Record
from hpsmooth._nonlinear.starts import own_start
from hpsmooth._nonlinear.subproblems import Subproblems
from hpsmooth._nonlinear.trajectories import Evaluator, Point
from hpsmooth._problem.differences import noise_spread
from hpsmooth._problem.functions import Function
from hpsmooth._problem.stages import Problem
from hpsmooth._problem.task import Task
from hpsmooth._solvers import outcomes
from hpsmooth._solvers.program import Program
from hpsmooth._solvers.settings import Settings
from hpsmooth.results import Status

WHERE = "where the estimator expects the state"
_MAX_ITER = 100
_EARLY = 12  # Samples for which a fresh start is tried too.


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


def _inputs(inputs: Sequence[Array | None], first: int) -> Any:
    """What a function gets at each step: the inputs, held over gaps, or else the step's number."""
    held = next((row for row in inputs if row is not None), None)
    if held is None:
        return np.arange(first, first + len(inputs))
    return np.array([held := held if row is None else row for row in inputs])


def sensor_inputs(history: History) -> Any:
    return _inputs(
        [one.interval.inputs if one.inputs is None else one.inputs for one in history.samples],
        history.first,
    )


class Nonlinear:
    def __init__(self, tasks: Tasks, settings: Settings) -> None:
        self._tasks, self._settings, self._solver = tasks, settings, Solver(settings.tol)
        self._last: Evaluator | None = None
        self._base: Array | None = None  # The trajectory of the last linearization.
        self._solved = False
        self.spread: Array | None = None  # Each state's uncertainty, which sizes the differences.

    def prepare(self, history: History) -> None:
        """Only checks that the window can be stated."""
        self._tasks.task(history)

    def hasten(self, before: History, sample: Sample) -> tuple[History, Solution] | None:
        """There is no short cut."""
        return None

    def rescale(self, step: int) -> None:
        """The SQP method keeps `spread` up to date."""

    def _evaluator(self, history: History, task: Task) -> Evaluator:
        evaluator = self._last = Evaluator(task, self._last)
        rows = sensor_inputs(history)
        for function in (evaluator.observation, *evaluator.limits, evaluator.transition):
            if isinstance(function, Function):
                function.inputs, function.first = rows, history.first
        if evaluator.transition is not None:
            drives = [sample.interval.inputs for sample in history.samples[1:]]
            evaluator.transition.inputs = _inputs(drives, history.first)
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

    def _point_at(self, evaluator: Evaluator, guess: Array) -> Point:
        return evaluator.start_at(guess)

    def _start(self, history: History, evaluator: Evaluator) -> Point:
        """Its objective is infinite only if the data overflow."""
        if not len(history.states):
            points = [own_start(evaluator)]
        else:
            points = []
            for guess in self._guesses(history):
                points.append(self._point_at(evaluator, guess))
                if points[-1].objective < math.inf:
                    return points[-1]
        evaluator.require_finite(points[0]._replace(objective=0.0), WHERE)
        return points[0]

    def solve(self, history: History, task: Task) -> Solution | None:
        evaluator = self._evaluator(history, task)
        point = self._start(history, evaluator)
        return None if point.objective == math.inf else self._solve_from(history, evaluator, point)

    def _search(
        self, history: History, evaluator: Evaluator, start: Point, records: list[Record]
    ) -> SQP:
        assert self.spread is not None
        solver = _InWindow(self._solver, history.first, self._tasks.carried(history.first))
        subproblems = Subproblems(evaluator, start, solver, self.spread)
        sqp = SQP(subproblems, start, self._settings.tol, records)
        sqp.run(self._settings.max_iter or _MAX_ITER)
        return sqp

    def _solve_from(self, history: History, evaluator: Evaluator, start: Point) -> Solution | None:
        solver, records = self._solver, list[Record]()
        sqp = self._search(history, evaluator, start, records)
        if 0 < history.first + len(history.states) < _EARLY:
            # A minimum that suited the first few samples is often a false one for more.
            with contextlib.suppress(ValueError):
                fresh = own_start(evaluator)
                evaluator.require_finite(fresh, WHERE)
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
