"""What a trajectory costs, and how far it is from obeying the constraints and the dynamics."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._kernels import tallies
from hpsmooth._problem.functions import constraint_function, model_functions, wrap
from hpsmooth._problem.limits import Placement, linear_rows
from hpsmooth._problem.lowering import Lowering, as_stack, known_offsets, known_targets
from hpsmooth._problem.task import PLAIN, Losses, Task
from hpsmooth._stacks import apply, pseudo_inverse
from hpsmooth.constraints import NormBall


def _finite(array: Array) -> bool:
    return tallies.all_finite(np.ascontiguousarray(array))


def total_loss(losses: Losses, white: Array) -> float:
    """Of whitened residuals, in which NaN is absent."""
    if losses is PLAIN:
        return tallies.squares(np.ascontiguousarray(white)) / 2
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
    ahead: Array  # transition(x[k]), without offsets
    seen: Array  # observation(x[k]), likewise
    misfit: Array  # z - the above, wrapped; NaN where missing
    white: Array  # the same whitened; NaN also where the sensor is exact
    values: list[Array]  # of each constraint, (count, rows)
    excess: list[Array]  # of each constraint over its limits; then of the exact sensors, if any
    defect: Array | None  # the part of the dynamics' error that no noise can explain
    objective: float  # with the soft constraints; inf if a function is not finite


class Evaluator:
    """Evaluates the trajectories of a task whose model or constraints may be nonlinear."""

    def __init__(self, task: Task, lowering: Lowering | None = None) -> None:
        self.task, self.lowering = task, lowering or Lowering(task)
        self.structure = structure = task.model._structure
        self.steps = np.arange(len(task.z))
        self.transition, self.observation = model_functions(task)
        self.offsets, self.targets = known_offsets(task), known_targets(task)
        self.missing = None if task.complete else np.isnan(task.z)
        self.placements = self.lowering.placements
        self.functions = [constraint_function(task, index) for index in range(len(self.placements))]
        self.rows = [
            None if function else linear_rows(placement, structure.n)
            for placement, function in zip(self.placements, self.functions, strict=True)
        ]
        self.inverse_gain = pseudo_inverse(structure.G)
        ranks = np.einsum("kij,kji->k", structure.G, self.inverse_gain)
        self._noise_is_full = bool((ranks > structure.n - 0.5).all())

    def arguments(self, placement: Placement, x: Array) -> Array:
        """The states that a constraint's function takes."""
        if placement.count == len(x) and placement.constraint.at is None:
            return x
        steps = placement.steps
        return np.hstack([x[steps - 1], x[steps]]) if placement.coupled else x[steps]

    def start_at(self, guess: Array) -> Point:
        """The point with these states, but for what a singular prior forbids in the first."""
        x, structure = guess.copy(), self.structure
        w0 = pseudo_inverse(structure.prior_root[None])[0] @ (x[0] - structure.mean)
        if not structure.prior_root.diagonal().all():
            x[0] = structure.mean + structure.prior_root @ w0
        return self.point(x, np.zeros((len(x) - 1, structure.G.shape[2])), w0)

    def point(self, x: Array, w: Array, w0: Array) -> Point:
        """Evaluate x. The noise w takes up as much of the dynamics' error as it can."""
        model, steps = self.task.model, self.steps
        if self.transition:
            ahead = self.transition(x[:-1], steps[:-1])
        else:
            ahead = apply(as_stack(model.transition), x[:-1])
        seen = (
            self.observation(x, steps)
            if self.observation
            else apply(as_stack(model.observation), x)
        )
        if self.missing is not None:
            seen[self.missing] = 0
        values = [self._constraint_values(index, x) for index in range(len(self.placements))]
        with np.errstate(all="ignore"):
            error = x[1:] - ahead if self.offsets is None else x[1:] - ahead - self.offsets
            if self._noise_is_full and w.shape == error.shape:
                w = apply(self.inverse_gain, error)
            else:
                w = w + apply(self.inverse_gain, error - apply(self.structure.G, w))
            defect = None if self._noise_is_full else error - apply(self.structure.G, w)
            misfit = self.targets - seen
            if self.task.angles is not None:
                misfit[:, self.task.angles] = wrap(misfit[:, self.task.angles])
            white, exact = self._whiten(misfit, w)
            excess, objective = self._excesses(values)
            objective += tallies.squares(self.structure.informed * w0) / 2
            objective += total_loss(self.task.observation_loss, white)
            objective += total_loss(self.task.transition_loss, w)
            if not (math.isfinite(objective) and all(map(_finite, (ahead, seen, *values)))):
                objective = math.inf
        return Point(
            x, w, w0, ahead, seen, misfit, white, values, excess + exact, defect, objective
        )

    def _constraint_values(self, index: int, x: Array) -> Array:
        placement, function, rows = self.placements[index], self.functions[index], self.rows[index]
        if function is not None:
            return function(self.arguments(placement, x), placement.steps)
        assert rows is not None
        values = apply(rows[0], x[placement.steps])
        return values if rows[1] is None else values + apply(rows[1], x[placement.steps - 1])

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

    def _excesses(self, values: list[Array]) -> tuple[list[Array], float]:
        """What the hard rows exceed their limits by, and what the soft ones cost."""
        excesses, cost = [], 0.0
        for placement, value in zip(self.placements, values, strict=True):
            if isinstance(placement.constraint, NormBall):  # Each row gets the ball's excess.
                norms = np.linalg.norm(value, placement.constraint.ord, axis=1, keepdims=True)
                value = norms.repeat(value.shape[1], axis=1)
            excess = tallies.excess(np.ascontiguousarray(value), *placement.ends(value.shape[1]))
            for penalty, only in placement.penalties(value.shape[1]):
                if penalty < math.inf:
                    columns = slice(None) if only is None else list(only)
                    cost += penalty * float(excess[:, columns].sum())
                    excess[:, columns] = 0
            excesses.append(excess)
        return excesses, cost

    def require_finite(self, point: Point, where: str) -> None:
        """Name the function that makes a point's objective infinite."""
        checks = [
            (self.transition, point.ahead, self.steps),
            (self.observation, point.seen, self.steps),
        ]
        checks += zip(
            self.functions, point.values, (one.steps for one in self.placements), strict=True
        )
        for function, values, steps in checks:
            if function is not None:
                function.require_finite(values, steps, where)
        if point.objective == math.inf:
            raise ValueError(f"the objective overflows {where}")
