"""Sequential quadratic programming: Algorithms 5 and 6 of Bell, Burke and Pillonetto (2009).

Each iteration solves the Gauss-Newton subproblem, and searches along its step on an exact penalty,
the merit. A full step that raises the merit is kept on probation, since it often only leaves a
curved valley that the next step returns to.
"""

from __future__ import annotations

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from hpsmooth._arrays import Array, first_place
from hpsmooth._nonlinear import measures
from hpsmooth._nonlinear.merit import Merit
from hpsmooth._nonlinear.subproblems import Step, Subproblems
from hpsmooth._nonlinear.trajectories import Point
from hpsmooth._problem.limits import clip_to_bounds
from hpsmooth._solvers import outcomes
from hpsmooth._solvers.settings import Monitor
from hpsmooth.errors import InfeasibleError
from hpsmooth.results import Iteration, Status

_EPS = sys.float_info.epsilon
_SUFFICIENT = 0.1  # The share of the predicted fall that a step must achieve.
_LENGTHEN = 1.5  # A step that achieves this many times its prediction is tried longer.
_PROBATION = 2  # Full steps that may follow one that raised the merit.
_STIFFENINGS = 5  # Of the elastic penalties, before the constraints are called infeasible.
_ENOUGH_STIFFENINGS = 3  # The same, if the subproblem is by then too stiff to solve.

# The fields of an `Iteration`, without the states.
Record = tuple[int, float, float, float, float]


class _Anchor(NamedTuple):
    """The last point before the steps on probation."""

    point: Point
    step: Step
    fall: float
    age: int


