"""Solves the subproblems of the SQP method, with the remedies that a hard one needs.

An infeasible subproblem turns *elastic*: its hard constraints become soft. One that leaves a state
undetermined is *damped*. Where Gauss-Newton steps overshoot, *curvature* is added.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._kernels import tallies
from hpsmooth._nonlinear.linearization import (
    Subproblem,
    curvature_blocks,
    damping_block,
    linearize,
    softened,
)
from hpsmooth._nonlinear.trajectories import Evaluator, Point
from hpsmooth._problem.functions import noise_spread
from hpsmooth._problem.stages import SENSORS, Problem, refill
from hpsmooth._solvers import outcomes
from hpsmooth._solvers.convex import MAX_ITER
from hpsmooth._solvers.program import Program
from hpsmooth._stacks import apply
from hpsmooth.results import Status

_WARM_ATTEMPTS = 4
_NEAR = 0.1  # The energy of a step, after which a warm start is worth its attempts.


class Step(NamedTuple):
    """The solution of a subproblem."""

    dx: Array
    w: Array
    w0: Array
    objective: float  # What the model expects of the full step, with the elastic penalties.
    energy: float  # The squared length of the step, in standard deviations.
    pulls: list[Array]  # For each of a point's `excess`, the largest multiplier of each row.


class Subproblems:
    def __init__(self, evaluator: Evaluator, method: str) -> None:
        self.evaluator, self._method = evaluator, method
        self.spread = noise_spread(evaluator.structure)
        self.elastic: list[Array | None] | None = None  # The penalties, laid out like `excess`.
        self.damping: Array | None = None
        self.curved = self.needs_damping = False
        self._solves = 0
        self._near = True
        self._shape: Any = None
        self.program: Program
        self.problem: Problem
        self.linearized: Subproblem

    def _blocks_of_excess(self, point: Point) -> list[int]:
        count = len(self.evaluator.placements)
        return [*range(2, 2 + count), SENSORS][: len(point.excess)]

    def _assemble(self, point: Point, forces: list[Array] | None) -> Problem:
        problem = self.linearized.problem
        if self.elastic is None and forces is None and self.damping is None:
            return problem
        blocks = list(problem.blocks)
        for index, penalties in zip(
            self._blocks_of_excess(point), self.elastic or (), strict=False
        ):
            if penalties is not None:
                blocks[index] = softened(blocks[index], penalties)
        if forces is not None:
            blocks += curvature_blocks(self.evaluator, point, problem, forces, self.spread)
        if self.damping is not None:
            blocks.append(damping_block(problem.steps, self.damping))
        return problem._replace(blocks=blocks)

    def _run(self, problem: Problem, tol: float) -> int:
        shape = [[term[1:9] for term in block.terms] for block in problem.blocks]
        if shape == self._shape:
            refill(self.problem, problem)
        else:
            self.program, self.problem, self._shape = Program(problem, self._method), problem, shape
        return self.program.solve(tol, MAX_ITER, _WARM_ATTEMPTS if self._near else 0)

    def solve(self, point: Point, tol: float) -> Step | None:
        """None if the interior-point method fails on it."""
        forces = None
        if self.curved and self._solves:
            forces = [
                self.program.forces(index) for index in range(len(self.linearized.problem.blocks))
            ]
        if self.needs_damping:  # That may have been true only of the last point.
            self.damping, self.needs_damping = None, False
        self.linearized = linearize(self.evaluator, point, self.spread)
        while True:
            outcome = self._run(self._assemble(point, forces), tol)
            if outcome == outcomes.UNOBSERVABLE and self.damping is None:
                self.needs_damping = True
                self.damp(point, 1e-4)
            elif (
                outcome == outcomes.SOLVED
                or outcome > outcomes.INFEASIBLE
                or not self.loosen(point)
            ):
                break
        lowering = self.evaluator.lowering
        if outcomes.status_of(outcome, self.program, self.problem, lowering) is not Status.SUCCESS:
            return None
        step = self._read_step(point)
        self._solves += 1
        self._near = step.energy < _NEAR or not self.program.history()
        if self._solves in (1, 4) or self._solves % 12 == 0:
            steps = len(point.x)
            spread = np.full(steps, 1.25 / steps).dot(np.abs(self.program.sample()))
            if tallies.all_finite(spread):
                self.spread = np.where(spread, spread, self.spread)
        return step

    def _read_step(self, point: Point) -> Step:
        program = self.program
        dx, w, w0 = program.states(), program.noises(), program.prior_noises()
        sensors = self.problem.blocks[SENSORS].coefficients[..., : dx.shape[1]]
        energy = tallies.squares(np.ascontiguousarray(apply(sensors, dx)), point.white)
        energy += tallies.squares(w - point.w)
        energy += tallies.squares(self.evaluator.structure.informed * (w0 - point.w0))
        pulls = [tallies.extents(program.multipliers(i)) for i in self._blocks_of_excess(point)]
        return Step(dx, w, w0, program.objective + self.linearized.constant, energy, pulls)

    def damp(self, point: Point, strength: float) -> None:
        """Charge `strength` for a change of each state by its own size."""
        size = np.maximum(tallies.extents(point.x), self.spread)
        self.damping = strength / np.where(size > 0, size, 1.0) ** 2

    def row_units(self, point: Point) -> list[tuple[Array, Array]]:
        """For each of `excess`: a row's uncertainty or size, whichever is less; and its size."""
        jacobians = [*self.linearized.jacobians, self.problem.blocks[SENSORS].coefficients]
        size, units = tallies.extents(point.x), []
        for index, J in enumerate(jacobians[: len(point.excess)]):
            if index == len(self.linearized.jacobians):
                J = J[..., : len(size)]
            slopes = (
                np.abs(J).max(axis=0, initial=0.0).reshape(J.shape[1], -1, len(size)).sum(axis=1)
            )
            extent = slopes @ size + np.abs([*point.values, point.seen][index]).max(
                axis=0, initial=0.0
            )
            units.append((np.minimum(slopes @ self.spread, extent), extent))
        return units

    def loosen(self, point: Point) -> bool:
        """Turn elastic: first the nonlinear rows; then, if the transition is nonlinear, all."""
        evaluator = self.evaluator
        nonlinear = [*map(bool, evaluator.functions), evaluator.observation is not None]
        before = self.elastic or [None] * len(point.excess)
        chosen = nonlinear[: len(before)]
        if all(not pick or old is not None for pick, old in zip(chosen, before, strict=True)):
            chosen = [evaluator.transition is not None] * len(before)
        penalties = list(before)
        for index, (unit, _) in enumerate(self.row_units(point)):
            if chosen[index] and penalties[index] is None:
                unit = unit + point.excess[index].max(axis=0, initial=0.0)
                penalties[index] = 100 / np.where(unit > 0, unit, 1.0)
        if all(new is old for new, old in zip(penalties, before, strict=True)):
            return False
        self.elastic = penalties
        return True

    def is_slack(self, index: int, point: Point) -> bool:
        """Whether the last subproblem chose to pay an elastic penalty on that one of `excess`."""
        penalties = (self.elastic or [None] * len(point.excess))[index]
        pulls = np.abs(self.program.multipliers(self._blocks_of_excess(point)[index]))
        return penalties is not None and bool((pulls > 0.99 * penalties).any())

    def stiffen(self) -> None:
        """Raise the elastic penalties."""
        self.elastic = [None if one is None else 100 * one for one in self.elastic or ()]

    def settle(self, point: Point, tol: float) -> None:
        """Solve once more without curvature or damping, which covariances must not include."""
        self.curved, self.damping = False, None
        self.linearized = linearize(self.evaluator, point, self.spread)
        outcome = self._run(self._assemble(point, None), tol)
        if outcome == outcomes.UNOBSERVABLE:
            outcomes.status_of(outcome, self.program, self.problem, self.evaluator.lowering)
