"""Solves the subproblems of the SQP method, with the remedies that a hard one needs.

An infeasible subproblem turns *elastic*: its hard constraints become soft. One that leaves a state
undetermined is *damped*. Where Gauss-Newton steps overshoot, *curvature* is added.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._nonlinear import measures
from hpsmooth._nonlinear.linearization import Linearization
from hpsmooth._nonlinear.remedies import curvature_blocks, damping_block, softened
from hpsmooth._nonlinear.trajectories import Evaluator, Point
from hpsmooth._problem.functions import Function
from hpsmooth._problem.stages import SENSORS, Problem, array_pairs, refill
from hpsmooth._solvers import outcomes
from hpsmooth._solvers.convex import MAX_ITER
from hpsmooth._solvers.program import Program

_WARM_ATTEMPTS = 8
_NEAR = 0.1  # The energy of a step, after which a warm start is worth its attempts.


class Step(NamedTuple):
    """The solution of a subproblem."""

    dx: Array
    w: Array
    w0: Array
    objective: float  # What the model expects of the full step, with the elastic penalties.
    energy: float  # The squared length of the step, in standard deviations.
    multipliers: list[Array]  # For each of a point's `excess`.
    inexact: bool  # The interior-point method found it, to the tolerance that it was given.


class Solver(Protocol):
    """Solves one stage problem after another, and keeps what it can between them."""

    @property
    def program(self) -> Program: ...

    def __call__(self, problem: Problem, tol: float, warm: bool) -> int:
        """Returns an outcome. If `warm`, the last solution's active set is likely to hold."""


class InPlace:
    """The solver whose program reads a problem's own arrays."""

    program: Program

    def __init__(self, method: str) -> None:
        self._method = method
        self._problem: Problem | None = None

    def __call__(self, problem: Problem, tol: float, warm: bool) -> int:
        if problem is not self._problem:
            pairs = None if self._problem is None else array_pairs(self._problem, problem)
            if pairs is None:
                self.program, self._problem = Program(problem, self._method), problem
            else:
                refill(pairs)
        return self.program.solve(tol, MAX_ITER, _WARM_ATTEMPTS if warm else 0)


