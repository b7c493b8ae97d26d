"""What a trajectory costs, and how far it is from obeying the constraints and the dynamics."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._kernels.tallies import all_finite
from hpsmooth._nonlinear import measures
from hpsmooth._nonlinear.residuals import Motion, Sensing
from hpsmooth._problem.functions import Function, constraint_function, model_functions
from hpsmooth._problem.limits import Placement, clip_to_bounds, linear_rows
from hpsmooth._problem.lowering import Lowering, as_stack, known_offsets, known_targets
from hpsmooth._problem.task import PLAIN, Losses, Task
from hpsmooth._problem.whitening import Whitening
from hpsmooth._stacks import apply, pseudo_inverse
from hpsmooth.constraints import NormBall


def _total_loss(losses: Losses, white: Array, source: Array) -> float:
    """Of whitened residuals, in which NaN is absent unless their `source` is not finite."""
    if not all_finite(source):
        return math.inf
    total = 0.0
    for loss, only in losses:
        part = white if only is None else white[:, only]
        costs = loss(np.where(np.isnan(part), 0.0, part))
        total += float((costs[part == part] if costs.shape == part.shape else costs).sum())
    return total


class Point(NamedTuple):
    x: Array  # (T, n)
    w: Array  # (T-1, p), white
    w0: Array  # (n,), the prior's white noise
    ahead: Array | None  # transition(x[k]) if that is a function, without offsets
    error: Array  # x[k+1] - transition(x[k]) - offsets
    seen: Array  # observation(x[k]), without offsets; 0 where missing
    misfit: Array  # z - the above, wrapped; NaN where missing
    white: Array  # the same whitened; NaN also where the sensor is exact
    values: list[Array]  # of each constraint, (count, rows)
    excess: list[Array]  # of each constraint over its limits; then of the exact sensors, if any
    defect: Array | None  # the size of the error that neither noise nor rounding can explain
    objective: float  # with the soft constraints; inf if a function is not finite
    slopes: list[Array | None]  # if known, the Jacobians of transition, observation and constraints


def plain_scales(whitening: Whitening) -> Array | None:
    """(1 or T, 1, m), if whitening only scales each sensor."""
    if whitening.exact is not None or whitening.noise_part is not None:
        return None
    factors = whitening.factors()
    return factors if factors.shape[1] == 1 else None


def _coefficients(placement: Placement, n: int) -> Array:
    now, before = linear_rows(placement, n)
    return now if before is None else np.concatenate(np.broadcast_arrays(before, now), axis=2)


class Evaluator:
    """Evaluates the trajectories of a task whose model or constraints may be nonlinear.

    An `earlier` one lends its inverse of the noise's gain, if that is the same array.
    """

    def __init__(self, task: Task, earlier: Evaluator | None = None) -> None:
        self.task, self.lowering = task, Lowering(task)
        self.structure = structure = task.model._structure
        self.steps = np.arange(len(task.z))
        self.intervals = self.steps[:-1]
        self.transition, self.observation = model_functions(task)
        self.missing = None if task.complete else np.isnan(task.z)
        self.placements = self.lowering.placements
        # Each constraint's function, or else its coefficients on the states of `arguments`.
        self.limits = [
            constraint_function(task, placement.index) or _coefficients(placement, structure.n)
            for placement in self.placements
        ]
        if earlier is not None and earlier.structure.G is structure.G:
            self.inverse_gain: Array = earlier.inverse_gain
        else:
            self.inverse_gain = pseudo_inverse(structure.G)
        self.scales = plain_scales(self.lowering.whitening)
        A = None if self.transition else as_stack(task.model.transition)
        H = None if self.observation else as_stack(task.model.observation)
        offsets = known_offsets(task)
        self._motion = Motion(len(task.z) - 1, A, structure.G, self.inverse_gain, offsets)
        self._sensing = Sensing(H, known_targets(task), self.scales, task.angles)

    def arguments(self, placement: Placement, x: Array) -> Array:
        """The states that a constraint's function takes."""
        if placement.count == len(x) and placement.constraint.at is None:
            return x
        steps = placement.steps
        return np.hstack([x[steps - 1], x[steps]]) if placement.coupled else x[steps]

    def start_at(self, guess: Array) -> Point:
        """The point nearest to a guess that hard bounds and a singular prior allow."""
        x, structure = guess.copy(), self.structure
        clip_to_bounds(x, self.placements)
        w0 = pseudo_inverse(structure.prior.root[None])[0].dot(x[0] - structure.prior.mean)
        if 0 in structure.prior.root.diagonal().tolist():
            x[0] = structure.prior.mean + structure.prior.root @ w0
        with np.errstate(all="ignore"):
            return self.point(x, np.zeros((len(x) - 1, structure.G.shape[2])), w0)

    def point(self, x: Array, w: Array, w0: Array, spread: Array | None = None) -> Point:
        """Evaluate x. The noise w takes up as much of the dynamics' error as it can.

        With the `spread` for differences, it also finds those Jacobians that come cheaply. It is
        for the caller to silence NumPy's warnings.
        """
        task, ahead, seen, A, H = self.task, None, None, None, None
        if self.transition:
            ahead, A = self.transition.expand(x[:-1], self.intervals, spread)
        if self.observation:
            seen, H = self.observation.expand(x, self.steps, spread)
        values, excess, slopes, objective = self._limit(x, spread)
        error, w, defect, motion_cost = self._motion.explain(x, ahead, w)
        seen, misfit, white, sensing_cost = self._sensing.compare(x, seen)
        if white is None:
            white, exact = self._whiten(misfit, w)
            excess += exact
            sensing_cost += measures.squares(white) / 2
        if task.transition_loss is not PLAIN:
            motion_cost = _total_loss(task.transition_loss, w, error)
        if task.observation_loss is not PLAIN:
            sensing_cost = _total_loss(task.observation_loss, white, seen)
        objective += (
            measures.squares(w0, self.structure.prior.informed) / 2 + sensing_cost + motion_cost
        )
        if not objective < math.inf:
            objective = math.inf
        slopes = [A, H, *slopes]
        return Point(
            x, w, w0, ahead, error, seen, misfit, white, values, excess, defect, objective, slopes
        )

    def _whiten(self, misfit: Array, w: Array) -> tuple[Array, list[Array]]:
        whitening = self.lowering.whitening
        if whitening.noise_part is not None:
            misfit = misfit.copy()
            misfit[:-1] -= apply(whitening.noise_part[:-1], w)
        white = np.ascontiguousarray(whitening.residuals(misfit))
        if whitening.exact is None:
            return white, []
        errors = np.where(whitening.exact & (white == white), np.abs(white), 0.0)
        return np.where(whitening.exact, np.nan, white), [errors]

    def _limit(
        self, x: Array, spread: Array | None
    ) -> tuple[list[Array], list[Array], list[Array | None], float]:
        """The constraints' values, their excess and their slopes; and what the soft rows cost."""
        values, excesses, slopes, cost = [], [], [], 0.0
        for index, placement in enumerate(self.placements):
            limit, arguments, J = self.limits[index], self.arguments(placement, x), None
            if isinstance(limit, Function):
                value, J = limit.expand(arguments, placement.steps, spread)
            else:
                value = np.ascontiguousarray(apply(limit, arguments))
            values.append(value)
            slopes.append(J)
            constraint, rows = placement.constraint, value.shape[1]
            if isinstance(constraint, NormBall):  # Each row gets the ball's excess.
                value = np.linalg.norm(value, constraint.ord, 1, keepdims=True).repeat(rows, axis=1)
            excess, finite = measures.excess(value, *placement.ends(rows))
            excesses.append(excess)
            if not finite:
                cost = math.inf
            for penalty, only in () if constraint.penalty is None else placement.penalties(rows):
                if penalty < math.inf:
                    columns = slice(None) if only is None else list(only)
                    cost += penalty * float(excess[:, columns].sum())
                    excess[:, columns] = 0
        return values, excesses, slopes, cost

    def require_finite(self, point: Point, where: str) -> None:
        """Name the function that makes a point's objective infinite."""
        functions = self.transition, self.observation, *self.limits
        steps = self.steps, self.steps, *(placement.steps for placement in self.placements)
        values = point.ahead, point.seen, *point.values
        for function, found, at in zip(functions, values, steps, strict=True):
            if isinstance(function, Function) and found is not None:
                function.require_finite(found, at, where)
        if point.objective == math.inf:
            raise ValueError(f"the objective overflows {where}")
