"""Solves a task that is not one convex program: chooses starts for the SQP method, and reports."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpsmooth._arrays import Array, check_finite, to_array
from hpsmooth._nonlinear.sqp import SQP, Record
from hpsmooth._nonlinear.starts import filtered_start, own_start
from hpsmooth._nonlinear.subproblems import InPlace, Subproblems
from hpsmooth._nonlinear.trajectories import Evaluator, Point
from hpsmooth._problem.differences import noise_spread
from hpsmooth._problem.task import Losses, Task, has_student
from hpsmooth._solvers import outcomes
from hpsmooth._solvers.convex import solve_convex
from hpsmooth._solvers.settings import Monitor, Settings
from hpsmooth.errors import InfeasibleError, UnobservableError
from hpsmooth.losses import Huber, StudentT
from hpsmooth.results import Iteration, SmoothResult, Status

MAX_ITER = 1000
_FIRST_TRY = 15  # Iterations from the cheap start, before the extended filter's is tried too.


def to_guess(task: Task, given: Any) -> Array:
    steps, n = len(task.z), task.model._structure.n
    guess = to_array("initial_guess", given)
    if guess.ndim == 1 and n == 1:
        guess = guess[:, None]
    if guess.shape not in ((), (n,), (1, n), (steps, n)):
        raise ValueError(
            f"initial_guess must have shape ({steps}, {n}) or ({n},), not {guess.shape}"
        )
    return np.zeros((steps, n)) + check_finite("initial_guess", guess, 2)


def _convex_losses(losses: Losses) -> Losses:
    if not has_student(losses):
        return losses
    return tuple(
        (Huber(1.0, weight=loss.weight) if isinstance(loss, StudentT) else loss, only)
        for loss, only in losses
    )


def _robust_states(task: Task, method: str) -> Array:
    """A rough answer with Huber's loss in place of Student's t."""
    robust = task._replace(
        observation_loss=_convex_losses(task.observation_loss),
        transition_loss=_convex_losses(task.transition_loss),
    )
    solve = solve_convex if robust.is_convex else solve_nonlinear
    return solve(robust, Settings(method, 1e-4)).states


def _is_plausible(point: Point) -> bool:
    """Whether the residuals look like their noises, which those of a false minimum seldom do."""
    residuals = np.concatenate([point.white[point.white == point.white], point.w.ravel()])
    count = max(int(np.count_nonzero(point.white == point.white)), 1)
    return bool(
        residuals @ residuals < count + 4 * math.sqrt(2 * count)
        and np.abs(residuals).max(initial=0.0) < 2 + math.sqrt(2 * math.log(count))
    )


class _Search:
    """Runs of the SQP method that share one history and one allowance of iterations."""

    def __init__(self, settings: Settings, monitor: Monitor | None) -> None:
        self.settings, self.monitor = settings, monitor
        self.history: list[Record] = []

    @property
    def left(self) -> int:
        return (self.settings.max_iter or MAX_ITER) - len(self.history)

    def run(self, evaluator: Evaluator, start: Point, most: int | None = None) -> SQP:
        if start.objective == math.inf:
            evaluator.require_finite(start, "where the solver starts; give a better initial_guess")
        solver, spread = InPlace(self.settings.method), noise_spread(evaluator.structure)
        subproblems = Subproblems(evaluator, start, solver, spread)
        sqp = SQP(subproblems, start, self.settings.tol, self.history, self.monitor)
        sqp.run(min(self.left, most or self.left))
        return sqp

    def from_own_starts(self, evaluator: Evaluator) -> SQP:
        task = evaluator.task
        if task.model._linear and task.angles is None:
            return self.run(evaluator, own_start(evaluator))
        best, failure = None, None
        try:
            best = self.run(evaluator, own_start(evaluator), _FIRST_TRY)
            settled = best.status is Status.SUCCESS and _is_plausible(best.point)
            if settled or best.status is Status.STOPPED or not self.left:
                return best
        except (InfeasibleError, UnobservableError) as error:
            failure = error
        filtered = filtered_start(evaluator)
        try:
            other = None if filtered is None or not self.left else self.run(evaluator, filtered)
        except (InfeasibleError, UnobservableError):
            other = None
        if (
            best is not None
            and best.status is Status.MAX_ITERATIONS
            and (
                other is None
                or other.status is Status.STALLED
                or best.point.objective < other.point.objective
            )
        ):
            best.run(self.left)
        runs = [run for run in (best, other) if run is not None]
        if not runs:
            assert failure is not None
            raise failure
        return min(runs, key=lambda run: (run.status is not Status.SUCCESS, run.point.objective))


def solve_nonlinear(
    task: Task, settings: Settings, initial_guess: Any = None, monitor: Monitor | None = None
) -> SmoothResult:
    search, evaluator = _Search(settings, monitor), Evaluator(task)
    if initial_guess is not None:
        sqp = search.run(evaluator, evaluator.start_at(to_guess(task, initial_guess)))
    elif has_student(task.observation_loss) or has_student(task.transition_loss):
        sqp = search.run(evaluator, evaluator.start_at(_robust_states(task, settings.method)))
    else:
        sqp = search.from_own_starts(evaluator)
    return _result(sqp, settings, search.history)


def _result(sqp: SQP, settings: Settings, history: list[Record]) -> SmoothResult:
    subproblems, point, task = sqp.subproblems, sqp.point, sqp.evaluator.task
    multipliers = outcomes.multipliers(
        subproblems.solver.program, subproblems.linearized.problem, sqp.evaluator.lowering
    )
    if sqp.status is Status.SUCCESS and (subproblems.damping is not None or settings.wants_moments):
        subproblems.settle(point, settings.tol)
    program, message = subproblems.solver.program, sqp.status.value
    if sqp.status is Status.STALLED:
        message += (
            "; check the Jacobians and that the functions are smooth, or give an initial_guess"
        )
    std, covariances, lagged = outcomes.moments(program, settings)
    return SmoothResult(
        states=point.x,
        disturbances=lambda: outcomes.disturbances(task, point.w),
        weights=lambda: outcomes.weights(task, point.white),
        multipliers=multipliers,
        objective=point.objective,
        status=sqp.status,
        message=message,
        method=program.method(),
        iterations=len(history),
        history=lambda: [Iteration(*fields) for fields in history],
        std=std,
        covariances=covariances,
        lag_one_covariances=lagged,
    )