class SQP:
    """The method's state, from one start. Its iterations are appended to `history`."""

    def __init__(
        self,
        subproblems: Subproblems,
        start: Point,
        tol: float,
        history: list[Record],
        monitor: Monitor | None = None,
    ) -> None:
        self.subproblems, self.evaluator, self.point = subproblems, subproblems.evaluator, start
        self._tol, self._history, self._monitor = tol, history, monitor
        self._warnings: Any = None if monitor is None else np.geterr()  # For the callback.
        self.status = Status.MAX_ITERATIONS
        self._merit = Merit(subproblems, start, tol)
        self._anchor: _Anchor | None = None
        self._setbacks = self._stiffenings = 0
        self._blamed = -1  # Which of `excess` the penalties were last raised for.
        self._last_error = math.inf  # It is infinite again after each stiffening.
        self._inner_tol = max(1e-3, tol / 100)

    def run(self, iterations: int) -> Status:
        """Go on for at most that many iterations."""
        with np.errstate(all="ignore"):  # A trial point may overflow, or leave a function's domain.
            for _ in range(iterations):
                status = self._iterate()
                if status is not None:
                    self.status = status
                    break
        if self.status is not Status.SUCCESS and self._anchor is not None:
            self.point, self._anchor = self._anchor.point, None
        return self.status

    def _trial(self, step: Step, length: float, spread: Array | None = None) -> Point:
        """A `spread` says that the next linearization is likely to be there."""
        point, w, w0 = self.point, step.w, step.w0
        if length == 1:
            x = point.x + step.dx
        else:
            x = point.x + length * step.dx
            w, w0 = point.w + length * (w - point.w), point.w0 + length * (w0 - point.w0)
        if length >= 1 and not self.subproblems.is_elastic:
            clip_to_bounds(x, self.evaluator.placements)
        return self.evaluator.point(x, w, w0, spread)

    def _iterate(self) -> Status | None:
        point, tight = self.point, self._inner_tol <= self._tol / 100
        step = self.subproblems.solve(point, self._inner_tol, self._tol)
        if step is None:
            if self._stiffenings >= _ENOUGH_STIFFENINGS and self._last_error == math.inf:
                raise self._infeasible()
            if self._anchor is None:
                return Status.STALLED
            return self._report(self._retreat(), self._last_error, None)
        fall, merit = self._merit.update(point, step), self._merit(point)
        # Residuals count in standard deviations, so none of these sizes has units.
        size = min(max(abs(step.objective), 1e-4), point.white.size + point.w.size)
        noise = (10 * self._inner_tol * step.inexact + 100 * _EPS) * abs(merit)
        error = min(step.energy / 2, max(fall, 100 * _EPS * abs(merit)))
        rate = min(math.sqrt(error / self._last_error), 0.99) if self._last_error else 0.0
        exact = tight or not step.inexact
        self._inner_tol = max(min(self._inner_tol, 1e-3 * error / size), self._tol / 100)
        self._last_error = error

        close = error <= self._tol * size * (1 - rate) ** 2 / 10
        full = self._trial(step, 1.0, None if close and exact else self.subproblems.spread)
        if close and full.objective < math.inf:
            self.point, self._anchor = full, None
            return self._report(1.0, error, self._conclude() if exact else None)
        if rate > 0.6 and len(self._history) > 5 and error < 1e-3 * size:
            self.subproblems.curved = True
        length = self._advance(step, full, merit, fall, noise)
        if length:
            return self._report(length, error, None)
        if not exact:
            self._inner_tol = self._tol / 100
            return self._report(0.0, error, None)
        if error <= 100 * self._tol * size:  # Rounding in the functions hides so small a fall.
            return self._report(0.0, error, self._conclude() or self._stalled_if_stiff())
        return self._report(0.0, error, self._recover())

    def _stalled_if_stiff(self) -> Status | None:
        return None if self.subproblems.is_elastic else Status.STALLED

    def _advance(self, step: Step, full: Point, merit: float, fall: float, noise: float) -> float:
        """Move the point. Returns the length of the step, or 0 if none lowers the merit."""
        anchor, reached = self._anchor, self._merit(full)
        goal = merit - _SUFFICIENT * fall + noise
        if anchor is not None:
            goal = self._merit(anchor.point) - _SUFFICIENT * min(anchor.fall, fall) + noise
        if anchor is None and reached < merit - _LENGTHEN * fall - noise and fall > 0:
            return self._lengthen(step, full, reached)
        if reached <= goal:
            self.point, self._anchor = full, None
        elif anchor is None and reached < math.inf and self._setbacks < 2:
            self.point, self._anchor = full, _Anchor(self.point, step, fall, 1)
        elif anchor is None:
            return self._backtrack(step, fall)
        elif reached < merit and anchor.age < _PROBATION:
            self.point, self._anchor = full, anchor._replace(age=anchor.age + 1)
        else:
            return self._retreat()
        return 1.0

    def _lengthen(self, step: Step, best: Point, merit: float) -> float:
        """Double a step that gained more than was predicted, as reweighted ones do."""
        length = 1.0
        while length < 64:
            trial = self._trial(step, 2 * length)
            if not self._merit(trial) < merit or self._merit.worst(trial)[0] > 1:
                break
            best, merit, length = trial, self._merit(trial), 2 * length
        self.point = best
        return length

    def _retreat(self) -> float:
        """End a probation that failed: search along the step that began it."""
        assert self._anchor is not None
        (self.point, step, _, _), self._anchor = self._anchor, None
        self._setbacks += 1
        return self._backtrack(step, self._merit.update(self.point, step))

    def _backtrack(self, step: Step, fall: float) -> float:
        merit, length = self._merit(self.point), 0.5
        while length > 1e-10 and fall > 0:
            trial = self._trial(step, length)
            if self._merit(trial) < merit - _SUFFICIENT * length * fall:
                self.point = trial
                self.subproblems.curved |= self._setbacks > 0
                # A nearly infeasible subproblem has huge steps, of which little can be taken.
                violated = length < 0.02 and self._merit.worst(trial)[0] > 1e3
                if not (violated and self.subproblems.loosen(trial)) and length < 1e-3:
                    self._recover()
                return length
            length /= 2
        return 0.0

    def _recover(self) -> Status | None:
        """After a step that could hardly be taken, shorten the next ones."""
        subproblems = self.subproblems
        self._setbacks += 1
        if self._setbacks > 12:
            return Status.STALLED
        subproblems.curved = True
        if subproblems.damping is None:
            subproblems.damp(self.point, 1.0)
        else:
            subproblems.damping = 30 * subproblems.damping
        return None

    def _conclude(self) -> Status | None:
        """At a stationary point of the merit: succeed, go on with other settings, or raise."""
        subproblems = self.subproblems
        violation, index = self._merit.worst(self.point)
        if subproblems.damping is not None and not subproblems.needs_damping:
            subproblems.damping = None
        elif violation <= 1:
            return Status.SUCCESS
        elif index >= 0 and subproblems.is_slack(index):
            self._stiffenings, self._blamed = self._stiffenings + 1, index
            if self._stiffenings > _STIFFENINGS:
                raise self._infeasible()
            subproblems.stiffen()
            self._last_error = math.inf
        return None

    def _infeasible(self) -> InfeasibleError:
        index, placements = self._blamed, self.evaluator.placements
        excess = self.point.excess[index]
        stage, row = first_place(excess == excess.max())
        source = index if index < len(placements) else None
        if source is not None:
            stage = int(placements[source].steps[stage]) - placements[source].coupled
        error = outcomes.infeasible(self.evaluator.lowering, source, stage, row)
        error.args = (f"{error}. The search was local: another initial_guess may do better.",)
        return error

    def _report(self, length: float, error: float, status: Status | None) -> Status | None:
        point = self.point
        violation = measures.largest(*point.excess)
        fields = len(self._history) + 1, point.objective, violation, error, length
        self._history.append(fields)
        if self._monitor is not None:
            with np.errstate(**self._warnings):
                if self._monitor(Iteration(*fields, point.x.copy())):
                    return status or Status.STOPPED
        return status
