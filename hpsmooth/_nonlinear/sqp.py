"""Sequential quadratic programming: Algorithms 5 and 6 of Bell, Burke and Pillonetto (2009).

Each iteration solves the Gauss-Newton subproblem, and searches along its step on the exact penalty

    merit = objective + sum over rows of penalty * violation.

Each row has its own penalty, above its multipliers, so that units do not matter. With singular
noise the dynamics are such a constraint too. A full step that raises the merit is kept on
probation, since it often only leaves a curved valley that the next step returns to.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpsmooth._arrays import Array, first_place
from hpsmooth._kernels import tallies
from hpsmooth._nonlinear.subproblems import Step, Subproblems
from hpsmooth._nonlinear.trajectories import Evaluator, Point
from hpsmooth._problem.limits import clip_to_bounds
from hpsmooth._solvers import outcomes
from hpsmooth._solvers.settings import Monitor, Settings
from hpsmooth.errors import InfeasibleError
from hpsmooth.results import Iteration, Status

_EPS = float(np.finfo(float).eps)
_SUFFICIENT = 0.1  # The share of the predicted fall that a step must achieve.
_LENGTHEN = 1.5  # A step that achieves this many times its prediction is tried longer.
_PROBATION = 2  # Full steps that may follow one that raised the merit.
_STIFFENINGS = 5  # Of the elastic penalties, before the constraints are called infeasible.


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
        evaluator: Evaluator,
        start: Point,
        settings: Settings,
        history: list[Iteration],
        monitor: Monitor | None = None,
    ) -> None:
        self.evaluator, self.point, self._history, self._monitor = (
            evaluator,
            start,
            history,
            monitor,
        )
        self.subproblems = Subproblems(evaluator, settings.method)
        self.status = Status.MAX_ITERATIONS
        self._tol = settings.tol
        self._penalties = [np.zeros(excess.shape[1]) for excess in start.excess]
        self._defect_penalty = 1.0
        self._anchor: _Anchor | None = None
        self._setbacks = self._stiffenings = 0
        self._last_error = self._stiffened_at = math.inf
        self._inner_tol = max(1e-3, settings.tol / 100)

    def run(self, iterations: int) -> Status:
        """Go on for at most that many iterations."""
        for _ in range(iterations):
            status = self._iterate()
            if status is not None:
                self.status = status
                break
        if self.status is not Status.SUCCESS and self._anchor is not None:
            self.point, self._anchor = self._anchor.point, None
        return self.status

    def _defect(self, point: Point) -> float:
        if point.defect is None:
            return 0.0
        beyond = np.maximum(np.abs(point.defect) - self._defect_rounding(point), 0.0).sum(axis=0)
        return float(beyond @ (1 / self._state_units(point)))

    def _defect_rounding(self, point: Point) -> Array:
        noise = np.abs(self.evaluator.structure.G).sum(axis=2).max(axis=0, initial=0.0)
        return 64 * _EPS * (tallies.extents(point.x) + noise * np.abs(point.w).max(initial=0.0))

    def _state_units(self, point: Point) -> Array:
        spread = self.subproblems.spread
        return (
            np.where(
                spread > 0, spread, np.abs(self.point.x).max(axis=0) + (not self.point.x.any())
            )
            + np.finfo(float).tiny
        )

    def _violation_cost(self, point: Point) -> float:
        pairs = zip(point.excess, self._penalties, strict=True)
        return sum(tallies.weighted_sum(excess, penalty) for excess, penalty in pairs)

    def _merit(self, point: Point) -> float:
        if point.objective == math.inf:
            return math.inf
        return (
            point.objective
            + self._violation_cost(point)
            + self._defect_penalty * self._defect(point)
        )

    def _update_penalties(self, step: Step) -> float:
        """Make the step a direction of descent. Returns the fall of the merit that it predicts."""
        elastic = self.subproblems.elastic or [None] * len(self._penalties)
        for index, (old, pull) in enumerate(zip(self._penalties, step.pulls, strict=True)):
            fixed = elastic[index]
            self._penalties[index] = np.maximum(2 * pull, old / 2) if fixed is None else fixed
        fall = self.point.objective + self._violation_cost(self.point) - step.objective
        defect = self._defect(self.point)
        if defect:
            needed = (step.energy / 2 - 2 * fall) / defect
            self._defect_penalty = max(needed, self._defect_penalty / 2, 1.0)
        return fall + self._defect_penalty * defect

    def _trial(self, point: Point, step: Step, length: float) -> Point:
        x = point.x + length * step.dx
        if length >= 1 and self.subproblems.elastic is None:
            clip_to_bounds(x, self.evaluator.placements)
        w, w0 = point.w + length * (step.w - point.w), point.w0 + length * (step.w0 - point.w0)
        return self.evaluator.point(x, w, w0)

    def _worst(self, point: Point) -> tuple[float, int]:
        """The largest violation, in allowances, and which of `excess` has it (-1: the dynamics)."""
        worst = [(0.0, -1)]
        if point.defect is not None and point.defect.size:
            allowed = self._tol * self._state_units(point) + self._defect_rounding(point)
            worst = [(float((np.abs(point.defect) / allowed).max()), -1)]
        for index, (unit, size) in enumerate(self.subproblems.row_units(point)):
            allowed = self._tol * unit + 64 * _EPS * size + np.finfo(float).tiny
            with np.errstate(over="ignore"):
                worst.append((float((point.excess[index] / allowed).max(initial=0.0)), index))
        return max(worst)

    def _iterate(self) -> Status | None:
        point, tight = self.point, self._inner_tol <= self._tol / 100
        step = self.subproblems.solve(point, self._inner_tol)
        if step is None:
            if self._anchor is None:
                return Status.STALLED
            return self._report(self._retreat(), self._last_error, None)
        fall = self._update_penalties(step)
        inexact = bool(self.subproblems.program.history())  # The interior-point method ran.
        merit, full = self._merit(point), self._trial(point, step, 1.0)
        # Residuals count in standard deviations, so none of these sizes has units.
        size = min(max(abs(step.objective), 1e-4), point.white.size + point.w.size)
        noise = (10 * self._inner_tol * inexact + 100 * _EPS) * abs(merit)
        error = min(step.energy / 2, max(fall, 100 * _EPS * abs(merit)))
        rate = min(math.sqrt(error / self._last_error), 0.99) if self._last_error else 0.0
        exact = tight or not inexact
        self._inner_tol = max(min(self._inner_tol, 1e-3 * error / size), self._tol / 100)
        self._last_error = error

        if error <= self._tol * size * (1 - rate) ** 2 / 10 and full.objective < math.inf:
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
        return None if self.subproblems.elastic else Status.STALLED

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
            trial = self._trial(self.point, step, 2 * length)
            if not self._merit(trial) < merit or self._worst(trial)[0] > 1:
                break
            best, merit, length = trial, self._merit(trial), 2 * length
        self.point = best
        return length

    def _retreat(self) -> float:
        """End a probation that failed: search along the step that began it."""
        assert self._anchor is not None
        (self.point, step, _, _), self._anchor = self._anchor, None
        self._setbacks += 1
        return self._backtrack(step, self._update_penalties(step))

    def _backtrack(self, step: Step, fall: float) -> float:
        merit, length = self._merit(self.point), 0.5
        while length > 1e-10 and fall > 0:
            trial = self._trial(self.point, step, length)
            if self._merit(trial) < merit - _SUFFICIENT * length * fall:
                self.point = trial
                self.subproblems.curved |= self._setbacks > 0
                # A nearly infeasible subproblem has huge steps, of which little can be taken.
                violated = length < 0.02 and self._worst(trial)[0] > 1e3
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
        violation, index = self._worst(self.point)
        if subproblems.damping is not None and not subproblems.needs_damping:
            subproblems.damping = None
        elif violation <= 1:
            return Status.SUCCESS
        elif subproblems.elastic and index >= 0 and subproblems.is_slack(index, self.point):
            self._stiffenings += 1
            if self._stiffenings > _STIFFENINGS:
                raise self._infeasible(index)
            subproblems.stiffen()
            self._last_error = math.inf
        return None

    def _infeasible(self, index: int) -> InfeasibleError:
        excess, placements = self.point.excess[index], self.evaluator.placements
        stage, row = first_place(excess == excess.max())
        source = index if index < len(placements) else None
        if source is not None:
            stage = int(placements[source].steps[stage]) - placements[source].coupled
        error = outcomes.infeasible(self.evaluator.lowering, source, stage, row)
        error.args = (f"{error}. The search was local: another initial_guess may do better.",)
        return error

    def _report(self, length: float, error: float, status: Status | None) -> Status | None:
        point = self.point
        violation = max(
            (max(tallies.extents(excess).tolist()) for excess in point.excess), default=0.0
        )
        fields = len(self._history) + 1, point.objective, violation, error, length
        self._history.append(Iteration(*fields))
        if self._monitor is not None and self._monitor(Iteration(*fields, point.x.copy())):
            return status or Status.STOPPED
        return status