class Subproblems:
    """`spread` is the size of each state's uncertainty. Solves keep it up to date."""

    def __init__(self, evaluator: Evaluator, start: Point, solver: Solver, spread: Array) -> None:
        self.evaluator, self.solver, self.spread = evaluator, solver, spread
        self.linearized = Linearization(evaluator, start)
        count = len(evaluator.placements)
        self._blocks = [*range(2, 2 + count), SENSORS][: len(start.excess)]  # Of each `excess`.
        self.elastic: list[Array | None] = [None] * len(self._blocks)  # Their fixed penalties.
        self.damping: Array | None = None
        self.is_elastic = self.curved = self.needs_damping = False
        self._solves = 0
        self._near = True

    def _assemble(self, point: Point, forces: list[Array] | None) -> Problem:
        problem = self.linearized.problem
        if not self.is_elastic and forces is None and self.damping is None:
            return problem
        blocks = list(problem.blocks)
        for index, penalties in zip(self._blocks, self.elastic, strict=True):
            if penalties is not None:
                blocks[index] = softened(blocks[index], penalties)
        if forces is not None:
            blocks += curvature_blocks(self.evaluator, point, problem, forces, self.spread)
        if self.damping is not None:
            blocks.append(damping_block(problem.steps, self.damping))
        return problem._replace(blocks=blocks)

    def _raise_for(self, outcome: int) -> None:
        """If it is the caller's error."""
        problem, lowering = self.linearized.problem, self.evaluator.lowering
        outcomes.status_of(outcome, self.solver.program, problem, lowering)

    def solve(self, point: Point, tol: float, enough: float = 0.0) -> Step | None:
        """None if the interior-point method fails on it.

        Rows that repeat each other disagree by the error of their differences. If that is more
        than `tol` allows, the looser tolerance `enough` serves.
        """
        forces = None
        if self.curved and self._solves:
            count = len(self.linearized.problem.blocks)
            forces = [self.solver.program.forces(index) for index in range(count)]
        if self.needs_damping:  # That may have been true only of the last point.
            self.damping, self.needs_damping = None, False
        self.linearized.update(point, self.spread)
        while outcome := self.solver(self._assemble(point, forces), tol, self._near):
            if outcome == outcomes.UNOBSERVABLE and self.damping is None:
                self.needs_damping = True
                self.damp(point, 1e-4)
            elif outcome <= outcomes.INFEASIBLE and tol < enough:
                tol = enough
            elif outcome > outcomes.INFEASIBLE or not self.loosen(point):
                self._raise_for(outcome)
                return None
        step = self._read_step(point)
        self._solves += 1
        self._near = step.energy < _NEAR or not step.inexact
        if self._solves in (1, 4) or self._solves % 12 == 0:
            self.spread = measures.sampled_spread(self.solver.program.sample(), self.spread)
        return step

    def _read_step(self, point: Point) -> Step:
        program, linearized = self.solver.program, self.linearized
        dx, w, w0 = program.states(), program.noises(), program.prior_noises()
        sensors, informed = linearized.sensors.block.coefficients, linearized.problem.prior.informed
        energy = measures.step_energy(point, dx, w, w0, sensors, informed)
        objective = program.objective + linearized.constant
        multipliers = list(map(program.multipliers, self._blocks))
        return Step(dx, w, w0, objective, energy, multipliers, program.recorded > 0)

    def damp(self, point: Point, strength: float) -> None:
        """Charge `strength` for a change of each state by its own size."""
        size = np.maximum(measures.extents(point.x), self.spread)
        self.damping = strength / np.where(size > 0, size, 1.0) ** 2

    def row_units(self, point: Point) -> list[tuple[Array, Array]]:
        """For each of `excess`: a row's uncertainty or size, whichever is less; and its size."""
        rows = self.linearized.jacobians
        if len(point.excess) > len(rows):
            rows = [*rows, self.linearized.sensors.on_states]
        return [
            measures.row_units(np.ascontiguousarray(J), values, point.x, self.spread)
            for J, values in zip(rows, [*point.values, point.seen], strict=False)
        ]

    def loosen(self, point: Point) -> bool:
        """Turn elastic: first the nonlinear rows; then, if the transition is nonlinear, all."""
        evaluator = self.evaluator
        sources, before = [*evaluator.limits, evaluator.observation], self.elastic
        chosen = [isinstance(source, Function) for source in sources[: len(before)]]
        if all(not pick or old is not None for pick, old in zip(chosen, before, strict=True)):
            chosen = [evaluator.transition is not None] * len(before)
        penalties = list(before)
        for index, (unit, _) in enumerate(self.row_units(point)):
            if chosen[index] and penalties[index] is None:
                unit = unit + measures.extents(point.excess[index])
                penalties[index] = 100 / np.where(unit > 0, unit, 1.0)
        if all(new is old for new, old in zip(penalties, before, strict=True)):
            return False
        self.elastic, self.is_elastic = penalties, True
        return True

    def is_slack(self, index: int) -> bool:
        """Whether the last subproblem chose to pay an elastic penalty on that one of `excess`."""
        penalties = self.elastic[index]
        pulls = measures.extents(self.solver.program.multipliers(self._blocks[index]))
        return penalties is not None and bool((pulls > 0.99 * penalties).any())

    def stiffen(self) -> None:
        """Raise the elastic penalties."""
        self.elastic = [None if one is None else 100 * one for one in self.elastic]

    def plain_problem(self, point: Point) -> Problem:
        """The subproblem without curvature or damping, which covariances must not include."""
        self.curved, self.damping = False, None
        self.linearized.update(point, self.spread)
        return self._assemble(point, None)

    def settle(self, point: Point, tol: float) -> None:
        """Leave the plain problem solved in the program."""
        outcome = self.solver(self.plain_problem(point), tol, self._near)
        if outcome == outcomes.UNOBSERVABLE:
            self._raise_for(outcome)
